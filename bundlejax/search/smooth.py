"""Derivatives of a smoothed criterion, and Newton's method on it.

A pair's term depends on the point only through its few indices. Each is the product of
standardised differences and a *direction*: the index's coefficients times the differences' sizes,
scaled so that the index has a root mean square of 1. JAX differentiates a term in its indices,
matrix products carry that to the directions, and the chain rule does the rest. No sum then depends
on the regressors' units.
"""

from collections.abc import Sequence

import jax
import numpy as np
from jax import Array

from .._derivatives import as_root
from .._linalg import eigh, solve_positive
from .._namespace import put, stop_gradient, xp
from .._numerics import matmul, pick
from ..execution.tiles import Tile
from .criterion import (
    Criterion,
    Objective,
    Smoothing,
    Terms,
    WeightSums,
    linear_form,
    smoothed_sum,
    terms_of,
)
from .newton import Newton, Quadratic
from .solver import iterate, solve
from .space import Space

_FIRST_SMOOTHING = 0.5
# The squared distance at which a search stops, for a criterion whose noise is of size 1.
_TOLERANCE = 1e-5
_FIRST_DAMPING, _LEAST_CURVATURE = 0.1, 1e-4


def directions(criterion: Criterion, point: Array) -> list[Array]:
    """For each form, `(k, ...)` from `point` `(n, ...)`."""
    return [
        (pick(point, form.coordinates).T * pick(criterion.sizes, form.columns)).T / length
        for form, length in zip(criterion.forms, criterion.lengths(point), strict=True)
    ]


def _scalings(criterion: Criterion, point: Array, units: Array) -> list[Array]:
    """For each form, `(k, n)` what turns `point / units` into its direction."""
    return [
        pick(criterion.sizes, form.columns)[:, None]
        * pick(xp.diag(units), form.coordinates)
        / length
        for form, length in zip(criterion.forms, criterion.lengths(point), strict=True)
    ]


def direction_slopes(criterion: Criterion, point: Array, units: Array) -> list[Array]:
    """For each form, `(k, n)` the derivatives of its direction in `point / units`."""
    parts = (criterion.forms, directions(criterion, point), _scalings(criterion, point, units))
    return [
        scaling - xp.outer(w, matmul(matmul(w, criterion.products_in(form)), scaling))
        for form, w, scaling in zip(*parts, strict=True)
    ]


def standardised(criterion: Criterion, terms: Terms) -> Terms:
    inverse = 1 / xp.where(criterion.sizes > 0, criterion.sizes, 1)
    return terms._replace(
        differences=tuple(z * inverse[at] for at, z in enumerate(terms.differences))
    )


def indices_along(criterion: Criterion, terms: Terms, along: Sequence[Array]) -> list[Array]:
    """From standardised terms, each pair's change in each index, in that index's lengths."""
    return [
        linear_form([terms.differences[column] for column in form.columns], direction)
        for form, direction in zip(criterion.forms, along, strict=True)
    ]


def index_derivatives(
    criterion: Criterion, terms: Terms, indices: list[Array], width: Smoothing
) -> list[Array]:
    """The derivative of each pair's smoothed term in each of its `indices`."""
    return jax.grad(lambda at: criterion.contribution(terms, at, width).sum())(indices)


def stacked_differences(criterion: Criterion, terms: Terms) -> list[Array]:
    """For each form, `(k, pairs)`."""
    return [
        xp.stack([terms.differences[c].ravel() for c in form.columns]) for form in criterion.forms
    ]


def _quadratic_on_tile(
    tile: Tile, criterion: Criterion, along: list[Array], width: Array
) -> Quadratic:
    terms = tile.computed(lambda: standardised(criterion, terms_of(tile)))
    indices = indices_along(criterion, terms, along)
    differences = stacked_differences(criterion, terms)
    first, moved = jax.linearize(lambda at: index_derivatives(criterion, terms, at, width), indices)
    forms = range(len(indices))
    second = [moved([xp.full_like(indices[b], a == b) for b in forms]) for a in forms]
    contribution, first, second = tile.computed(
        lambda: (criterion.contribution(terms, indices, width), first, second)
    )
    gradient = [matmul(z, d.ravel()) for z, d in zip(differences, first, strict=True)]
    hessian = [
        [matmul(differences[a] * second[a][b].ravel(), differences[b].T) for b in forms]
        for a in forms
    ]
    return Quadratic(contribution.sum(), xp.concatenate(gradient), -xp.block(hessian))


