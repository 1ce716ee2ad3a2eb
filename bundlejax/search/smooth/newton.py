"""A damped Newton-type search for the maximum of a smooth function.

The caller supplies a positive semi-definite surrogate for the negative Hessian, such as the outer
product of a likelihood's scores. A secant correction learns what that misses, as in the method of
Dennis, Gay and Welsch, so the search ends quickly even along flat, curved ridges.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from ..._numerics import matmul

# Keeps a factorisation positive under rounding.
_JITTER = 8


class Quadratic(NamedTuple):
    """A function at a point."""

    value: Array
    gradient: Array  # (n,)
    curvature: Array  # (n, n)


class NewtonState(NamedTuple):
    point: Array  # (n,)
    quadratic: Quadratic
    correction: Array  # (n, n) added to the curvature
    damping: Array
    steps: Array
    remaining: Array  # the squared distance to the maximum, in the metric of the curvature


def newton(
    evaluate: Callable[[Array], Quadratic],
    start: Array,
    metric: Array,
    *,
    damping: float,
    tolerance: float,
    max_steps: int,
    longest: float = math.inf,
    loop: Callable = jax.lax.while_loop,
) -> NewtonState:
    """Climb from `start` until `remaining` is below `tolerance`.

    Steps solve `(curvature + correction + damping * diag(metric)) step = gradient`, and are
    shortened until no coordinate moves by more than `longest`.
    """

    def advance(state: NewtonState) -> NewtonState:
        state, trial = _proposal(state, metric, longest)
        return _judged(state, trial, evaluate(trial))

    def unfinished(state: NewtonState) -> Array:
        return _unfinished(state.remaining, state.steps, tolerance, max_steps)

    return loop(unfinished, advance, _first(start, damping))


@jax.jit
def _first(start: Array, damping: float) -> NewtonState:
    """A state whose step has no length, and so only evaluates the start."""
    square, low = jnp.eye(len(start), dtype=start.dtype), jnp.full((), -jnp.inf, start.dtype)
    nothing = Quadratic(low, jnp.zeros_like(start), square)
    return NewtonState(start, nothing, 0 * square, jnp.full_like(low, damping), jnp.int32(0), -low)


@jax.jit
def _unfinished(remaining: Array, steps: Array, tolerance: float, max_steps: int) -> Array:
    # Far from the top, rounding can leave the curvature singular and the distance NaN.
    return ~(remaining <= tolerance) & (steps <= max_steps)


def cholesky(matrix: Array) -> Array:
    """The lower factor, or NaN if the matrix is not positive definite."""
    jitter = jnp.diag(_JITTER * jnp.finfo(matrix.dtype).eps * jnp.diag(matrix))
    return jnp.linalg.cholesky(matrix + jitter)


def solve_positive(matrix: Array, right: Array) -> Array:
    return cho_solve((cholesky(matrix), True), right)


@jax.jit
def _proposal(state: NewtonState, metric: Array, longest: float) -> tuple[NewtonState, Array]:
    """The next point to try. A correction that makes the model a saddle is dropped."""
    plain = state.quadratic.curvature + jnp.diag(state.damping * metric)
    step = solve_positive(plain + state.correction, state.quadratic.gradient)
    usable = jnp.isfinite(step).all()
    step = jnp.where(usable, step, solve_positive(plain, state.quadratic.gradient))
    step = step / jnp.maximum(jnp.abs(step).max() / longest, 1)
    return state._replace(correction=jnp.where(usable, state.correction, 0)), state.point + step


@jax.jit
def _judged(state: NewtonState, trial: Array, new: Quadratic) -> NewtonState:
    old, step, is_first = state.quadratic, trial - state.point, state.steps == 0
    model = old.curvature + state.correction
    expected = matmul(step, old.gradient - matmul(model, step) / 2)
    # Near the top a gain is below the rounding of the values, and the gradients measure it.
    resolution = 16 * jnp.finfo(step.dtype).eps * jnp.abs(new.value)
    gain = new.value - old.value
    gain = jnp.where(
        jnp.abs(gain) < resolution, matmul(step, old.gradient + new.gradient) / 2, gain
    )
    accepted = is_first | ((gain > 0) & jnp.isfinite(new.gradient).all())
    quality = jnp.where(accepted, gain / expected, 0)
    factor = jnp.where(is_first, 1, jnp.where(quality > 0.6, 0.3, jnp.where(quality > 0.2, 1, 3)))
    damping = jnp.where(accepted, state.damping * factor, jnp.maximum(4 * state.damping, 0.5))

    change = old.gradient - new.gradient
    correction = _secant(state.correction, new.curvature, step, change)
    point, quadratic, correction = jax.tree.map(
        lambda moved, stayed: jnp.where(accepted, moved, stayed),
        (trial, new, correction),
        (state.point, old, state.correction),
    )
    remaining = matmul(quadratic.gradient, solve_positive(quadratic.curvature, quadratic.gradient))
    return NewtonState(point, quadratic, correction, damping, state.steps + 1, remaining)


def _secant(correction: Array, curvature: Array, step: Array, change: Array) -> Array:
    """A BFGS update of `correction`, after which the model turns `step` into `change`."""
    missed = jnp.abs(matmul(step, change - matmul(curvature, step)))
    claimed = jnp.abs(matmul(step, matmul(correction, step)))
    correction = correction * jnp.where(claimed > missed, missed / claimed, 1)
    image = matmul(curvature + correction, step)
    modelled, seen = matmul(step, image), matmul(step, change)
    update = jnp.outer(change, change) / seen - jnp.outer(image, image) / modelled
    return jnp.where((seen > 0) & (modelled > 0), correction + update, correction)
