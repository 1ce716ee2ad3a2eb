"""The one way in which regressors are centred, scaled and whitened.

`centre_and_scale` standardises columns, once `Tails` has cut their heavy tails, and `stretch_of`
widens the combinations of them that hardly vary.

A year and its square differ by a thousandth of their spread. Their cross products then differ by a
millionth, which is all that float32 holds. So each direction with less than a small share of the
variance is stretched to that share. The others stay as they are, so that dummies remain dummies.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._numerics import matmul, safe_sqrt
from .._tracing import AnyArray, put, stop_gradient, xp
from ..model.coefficients import Model
from ..model.layout import Layout
from .checks import pooled_products
from .tails import Tails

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
