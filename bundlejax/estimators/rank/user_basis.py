"""Combinations of a user's regressors in which their score is well conditioned.

A regressor far from zero is nearly a multiple of the constant, and the score's peak is then a thin
diagonal ridge. A basis B gives the regressors B'x, whose coefficients c stand for b = Bc. Its first
row is that of the identity, so the normalised coefficient stays what it was.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from ..._numerics import cholesky, first_true, matmul, power_of_two_below, solve_lower
from ..._tracing import stop_gradient, xp
from ...execution.plan import Tile
from ...search.criterion import Criterion, Objective

# The standard deviation of a normal variable over its mean absolute size.
_NORMAL_RATIO = (np.pi / 2) ** 0.5
# A mean within this many standard deviations of zero does no harm.
_NEAR_ZERO = 2.0


class TermMoments(NamedTuple):
    """Means over the terms, by the size of their weights, of the regressors less an origin.

    Outliers count for little in them.
    """

    mean: Array  # (k,)
    mean_size: Array  # (k,) of the absolute values
    nonzero: Array  # (k,) the share that is
    products: Array  # (k, k) in units of the criterion's sizes

    @property
    def size(self) -> Array:
        return _NORMAL_RATIO * self.mean_size

    @property
    def correlations(self) -> Array:
        """`(k, k)` about the origin."""
        squares = xp.diag(self.products)
        roots = xp.sqrt(xp.where(squares > 0, squares, 1))
        return self.products / xp.outer(roots, roots)


def _moments_on_tile(tile: Tile, criterion: Criterion, origin: Array) -> tuple[Array, TermMoments]:
    terms = tile.table.trimmed_terms(tile)
    weight = abs(terms.gains[0]).ravel()
    x = xp.stack([z.ravel() for z in terms.differences]) - origin[:, None]
    x = xp.where(weight[None] > 0, x, 0)
    scaled = x / xp.where(criterion.sizes > 0, criterion.sizes, 1)[:, None]
    means = (matmul(part, weight) for part in (x, abs(x), (x != 0).astype(x.dtype)))
    return weight.sum(), TermMoments(*means, matmul(scaled * weight[None], scaled.T))  # type: ignore[call-arg]


def term_moments(score: Objective, origin: Array | None = None) -> TermMoments:
    origin = xp.zeros_like(score.criterion.sizes) if origin is None else origin
    mass, sums = score.total(_moments_on_tile, origin, differentiable=True, is_light=True)
    return TermMoments(*(part / mass for part in sums))


def some_term(score: Objective) -> Array:
    """`(k,)` the regressors of a term that has weight, if the first tile holds one."""
    tile = score.pairs.tile(xp.zeros((), np.int32))
    terms = tile.table.trimmed_terms(tile)
    heaviest = abs(terms.gains[0]).argmax()
    return stop_gradient(xp.stack([z.ravel()[heaviest] for z in terms.differences]))


def centring(score: Objective) -> Array:
    """`(k, k)` the basis that centres regressors far from zero, if a free one is a constant."""
    one = some_term(score)
    about_one = term_moments(score, one)
    places = xp.arange(len(one))
    is_constant = (about_one.nonzero == 0) & (one != 0) & (places > 0)
    mean = one + about_one.mean
    spread = term_moments(score, mean).size
    # Whole numbers less such a centre are exact, so their ties stay ties.
    step = power_of_two_below(xp.where(spread > 0, spread, 1)) / 8
    centre = xp.where(
        ~is_constant & (abs(mean) > _NEAR_ZERO * spread), xp.round(mean / step) * step, 0
    )
    constant = xp.where(places == first_true(is_constant), 1 / xp.where(is_constant, one, 1), 0)
    return stop_gradient(xp.eye(len(one), dtype=one.dtype) - xp.outer(constant, centre))


def whitening(score: Objective) -> Array:
    """`(k, k)` the basis in which each regressor is less its projection on the later ones."""
    sizes = score.criterion.sizes
    lower = cholesky(term_moments(score).products[::-1, ::-1])
    turned = solve_lower(lower / xp.diag(lower)[None], xp.eye(len(sizes), dtype=sizes.dtype))
    return turned.T[::-1, ::-1] * sizes[None] / sizes[:, None]
