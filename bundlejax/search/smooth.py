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
from .._numerics import eigh, matmul, pick, solve_positive
from .._tracing import put, repeat, stop_gradient, xp
from ..execution.plan import Tile
from .criterion import (
    Criterion,
    Objective,
    PairTerms,
    Smoothing,
    WeightSums,
    linear_form,
    smoothed_sum,
    terms_of,
)
from .solver import Newton, Quadratic, solve
from .space import Space

_FIRST_SMOOTHING = 0.5
# A search stops at this squared distance, for a criterion whose noise is of size 1.
_TOLERANCE = 1e-5
_FIRST_DAMPING = 0.1
_LEAST_EIGENVALUE = 1e-4


def directions(criterion: Criterion, point: Array) -> list[Array]:
    """Give each form's direction `(k, ...)` at `point` `(n, ...)`."""
    return [
        (pick(point, form.coordinates).T * pick(criterion.sizes, form.columns)).T / length
        for form, length in zip(criterion.forms, criterion.lengths(point), strict=True)
    ]


def _scalings(criterion: Criterion, point: Array, scale: Array) -> list[Array]:
    """Give each form's matrix `(k, n)` that turns `point / units` into its direction."""
    return [
        pick(criterion.sizes, form.columns)[:, None]
        * pick(xp.diag(scale), form.coordinates)
        / length
        for form, length in zip(criterion.forms, criterion.lengths(point), strict=True)
    ]


def direction_jacobians(criterion: Criterion, point: Array, scale: Array) -> list[Array]:
    """Give the Jacobian `(k, n)` of each form's direction in `point / units`."""
    parts = (criterion.forms, directions(criterion, point), _scalings(criterion, point, scale))
    return [
        scaling - xp.outer(w, matmul(matmul(w, criterion.products_in(form)), scaling))
        for form, w, scaling in zip(*parts, strict=True)
    ]


def standardised_terms(criterion: Criterion, terms: PairTerms) -> PairTerms:
    inverse = 1 / xp.where(criterion.sizes > 0, criterion.sizes, 1)
    return terms._replace(
        differences=tuple(z * inverse[at] for at, z in enumerate(terms.differences))
    )


def indices_along(criterion: Criterion, terms: PairTerms, along: Sequence[Array]) -> list[Array]:
    """Give each pair's change in each index, in that index's lengths, from standardised terms."""
    return [
        linear_form([terms.differences[column] for column in form.columns], direction)
        for form, direction in zip(criterion.forms, along, strict=True)
    ]


def index_derivatives(
    criterion: Criterion, terms: PairTerms, indices: list[Array], width: Smoothing
) -> list[Array]:
    """Differentiate each pair's smoothed term in each of its `indices`."""
    return jax.grad(lambda at: criterion.contribution(terms, at, width).sum())(indices)


def stacked_differences(criterion: Criterion, terms: PairTerms) -> list[Array]:
    """Stack each form's differences as `(k, pairs)`."""
    return [
        xp.stack([terms.differences[c].ravel() for c in form.columns]) for form in criterion.forms
    ]


def _quadratic_on_tile(
    tile: Tile, criterion: Criterion, along: list[Array], width: Array
) -> Quadratic:
    terms = tile.computed(lambda: standardised_terms(criterion, terms_of(tile)))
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


def quadratic_at(objective: Objective, point: Array, width: Array, scale: Array) -> Quadratic:
    """Give the criterion smoothed by `width`, with its derivatives in `point / units`."""
    criterion = objective.criterion
    along = directions(criterion, point)
    found = objective.total(_quadratic_on_tile, along, xp.asarray(width, point.dtype))
    jacobian = xp.concatenate(direction_jacobians(criterion, point, scale))
    information = matmul(jacobian.T, matmul(found.information, jacobian))
    gradients = xp.split(found.gradient, np.cumsum([len(w) for w in along])[:-1].tolist())
    scalings = _scalings(criterion, point, scale)
    for form, w, g, scaling in zip(criterion.forms, along, gradients, scalings, strict=True):
        # This is the Hessian of g'v / sqrt(v'Rv) at v = w.
        r = criterion.products_in(form)
        rw = matmul(r, w)
        hessian = matmul(g, w) * (3 * xp.outer(rw, rw) - r) - xp.outer(rw, g) - xp.outer(g, rw)
        information = information - matmul(scaling.T, matmul(hessian, scaling))
    return Quadratic(found.value, matmul(found.gradient, jacobian), information)


