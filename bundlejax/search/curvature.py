"""The Hessian of the population's criterion at its peak, from a rough sample's.

It is the Hessian of the smoothed criterion, taken at the smoothed peak, which errs less than the
estimate does. Wide smoothing flattens the peak, and narrow smoothing sees only the sample's bumps.
The best trade leaves a relative error of the order N^(-2/7), so this takes the narrowest smoothing
whose own standard error is within that.
"""

import jax
import numpy as np
from jax import Array

from .._numerics import eigh, first_true, matmul
from .._tracing import map_rows, xp
from ..execution.plan import Tile
from .criterion import Criterion, terms_of
from .maximise import Problem
from .smooth import (
    ascend,
    direction_jacobians,
    directions,
    index_derivatives,
    indices_along,
    quadratic_at,
    stacked_differences,
    standardised_terms,
)

# The widths are in index lengths, from wide to narrow.
_WIDTHS = 2.0 ** -np.arange(0.5, 7, 0.25)
# Simulations set the multiple of that order, and the error past which a bump takes over.
_ERROR_FACTOR = 2.0
_MOST_ERROR = 0.3
# Every eigenvalue is at least this share of the largest, which keeps the replicates finite.
_LEAST_SHARE = 1e-3
_NEWTON_STEPS = 20


def _squared_parts(
    tile: Tile, criterion: Criterion, along: list[Array], width: Array, inverse: Array
) -> Array:
    """Sum the squares of the terms' parts in the trace of `inverse` times the Hessian."""
    terms = standardised_terms(criterion, terms_of(tile))
    indices = indices_along(criterion, terms, along)
    (z,) = stacked_differences(criterion, terms)
    _, (second,) = jax.jvp(
        lambda at: index_derivatives(criterion, terms, at, width),
        (indices,),
        ([xp.ones_like(indices[0])],),
    )
    return ((second.ravel() * (z * matmul(inverse, z)).sum(0)) ** 2).sum()


def _hessian_at(problem: Problem, point: Array, width: Array) -> tuple[Array, Array]:
    """Give minus the Hessian in the free coordinates, made positive, and its relative error.

    The error is infinite if the matrix had to be made so.
    """
    objective = problem.objective
    information = quadratic_at(objective, point, width, problem.space.scale).information
    values, vectors = eigh(information[1:, 1:])
    floor = _LEAST_SHARE * abs(values).max() + np.finfo(point.dtype).tiny ** 0.5
    kept = xp.maximum(abs(values), floor)
    turned = matmul(_direction_jacobian(problem, point), vectors)
    along = directions(objective.criterion, point)
    squares = objective.total(_squared_parts, along, width, matmul(turned / kept, turned.T))
    error = xp.where(values.min() > 0, xp.sqrt(squares / len(kept)), np.inf)
    return matmul(vectors * kept, vectors.T), error


def _direction_jacobian(problem: Problem, point: Array) -> Array:
    """Differentiate the index's direction in the free coordinates."""
    (jacobian,) = direction_jacobians(problem.objective.criterion, point, problem.space.scale)
    return jacobian[:, 1:]


def population_hessian(problem: Problem, estimate: Array) -> Array:
    """Estimate minus the Hessian `(n, n)` in `point / space.scale`, for a sum of signs."""
    objective, space, counted, smoothing, _ = problem
    pilot = ascend(objective, space, estimate, smoothing[None], counted, _NEWTON_STEPS)
    widths = xp.asarray(_WIDTHS, estimate.dtype)
    errors = map_rows(lambda width: _hessian_at(problem, pilot, width)[1], widths)
    allowed = xp.minimum(_ERROR_FACTOR * counted.effective_pairs ** (-2 / 7), _MOST_ERROR)
    # Wide smoothing can flatten the peak into its noise too, so go on from the most precise.
    width = widths[first_true((errors > allowed) & (xp.arange(len(errors)) > errors.argmin())) - 1]
    peak = ascend(objective, space, pilot, width[None], counted, _NEWTON_STEPS)
    narrow, wide = (_hessian_at(problem, peak, factor * width)[0] for factor in (1, 2))
    # The bias is in proportion to the squared width, so a third of this change is still to come.
    growth = (xp.linalg.slogdet(narrow)[1] - xp.linalg.slogdet(wide)[1]) / len(narrow)
    matrix = _carried(problem, narrow * xp.exp(growth / 3), peak, estimate)
    return xp.pad(matrix, ((1, 0), (1, 0)))


def _carried(problem: Problem, matrix: Array, start: Array, end: Array) -> Array:
    """Express a Hessian at `start` in the free coordinates at `end`.

    The score depends on the index's direction, which large coefficients turn more slowly. Without
    this, the estimates that overshoot most would get the shortest intervals.
    """
    change = matmul(
        xp.linalg.pinv(_direction_jacobian(problem, start)), _direction_jacobian(problem, end)
    )
    return matmul(change.T, matmul(matrix, change))
