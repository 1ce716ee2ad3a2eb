"""A rank score's rows and pairs. `paper.rank_weight` gives each pair's term.

Pairs are of agents in a cross-section, and of one agent's periods in a panel. Where the goods
share beta, their rows are stacked into one sum, with a slot for each good.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from ... import paper
from ..._namespace import put, xp
from ..._numerics import matmul, take
from ..._pytree import pytree
from ...data.container import (
    Data,
    deviations,
    difference_sizes,
    resampled_weight,
    searched_products,
)
from ...execution.plan import Plan
from ...execution.tiles import Tile
from ...model.coefficients import Model
from ...pairs import kernels
from ...pairs.sampled import windows
from ...pairs.sources import (
    ListedPairs,
    RangePairs,
    Regressors,
    listed_pairs,
    minus,
    range_pairs,
    rows_of,
    with_room,
)
from ...search.criterion import Objective, SignSum, Terms
from . import cells
from .steps import Step
from .tuning import StepTuning, is_continuous

# Bandwidths between neighbouring cells: the kernel is exactly zero there, and the product exact.
_CELL_DISTANCE = 64
# Log odds past which the adjustment within matches stops, so that its factors stay in range.
_SURE = 16.0


class RankRows(NamedTuple):
    """What the score knows of each row, as `(rows,)` columns."""

    regressors: Regressors  # Z
    matched: tuple[Array, ...]  # in bandwidths
    outcome: Array  # Y
    weight_as_first: Array  # of a pair
    weight_as_second: Array


class RankTable(NamedTuple):
    rows: RankRows
    polynomial: Array  # (2,) of the kernel

    def terms(self, tile: Tile) -> Terms:
        i, m = rows_of(self.rows, tile)
        gain = paper.rank_weight(minus(i.matched, m.matched), self.polynomial, i.outcome, m.outcome)
        gain = gain * (i.weight_as_first * m.weight_as_second)
        return Terms((xp.where(tile.valid, gain, 0),), i.regressors.minus(m.regressors))


@pytree
class RankObjective(Objective):
    """One step's criterion, in units in which a perfect match weighs about 1."""

    origin: Array  # (rows,) slot * data rows + data row
    sort_key: Array  # (rows,)
    sampled_share: Array | None  # () of the pairs, if they are a random sample

    def units(self, data: Data) -> Array:
        """`(rows,)` the agent or cluster of each row."""
        return take(data.unit, self.origin % data.n_rows)

    def narrowed(self, centre: Array, half_width: Array) -> "RankObjective":
        """Sort by the index at `centre`: a pair can change sign only if its rows are close."""
        if isinstance(self.pairs, ListedPairs) or self.sampled_share is not None:
            return self
        table, count, used = self.pairs.table, len(self.origin), cells.is_used(self.sort_key)
        high, low = (xp.stack(part, 1)[:count] for part in table.rows.regressors)
        own = xp.where(used[:, None], (high - high[:1]) + low, 0)
        index, drift = matmul(own, centre), matmul(own, half_width)
        drift = xp.where(used, abs(drift - drift.sum() / used.sum().astype(own.dtype)), 0)
        rounding = (
            16 * np.finfo(own.dtype).eps * matmul(abs(own), abs(centre) + abs(half_width)).max()
        )
        order = xp.lexsort((index, self.sort_key))
        index, slack = index[order], (drift + drift.max() + rounding)[order]
        ranges = (bound[:count] for bound in (self.pairs.start, self.pairs.stop))
        start, stop = cells.bisect(index, xp.stack([index - slack, index + slack]), *ranges)
        table = table._replace(rows=_in_order(table.rows, order, self.plan))
        return dataclasses.replace(
            self, pairs=range_pairs(table, start, stop, self.plan), origin=self.origin[order]
        )


def _in_order(rows: RankRows, order: Array, plan: Plan) -> RankRows:
    return with_room(jax.tree.map(lambda column: take(column, order), rows), plan)


