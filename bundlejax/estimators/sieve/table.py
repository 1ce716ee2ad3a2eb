"""A function of a row's two or three indices, computed on a grid and read at the rows.

The grid is even in the indices' inverse hyperbolic sines, so it is finest where most rows lie.
Reading is by polynomials through the nearest points of each axis.
"""

import functools
import itertools
import math
import operator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..._numerics import matmul, take
from ..._tracing import AnyArray, is_tracing, pytree, static, xp

MOST_INDICES = 3
# An axis is at least this long, so that a constant index has distinct points.
_LEAST_LENGTH = 0.1
# Between its two middle points, a cubic falls short on average by this times the fourth difference.
_MEAN_ERROR = 11 / 720


class Stencil(NamedTuple):
    """These are the points that some rows are read from."""

    points: AnyArray  # (rows, width^indices)
    weights: AnyArray  # (rows, width^indices)

    def read(self, values: AnyArray) -> AnyArray:
        """Interpolate `values` `(points, m)` to `(m, rows)`."""
        count, width = self.points.shape
        if is_tracing():
            each = zip(self.weights.T, self.points.T, strict=True)
            parts = [weight[:, None] * take(values, point) for weight, point in each]
            return sum(parts[1:], parts[0]).T
        starts = width * np.arange(count + 1, dtype=np.int32)
        sparse = csr_array(
            (self.weights.ravel(), self.points.ravel(), starts), (count, len(values))
        )
        return (sparse @ values).T


@pytree
class IndexGrid:
    first: AnyArray  # (indices,) the inverse hyperbolic sine of the first point
    step: AnyArray  # (indices,)
    side: int = static()
    width: int = static()  # the points of an axis that a row is read from: 4 for a cubic

    @staticmethod
    def between(least: AnyArray, most: AnyArray, side: int, width: int) -> "IndexGrid":
        first = xp.arcsinh(least)
        length = xp.maximum(xp.arcsinh(most) - first, _LEAST_LENGTH)
        return IndexGrid(first, length / (side - 1), side, width)

    @property
    def size(self) -> int:
        return self.side ** len(self.first)

    @property
    def points(self) -> AnyArray:
        """Give the indices at every point, `(indices, size)`."""
        numbers = np.indices((self.side,) * len(self.first), self.first.dtype)
        return xp.sinh(self.first[:, None] + self.step[:, None] * numbers.reshape(-1, self.size))

    def _places(self, indices: AnyArray) -> AnyArray:
        return (xp.arcsinh(indices) - self.first[:, None]) / self.step[:, None]

    def covers(self, indices: AnyArray) -> AnyArray:
        """Tell which rows of `indices` `(indices, rows)` lie within the grid."""
        return (abs(self._places(indices) - (self.side - 1) / 2) <= (self.side - 1) / 2).all(0)

    def stencil(self, indices: AnyArray) -> Stencil:
        """A row beyond the grid is read at its edge."""
        places = xp.fmin(xp.fmax(self._places(indices), 0), self.side - 1)
        corners = xp.clip(xp.floor(places) - (self.width // 2 - 1), 0, self.side - self.width)
        polynomials = _lagrange(places - corners, self.width)
        offsets = np.indices((self.width,) * len(indices), np.int32).reshape(len(indices), -1)
        strides = self.side ** np.arange(len(indices), dtype=np.int32)[::-1, None]
        first = (corners.astype(np.int32) * strides).sum(0, dtype=np.int32)
        # A product with zeros and ones spreads the polynomials more quickly than indexing does.
        spreads = np.eye(self.width, dtype=indices.dtype)[offsets]
        factors = [matmul(one.T, to.T) for one, to in zip(polynomials, spreads, strict=True)]
        points = first[:, None] + (offsets * strides).sum(0, dtype=np.int32)[None]
        return Stencil(points, functools.reduce(operator.mul, factors))

    def unbiased(self, values: AnyArray) -> AnyArray:
        """Shift `values` `(size * k, m)` so that a cubic's errors average to zero over each cell.

        Otherwise they have one sign over many cells, and add up over a large sample.
        """
        shaped = values.reshape(-1, *(self.side,) * len(self.first), values.shape[1])
        for axis in range(1, shaped.ndim - 1):
            widths = [(2, 2) if at == axis else (0, 0) for at in range(shaped.ndim)]
            shaped = shaped + _MEAN_ERROR * xp.pad(xp.diff(shaped, 4, axis), widths)
        return shaped.reshape(values.shape)

    def gathered(self, indices: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give points `(indices, m)` and weights `(m,)` with the same sums as these weighted rows.

        A row beyond the grid is a point of its own.
        """
        is_on = self.covers(indices)
        stencil = self.stencil(indices[:, is_on])
        parts = stencil.weights * weight[is_on, None]
        sums = np.bincount(stencil.points.ravel(), parts.ravel(), self.size)
        points = np.hstack([self.points[:, sums != 0], indices[:, ~is_on]])
        return points, np.r_[sums[sums != 0], weight[~is_on]]


def _lagrange(t: AnyArray, count: int) -> AnyArray:
    """Evaluate Lagrange's polynomials for the points 0 to `count - 1`, to `(axes, count, rows)`."""
    gaps = [t - point for point in range(count)]
    before = list(itertools.accumulate(gaps[:-1], operator.mul, initial=1))
    after = list(itertools.accumulate(gaps[:0:-1], operator.mul, initial=1))[::-1]
    divisors = [
        math.prod(at - other for other in range(count) if other != at) for at in range(count)
    ]
    return xp.stack([b * a / d for b, a, d in zip(before, after, divisors, strict=True)], 1)
