"""From data, a step and its tuning to the rank score."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._numerics import matmul, take
from ...data.container import Data, deviations, difference_sizes, resampled_weight
from ...execution.plan import Plan
from ...model.coefficients import Model
from ...pairs import kernels
from ...pairs.sampled import PairSample, shuffling, windows
from ...pairs.sources import ListedPairs, RangePairs, Regressors, with_room
from . import cells
from .bandwidths import StepTuning, is_continuous
from .score import RankRows, RankScore
from .steps import Step

# Bandwidths between neighbouring cells: the kernel is exactly zero there, and the product exact.
_CELL_DISTANCE = 64
# Log odds past which the adjustment within matches stops, so that its factors stay in range.
_SURE = 16.0


def rank_score(
    data: Data,
    step: Step,
    tuning: StepTuning,
    coef: Array,
    plan: Plan,
    multiplier: Array | None = None,
) -> RankScore:
    """A step's criterion, given estimates `coef` and a resample's `multiplier` for each unit."""
    dtype, values = data.high.dtype, deviations(data)
    log_odds = jnp.clip(matmul(tuning.adjustment, values.T), -_SURE, _SURE)
    values = jnp.hstack([values, matmul(values, Model(data.layout).loadings(coef))])
    continuous, spread = is_continuous(data), jnp.pad(tuning.spread, (0, 1), constant_values=1)
    widths = tuning.bandwidth * spread
    scaled = values * jnp.where(continuous, 1 / widths, kernels.exact_match_scale(spread))[None]

    # The kernels' heights differ between goods with their bandwidths.
    heights = jnp.where(continuous, jnp.log(kernels.peak(tuning.order, dtype) / widths), 0)
    heights = jnp.where(step.masks > 0, take(heights, step.matched).sum(1), -jnp.inf)
    weight = resampled_weight(data, multiplier)[None]
    as_first = weight * jnp.exp(heights - heights.max())[:, None]
    as_second = jnp.broadcast_to(jnp.ones_like(weight) if data.is_panel else weight, as_first.shape)
    paper_scale = jnp.exp(heights.max()) * data.moments.mean_weight ** (1 if data.is_panel else 2)

    bought = data.choice[None] & step.masks[:, None] == step.masks[:, None]
    adjusted = jnp.exp(jnp.where(bought, -log_odds, log_odds) / 2)
    rows = RankRows(
        regressors=Regressors(_in_slots(data.high, step.own), _in_slots(data.low, step.own)),
        matched=_in_slots(*_with_cells(data, scaled, step.in_kernel)),
        outcome=bought.astype(dtype).ravel(),
        weight_as_first=(as_first * adjusted).ravel(),
        weight_as_second=(as_second * adjusted).ravel(),
    )
    # A random sample of the pairs stays the same in every resample.
    counted = weight if tuning.sample is None else data.weight[None]
    used = (counted != 0) & (step.masks[:, None] > 0)
    key = cells.sort_keys(jnp.where(continuous[None], 0, scaled), step.in_kernel, bought, used)
    source, share = jnp.arange(len(key), dtype=jnp.int32), None
    if data.is_panel:
        pairs: RangePairs | ListedPairs = cells.switching_periods(data, key, plan)
    else:
        ties = [] if tuning.sample is None else [_shuffled(data, source, tuning.sample)]
        key, *_, source = jax.lax.sort((key, *ties, source), num_keys=2 + len(ties))
        rows = jax.tree.map(lambda column: take(column, source), rows)
        pairs = cells.unlike_agents(data, key, plan)
        if tuning.sample is not None:
            pairs, boost, share = windows(pairs, key, tuning.sample, dtype)
            rows = rows._replace(weight_as_first=rows.weight_as_first * boost)
            paper_scale = paper_scale / share
    sizes = jnp.where(step.masks[:, None] > 0, take(difference_sizes(data), step.own), 0)
    return RankScore(
        pairs=pairs,
        rows=with_room(rows, plan),
        source=source,
        sort_key=key,
        polynomial=kernels.polynomial(tuning.order, dtype),
        sizes=sizes.max(0),
        # For a single good, the paper's sum over choices counts each pair twice.
        paper_scale=jnp.where(step.is_beta, 2 * paper_scale, paper_scale),
        sampled_share=share,
    )


def _shuffled(data: Data, source: Array, sample: PairSample) -> Array:
    slot, row = jnp.divmod(source, data.n_rows)
    return shuffling(slot * data.unpadded_rows + row, sample)


def _in_slots(table: Array, columns: Array) -> tuple[Array, ...]:
    """For each of `columns` `(slots, k)`, the slots' columns of `table` end to end."""
    return tuple(jnp.concatenate([take(table.T, one) for one in slots]) for slots in columns.T)


def _with_cells(data: Data, scaled: Array, matched: Array) -> tuple[Array, Array]:
    """The variables and `matched` `(slots, q)`, with one cell number for each group of dummies."""
    if not data.dummy_groups:
        return scaled, matched
    firsts = np.array([group[0] for group in data.dummy_groups])
    scaled = scaled.at[:, firsts].set(_CELL_DISTANCE * data.cells.astype(scaled.dtype))
    padding = scaled.shape[1] - 1
    spare = np.zeros(padding + 1, bool)
    spare[[padding, *(column for group in data.dummy_groups for column in group[1:])]] = True
    matched = jnp.sort(jnp.where(take(spare, matched), padding, matched), 1)  # type: ignore[arg-type]
    return scaled, matched[:, : int((~spare).sum())]
