"""A bounded store of the library's compiled programs.

Each keeps memory maps, and Linux aborts a process that has more than about 65,000 of them.
"""

import dataclasses
import functools
import gc
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax

COMPILE_EVENT = "/jax/core/compile/backend_compile_duration"
# Limits on the programs compiled since the store was emptied, and on the share of maps in use.
_MOST_PROGRAMS, _MOST_MAPS = 1000, 0.5
_MAPS, _MAP_LIMIT = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")


@dataclasses.dataclass
class _Store:
    functions: dict[Callable, Any] = dataclasses.field(default_factory=dict)
    compiled: int = 0  # programs since it was emptied
    checked: int = 0  # `compiled` when the maps were last counted


_store = _Store()


def jit(function: Callable | None = None, *, static_argnames: str | Sequence[str] = ()) -> Any:
    """`jax.jit`, for a function whose programs `make_room` may drop."""
    if function is None:
        return functools.partial(jit, static_argnames=static_argnames)
    compiled = jax.jit(function, static_argnames=static_argnames)
    _store.functions.setdefault(function, compiled)
    return compiled


def make_room() -> None:
    """Empty the store if it is full. Programs of the caller's own functions stay."""
    if _store.compiled == _store.checked:
        return
    if _store.compiled > _MOST_PROGRAMS or _share_of_maps() > _MOST_MAPS:
        for compiled in list(_store.functions.values()):
            compiled.clear_cache()
        gc.collect()
        _store.compiled = 0
    _store.checked = _store.compiled


def _share_of_maps() -> float:
    try:
        # A raised limit is no reason to hold more memory.
        return _MAPS.read_bytes().count(b"\n") / min(int(_MAP_LIMIT.read_text()), 2**16)
    except OSError:
        return 0.0


def _count(event: str, duration_secs: float, **_: str | int) -> None:
    _store.compiled += event == COMPILE_EVENT


jax.monitoring.register_event_duration_secs_listener(_count)
