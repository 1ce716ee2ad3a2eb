"""LAD's refits: afresh, from the fitted first stage, or near the estimate.

The searches here are for `search_batch`: they take what the replicates share, and their
`multipliers` `(m, agents)`.

Near the estimate a pair can reach only one or two of its patterns. So the pairs that were gathered
are split into a term for each pattern, and those are thinned in turn. A replicate then holds one
gain for each term, and not one for each pattern, which makes a cross-section's bootstrap up to
twice as quick.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..._keys import derived_seed
from ..._numerics import matmul, take, true_positions
from ..._tracing import map_rows, on_host, put, pytree, static, xp
from ...data.container import Data
from ...execution.plan import Plan, Tile
from ...execution.replicates import SIZES, Batches, in_groups, over_devices, side_by_side
from ...model.coefficients import Model
from ...search.criterion import PairTerms
from ...search.evolution import Evolution
from ...search.local import Neighbourhood, gather, importance_of, search_nearby
from ...search.sampling import pair_uniforms
from ...search.smooth import directions
from ...search.space import Optimum, Space
from ..base.fit import Fit
from ..base.interface import (
    Batch,
    Refit,
    Replicates,
    as_replicates,
    local_capacity,
    local_key,
    usual_radius,
)
from ..base.settings import Settings, default_smoothing
from .first_stage import warm
from .first_stage.mlp import probabilities
from .first_stage.training import Training, training_of
from .fitting import lad_problem, lad_space, predict_choices, second_stage
from .loss import LadTable, OnePattern, PatternSum, lad_gain, max_lad_pairs, pattern_gains

# A search of the whole space samples this many pairs, or this many a row if that is more.
_FEWEST_PAIRS = 2**17
_PAIRS_PER_ROW = 128


class Fitted(NamedTuple):
    """The first stage at the estimate."""

    data: Data
    settings: Settings
    training: Training
    networks: warm.Linearisation | None

    def resampled(self, multipliers: Array, plan: Plan, wanted: Array | None = None) -> Array:
        """`(m, wanted, choices)` each replicate's probabilities, by default on every occasion."""
        data, settings, training, networks = self
        if networks is not None:
            features = training.features if wanted is None else take(training.features, wanted)
            return on_host(
                warm.resampled(settings.options, networks, training, multipliers, features)
            )
        every = map_rows(
            lambda one: (
                predict_choices(data, settings.options, settings.key_data, one, plan).probabilities
            ),
            multipliers,
        )
        return every if wanted is None else every[:, wanted]


def first_stage_of(fit: Fit, data: Data, plan: Plan) -> tuple[Array, Array | None]:
    """A fit's probabilities `(occasions, choices)`, and its networks. Older files lack those."""
    settings = fit._settings
    networks = fit._state.found.get("networks")
    if networks is None:
        anew = predict_choices(data, settings.options, settings.key_data, None, plan)
        return anew.probabilities, anew.networks
    each = probabilities(
        settings.options, data.layout.n_choices, networks, training_of(data, None).features
    )
    return on_host(each).mean(0), networks


def fitted(fit: Fit, data: Data, networks: Array | None) -> Fitted:
    settings = fit._settings
    training = training_of(data, None)
    if networks is None or networks.shape[1] > warm.MOST_WEIGHTS:
        return Fitted(data, settings, training, None)
    return Fitted(
        data, settings, training, warm.linearise_networks(settings.options, networks, training)
    )


def search_batch(
    search: Callable, shared: Any, split: Any, batches: Batches, compiled: bool = False
) -> Any:
    static = {"plan": batches.plan.local(), "group_size": batches.group_size}
    return over_devices(search, batches.plan, shared, split, static, compiled=compiled)


def afresh(
    shared: tuple[Data, Settings], multipliers: Array, plan: Plan, group_size: int
) -> tuple[Optimum, Array]:
    """Both stages on each resample: the optima, and whether they escaped."""
    data, settings = shared

    def search(multiplier: Array) -> tuple[Optimum, Array]:
        first = predict_choices(data, settings.options, settings.key_data, multiplier, plan)
        found, escaped = second_stage(
            lad_problem(data, settings, first.probabilities, multiplier, plan),
            search=settings.search,
        )
        return found.optimum, escaped

    return side_by_side(search, multipliers, group_size)


