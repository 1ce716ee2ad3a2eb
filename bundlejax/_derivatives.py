"""Derivatives of what a search has found, and refusals where there are none."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.scipy.sparse.linalg import cg

from ._linalg import solve_positive
from ._pytree import is_traced, is_tracing

Tree = TypeVar("Tree")

# Of the conjugate gradients' residual, beside the right-hand side.
_TOLERANCE = 1e-4


def as_root(
    point: Array, equations: Callable, inputs: Any, curvature: Array | None = None
) -> Array:
    """`point` `(n,)`, with the derivatives of the root of `equations(point, inputs)`.

    They are `-J^-1 d(equations)`, where J is the equations' Jacobian in the point. If the equations
    are a gradient, a rough positive `curvature` spares forming J. They must close over no traced
    value.
    """
    if not is_tracing():
        return point
    return _root(equations, *jax.lax.stop_gradient((point, curvature)), inputs)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _root(equations: Callable, point: Array, curvature: Array | None, inputs: Any) -> Array:
    return point


@functools.partial(_root.defjvp, symbolic_zeros=True)
def _root_change(equations: Callable, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (_, curvature, inputs), point = primals, _root(equations, *primals)
    pull = _change(functools.partial(equations, point), inputs, tangents[2])
    if curvature is None:
        return point, -jnp.linalg.solve(jax.jacfwd(equations)(point, inputs), pull)

    def bending(along: Array) -> Array:
        return -jax.jvp(lambda at: equations(at, inputs), (point,), (along,))[1]

    def solved(bending: Callable, right: Array) -> Array:
        guess = functools.partial(solve_positive, curvature)
        return cg(bending, right, tol=_TOLERANCE, maxiter=4 * len(point), M=guess)[0]

    return point, jax.lax.custom_linear_solve(bending, pull, solved, symmetric=True)


def _change(function: Callable, inputs: Any, tangents: Any) -> Any:
    """The function's tangent. Inputs that do not move are not differentiated at all."""
    leaves, structure = jax.tree.flatten(inputs)
    moving = {
        at: tangent
        for at, tangent in enumerate(jax.tree.leaves(tangents))
        if not isinstance(tangent, jax.custom_derivatives.SymbolicZero)
    }

    def of_moving(values: dict[int, Array]) -> Any:
        return function(
            jax.tree.unflatten(structure, [values.get(*one) for one in enumerate(leaves)])
        )

    return jax.jvp(of_moving, ({at: leaves[at] for at in moving},), (moving,))[1]


def with_derivatives(value: Array, function: Callable, inputs: Any) -> Array:
    """`value`, which is known to be `function(inputs)`. Only a derivative runs that function."""
    return _known(function, jax.lax.stop_gradient(value), inputs) if is_tracing() else value


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _known(function: Callable, value: Array, inputs: Any) -> Array:
    return value


@functools.partial(_known.defjvp, symbolic_zeros=True)
def _known_change(function: Callable, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return _known(function, *primals), _change(function, primals[1], tangents[1])


def without_gradient(tree: Tree, reason: str) -> Tree:
    """The same tree, which it is a `TypeError` to differentiate through."""
    return jax.tree.map(lambda leaf: _refused(reason, leaf) if is_traced(leaf) else leaf, tree)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _refused(reason: str, value: Array) -> Array:
    return value


@_refused.defjvp
def _refuse(reason: str, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    raise TypeError(f"{reason} To hold its inputs fixed, pass them through jax.lax.stop_gradient.")


def without_own_gradient(value: Array, beside: Array, name: str) -> Array:
    """A `value` that has no gradient, though it is found along with `beside`, which has one.

    Only a gradient that needs it is refused. Forward mode cannot know that, and gives it NaN.
    """
    return _undefined(name, jax.lax.stop_gradient(value), beside) if is_traced(beside) else value


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _undefined(name: str, value: Array, beside: Array) -> Array:
    return value


@_undefined.defjvp
def _undefined_change(name: str, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    change = _no_tangent.bind(tangents[1].sum(), name=name)
    return primals[0], jnp.broadcast_to(change, primals[0].shape).astype(primals[0].dtype)


def _refuse_transpose(cotangent: Any, _: Any, *, name: str) -> list[None]:
    if isinstance(cotangent, ad.Zero):
        return [None]
    raise TypeError(f"{name} has no gradient. Differentiate fit.coef, or one of bj.criteria.")


def _as_nan(tangent: Array, *, name: str) -> Array:
    return tangent * np.nan


_no_tangent = Primitive("no_tangent")
_no_tangent.def_impl(_as_nan)
_no_tangent.def_abstract_eval(lambda tangent, name: tangent)
mlir.register_lowering(_no_tangent, mlir.lower_fun(_as_nan, multiple_results=False))
batching.defvectorized(_no_tangent)
ad.deflinear2(_no_tangent, _refuse_transpose)
