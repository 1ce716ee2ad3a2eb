"""The rank score, which MRC and maximum score share.

For an index with regressors Z and outcome Y (1 if the choice includes the index's goods),

    sum over pairs of  K_h(differences of matched variables) (Y_i - Y_m) sgn((Z_i - Z_m)'b).

Pairs are of agents in a cross-section, and of one agent's periods in a panel. The goods share
beta, so their rows are stacked into one sum.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._numerics import matmul, scramble, take
from .._pytree import pytree
from ..data.container import Data, deviations, difference_sizes, resampled_weight
from ..execution.passes import Tile
from ..execution.plan import Plan
from ..search.objective import Terms, linear_form, linear_range
from . import kernels
from .pairs import (
    ListedPairs,
    RangePairs,
    Table,
    by_column,
    differences,
    listed_pairs,
    range_pairs,
    rows_of,
    within_agent_pairs,
)
from .steps import Step, index_loadings
from .tuning import StepTuning, is_continuous

# A row's sort key holds, from the top: its outcome, its good, and a hash of its discrete values.
_HASH_BITS, _NOT_BOUGHT, _UNUSED = 26, 1 << 29, 1 << 30


@pytree
class RankScore:
    """One step's criterion, in units in which a perfect match weighs about 1."""

    pairs: RangePairs | ListedPairs
    # 2k + q + 3 columns: regressors, high and low; matched variables, in bandwidths; the
    # outcome; the row's weight as the first and as the second of a pair.
    table: Table
    source: Array  # (rows,) slot * data rows + data row
    sort_key: Array  # (rows,)
    polynomial: Array  # (2,)
    spread: Array  # (k,) of the regressors' differences
    unit: Array  # () turns a value into the paper's sum

    def terms(self, tile: Tile) -> Terms:
        size = len(self.spread)
        first, second = rows_of(self.table, tile)
        gaps = [one - other for one, other in zip(first, second, strict=True)][2 * size : -2]
        kernel = kernels.product_kernel(gaps[:-1], self.polynomial)
        gain = jnp.where(tile.valid, kernel * gaps[-1] * (first[-2] * second[-1]), 0)
        return Terms((gain,), differences(first, second, size))

    def value(self, terms: Terms, point: Sequence[Array], smoothing: Any = None) -> Array:
        (gain,), index = terms.gains, linear_form(terms.slopes, point)
        if smoothing is None:
            return jnp.where(index > 0, gain, jnp.where(index < 0, -gain, 0))
        return gain * jnp.tanh(index / (smoothing * index_length(point, self.spread)))

    def undecided(self, terms: Terms, lower: Array, upper: Array) -> Terms:
        least, most = linear_range(terms.slopes, lower, upper)
        changes = (least <= 0) & (most >= 0) & (least < most)
        return terms._replace(gains=(jnp.where(changes, terms.gains[0], 0),))

    @jax.jit
    def narrowed(self, centre: Array, reach: Array) -> "RankScore":
        """Sort by the index at `centre`: a pair can change sign only if its rows are close."""
        if isinstance(self.pairs, ListedPairs):
            return self
        size, table = len(centre), jnp.stack(self.table, 1)[: len(self.source)]
        own = (table[:, :size] - table[:1, :size]) + table[:, size : 2 * size]
        used = self.sort_key < _UNUSED
        own = jnp.where(used[:, None], own, 0)
        index, drift = matmul(own, centre), matmul(own, reach)
        drift = jnp.where(used, jnp.abs(drift - drift.sum() / used.sum().astype(own.dtype)), 0)
        rounding = 16 * jnp.finfo(own.dtype).eps * matmul(abs(own), abs(centre) + abs(reach)).max()
        order = jnp.lexsort((index, self.sort_key))
        index, slack = index[order], (drift + drift.max() + rounding)[order]
        start, stop = (bound[: len(index)] for bound in (self.pairs.start, self.pairs.stop))
        start, stop = _bisect(index, jnp.stack([index - slack, index + slack]), start, stop)
        pairs = range_pairs(start, stop, self.pairs.max_pairs, self.pairs.plan)
        return dataclasses.replace(
            self,
            pairs=pairs,
            table=by_column(table[order].T, pairs.plan),
            source=self.source[order],
        )


def index_length(point: Sequence[Array], spread: Sequence[Array] | Array) -> Array:
    """An index's typical size. Smoothing relative to it does not favour large coefficients."""
    squares = [(coordinate * size) ** 2 for coordinate, size in zip(point, spread, strict=True)]
    total = sum(squares[1:], squares[0])
    return jnp.sqrt(jnp.where(total > 0, total, 1))


