"""One robust basis for the regressors: their tails, centres, scales and whitening.

`centre_and_scale` standardises columns, once `Tails` has cut their heavy tails, and `stretch_of`
widens the combinations of them that hardly vary.

A year and its square differ by a thousandth of their spread. Their cross products then differ by a
millionth, which is all that float32 holds. So each direction with less than a small share of the
variance is stretched to that share. The others stay as they are, so that dummies remain dummies.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from .._numerics import matmul, safe_sqrt
from .._tracing import AnyArray, put, stop_gradient, xp
from ..model.coefficients import Model
from ..model.layout import Layout
from .checks import pooled_products

# The limit is this multiple of the 90th percentile of the distances from the median: three
# standard deviations of a normal. Distances of zero are left out, so a dummy has no tails.
_QUANTILE = 0.9
_MULTIPLE = 3 / 1.645
# A column is left alone unless the values past its limit add this much to its standard deviation.
_HEAVY = 1.2
_ENOUGH_ROWS = 20_000


class Tails(NamedTuple):
    centre: Array  # (columns,)
    limit: Array  # (columns,) from the centre; infinite for a well-behaved column

    def clipped(self, values: AnyArray) -> AnyArray:
        """Keep `values` `(rows, columns)` within the limits."""
        return xp.clip(values, (self.centre - self.limit)[None], (self.centre + self.limit)[None])


def find_tails(values: AnyArray, used: AnyArray, *, centred: bool = False) -> Tails:
    """Find the limits of the heavy columns among the `used` rows of `values`.

    They lie about the median or, if `centred`, about zero.
    """
    # The used rows come first. An odd stride does not keep to one period of a short panel.
    stride = len(values) // _ENOUGH_ROWS // 6 * 6 + 1
    few = values[::stride]
    counted = used[::stride, None]
    centre, limit = tail_limits(few, counted, centred=centred)
    unit = xp.where(limit > 0, limit, 1)
    count = used.sum().astype(values.dtype)
    scaled = xp.where(used[:, None], xp.clip((values - centre[None]) / unit[None], -1e9, 1e9), 0)

    def variance(part: AnyArray) -> AnyArray:
        return (part**2).sum(0) / count - (0 if centred else (part.sum(0) / count) ** 2)

    is_heavy = (variance(scaled) > _HEAVY**2 * variance(xp.clip(scaled, -1, 1))) & (limit > 0)
    return Tails(centre, xp.where(is_heavy, limit, np.inf))


def tail_limits(values: AnyArray, counted: AnyArray, *, centred: bool = False) -> Tails:
    """Find the limits of the `counted` among `values` `(rows, columns)`, heavy or not.

    A constant's limit is 0.
    """
    centre = xp.zeros_like(values[0]) if centred else _quantile(values, counted, 0.5)
    distance = xp.abs(values - centre[None])
    return Tails(centre, _MULTIPLE * _quantile(distance, counted & (distance > 0), _QUANTILE))


def _quantile(values: AnyArray, counted: AnyArray, share: float) -> AnyArray:
    """Return a quantile `(columns,)` of the `counted` entries, or zero if there are none."""
    counted = xp.broadcast_to(counted, values.shape)
    ordered = xp.sort(xp.where(counted, values, np.inf), axis=0)
    count = counted.sum(0)
    place = (share * xp.maximum(count - 1, 0).astype(values.dtype)).astype(np.int32)
    return xp.where(count > 0, xp.take_along_axis(ordered, place[None], 0)[0], 0)


# Every eigenvalue of the columns' correlations is raised to at least this.
_LEAST_VARIANCE = 0.01
# An eigenvalue below this many roundings of a correlation is noise.
_NOISE = 16


class Basis(NamedTuple):
    """For standardised columns z, the basis is z + (z - mean) stretch'."""

    stretch: AnyArray  # (columns, columns)
    mean: AnyArray  # (columns,)

    def added(self, standardised: AnyArray) -> AnyArray:
        """Return what the basis adds to standardised columns `(..., columns)`."""
        flat = standardised.reshape(-1, len(self.mean)) - self.mean[None]
        return matmul(flat, self.stretch.T).reshape(standardised.shape)

    def to_standardised(self, model: Model) -> AnyArray:
        """Return the matrix `(n, n)` that turns coefficients in this basis into those on z."""
        _, column, index = (part[:, 0] for part in model.entries_by_coefficient)
        own = xp.where(index[:, None] == index, self.stretch[np.ix_(column, column)], 0)
        return np.eye(len(column), dtype=own.dtype) + own.T


