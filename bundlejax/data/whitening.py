"""A basis for each index's regressors in which none is nearly a combination of the others.

A year and its square differ by a thousandth of their spread. Their cross products then differ by a
millionth, which is all that float32 holds. So each direction with less than a small share of the
variance is stretched to that share. The others stay as they are, so that dummies remain dummies.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._namespace import AnyArray, put, stop_gradient, xp
from .._numerics import matmul
from ..model.coefficients import Model
from ..model.layout import Layout
from .checks import pooled_products
from .tails import Tails

# The least eigenvalue of the columns' correlations.
_LEAST_VARIANCE = 0.01
# In roundings of one of those correlations: a smaller eigenvalue is noise.
_NOISE = 16


class Basis(NamedTuple):
    """For standardised columns z, the basis z + (z - mean) stretch'."""

    stretch: AnyArray  # (columns, columns)
    mean: AnyArray  # (columns,)

    def added(self, standardised: AnyArray) -> AnyArray:
        """`(..., columns)`."""
        flat = standardised.reshape(-1, len(self.mean)) - self.mean[None]
        return matmul(flat, self.stretch.T).reshape(standardised.shape)

    def to_standardised(self, model: Model) -> AnyArray:
        """`(n, n)`, which turns coefficients in this basis into those on z."""
        _, column, index = (part[:, 0] for part in model.entries_by_coefficient)
        own = xp.where(index[:, None] == index, self.stretch[np.ix_(column, column)], 0)
        return np.eye(len(column), dtype=own.dtype) + own.T


class Whitening(NamedTuple):
    """The stretch of `Basis`, for columns with these means and standard deviations."""

    stretch: AnyArray  # (columns, columns)
    mean: AnyArray  # (columns,)
    size: AnyArray  # (columns,)
    varies: AnyArray  # (columns,)

    def basis(self, centre: AnyArray, scale: AnyArray, kept: Sequence[int] = ()) -> Basis:
        """For z = (x - centre) / scale. The columns `kept` are not mixed with any other."""
        is_mixed, ratio = ~np.isin(np.arange(len(scale)), kept), self.size / scale
        stretch = self.stretch * (ratio[:, None] / ratio[None])
        stretch = xp.where(np.outer(is_mixed, is_mixed), stretch, 0)
        # No estimate depends on the basis.
        return stop_gradient(Basis(stretch, (self.mean - centre) / scale))


def find_whitening(layout: Layout, values: AnyArray, used: AnyArray, tails: Tails) -> Whitening:
    values, tails = stop_gradient((values, tails))
    around = xp.where(used[:, None], values - tails.centre[None], 0)
    varies = ((around != around[:1]) & used[:, None]).any(0)
    # Shrinking whole rows tames heavy tails, and keeps any dependence between the columns.
    pull = xp.where(used, 1 / xp.maximum((abs(around) / tails.limit[None]).max(1), 1), 0)[:, None]
    pull = pull / xp.linalg.norm(pull)
    mean = matmul(pull[:, 0] ** 2, around)
    around = (around - mean[None]) * pull
    extent = abs(around).max(0)
    extent = xp.where(extent > 0, extent, 1)
    around = around / extent[None]
    gram = matmul(around.T, around)

    stretch, size = xp.zeros_like(gram), xp.zeros_like(extent)
    for block in layout.block_columns:
        common = extent[block].max(0)
        pooled = pooled_products(gram, extent, block) / len(block)
        spread = xp.sqrt(xp.where(xp.diag(pooled) > 0, xp.diag(pooled), 1))
        correlations = xp.where(
            np.eye(len(spread), dtype=bool), 1, pooled / xp.outer(spread, spread)
        )
        variances, directions = xp.linalg.eigh(xp.nan_to_num(correlations))
        variances = xp.maximum(variances, _NOISE * np.finfo(gram.dtype).eps)
        factors = xp.where(variances < _LEAST_VARIANCE, xp.sqrt(_LEAST_VARIANCE / variances) - 1, 0)
        own = matmul(directions * factors[None], directions.T)
        for columns in block:
            stretch = put(stretch, np.ix_(columns, columns), own)
            size = put(size, columns, common * spread)
    return Whitening(stretch, tails.centre + mean, size, varies)
