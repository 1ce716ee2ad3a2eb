"""A rank score's rows and pairs. `paper.rank_weight` gives each pair's term.

A cell is the rows that agree on every exactly matched variable. Only a buyer and a non-buyer of
one cell contribute, so rows get a sort key that holds, from the top: the outcome, the slot, and
a hash of the cell.

Pairs are of agents in a cross-section, and of one agent's periods in a panel. Where the goods
share beta, their rows are stacked into one sum, with a slot for each good.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ... import paper
from ..._numerics import matmul, scramble, take
from ..._tracing import is_tracing, put, pytree, stop_gradient, xp
from ...data.container import (
    Data,
    deviations,
    difference_sizes,
    resampled_weight,
    searched_products,
)
from ...execution.plan import Plan, Tile
from ...model.coefficients import Model
from ...pairs import kernels
from ...pairs.sources import (
    ListedPairs,
    PairSample,
    Regressors,
    Unpadded,
    listed_pairs,
    minus,
    range_pairs,
    rows_of,
    windows,
    with_room,
    within_agent_pairs,
)
from ...search.criterion import Objective, PairTerms, SignSum
from .steps import Step
from .tuning import StepTuning, is_continuous

_HASH_BITS = 26
_NOT_BOUGHT = 1 << 29
_UNUSED = 1 << 30


def max_rank_pairs(data: Data) -> int:
    """Only pairs with different outcomes count, which is at most a quarter of N squared."""
    return _slots(data) * (data.max_panel_pairs if data.is_panel else data.n_rows**2 // 4)


def _slots(data: Data) -> int:
    return len(data.layout.block_indices[0])


def sort_keys(values: Array, is_exact: Array, matched: Array, bought: Array, used: Array) -> Array:
    """`(slots * rows,)` keys.

    Parameters
    ----------
    values
        `(variables, rows)`.
    is_exact
        `(variables,)` which of them are matched exactly.
    matched
        `(slots, q)` variables.
    bought
        `(slots, rows)`, as is `used`.
    """
    # Equal values hash alike. A collision only costs time, since the kernel checks the match.
    cell = xp.zeros((len(bought), 1), np.uint32)
    for variables in matched.T:
        counts = take(is_exact, variables)[:, None]
        if is_tracing() or counts.any():
            single = stop_gradient(take(values, variables)).astype(np.float32)
            cell = cell + single.view(np.uint32) * (counts & (single != 0)).astype(np.uint32)
        cell = scramble(cell)
    slot = xp.arange(len(bought), dtype=np.int32)[:, None]
    hashed = (cell & 2**_HASH_BITS - 1).astype(np.int32)
    key = (~bought).astype(np.int32) * _NOT_BOUGHT | slot << _HASH_BITS | hashed
    return xp.where(used, key, _UNUSED).ravel()


def is_used(key: Array) -> Array:
    return key < _UNUSED


def unpadded_pairs(data: Data) -> Unpadded:
    if not data.is_panel:
        return Unpadded(_slots(data) * (data.unpadded_rows.astype(data.dtype) ** 2 // 4))
    count = _slots(data) * data.unpadded_pairs.astype(data.dtype)
    return Unpadded.of(count, data.n_rows, data.n_rows - data.unpadded_rows)


def unlike_agents(key: Array) -> tuple[Array, Array]:
    """The range of the non-buyers of each buyer's cell, given sorted keys."""
    partner = key | _NOT_BOUGHT
    start, stop = xp.searchsorted(key, xp.stack([partner, partner + 1])).astype(np.int32)
    return start, xp.where(key < _NOT_BOUGHT, stop, 0)


def switching_periods(data: Data, key: Array) -> Tile:
    """Pairs of an agent's periods that share a cell and differ in outcome."""
    periods = within_agent_pairs(data)
    offsets = xp.arange(0, len(key), data.n_rows, dtype=np.int32)[:, None]
    first = (periods.first + offsets).ravel()
    second = (periods.second + offsets).ravel()
    return Tile(
        first,
        second,
        xp.tile(periods.valid, len(offsets)) & (key[first] ^ key[second] == _NOT_BOUGHT),
    )


