"""A bounded store of the library's compiled programs.

Each keeps memory maps, and Linux aborts a process that has more than about 65,000 of them.
"""

import dataclasses
import functools
import gc
import types
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax

from ._pytree import is_tracing

COMPILE_EVENT = "/jax/core/compile/backend_compile_duration"
# Limits on the programs compiled since the store was emptied, and on the share of maps in use.
_MOST_PROGRAMS, _MOST_MAPS = 1000, 0.5
# Our own threads share out whole calls. XLA's would split each small loop, and wait for its parts.
_HOT_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
_MAPS, _MAP_LIMIT = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")


@dataclasses.dataclass
class _Store:
    functions: dict[tuple, "_Compiled"] = dataclasses.field(default_factory=dict)
    compiled: int = 0  # programs since it was emptied
    checked: int = 0  # `compiled` when the maps were last counted


_store = _Store()


class _Compiled:
    """A function under `jax.jit`, with the CPU's compiler options where JAX allows them."""

    def __init__(self, function: Callable, static_argnames: str | Sequence[str], is_hot: bool):
        functools.update_wrapper(self, function)
        self._jit = functools.partial(jax.jit, function, static_argnames=static_argnames)
        self._plain: Any = self._jit()
        self._is_hot, self.eval_shape = is_hot, self._plain.eval_shape

    @functools.cached_property
    def _outermost(self) -> Any:
        options = _cpu_options(self._is_hot)
        return self._jit(compiler_options=options) if options else self._plain

    def __call__(self, *args: Any, **options: Any) -> Any:
        # JAX takes options only for the outermost program.
        return (self._plain if is_tracing() else self._outermost)(*args, **options)

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        return self if instance is None else types.MethodType(self, instance)

    def clear_cache(self) -> None:
        self._plain.clear_cache()
        self._outermost.clear_cache()


def jit(
    function: Callable | None = None,
    *,
    static_argnames: str | Sequence[str] = (),
    is_hot: bool = False,
) -> Any:
    """`jax.jit`, for a function whose programs `make_room` may drop.

    One that `is_hot` runs for longer than it compiles, and so gets the fastest code.
    """
    if function is None:
        return functools.partial(jit, static_argnames=static_argnames, is_hot=is_hot)
    request = (function, static_argnames, is_hot)
    if request not in _store.functions:
        _store.functions[request] = _Compiled(*request)
    return _store.functions[request]


@functools.cache
def _cpu_options(is_hot: bool) -> dict[str, Any]:
    """The quickest code, or else the quickest compile, where this XLA has the options for it."""
    options: dict[str, Any] = _HOT_OPTIONS if is_hot else {"xla_cpu_use_fusion_emitters": False}
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options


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
