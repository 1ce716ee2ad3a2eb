"""One formula for NumPy and for JAX.

Compiling a small computation takes far longer than running it. So such code is written once,
against `xp`, which is `jax.numpy` inside a trace and NumPy outside one. The functions here are
the parts of `jax.lax` that it needs, under the same rule.
"""

import functools
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._programs import jit
from ._pytree import is_tracing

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
