"""One formula for NumPy and for JAX.

Compiling a small computation takes far longer than running it. So such code is written against
`namespace(...)`, and a caller hands it NumPy arrays wherever their values can be read.
"""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._programs import jit
from ._pytree import is_eager

Function = TypeVar("Function", bound=Callable)
Tree = TypeVar("Tree")
# On a device or on the host. The two types' annotations disagree on too much to join them.
AnyArray: TypeAlias = Any

_DIFFERENCE = 1e-5


def namespace(*arrays: AnyArray) -> ModuleType:
    """`jax.numpy` if any of the arrays is JAX's, and otherwise `numpy`."""
    return jnp if any(isinstance(array, Array) for array in arrays) else np


def on_host(tree: Tree) -> Tree:
    """The tree with NumPy arrays, unless this is a trace."""
    return jax.tree.map(np.asarray, tree) if is_eager(tree) else jax.tree.map(jnp.asarray, tree)


def numpy_or_jit(function: Function) -> Function:
    """`jax.jit`, except for a call with no JAX array, which runs as it is."""
    compiled = jit(function)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        if namespace(*jax.tree.leaves(args)) is jnp:
            return compiled(*args)
        # As in JAX, the branch that a `where` discards may hold anything.
        with np.errstate(all="ignore"):
            return function(*args)

    return cast(Function, call)


def while_loop(
    unfinished: Callable[[Tree], Any], advance: Callable[[Tree], Tree], state: Tree
) -> Tree:
    """`lax.while_loop`, or Python's for a state on the host."""
    is_on_host = namespace(*jax.tree.leaves(state)) is np
    return (python_loop if is_on_host else jax.lax.while_loop)(unfinished, advance, state)


def python_loop(
    unfinished: Callable[[Tree], Any], advance: Callable[[Tree], Tree], state: Tree
) -> Tree:
    while unfinished(state):
        state = advance(state)
    return state


def map_rows(function: Callable[[AnyArray], AnyArray], rows: AnyArray) -> AnyArray:
    """`lax.map`, or Python's for rows on the host."""
    if namespace(rows) is np:
        return np.stack([function(row) for row in rows])
    return jax.lax.map(function, rows)


def jacobian(function: Callable[[AnyArray], AnyArray], point: AnyArray) -> AnyArray:
    """`(..., n)` derivatives of a cheap function at `point` `(n,)`, whose entries are near 1."""
    if namespace(point) is jnp:
        return jax.jacfwd(function)(point)
    steps = _DIFFERENCE * np.eye(len(point))
    changes = [function(point + step) - function(point - step) for step in steps]
    return np.stack(changes, -1) / (2 * _DIFFERENCE)


def in_precision(tree: Tree, real: np.dtype) -> Tree:
    """The tree with its floats in `real`."""
    return jax.tree.map(lambda a: a.astype(real) if a.dtype.kind == "f" else a, tree)


def cond(test: AnyArray, if_true: Callable[[], Tree], if_false: Callable[[], Tree]) -> Tree:
    """`lax.cond`, or Python's `if` for a test on the host."""
    if namespace(test) is np:
        return if_true() if test else if_false()
    return jax.lax.cond(test, if_true, if_false)