def rank_objective(
    data: Data,
    step: Step,
    tuning: StepTuning,
    coef: Array,
    plan: Plan,
    multiplier: Array | None = None,
) -> RankObjective:
    """A step's criterion, given estimates `coef` and a resample's `multiplier` for each unit."""
    # With rows on the last axis, NumPy's loops are long.
    dtype, values = data.high.dtype, deviations(data).T.copy()
    log_odds = xp.clip(matmul(tuning.adjustment, values), -_SURE, _SURE)
    values = xp.vstack([values, matmul(Model(data.layout).loadings(coef).T, values)])
    continuous, spread = is_continuous(data), xp.pad(tuning.spread, (0, 1), constant_values=1)
    widths = tuning.bandwidth * spread
    scaled = values * xp.where(continuous, 1 / widths, kernels.exact_match_scale(spread))[:, None]

    # The kernels' heights differ between goods with their bandwidths. Dividing by the first good's
    # before the logarithm keeps the regressors' units out of the rounding.
    peaks = take(xp.where(continuous, kernels.peak(tuning.order, dtype) / widths, 1), step.matched)
    heights = xp.where(step.masks > 0, xp.log(peaks / peaks[:1]).sum(1), -np.inf)
    highest = xp.exp(heights.max() + xp.log(peaks[0]).sum())
    weight = resampled_weight(data, multiplier)[None]
    as_first = weight * xp.exp(heights - heights.max())[:, None]
    as_second = xp.broadcast_to(xp.ones_like(weight) if data.is_panel else weight, as_first.shape)
    paper_scale = highest * data.moments.mean_weight ** (1 if data.is_panel else 2)

    bought = data.choice[None] & step.masks[:, None] == step.masks[:, None]
    adjusted = xp.exp(xp.where(bought, -log_odds, log_odds) / 2)
    rows = RankRows(
        regressors=Regressors(_in_slots(data.high.T, step.own), _in_slots(data.low.T, step.own)),
        matched=_in_slots(*_with_cells(data, scaled, step.in_kernel)),
        outcome=bought.astype(dtype).ravel(),
        weight_as_first=(as_first * adjusted).ravel(),
        weight_as_second=(as_second * adjusted).ravel(),
    )
    # A random sample of the pairs stays the same in every resample.
    counted = weight if tuning.sample is None else data.weight[None]
    used = (counted != 0) & (step.masks[:, None] > 0)
    key = cells.sort_keys(scaled, ~continuous, step.in_kernel, bought, used)
    origin, share = xp.arange(len(key), dtype=np.int32), None
    polynomial, sample = kernels.polynomial(tuning.order, dtype), tuning.sample
    limits = cells.unpadded_pairs(data), max(cells.max_rank_pairs(data), 1)
    pairs: RangePairs | ListedPairs
    if data.is_panel:
        pairs = listed_pairs(RankTable(rows, polynomial), cells.switching_periods(data, key), plan)
    else:
        slot, row = xp.divmod(origin, data.n_rows)
        ties = [] if sample is None else [sample.shuffling(slot * data.unpadded_rows + row)]
        origin = xp.lexsort((*ties, key)).astype(np.int32)
        key, rows = take(key, origin), _in_order(rows, origin, plan)
        start, stop = cells.unlike_agents(key)
        if sample is not None:
            (start, stop, share), boost = windows(start, stop, key, sample, dtype)
            rows = rows._replace(weight_as_first=rows.weight_as_first * with_room(boost, plan))
            paper_scale, limits = paper_scale / share, sample.limits(*limits, len(key))
        pairs = range_pairs(RankTable(rows, polynomial), start, stop, plan)
    # For a single good, the paper's sum over choices counts each pair twice.
    paper_scale = xp.where(step.is_beta, 2 * paper_scale, paper_scale)
    criterion = _criterion(data, step, tuning)
    return RankObjective(criterion, pairs, limits[0], paper_scale, limits[1], origin, key, share)


def _criterion(data: Data, step: Step, tuning: StepTuning) -> SignSum:
    """With the differences' sizes and products pooled over the goods that share the step."""
    is_used = step.masks[:, None] > 0
    sizes = xp.where(is_used, take(difference_sizes(data), step.own), 0)
    largest = sizes.max(0)
    shares = sizes / xp.where(largest > 0, largest, 1)
    each = tuning.products * shares[:, :, None] * shares[:, None]
    pooled = each.sum(0) / is_used.sum().astype(each.dtype)
    return SignSum(largest, searched_products(pooled))


def _in_slots(table: Array, variables: Array) -> tuple[Array, ...]:
    """For each of `variables` `(slots, k)`, the slots' rows of `table` end to end."""
    return tuple(xp.concatenate([xp.asarray(table)[one] for one in slots]) for slots in variables.T)


def _with_cells(data: Data, scaled: Array, matched: Array) -> tuple[Array, Array]:
    """The variables and `matched` `(slots, q)`, with one cell number for each group of dummies."""
    if not data.dummy_groups:
        return scaled, matched
    firsts = np.array([group[0] for group in data.dummy_groups])
    scaled = put(scaled, firsts, _CELL_DISTANCE * data.cells.T.astype(scaled.dtype))
    padding = len(scaled) - 1
    spare = np.zeros(padding + 1, bool)
    spare[[padding, *(column for group in data.dummy_groups for column in group[1:])]] = True
    matched = xp.sort(xp.where(take(xp.asarray(spare), matched), padding, matched), 1)
    return scaled, matched[:, : int((~spare).sum())]