def bisect(values: Array, targets: Array, start: Array, stop: Array) -> Array:
    """The first place in each sorted range `start:stop` whose value reaches its target."""
    low = xp.broadcast_to(start, targets.shape)
    high = xp.broadcast_to(xp.maximum(stop, start), targets.shape)
    for _ in range(len(values).bit_length() + 1):
        middle = (low + high) // 2
        below = (take(values, xp.minimum(middle, len(values) - 1)) < targets) & (low < high)
        low = xp.where(below, middle + 1, low)
        high = xp.where(below, high, middle)
    return low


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

    def terms(self, tile: Tile) -> PairTerms:
        i, m = rows_of(self.rows, tile)
        gain = paper.rank_weight(minus(i.matched, m.matched), self.polynomial, i.outcome, m.outcome)
        gain = gain * (i.weight_as_first * m.weight_as_second)
        return PairTerms((xp.where(tile.valid, gain, 0),), i.regressors.minus(m.regressors))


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
        table = self.pairs.table
        count = len(self.origin)
        used = is_used(self.sort_key)
        values, rounding = (xp.stack(part, 1)[:count] for part in table.rows.regressors)
        own = xp.where(used[:, None], (values - values[:1]) + rounding, 0)
        index = matmul(own, centre)
        drift = matmul(own, half_width)
        drift = xp.where(used, abs(drift - drift.sum() / used.sum().astype(own.dtype)), 0)
        rounding = (
            16 * np.finfo(own.dtype).eps * matmul(abs(own), abs(centre) + abs(half_width)).max()
        )
        order = xp.lexsort((index, self.sort_key))
        index = index[order]
        slack = (drift + drift.max() + rounding)[order]
        ranges = (bound[:count] for bound in (self.pairs.start, self.pairs.stop))
        start, stop = bisect(index, xp.stack([index - slack, index + slack]), *ranges)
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
    regressors = deviations(data).T.copy()
    variables = _in_bandwidths(data, tuning, regressors, coef)
    bought = data.choice[None] & step.masks[:, None] == step.masks[:, None]
    weight = resampled_weight(data, multiplier)[None]

    heights, highest = _kernel_heights(data, step, tuning)
    log_odds = xp.clip(matmul(tuning.adjustment, regressors), -_SURE, _SURE)
    adjustment = xp.exp(xp.where(bought, -log_odds, log_odds) / 2)
    rows = RankRows(
        regressors=Regressors(
            _in_slots(data.regressors.T, step.own), _in_slots(data.rounding.T, step.own)
        ),
        matched=_in_slots(*_with_cells(data, variables, step.in_kernel)),
        outcome=bought.astype(weight.dtype).ravel(),
        weight_as_first=(weight * heights[:, None] * adjustment).ravel(),
        # A pair of one agent's periods has that agent's weight once.
        weight_as_second=(adjustment if data.is_panel else weight * adjustment).ravel(),
    )
    table = RankTable(rows, kernels.polynomial(tuning.order, weight.dtype))

    # A random sample of the pairs stays the same in every resample.
    is_counted = (weight if tuning.sample is None else data.weight[None]) != 0
    is_included = is_counted & (step.masks[:, None] > 0)
    key = sort_keys(variables, ~is_continuous(data), step.in_kernel, bought, is_included)
    paper_scale = highest * data.moments.mean_weight ** (1 if data.is_panel else 2)
    unpaired = RankObjective(
        criterion=_criterion(data, step, tuning),
        pairs=None,
        unpadded=unpadded_pairs(data),
        # For a single good, the paper's sum over choices counts each pair twice.
        paper_scale=xp.where(step.is_beta, 2 * paper_scale, paper_scale),
        max_pairs=max(max_rank_pairs(data), 1),
        origin=xp.arange(len(key), dtype=np.int32),
        sort_key=key,
        sampled_share=None,
    )
    if data.is_panel:
        pairs = listed_pairs(table, switching_periods(data, key), plan)
        return dataclasses.replace(unpaired, pairs=pairs)
    return _between_agents(unpaired, table, data, tuning.sample, plan)


def _in_bandwidths(data: Data, tuning: StepTuning, regressors: Array, coef: Array) -> Array:
    """`(variables + 1, rows)` all that a kernel can match: the `regressors`, and the indices."""
    values = xp.vstack([regressors, matmul(Model(data.layout).loadings(coef).T, regressors)])
    spread = xp.pad(tuning.spread, (0, 1), constant_values=1)
    exactly = kernels.exact_match_scale(spread)
    return values * xp.where(is_continuous(data), 1 / (tuning.bandwidth * spread), exactly)[:, None]


def _kernel_heights(data: Data, step: Step, tuning: StepTuning) -> tuple[Array, Array]:
    """`(slots,)` each good's kernel at a perfect match, over the highest; and that highest."""
    widths = tuning.bandwidth * xp.pad(tuning.spread, (0, 1), constant_values=1)
    peaks = xp.where(is_continuous(data), kernels.peak(tuning.order, widths.dtype) / widths, 1)
    peaks = take(peaks, step.matched)
    # Dividing by the first good's before the logarithm keeps the units out of the rounding.
    logs = xp.where(step.masks > 0, xp.log(peaks / peaks[:1]).sum(1), -np.inf)
    return xp.exp(logs - logs.max()), xp.exp(logs.max() + xp.log(peaks[0]).sum())


def _between_agents(
    unpaired: RankObjective, table: RankTable, data: Data, sample: PairSample | None, plan: Plan
) -> RankObjective:
    """Sort the rows, so that each buyer's partners are one range of non-buyers, or a part of it."""
    slot, row = xp.divmod(unpaired.origin, data.n_rows)
    shuffled = [] if sample is None else [sample.shuffling(slot * data.unpadded_rows + row)]
    order = xp.lexsort((*shuffled, unpaired.sort_key)).astype(np.int32)
    key = take(unpaired.sort_key, order)
    rows = _in_order(table.rows, order, plan)
    start, stop = unlike_agents(key)
    changes: dict[str, Any] = {}
    if sample is not None:
        (start, stop, share), factor = windows(start, stop, key, sample, unpaired.real)
        rows = rows._replace(weight_as_first=rows.weight_as_first * with_room(factor, plan))
        unpadded, max_pairs = sample.limits(unpaired.unpadded, unpaired.max_pairs, len(key))
        changes = {
            "unpadded": unpadded,
            "max_pairs": max_pairs,
            "paper_scale": unpaired.paper_scale / share,
            "sampled_share": share,
        }
    pairs = range_pairs(table._replace(rows=rows), start, stop, plan, is_band=sample is not None)
    return dataclasses.replace(unpaired, pairs=pairs, origin=order, sort_key=key, **changes)


def _criterion(data: Data, step: Step, tuning: StepTuning) -> SignSum:
    """With the differences' sizes and products pooled over the goods that share the step."""
    is_filled = step.masks[:, None] > 0
    sizes = xp.where(is_filled, take(difference_sizes(data), step.own), 0)
    largest = sizes.max(0)
    shares = sizes / xp.where(largest > 0, largest, 1)
    each = tuning.products * shares[:, :, None] * shares[:, None]
    pooled = each.sum(0) / is_filled.sum().astype(each.dtype)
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
