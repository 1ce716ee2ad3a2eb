"""Derivatives of what a search has found, and refusals where there are none."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.sparse.linalg import cg

from ._numerics import solve_positive
from ._tracing import is_traced, is_tracing, stop_gradient

Tree = TypeVar("Tree")

# Conjugate gradients stop once their residual is this share of the right-hand side.
_TOLERANCE = 1e-4


def as_root(
    point: Array, equations: Callable, inputs: Any, information: Array | None = None
) -> Array:
    """Give `point` `(n,)` the derivatives of the root of `equations(point, inputs)`.

    If the equations are a gradient, a rough negative Hessian, `information`, spares forming their
    Jacobian. They must close over no traced value.
    """

    def root(known: tuple[Array, Array | None, Any]) -> Array:
        point, information, inputs = known
        return jax.lax.custom_root(
            lambda at: equations(at, inputs),
            initial_guess=point,
            solve=lambda _, guess: guess,
            tangent_solve=functools.partial(_solve_linear, information),
        )

    # `custom_root` traces the equations at once, which a fit with no derivative need not pay for.
    return with_derivatives(point, root, (*stop_gradient((point, information)), inputs))


def _solve_linear(information: Array | None, linear: Callable, right: Array) -> Array:
    if information is None:
        return jnp.linalg.solve(jax.jacfwd(linear)(jnp.zeros_like(right)), right)
    guess = functools.partial(solve_positive, information)

    def solve(positive: Callable, right: Array) -> Array:
        return cg(positive, right, tol=_TOLERANCE, maxiter=4 * len(right), M=guess)[0]

    # On its own, `cg` cannot be transposed, since its tolerance depends on `right`.
    return jax.lax.custom_linear_solve(lambda step: -linear(step), -right, solve, symmetric=True)


def with_derivatives(value: Array, function: Callable, inputs: Any) -> Array:
    """Return `value`, which is known to be `function(inputs)`. Only a derivative runs that."""
    return _known(function, jax.lax.stop_gradient(value), inputs) if is_tracing() else value


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _known(function: Callable, value: Array, inputs: Any) -> Array:
    return value


@_known.defjvp
def _known_jvp(function: Callable, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    _, tangent = jax.jvp(function, primals[1:], tangents[1:])
    return _known(function, *primals), tangent


def without_gradient(tree: Tree, reason: str) -> Tree:
    """Return the same tree, which it is a `TypeError` to differentiate through."""

    def refuse(_: Array) -> Array:
        raise TypeError(
            f"{reason} To hold its inputs fixed, pass them through jax.lax.stop_gradient."
        )

    return jax.tree.map(lambda leaf: _known(refuse, leaf, leaf) if is_traced(leaf) else leaf, tree)


def without_own_gradient(value: Array, beside: Array) -> Array:
    """Give NaN derivatives to a `value` that has none, but is found along with `beside`."""
    undefined = np.full(value.shape, np.nan, value.dtype)
    return with_derivatives(value, lambda found: undefined * found.sum(), beside)