def quadratic_at(objective: Objective, point: Array, width: Array, units: Array) -> Quadratic:
    """The criterion smoothed by `width`; and in `point / units`, its gradient and minus Hessian."""
    criterion, along = objective.criterion, directions(objective.criterion, point)
    found = objective.total(_quadratic_on_tile, along, xp.asarray(width, point.dtype))
    slopes = xp.concatenate(direction_slopes(criterion, point, units))
    curvature = matmul(slopes.T, matmul(found.curvature, slopes))
    gradients = xp.split(found.gradient, np.cumsum([len(w) for w in along])[:-1].tolist())
    scalings = _scalings(criterion, point, units)
    for form, w, g, scaling in zip(criterion.forms, along, gradients, scalings, strict=True):
        # The Hessian of g'v / sqrt(v'Rv) at v = w.
        r = criterion.products_in(form)
        rw = matmul(r, w)
        bending = matmul(g, w) * (3 * xp.outer(rw, rw) - r) - xp.outer(rw, g) - xp.outer(g, rw)
        curvature = curvature - matmul(scaling.T, matmul(bending, scaling))
    return Quadratic(found.value, matmul(found.gradient, slopes), curvature)


def _moments_on_tile(tile: Tile, criterion: Criterion) -> tuple[Array, Array]:
    def shortened() -> Terms:
        """So that no outlier sets the direction."""
        terms = standardised(criterion, terms_of(tile))
        shrink = jax.lax.rsqrt(1 + sum(z * z for z in terms.differences) / len(terms.differences))
        return terms._replace(differences=tuple(z * shrink for z in terms.differences))

    terms = tile.computed(shortened)
    (differences,), gain = stacked_differences(criterion, terms), terms.gains[0].ravel()
    return matmul(differences * abs(gain), differences.T), matmul(differences, gain)


def least_squares(objective: Objective, space: Space) -> Array:
    """`(n,)` for a sum of signs: their regression on the differences, within `space`."""
    sizes, (gram, products) = objective.criterion.sizes, objective.total(_moments_on_tile)
    ridge = 1e-4 * xp.trace(gram) / len(gram) * xp.eye(len(gram), dtype=gram.dtype)
    direction = xp.nan_to_num(solve_positive(gram + ridge, products)) / sizes
    point = direction / xp.maximum(abs(direction[0]), np.finfo(gram.dtype).eps / sizes[0])
    lower, upper = space.cube_box
    return space.from_cube(xp.clip(space.snap(space.to_cube(point)), 0.98 * lower, 0.98 * upper))


def smoothing_levels(smoothing: Array, count: int) -> Array:
    """`(count,)` widths, from wide down to `smoothing`."""
    shares = np.linspace(0, 1, count)[::-1].astype(smoothing.dtype)
    return smoothing * (xp.maximum(_FIRST_SMOOTHING, smoothing) / smoothing) ** shares


def ascend(
    objective: Objective, space: Space, start: Array, widths: Array, counted: WeightSums, steps: int
) -> Array:
    """The local maximum `(n,)` reached as the smoothing falls through `widths`."""
    noise = xp.sqrt(xp.maximum(counted.squares, np.finfo(start.dtype).tiny))
    metric = xp.full(len(space.free), counted.mass / noise / 100)

    def level(state: tuple[Array, Array]) -> tuple[Array, Array]:
        number, units = state

        def evaluate(free: Array) -> Quadratic:
            point = space.from_cube(put(units, space.free, free))
            return _in_cube(
                quadratic_at(objective, point, widths[number], space.scale), space, point, noise
            )

        top = solve(Newton(evaluate, units[space.free], metric, _FIRST_DAMPING, _TOLERANCE, steps))
        return number + 1, xp.clip(put(units, space.free, top.point), *space.cube_box)

    first = (xp.zeros((), np.int32), space.to_cube(start))
    return space.from_cube(iterate(lambda state: state[0] < len(widths), level, first)[1])


def _in_cube(slope: Quadratic, space: Space, point: Array, noise: Array) -> Quadratic:
    """In the free cube coordinates, with a curvature that is positive whatever the Hessian is."""
    pressing = xp.where(slope.gradient > 0, point >= space.upper, point <= space.lower)
    stretch = xp.where(pressing, 0, (1 + abs(point) / space.scale) ** 2)[space.free]
    curvature = slope.curvature[np.ix_(space.free, space.free)] * xp.outer(stretch, stretch)
    values, vectors = eigh(curvature / noise)
    values = xp.maximum(abs(values), _LEAST_CURVATURE * (1 + abs(values).max()))
    gradient = slope.gradient[space.free] * stretch / noise
    return Quadratic(slope.value / noise, gradient, matmul(vectors * values, vectors.T))


def as_peak(
    point: Array, objective: Objective, width: Array, units: Array, is_held: Array
) -> Array:
    """A maximum `(n,)` of the smoothed criterion, with its derivatives in the objective."""
    point, units = stop_gradient((point, units))
    inputs = (objective, width, point, units, is_held)
    return point + units * as_root(xp.zeros_like(point), _slope_after, inputs)


def _slope_after(move: Array, inputs: tuple) -> Array:
    objective, width, point, units, is_held = inputs
    moved = point + units * xp.where(is_held, 0, move)
    slope = objective.total(_slope_on_tile, moved, width, differentiable=True)
    return xp.where(is_held, move, units * slope)


def _slope_on_tile(tile: Tile, criterion: Criterion, point: Array, width: Array) -> Array:
    return jax.grad(smoothed_sum, 2)(tile, criterion, point, width)