def in_whole_space(
    at: Fitted, resamples: tuple[Array, Array | None], plan: Plan, group_size: int, threads: int = 1
) -> Optimum:
    """The optima anywhere within the bounds, on first stages that start from the fitted one.

    `resamples` are the multipliers, and those first stages if they are already known.
    """
    data = at.data
    settings = at.settings
    enough = max(_FEWEST_PAIRS, _PAIRS_PER_ROW * data.n_rows)
    if min(max_lad_pairs(data), settings.pairs or np.inf) > 2 * enough:
        settings = dataclasses.replace(settings, pairs=enough)
    if settings.optimizer in ("auto", "certified"):
        # The replicates' spread does not need each one's very best minimum.
        settings = dataclasses.replace(settings, optimizer=Evolution(runs=1))

    def search(resample: tuple[Array, Array | None]) -> Optimum:
        multiplier, predicted = resample
        predicted = at.resampled(multiplier[None], plan)[0] if predicted is None else predicted
        return second_stage(
            lad_problem(data, settings, predicted, multiplier, plan), search=settings.search
        )[0].optimum

    return side_by_side(search, resamples, group_size, threads)


_STEPS = 20
_THRESHOLD_ROUNDS = 6
# A pilot's searches of the whole space. With many coefficients each costs more, and says more.
_MOST_SEARCHES = 16
_FEWEST_SEARCHES = 8
_MANY_COEFFICIENTS = 8
_LEAST_STRETCH = 0.5
_MOST_STRETCH = 4.0


def nearby_refit(fit: Fit, at: Fitted, predicted: Array, batches: Batches, pilot: Batch) -> Refit:
    """A short search falls short. So the pilot is searched both ways, and moves are stretched."""
    alone = batches._replace(plan=batches.plan.local())
    nearby = gather_nearby(fit, at.data, predicted, alone.plan)
    space = nearby.near.space
    count = _FEWEST_SEARCHES if len(space.free) > _MANY_COEFFICIENTS else _MOST_SEARCHES
    thorough = _thorough(at, pilot.weights, count, alone)
    short = search_batch(near_estimate, (at, nearby), pilot.weights, alone)[0].point[:count]
    factors = spread_ratios(fit, space, thorough, short)

    def refit(batch: Batch) -> Replicates:
        optima, unsettled = search_batch(near_estimate, (at, nearby), batch.weights, batches)
        points = stretched(space, fit.coef, optima.point, factors)
        return as_replicates(fit.coef, optima._replace(point=points), unsettled=unsettled)

    return refit


