"""The curvature of the population's criterion at its peak, from a rough sample's.

It is the Hessian of the smoothed criterion. Wide smoothing flattens the peak, and narrow smoothing
sees only the sample's bumps. The best trade leaves a relative error of the order N^(-2/7), so this
takes the narrowest smoothing whose own standard error is no more than that.
"""

import jax
import numpy as np
from jax import Array

from .._linalg import eigh
from .._namespace import map_rows, xp
from .._numerics import first_true, matmul
from ..execution.tiles import Tile
from .criterion import Criterion, Objective, terms_of
from .smooth import (
    direction_slopes,
    directions,
    index_derivatives,
    indices_along,
    quadratic_at,
    stacked_differences,
    standardised,
)
from .space import Space

# In index lengths, from wide to narrow.
_WIDTHS = 2.0 ** -np.arange(0.5, 7, 0.25)
# Of the largest curvature: the least in any direction, which keeps the replicates finite.
_LEAST_SHARE = 1e-3


def _squared_parts(
    tile: Tile, criterion: Criterion, along: list[Array], width: Array, inverse: Array
) -> Array:
    """The sum of the squares of the terms' parts in the trace of `inverse` times the Hessian."""
    terms = standardised(criterion, terms_of(tile))
    indices, (z,) = indices_along(criterion, terms, along), stacked_differences(criterion, terms)
    (second,) = jax.jvp(
        lambda at: index_derivatives(criterion, terms, at, width),
        (indices,),
        ([xp.ones_like(indices[0])],),
    )[1]
    return ((second.ravel() * (z * matmul(inverse, z)).sum(0)) ** 2).sum()


def population_curvature(objective: Objective, space: Space, point: Array, count: Array) -> Array:
    """`(n, n)` minus the Hessian in `point / space.scale`, for a sum of signs over `count` units."""
    criterion, n_free = objective.criterion, len(point) - 1
    along, slopes = (
        directions(criterion, point),
        direction_slopes(criterion, point, space.scale)[0][:, 1:],
    )

    def at_width(width: Array) -> tuple[Array, Array]:
        values, vectors = eigh(quadratic_at(objective, point, width, space.scale).curvature[1:, 1:])
        kept = xp.maximum(
            abs(values), _LEAST_SHARE * abs(values).max() + np.finfo(point.dtype).tiny ** 0.5
        )
        inverse = matmul(matmul(slopes, vectors / kept), matmul(slopes, vectors).T)
        error = xp.sqrt(objective.total(_squared_parts, along, width, inverse) / n_free)
        return matmul(vectors * kept, vectors.T), xp.where(values.min() > 0, error, np.inf)

    curvatures, errors = map_rows(at_width, xp.asarray(_WIDTHS, point.dtype))
    # Wide smoothing can flatten the peak into its noise too, so go on from the most precise.
    is_noisy = (errors > xp.maximum(count ** (-2 / 7), errors.min())) & (
        xp.arange(len(errors)) > errors.argmin()
    )
    return xp.pad(curvatures[first_true(is_noisy) - 1], ((1, 0), (1, 0)))
