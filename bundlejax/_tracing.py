"""One formula for NumPy and for JAX: pytrees, compiled programs, and the array namespace.

Each program keeps memory maps, and Linux aborts a process that has more than about 65,000 of them.
So `jit` keeps its programs in a bounded store.

Compiling a small computation takes far longer than running it. So such code is written once,
against `xp`, which is `jax.numpy` inside a trace and NumPy outside one. The functions here are
the parts of `jax.lax` that it needs, under the same rule.
"""

import collections
import dataclasses
import functools
import gc
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar, cast, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import find_top_trace

T = TypeVar("T")

with jax.core.eval_context():
    _NO_TRACE = find_top_trace(())


def static(**options: Any) -> Any:
    """Declare a field that is part of the tree's structure, and not one of its leaves."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass and register it as a pytree."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def is_traced(*trees: Any) -> bool:
    """Say whether any leaf is abstract, so that its value cannot be read."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_tracing() -> bool:
    """Say whether this call is inside a JAX transformation."""
    return find_top_trace(()) is not _NO_TRACE


def is_eager(inputs: Any) -> bool:
    """Say whether results will be concrete. Inside `jit` they are not, even for concrete inputs."""
    return not is_tracing() or not is_traced(inputs, jax.device_put(0))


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


Function = TypeVar("Function", bound=Callable)
Tree = TypeVar("Tree")
# This is for code that mixes in NumPy's own functions, whose annotations disagree with JAX's.
AnyArray: TypeAlias = Any

_DIFFERENCE = 1e-5
# Inside the caller's `shard_map`, these are the mesh axes along which the inputs differ.
varying_axes: ContextVar[frozenset] = ContextVar("varying_axes", default=frozenset())

if TYPE_CHECKING:
    xp = jnp
else:

    class _Namespace:
        def __getattr__(self, name: str) -> Any:
            return getattr(jnp if is_tracing() else np, name)

    xp = _Namespace()


def on_host(tree: Tree) -> Tree:
    """Turn the tree's leaves into NumPy arrays, unless this is a trace."""
    return jax.tree.map(xp.asarray, tree)


def on_device(tree: Tree) -> Tree:
    """Turn the leaves into JAX arrays. Under `vmap`, `device_put` fails if only some are mapped."""
    return jax.tree.map(jnp.asarray, tree) if is_tracing() else jax.device_put(tree)


def jit_or_numpy(function: Function) -> Function:
    """Apply `jax.jit`, except that a plain call with no JAX array runs in NumPy.

    Keyword-only arguments are static.
    """
    code = function.__code__
    names: Sequence[str] = code.co_varnames[code.co_argcount :][: code.co_kwonlyargcount]
    compiled = jit(function, static_argnames=names, is_hot=True)

    @functools.wraps(function)
    def call(*args: Any, **static: Any) -> Any:
        if is_tracing() or any(isinstance(leaf, Array) for leaf in jax.tree.leaves(args)):
            return compiled(*args, **static)
        # As in JAX, the branch that a `where` discards may hold anything.
        with np.errstate(all="ignore"):
            return function(*args, **static)

    return cast(Function, call)


def varying(tree: Tree) -> Tree:
    """Type the tree as differing between devices wherever the caller's inputs do.

    `shard_map` refuses a loop that starts from constants, and branches of which one is constant.
    """

    def typed(leaf: Array) -> Array:
        missing = varying_axes.get() - jax.typeof(leaf).manual_axis_type.varying
        return jax.lax.pcast(leaf, tuple(missing), to="varying") if missing else leaf

    return jax.tree.map(typed, tree) if varying_axes.get() else tree


def cond(test: Array, if_true: Callable[[], Tree], if_false: Callable[[], Tree]) -> Tree:
    if not is_tracing():
        return if_true() if test else if_false()
    # Inside `shard_map`, JAX cannot map a conditional whose branches close over constants.
    if varying_axes.get():
        return select(test, if_true(), if_false())
    return jax.lax.cond(test, if_true, if_false)


def scan(step: Callable[[Tree, Any], Tree], state: Tree, items: Any) -> Tree:
    """Give the last state of `lax.scan`. This works only inside a trace."""
    return jax.lax.scan(lambda s, item: (varying(step(s, item)), None), varying(state), items)[0]


def repeat(trips: Array | int, step: Callable[[Array, Tree], Tree], state: Tree) -> Tree:
    """This is `lax.fori_loop` from 0."""
    if is_tracing():
        first = 0 if isinstance(trips, int) else trips.dtype.type(0)
        return jax.lax.fori_loop(first, trips, lambda *at: varying(step(*at)), varying(state))
    for number in xp.arange(trips, dtype=np.int32):
        state = step(number, state)
    return state


def map_rows(function: Callable[[Any], Tree], rows: Any) -> Tree:
    """This is `lax.map`."""
    if is_tracing():
        return jax.lax.map(function, rows)
    leaves, structure = jax.tree.flatten(rows)
    found = [function(jax.tree.unflatten(structure, row)) for row in zip(*leaves, strict=True)]
    return stacked(found)


def stacked(trees: Sequence[Tree]) -> Tree:
    return jax.tree.map(lambda *leaves: xp.stack(leaves), *trees)


def select(test: Array, if_true: Tree, if_false: Tree) -> Tree:
    """This is `where` for whole trees."""
    return jax.tree.map(lambda one, other: xp.where(test, one, other), if_true, if_false)


def put(array: AnyArray, index: Any, values: AnyArray) -> AnyArray:
    """This is `array.at[index].set(values)`."""
    if is_tracing():
        return jnp.asarray(array).at[index].set(values)
    copy = xp.array(array)
    copy[index] = values
    return copy


def window(array: Array, start: Array, size: int) -> Array:
    """Take `size` entries of the last axis, from `start` on."""
    if is_tracing():
        return jax.lax.dynamic_slice_in_dim(array, start, size, -1)
    return array[..., start : start + size]


def run_of_rows(array: Array, start: Array, size: int) -> Array:
    """Take `size` entries of the first axis, from `start` on, which is not negative."""
    if is_tracing():
        return jax.lax.dynamic_slice_in_dim(array, start, size, allow_negative_indices=False)
    return xp.asarray(array)[start : start + size]


def put_window(array: Array, start: Array, values: Array) -> Array:
    """Copy `array` with `values` on its last axis, from `start` on."""
    if is_tracing():
        return jax.lax.dynamic_update_slice_in_dim(array, values, start, -1)
    return put(array, (..., slice(start, start + values.shape[-1])), values)


def stop_gradient(tree: Tree) -> Tree:
    return jax.lax.stop_gradient(tree) if is_tracing() else tree


def jacobian(function: Callable[[Array], Array], point: Array) -> Array:
    """Differentiate a cheap function at `point` `(n,)`, whose entries are near 1, as `(..., n)`."""
    if is_tracing():
        return jax.jacfwd(function)(point)
    steps = _DIFFERENCE * np.eye(len(point))
    changes = [function(point + step) - function(point - step) for step in steps]
    return xp.stack(changes, -1) / (2 * _DIFFERENCE)


def in_precision(tree: Tree, real: np.dtype) -> Tree:
    """Cast the tree's floats to `real`."""
    return jax.tree.map(lambda a: a.astype(real) if a.dtype.kind == "f" else a, tree)
