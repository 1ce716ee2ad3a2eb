"""A bounded store of the library's compiled programs.

Each program keeps memory maps, and Linux aborts a process that has more than about 65,000 of them.
"""

import collections
import functools
import gc
from collections.abc import Callable, Sequence
from typing import Any

import jax

from ._pytree import is_tracing

_MOST_MAPS = 40_000
# A hot loop's program holds at most about this many maps. Any other may be a whole fit.
_HOT_MAPS = 100
_OTHER_MAPS = 800
# Our own threads share out whole calls. XLA's would split each small loop, and wait for its parts.
_HOT_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}

# The store holds the functions that have programs, with a bound on the maps of each.
_maps: collections.Counter = collections.Counter()


@functools.cache
def jit(
    function: Callable | None = None,
    *,
    static_argnames: str | Sequence[str] = (),
    is_hot: bool = False,
) -> Any:
    """Apply `jax.jit` to a function whose programs `make_room` may drop.

    A function that `is_hot` runs for longer than it compiles, and so gets a CPU's fastest code.
    """
    if function is None:
        return functools.partial(jit, static_argnames=static_argnames, is_hot=is_hot)

    @functools.wraps(function)
    def traced(*args: Any, **options: Any) -> Any:
        # This runs once for each new program.
        _maps[plain, hot] += _HOT_MAPS if is_hot else _OTHER_MAPS
        return function(*args, **options)

    plain = jax.jit(traced, static_argnames=static_argnames)
    hot = jax.jit(traced, static_argnames=static_argnames, compiler_options=_HOT_OPTIONS)

    @functools.wraps(function)
    def call(*args: Any, **options: Any) -> Any:
        # JAX takes compiler options only for the outermost program.
        if is_tracing() or jax.default_backend() != "cpu":
            return plain(*args, **options)
        return hot(*args, **options)

    return call if is_hot else plain


def make_room() -> None:
    """Empty the store if it is full. Programs of the caller's own functions stay."""
    if sum(_maps.values()) > _MOST_MAPS:
        for plain, hot in list(_maps):
            plain.clear_cache()
            hot.clear_cache()
        _maps.clear()
        gc.collect()
