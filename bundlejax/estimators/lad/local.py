"""LAD's local searches.

Near the estimate a pair can reach only one or two of its patterns. So the pairs that were gathered
are split into a term for each pattern, and those are thinned in turn. A replicate then holds one
gain for each term, and not one for each pattern.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from ..._keys import mixed
from ..._namespace import put, xp
from ..._numerics import take, true_positions
from ..._pytree import pytree, static
from ...data.container import Data
from ...execution.plan import Plan
from ...execution.replicates import in_groups
from ...execution.tiles import Tile
from ...model.coefficients import Model
from ...search.criterion import Terms
from ...search.local import Neighbourhood, importance_of, search_nearby
from ...search.sampling import pair_uniforms
from ...search.smooth import directions
from ...search.space import Optimum
from ..base.fit import Fit
from ..base.refits import local_capacity, neighbourhood, usual_radius
from ..base.settings import default_smoothing
from . import patterns
from .fitting import lad_space
from .loss import LadTable, lad_gain, pattern_gains
from .patterns import OnePattern, PatternSum
from .refits import Fitted

_STEPS, _THRESHOLD_ROUNDS = 20, 6


class _Envelope(NamedTuple):
    """The loss with its kink rounded off, since a resample moves pairs across it."""

    table: LadTable
    margin: Array  # () by which a resample moves a change in a probability

    def terms(self, tile: Tile) -> Terms:
        def loss(prediction: patterns.Prediction, change: Array) -> Array:
            wrong = -change if prediction.rises else change
            return 2 * self.margin * xp.logaddexp(wrong / self.margin, 0)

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
    near = neighbourhood(
        data, wide, envelope, lad_space(data, settings), fit.coef, radius, settings.key_data
    )
    uniform = pair_uniforms(gain.unpadded, near.first, near.second, mixed(settings.key_data[0], 1))
    return Nearby(
        *_by_pattern(near, uniform, local_capacity(data, gain.max_pairs).expected),
        envelope.table.rows.occasion,
    )


def _by_pattern(near: Neighbourhood, uniform: Array, count: Array) -> tuple[Neighbourhood, Array]:
    """At most about `count` terms of one pattern each, and those patterns."""
    assert isinstance(near.criterion, PatternSum)
    (criterion, terms), room = OnePattern.of(near.criterion, near.terms), len(near.boost)
    importance = near.boost * importance_of(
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
    kept, n_kept = kept[:room], xp.minimum(n_kept, room)
    pattern, pair = xp.divmod(kept, room)
    boost = xp.where(
        xp.arange(room) < n_kept, take(near.boost, pair) / take(chance.ravel(), kept), 0
    )
    terms = jax.tree.map(lambda array: take(array.ravel(), kept), terms)
    rows = {"first": take(near.first, pair), "second": take(near.second, pair)}
    return dataclasses.replace(
        near, criterion=criterion, terms=terms, boost=boost, n_pairs=n_kept, **rows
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
        i, m = take(self.occasions, first), take(self.occasions, second)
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
    training, search, wanted, entries = at.training, at.settings.search, None, occasions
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
        return search_nearby(near, resamples, smoothing, _STEPS + len(near.root))

    return in_groups(on_group, multipliers, group_size)
