"""Each unit's part in a rank score, and the calibration of the bootstrap that rests on it.

The score is a U-statistic, with variance V1 + V2 from single agents and from pairs. Under
narrow kernels V2 is not small, and resampling counts it three times. The units' summed scores
have squares A = V1 + 2 V2, so the true share of the bootstrap's variance is (A - V2) / (A + V2).
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jax import Array

from ..._numerics import ceil_to, matmul, padded, row_sums, scramble, take
from ..._tracing import is_tracing, xp
from ...data.container import Data
from ...execution.fold import At
from ...execution.plan import Backend, Tile
from ...search.criterion import Criterion, Objective, map_leading, terms_of
from ...search.smooth import (
    direction_jacobians,
    directions,
    index_derivatives,
    indices_along,
    stacked_differences,
    standardised_terms,
)
from ..base.fit import Fit
from .score import RankObjective
from .solving import Score
from .tuning import OVERFIT

# Plain calls pad their contrasts to a multiple of this, so that they share one program.
_CONTRASTS_ROOM = 32
# Up to this many clusters, sums over pairs of clusters are exact. Beyond, clusters share a slot
# with random signs, which leaves their squares unbiased.
_SLOTS = 256


class UnitScores(NamedTuple):
    """For each of m contrasts, sums over the pairs that a unit is in, and sums of squares."""

    by_unit: Array  # (m, agents)
    squares: Array  # (m,) over pairs of distinct units


@dataclasses.dataclass(frozen=True)
class _Contrasts:
    n_agents: int
    cluster_plan: Backend | None  # for squares by pairs of clusters, and not of agents

    def __call__(
        self, tile: Tile, criterion: Criterion, unit: Array, ends: Array, count: Array | None
    ) -> tuple[list[At], Array]:
        terms = terms_of(tile)
        sides = (take(unit, tile.first), take(unit, tile.second))

        def one_contrast(end: Array) -> tuple[list[Array], Array]:
            change = criterion.value(terms, end[0]) - criterion.value(terms, end[1])
            if tile.corner is None:  # Both rows are one agent's.
                return [change], xp.zeros((), change.dtype)
            squares = (
                _by_slots(change, *sides, self.cluster_plan)
                if self.cluster_plan
                else (change**2).sum()
            )
            return [change.sum(1), change.sum(0)], squares

        sums, squares = map_leading(one_contrast, ends, count)
        return [
            At(side.ravel(), part.T, self.n_agents) for side, part in zip(sides, sums, strict=False)
        ], squares


def _by_slots(change: Array, first: Array, second: Array, plan: Backend) -> Array:
    flipped = (scramble(first.astype(np.uint32)) ^ scramble(second.astype(np.uint32))) & 1
    signed = xp.where(first == second, 0, xp.where(flipped == 1, -change, change))
    one = first % _SLOTS
    other = second % _SLOTS
    slot = xp.minimum(one, other) * _SLOTS + xp.maximum(one, other)
    return plan.add_at(xp.zeros(_SLOTS**2, change.dtype), slot.ravel(), signed.ravel())


def unit_scores(
    score: Objective, units: Array, data: Data, ends: Array, *, by_cluster: bool
) -> UnitScores:
    """Split the score at `ends[:, 0]` less that at `ends[:, 1]`, for `ends` `(m, 2, k)`."""
    kernel = _Contrasts(data.n_agents, score.plan.backend() if by_cluster else None)
    size = len(ends)
    count = None if by_cluster or is_tracing() else np.int32(size)
    ends = ends if count is None else padded(ends, ceil_to(size, _CONTRASTS_ROOM))
    sides, squares = score.total(
        kernel, units, ends, count, is_light=size <= _CONTRASTS_ROOM and not by_cluster
    )
    return UnitScores(
        xp.stack(sides).sum(0).T[:size], (squares**2).sum(1) if by_cluster else squares[:size]
    )


class UnitGradients(NamedTuple):
    """The smoothed score's gradient in the free coordinates, which is a sum over pairs of d z."""

    by_unit: Array  # (agents, k) over the pairs that a unit is in, less the mean of those
    outer: Array  # (k, k) the sum of d^2 z z'
    squares: Array  # () the sum of d^2
    total: Array  # (k,)


@dataclasses.dataclass(frozen=True)
class _Gradients:
    n_agents: int

    def __call__(
        self, tile: Tile, criterion: Criterion, unit: Array, along: list[Array], width: Array
    ) -> tuple:
        terms = tile.computed(lambda: standardised_terms(criterion, terms_of(tile)))
        (d,) = tile.computed(
            lambda: index_derivatives(
                criterion, terms, indices_along(criterion, terms, along), width
            )
        )
        each = stacked_differences(criterion, terms)[0] * d.ravel()
        grid = each.reshape(-1, *d.shape)
        sums = [each] if tile.corner is None else [row_sums(grid), row_sums(grid.swapaxes(1, 2))]
        rows = xp.concatenate([side.ravel() for side in (tile.first, tile.second)[: len(sums)]])
        return (
            At(take(unit, rows), xp.hstack(sums).T, self.n_agents),
            matmul(each, each.T),
            (d * d).sum(),
        )


def unit_gradients(
    score: RankObjective, data: Data, point: Array, width: Array | float, units: Array
) -> UnitGradients:
    """In `point / units`."""
    inputs = (score.units(data), directions(score.criterion, point), xp.asarray(width, point.dtype))
    sums, outer, squares = score.total(_Gradients(data.n_agents), *inputs)
    slopes = direction_jacobians(score.criterion, point, units)[0][:, 1:]
    count = data.moments.n_units
    by_unit = matmul(sums, slopes)
    whole = row_sums(by_unit.T)
    is_real = (xp.arange(data.n_agents) < count)[:, None]
    return UnitGradients(
        by_unit=xp.where(is_real, by_unit - whole / count.astype(point.dtype), 0),
        outer=matmul(slopes.T, matmul(outer, slopes)),
        squares=squares,
        total=whole / (1 if data.is_panel else 2),  # A pair of agents is in the sums of both.
    )


def overfit_share(fit: Fit) -> Array:
    """`(n,)` a factor on the share, above 1 with many coefficients and few switchers.

    The estimate then sits on a peak that the noise has sharpened, and replicates stay too near it.
    Standard errors follow the fourth root of a share, so they are divided by `1 - excess`.
    """
    sizes = np.array(list(map(len, fit.layout.block_positions)))
    real = fit.coef.dtype
    ratio = (sizes - 1).astype(real) / xp.maximum(fit.switchers, 1).astype(real)
    excess = xp.clip(ratio, OVERFIT.few, OVERFIT.most) - OVERFIT.few
    return (1 - excess[np.repeat(np.arange(len(sizes)), sizes)]) ** -4


def own_share(score: Score, data: Data, fit: Fit, coefs: Array) -> Array:
    """`(k - 1,)` that share for the score's change over the spread of `coefs` `(replicates, n)`."""
    moves = xp.diag(score.own(abs(coefs - fit.coef).mean(0)))[1:]
    ends = score.own(fit.coef) + xp.stack([moves, -moves], 1)
    sums, pairs = unit_scores(score.objective, score.units, data, ends, by_cluster=data.clustered)
    units = (sums**2).sum(1) - sums.sum(1) ** 2 / data.moments.n_units.astype(sums.dtype)
    return xp.clip(xp.where(pairs > 0, (units - pairs) / (units + pairs), 1), 1 / 3, 1)
