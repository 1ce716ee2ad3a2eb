"""Nadaraya-Watson regression of the choice on the regressors, in tiles."""

import dataclasses

import jax
import numpy as np
from jax import Array

from .... import paper
from ...._numerics import matmul, take
from ...._tracing import in_precision, map_rows, xp
from ....execution.fold import At, total
from ....execution.plan import Plan, Tile
from ....pairs import kernels
from ....pairs.sources import minus, range_pairs, rows_of, with_room
from .training import Prediction, Training, brier_skill

_CV_FACTORS = (0.5, 0.7, 0.85, 1.0, 1.2, 1.45, 1.75, 2.1, 2.6, 3.4)
# Below this share of the plain Gaussian's, a high-order denominator is not to be trusted.
_SAFE_DENOMINATOR = 0.1


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class KernelRegression:
    """Nadaraya-Watson regression, as a value for `first_stage=`.

    Continuous regressors get a Gaussian kernel, and discrete ones Aitchison and Aitken's. Where
    a high-order kernel's weights nearly cancel, that row falls back to order 2.

    Attributes
    ----------
    order
        Order of the Gaussian kernel: 2, 4 or 6.
    bandwidth
        In standard deviations. "rule" is the normal reference rule `1.06 N^(-1 / (2 order + q))`
        for q continuous regressors. "cv" takes the multiple of it with the least leave-one-out
        squared error.
    mismatch
        Aitchison and Aitken's lambda; `1 / N` by default.
    factor
        Multiplies the bandwidth, however it was chosen.

    Examples
    --------
    >>> smoother = KernelRegression(factor=1.5)  # for bj.lad(data, first_stage=smoother)
    """

    order: int = 4
    bandwidth: float | str = "rule"
    mismatch: float | None = None
    factor: float = 1.0

    def __post_init__(self) -> None:
        if self.order not in kernels.ORDERS:
            raise ValueError(f"The kernel's order must be one of {kernels.ORDERS}.")
        named = isinstance(self.bandwidth, str)
        if not (self.bandwidth in ("rule", "cv") if named else 0 < float(self.bandwidth) < 1e30):
            raise ValueError('bandwidth must be "rule", "cv" or a positive number.')
        if self.mismatch is not None and not 0 <= self.mismatch < 1:
            raise ValueError("mismatch must lie in [0, 1).")
        if not self.factor > 0:
            raise ValueError("factor must be positive.")

    def predict(self, key: Array, training: Training, plan: Plan) -> Prediction:
        continuous = (~training.discrete).sum().astype(training.size.dtype)
        width = 1.06 * training.size ** (-1 / (2 * self.order + continuous))
        if not isinstance(self.bandwidth, str):
            width = xp.full_like(width, self.bandwidth)
        mismatch = 1 / training.size if self.mismatch is None else self.mismatch
        other_levels = xp.maximum((xp.diff(xp.sort(training.features, 0), axis=0) > 0).sum(0), 1)
        odds = mismatch / (1 - mismatch) / other_levels.astype(width.dtype)
        if self.bandwidth == "cv":
            widths = width * xp.array(_CV_FACTORS, width.dtype)
            scores = map_rows(
                lambda one: _regress(training, self.order, one, odds, plan).score, widths
            )
            width = widths[scores.argmax()]
        return _regress(training, self.order, self.factor * width, odds, plan)


def _neighbours(tile: Tile, chosen: Array, discrete: Array, odds: Array, polynomial: Array) -> At:
    """For the tile's first rows, `(2, choices)` sums under the high-order kernel and the plain."""
    weights = paper.first_stage_kernel(
        minus(*rows_of(tile.table, tile)), discrete, odds, polynomial
    )
    is_other = tile.valid & (tile.first != tile.second)
    neighbours = take(chosen, tile.second[0])
    sums = xp.stack([matmul(xp.where(is_other, weight, 0), neighbours) for weight in weights], 1)
    assert tile.corner is not None
    return At(tile.corner[0] + xp.arange(len(sums)), sums, len(tile.table[0]), is_run=True)


def _regress(training: Training, order: int, width: Array, odds: Array, plan: Plan) -> Prediction:
    weight = training.weight
    count = len(weight)
    stop = xp.where(weight != 0, xp.arange(1, count + 1), 0).max()
    scaled = xp.where(training.discrete, training.features, training.features / width)
    pairs = range_pairs(
        with_room(tuple(scaled.T), plan),
        xp.zeros(count, np.int32),
        xp.where(weight != 0, stop, 0),
        plan,
    )
    polynomial = kernels.polynomial(xp.asarray(order), width.dtype)
    own = training.chosen * weight[:, None]
    others = total(
        _neighbours, pairs, own, training.discrete, odds, polynomial, differentiable=True
    )
    others = in_precision(others, width.dtype)[:count]
    held_out = _probabilities(others, training.shares)
    return Prediction(
        _probabilities(others + own[:, None], training.shares),
        brier_skill(training.chosen, held_out, weight, training.shares),
    )


def _probabilities(sums: Array, shares: Array) -> Array:
    """From `(n, 2, choices)` high-order and plain sums; the sample's `shares` if both fail."""
    high_order = sums[:, 0]
    plain = sums[:, 1]
    is_safe = high_order.sum(1, keepdims=True) > _SAFE_DENOMINATOR * plain.sum(1, keepdims=True)
    sums = xp.where(is_safe, high_order, plain)
    return xp.where(sums.sum(1, keepdims=True) > 0, paper.nadaraya_watson(sums), shares[None])