class Whitening(NamedTuple):
    """This is the stretch of `Basis`, for columns with these means and standard deviations."""

    stretch: AnyArray  # (columns, columns)
    mean: AnyArray  # (columns,)
    size: AnyArray  # (columns,)
    varies: AnyArray  # (columns,)

    def basis(self, centre: AnyArray, scale: AnyArray, kept: Sequence[int] = ()) -> Basis:
        """Return the basis for z = (x - centre) / scale.

        The columns `kept` are mixed with no other.
        """
        is_mixed = ~np.isin(np.arange(len(scale)), kept)
        ratio = self.size / scale
        stretch = self.stretch * (ratio[:, None] / ratio[None])
        stretch = xp.where(np.outer(is_mixed, is_mixed), stretch, 0)
        # No estimate depends on the basis.
        return stop_gradient(Basis(stretch, (self.mean - centre) / scale))


def centre_and_scale(values: AnyArray, share: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Return the means and standard deviations of `values` `(rows, columns)`.

    The rows' weights `share` `(rows,)` sum to 1. A constant column's deviation is exactly 0.
    """
    moved = values - values[:1]
    mean = matmul(share, moved)
    # In units of its range, a column's squares neither overflow nor vanish.
    extent = stop_gradient(abs(moved).max(0))
    moved = moved - mean[None]
    moved = moved / xp.where(extent > 0, extent, 1)[None]
    return values[0] + mean, extent * safe_sqrt(matmul(share, moved**2))


def stretch_of(correlations: AnyArray, narrow: float, target: float) -> AnyArray:
    """Return the matrix A for which z + z A has no narrow combination of standardised columns z.

    A direction is stretched if its variance is below `narrow`. The narrower it is, the nearer to
    `target` its variance is taken. The diagonal of `correlations` is not read.
    """
    is_diagonal = np.eye(len(correlations), dtype=bool)
    variances, directions = xp.linalg.eigh(xp.where(is_diagonal, 1, xp.nan_to_num(correlations)))
    variances = xp.clip(variances, _NOISE * np.finfo(correlations.dtype).eps, narrow)
    added = target * (1 - variances / narrow)
    return matmul(directions * (xp.sqrt(1 + added / variances) - 1)[None], directions.T)


def find_whitening(layout: Layout, values: AnyArray, used: AnyArray, tails: Tails) -> Whitening:
    """Whiten each block's regressors among `values` `(rows, columns)`, pooled over its indices."""
    values, tails = stop_gradient((values, tails))
    around = xp.where(used[:, None], values - tails.centre[None], 0)
    # Shrinking whole rows cuts heavy tails, and keeps any dependence between the columns.
    shrink = xp.where(used, 1 / xp.maximum((abs(around) / tails.limit[None]).max(1), 1), 0)
    shrink = shrink / xp.linalg.norm(shrink)
    mean, deviation = centre_and_scale(around, shrink**2)
    unit = xp.where(deviation > 0, deviation, 1)
    around = (around - mean[None]) * shrink[:, None] / unit[None]
    gram = matmul(around.T, around)

    stretch = xp.zeros_like(gram)
    size = xp.zeros_like(deviation)
    for block in layout.block_columns:
        pooled = pooled_products(gram, unit, block) / len(block)
        spread = xp.sqrt(xp.where(xp.diag(pooled) > 0, xp.diag(pooled), 1))
        own = stretch_of(pooled / xp.outer(spread, spread), _LEAST_VARIANCE, _LEAST_VARIANCE)
        stretch = put(stretch, (block[:, :, None], block[:, None]), own[None])
        size = put(size, block, (unit[block].max(0) * spread)[None])
    return Whitening(stretch, tails.centre + mean, size, varies=deviation > 0)