def max_rank_pairs(data: Data) -> int:
    """Only pairs with different outcomes count, which is at most a quarter of N squared."""
    return data.layout.n_goods * (data.max_panel_pairs if data.is_panel else data.n_rows**2 // 4)


def rank_score(
    data: Data,
    step: Step,
    tuning: StepTuning,
    coef: Array,
    plan: Plan,
    multiplier: Array | None = None,
) -> RankScore:
    """A step's criterion, given estimates `coef` and a resample's `multiplier` for each unit."""
    dtype, slots, values = data.high.dtype, len(step.masks), deviations(data)
    values = jnp.hstack([values, matmul(values, index_loadings(data.layout, coef))])
    continuous, spread = is_continuous(data), jnp.pad(tuning.spread, (0, 1), constant_values=1)
    widths = tuning.bandwidth * spread
    scaled = values * jnp.where(continuous, 1 / widths, kernels.exact_match_scale(spread))[None]

    # The kernels' heights differ between goods with their bandwidths.
    heights = jnp.where(continuous, jnp.log(kernels.peak(tuning.order, dtype) / widths), 0)
    heights = jnp.where(step.masks > 0, take(heights, step.matched).sum(1), -jnp.inf)
    weight = resampled_weight(data, multiplier)[None]
    as_first = weight * jnp.exp(heights - heights.max())[:, None]
    as_second = jnp.broadcast_to(jnp.ones_like(weight) if data.is_panel else weight, as_first.shape)
    unit = jnp.exp(heights.max()) * data.moments.mean_weight ** (1 if data.is_panel else 2)

    def in_slots(array: Array, columns: Array) -> list[Array]:
        return [jnp.stack([take(array.T, column) for column in slots]) for slots in columns.T]

    bought = data.choice[None] & step.masks[:, None] == step.masks[:, None]
    matched = in_slots(scaled, step.in_kernel)
    own = [*in_slots(data.high, step.own), *in_slots(data.low, step.own)]
    table = [part.ravel() for part in (*own, *matched, bought.astype(dtype), as_first, as_second)]
    cell = jnp.zeros(bought.shape, jnp.uint32)
    for column, smooth in zip(matched, take(continuous, step.in_kernel).T, strict=True):
        cell = _with_value(cell, jnp.where(smooth[:, None], 0, column))
    slot = jnp.arange(slots, dtype=jnp.int32)[:, None]
    key = (
        jnp.where(bought, 0, _NOT_BOUGHT)
        | slot << _HASH_BITS
        | (cell % 2**_HASH_BITS).astype(jnp.int32)
    )
    key = jnp.where((weight != 0) & (step.masks[:, None] > 0), key, _UNUSED).ravel()

    source = jnp.arange(len(key), dtype=jnp.int32)
    if data.is_panel:
        pairs: RangePairs | ListedPairs = _switching_periods(data, key, plan)
    else:
        key, source = jax.lax.sort((key, source), num_keys=2)
        table = [take(column, source) for column in table]
        pairs = _unlike_agents(key, max_rank_pairs(data), plan)
    sizes = jnp.where(step.masks[:, None] > 0, take(difference_sizes(data), step.own), 0)
    return RankScore(
        pairs=pairs,
        table=by_column(table, plan),
        source=source,
        sort_key=key,
        polynomial=kernels.polynomial(tuning.order, dtype),
        spread=sizes.max(0),
        # For a single good, the paper's sum over choices counts each pair twice.
        unit=jnp.where(step.block == 0, 2 * unit, unit),
    )


def _with_value(hashes: Array, values: Array) -> Array:
    """Equal values hash alike. A collision only costs time, since the kernel checks the match."""
    single = jax.lax.stop_gradient(values).astype(jnp.float32)
    return scramble(
        hashes + jnp.where(single == 0, 0, jax.lax.bitcast_convert_type(single, jnp.uint32))
    )


def _unlike_agents(key: Array, max_pairs: int, plan: Plan) -> RangePairs:
    """Pair each buyer with the non-buyers of its cell, given sorted keys."""
    partner = key | _NOT_BOUGHT
    start, stop = jnp.searchsorted(key, jnp.stack([partner, partner + 1]))
    return range_pairs(start, jnp.where(key < _NOT_BOUGHT, stop, 0), max_pairs, plan)


def _switching_periods(data: Data, key: Array, plan: Plan) -> ListedPairs:
    """Pairs of an agent's periods that share a cell and differ in outcome."""
    periods = within_agent_pairs(data)
    offsets = jnp.arange(0, len(key), data.n_rows, dtype=jnp.int32)[:, None]
    first, second = ((side[None] + offsets).ravel() for side in periods[:2])
    live = jnp.tile(periods.valid, len(offsets)) & (key[first] ^ key[second] == _NOT_BOUGHT)
    return listed_pairs(Tile(first, second, live), plan)


def _bisect(values: Array, targets: Array, start: Array, stop: Array) -> Array:
    """The first place in each sorted range `start:stop` whose value reaches its target."""

    def halve(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = (low + high) // 2
        below = (values[middle] < targets) & (low < high)
        return jnp.where(below, middle + 1, low), jnp.where(below, high, middle)

    stop = jnp.maximum(stop, start)
    bounds = tuple(jnp.broadcast_to(bound, targets.shape) for bound in (start, stop))
    return jax.lax.fori_loop(0, len(values).bit_length() + 1, halve, bounds)[0]