def _thorough(at: Fitted, weights: Array, count: int, batches: Batches) -> Array:
    """`(count, n)` optima of the whole space, on the first stages that local replicates use."""
    plan = batches.plan
    predicted = at.resampled(weights if at.networks else weights[:count], plan)[:count]
    group_size = count if plan.accelerator else 1
    each = plan.narrowed(SIZES.searched_side)
    static = {
        "plan": dataclasses.replace(each, spare=each.spare // group_size),
        "group_size": group_size,
        "threads": batches.threads,
    }
    return over_devices(in_whole_space, plan, at, (weights[:count], predicted), static).point


class _Envelope(NamedTuple):
    """The loss with its kink rounded off, since a resample moves pairs across it."""

    table: LadTable
    margin: Array  # () by which a resample moves a change in a probability

    def terms(self, tile: Tile) -> PairTerms:
        def loss(dp: Array) -> Array:
            return 2 * self.margin * xp.logaddexp(-dp / self.margin, 0)

        return self.table.terms(tile, loss)


class Nearby(NamedTuple):
    near: Neighbourhood
    pattern: Array  # (room,) of each term
    occasions: Array  # (rows,) of the loss


def gather_nearby(fit: Fit, data: Data, predicted: Array, plan: Plan) -> Nearby:
    settings = fit._settings
    # Deviations are stretched to match searches of the whole space, so a rough radius will do.
    radius = usual_radius(data)
    gain = lad_gain(data, settings.model, predicted, plan, None, settings.sample)
    envelope = _Envelope(
        gain.pairs.table, 0.15 * xp.sqrt(len(data.layout.column_names) / data.moments.n_comparisons)
    )
    wide = dataclasses.replace(gain, pairs=dataclasses.replace(gain.pairs, table=envelope))
    capacity = local_capacity(data, gain.max_pairs)
    near = gather(
        wide,
        envelope,
        lad_space(data, settings),
        fit.coef,
        radius,
        capacity,
        local_key(settings.key_data),
        keeps_light=False,
    )
    uniform = pair_uniforms(
        gain.unpadded, near.first, near.second, derived_seed(settings.key_data[0], 1)
    )
    return Nearby(
        *_by_pattern(near, uniform, capacity.expected),
        envelope.table.rows.occasion,
    )


def _by_pattern(near: Neighbourhood, uniform: Array, count: Array) -> tuple[Neighbourhood, Array]:
    """At most about `count` terms of one pattern each, and those patterns."""
    assert isinstance(near.criterion, PatternSum)
    criterion, terms = OnePattern.of(near.criterion, near.terms)
    room = len(near.pair_weight)
    importance = near.pair_weight * importance_of(
        criterion, terms, directions(criterion, near.starts[0]), near.radius
    )
    # From above, so the count is never exceeded; and on a grid, so rounding does not matter.
    threshold = xp.maximum(importance.sum() / count, np.finfo(importance.dtype).tiny)
    for _ in range(_THRESHOLD_ROUNDS):
        threshold = threshold * xp.maximum(xp.minimum(importance / threshold, 1).sum() / count, 0.5)
    chance = xp.minimum(importance / 2 ** (xp.ceil(4 * xp.log2(threshold)) / 4), 1)
    # One number for all of a pair's patterns keeps about as many of them as it should.
    through = uniform + xp.cumsum(chance, 0)
    kept, n_kept = true_positions(
        (xp.floor(through) > xp.floor(xp.vstack([uniform, through[:-1]]))).ravel()
    )
    kept = kept[:room]
    n_kept = xp.minimum(n_kept, room)
    pattern, pair = xp.divmod(kept, room)
    pair_weight = xp.where(
        xp.arange(room) < n_kept, take(near.pair_weight, pair) / take(chance.ravel(), kept), 0
    )
    terms = jax.tree.map(lambda array: take(array.ravel(), kept), terms)
    rows = {"first": take(near.first, pair), "second": take(near.second, pair)}
    return dataclasses.replace(
        near, criterion=criterion, terms=terms, pair_weight=pair_weight, n_pairs=n_kept, **rows
    ), pattern


@pytree
class _LadResamples:
    weight: Array  # (occasions, group)
    probabilities: tuple[Array, ...]  # for each choice, (occasions, group)
    occasions: Array  # (rows,) of the loss
    pattern: Array  # (room,) of each term
    model: Model = static()
    is_panel: bool = static()

    def gains(self, gains: Sequence[Array], first: Array, second: Array) -> tuple[Array, ...]:
        i = take(self.occasions, first)
        m = take(self.occasions, second)
        weight = take(self.weight, i) * (1 if self.is_panel else take(self.weight, m))
        every = pattern_gains(
            self.model, [take(p, i) - take(p, m) for p in self.probabilities], weight
        )
        own = [xp.where(self.pattern[:, None] == at, gain, 0) for at, gain in enumerate(every)]
        return (sum(own[1:], own[0]),)


def near_estimate(
    shared: tuple[Fitted, Nearby], multipliers: Array, plan: Plan, group_size: int
) -> tuple[Optimum, Array]:
    """The optima, and whether their searches were still travelling."""
    at, (near, pattern, occasions) = shared
    training = at.training
    search = at.settings.search
    wanted = None
    entries = occasions
    if 2 * len(near.first) < len(training.weight):  # Most occasions are in no pair that was kept.
        rows = xp.concatenate([near.first, near.second])
        wanted = take(occasions, rows)
        entries = put(xp.zeros_like(occasions), rows, xp.arange(len(rows), dtype=np.int32))
    weight, unit = (
        a if wanted is None else take(a, wanted) for a in (training.weight, training.group)
    )
    smoothing = None if search.is_exact else search.smoothing(default_smoothing(at.data))

    def on_group(multipliers: Array) -> tuple[Optimum, Array]:
        predicted = xp.clip(at.resampled(multipliers, plan, wanted), 0, 1)
        weights = weight[:, None] * take(multipliers.T, unit)
        resamples = _LadResamples(
            weights, tuple(predicted.T), entries, pattern, at.settings.model, at.data.is_panel
        )
        return search_nearby(near, resamples, smoothing, _STEPS + len(near.unit_moves))

    return in_groups(on_group, multipliers, group_size)


def spread_ratios(fit: Fit, space: Space, thorough: Array, local: Array) -> Array:
    """`(n,)` how much further the optima `thorough` `(m, n)` lie from the estimate than `local`.

    The loss is much flatter and rougher in a bundle's coefficients than in the goods', and a short
    search misses its distant minima. So the ratio is taken for the two kinds apart.
    """
    in_goods = np.asarray(fit.model.entries_by_coefficient.index_number)[:, 0] < fit.layout.n_goods
    pooled = ((in_goods[:, None] == in_goods[None]) & ~space.is_sign[None]).astype(local.dtype)

    def typical_move(points: Array) -> Array:
        # In unit coordinates, one replicate on a distant bound does not decide the ratio.
        return matmul(pooled, abs(space.to_cube(points) - space.to_cube(fit.coef)[None]).mean(0))

    ratio = xp.nan_to_num(typical_move(thorough) / typical_move(local), nan=1)
    return xp.where(space.is_sign, 1, xp.clip(ratio, _LEAST_STRETCH, _MOST_STRETCH))


def stretched(space: Space, estimate: Array, points: Array, factors: Array) -> Array:
    """`points` `(m, n)` with their deviations from `estimate` multiplied by `factors` `(n,)`."""
    moved = estimate[None] + factors[None] * (points - estimate[None])
    return xp.clip(moved, space.lower[None], space.upper[None])