def _moments_on_tile(tile: Tile, criterion: Criterion) -> tuple[Array, Array]:
    def shortened() -> PairTerms:
        """Shrink long differences, so that no outlier sets the direction."""
        terms = standardised_terms(criterion, terms_of(tile))
        shrink = jax.lax.rsqrt(1 + sum(z * z for z in terms.differences) / len(terms.differences))
        return terms._replace(differences=tuple(z * shrink for z in terms.differences))

    terms = tile.computed(shortened)
    (differences,) = stacked_differences(criterion, terms)
    gain = terms.gains[0].ravel()
    return matmul(differences * abs(gain), differences.T), matmul(differences, gain)


def least_squares(objective: Objective, space: Space) -> Array:
    """Regress a sum of signs' gains on its differences, for a point `(n,)` within `space`."""
    sizes = objective.criterion.sizes
    gram, products = objective.total(_moments_on_tile)
    ridge = 1e-4 * xp.trace(gram) / len(gram) * xp.eye(len(gram), dtype=gram.dtype)
    direction = xp.nan_to_num(solve_positive(gram + ridge, products)) / sizes
    point = direction / xp.maximum(abs(direction[0]), np.finfo(gram.dtype).eps / sizes[0])
    lower, upper = space.cube_box
    return space.from_cube(xp.clip(space.snap(space.to_cube(point)), 0.98 * lower, 0.98 * upper))


def smoothing_levels(smoothing: Array, count: int) -> Array:
    """Give `(count,)` widths, from wide down to `smoothing`."""
    shares = np.linspace(0, 1, count)[::-1].astype(smoothing.dtype)
    return smoothing * (xp.maximum(_FIRST_SMOOTHING, smoothing) / smoothing) ** shares


def ascend(
    objective: Objective, space: Space, start: Array, widths: Array, counted: WeightSums, steps: int
) -> Array:
    """Climb to a local maximum `(n,)` as the smoothing falls through `widths`."""
    noise = xp.sqrt(xp.maximum(counted.squares, np.finfo(start.dtype).tiny))
    metric = xp.full(len(space.free), counted.mass / noise / 100)

    def level(number: Array, cubed: Array) -> Array:
        def evaluate(free: Array) -> Quadratic:
            point = space.from_cube(put(cubed, space.free, free))
            quadratic = quadratic_at(objective, point, widths[number], space.scale)
            return _in_cube(quadratic, space, point, noise)

        top = solve(Newton(evaluate, cubed[space.free], metric, _FIRST_DAMPING, _TOLERANCE, steps))
        return xp.clip(put(cubed, space.free, top.point), *space.cube_box)

    return space.from_cube(repeat(len(widths), level, space.to_cube(start)))


def _in_cube(at: Quadratic, space: Space, point: Array, noise: Array) -> Quadratic:
    """Change to the free cube coordinates, and make the negative Hessian positive definite."""
    pressing = xp.where(at.gradient > 0, point >= space.upper, point <= space.lower)
    stretch = xp.where(pressing, 0, (1 + abs(point) / space.scale) ** 2)[space.free]
    information = at.information[np.ix_(space.free, space.free)] * xp.outer(stretch, stretch)
    values, vectors = eigh(information / noise)
    values = xp.maximum(abs(values), _LEAST_EIGENVALUE * (1 + abs(values).max()))
    gradient = at.gradient[space.free] * stretch / noise
    return Quadratic(at.value / noise, gradient, matmul(vectors * values, vectors.T))


def as_peak(
    point: Array, objective: Objective, width: Array, scale: Array, is_held: Array
) -> Array:
    """Give a maximum `(n,)` of the smoothed criterion its derivatives in the objective."""
    point, scale = stop_gradient((point, scale))
    inputs = (objective, width, point, scale, is_held)
    return point + scale * as_root(xp.zeros_like(point), _gradient_after, inputs)


def _gradient_after(move: Array, inputs: tuple) -> Array:
    objective, width, point, scale, is_held = inputs
    moved = point + scale * xp.where(is_held, 0, move)
    gradient = objective.total(_gradient_on_tile, moved, width, differentiable=True)
    return xp.where(is_held, move, scale * gradient)


def _gradient_on_tile(tile: Tile, criterion: Criterion, point: Array, width: Array) -> Array:
    return jax.grad(smoothed_sum, 2)(tile, criterion, point, width)
