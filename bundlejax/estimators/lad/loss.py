"""The debiased least absolute deviations loss, for any number of goods.

If every index inside a choice d rises from one occasion to another and every other index falls,
the probability of d cannot fall. Let I+ be 1 in that case, I- be 1 in its mirror image, and dp be
the change in the probability. The loss is

    sum over pairs and choices d of  (|I+ - dp_d| + |I- + dp_d| - 1) (I+ + I-).

The coefficients only decide I+ and I-, through the pattern of the indices' signs. So a search
works out once what each pattern would lose, and `patterns` then picks among those.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from ..._numerics import take
from ..._pytree import pytree, static
from ...data.container import Data, difference_sizes, resampled_weight
from ...execution.passes import Tile, Unpadded, total
from ...execution.plan import Memory, Plan
from ...model.coefficients import Model
from ...pairs.planning import pair_plan
from ...pairs.sampled import PairSample, later_neighbours, shuffling, thinned
from ...pairs.sources import (
    ListedPairs,
    RangePairs,
    Regressors,
    listed_pairs,
    minus,
    range_pairs,
    rows_of,
    with_room,
    within_agent_pairs,
)
from ...search.objective import Form, Smoothing, SumOverForms, Terms, linear_range
from . import patterns

# The loss of a choice when I+ = I- = 1, which takes a pair on which no index moves.
_LOSS_OF_A_TIE = 2


def choice_loss(prediction: patterns.Prediction, change: Array) -> Array:
    """The loss when just one of I+ and I- is 1, in a form that rounding cannot make negative.

    For I+ it is |1 - dp| + |dp| - 1 = 2 max(-dp, 0), and for I- it is 2 max(dp, 0).
    """
    return 2 * jnp.maximum(-change if prediction.rises else change, 0)


class LadRows(NamedTuple):
    """What the loss knows of each occasion, as `(occasions,)` columns."""

    regressors: Regressors
    probabilities: tuple[Array, ...]  # of each choice
    weight_as_first: Array  # of a pair
    weight_as_second: Array
    occasion: Array  # its place among the `occasions`


@pytree
class LadGain(SumOverForms):
    """Minus the loss, plus `reward` for each prediction made, in units of the mean weight."""

    pairs: RangePairs | ListedPairs
    rows: LadRows
    sizes: Array  # (columns,) of the regressors' differences
    reward: Array  # ()
    paper_scale: Array  # () turns a value into the paper's sum
    model: Model = static()

    @property
    def forms(self) -> tuple[Form, ...]:
        return tuple(
            Form(tuple(e.column for e in index), tuple(e.coefficient for e in index))
            for index in self.model.indices
        )

    def terms(self, tile: Tile) -> Terms:
        i, m = rows_of(self.rows, tile)
        gains = self.gains(minus(i.probabilities, m.probabilities), self.weight(tile))
        return Terms(gains, i.regressors.minus(m.regressors))

    def gains(
        self, dp: Sequence[Array], weight: Array, loss: Callable = choice_loss
    ) -> tuple[Array, ...]:
        """What each telling pattern would gain, given the change `dp` in each probability."""
        return tuple(
            weight * sum((-loss(one, dp[one.choice]) for one in predicted), self.reward)
            for predicted in patterns.predictions(self.model).values()
        )

    def contribution(
        self, terms: Terms, indices: Sequence[Array], width: Smoothing = None
    ) -> Array:
        """The gain of the pattern that holds."""
        if width is None:
            signs = [patterns.Sign(falls=change <= 0, rises=change >= 0) for change in indices]
            return patterns.contribution(
                self.model, terms.gains, signs, lambda holds, gain: jnp.where(holds, gain, 0)
            )
        signs = []
        for change, form in zip(indices, self.forms, strict=True):
            # An index that cannot change counts as both, as in the exact loss.
            still = functools.reduce(
                operator.and_, [terms.differences[c] == 0 for c in form.columns]
            )
            sign = jnp.tanh(change / width)
            signs.append(patterns.Sign(*(jnp.where(still, 1, (1 + s) / 2) for s in (-sign, sign))))
        return patterns.contribution(self.model, terms.gains, signs, operator.mul)

    def undecided(self, terms: Terms, lower: Array, upper: Array) -> Terms:
        may, must = [], []
        for index in self.model.indices:
            corners = (jnp.stack([end[e.coefficient] for e in index]) for end in (lower, upper))
            least, most = linear_range([terms.differences[e.column] for e in index], *corners)
            may.append(patterns.Sign(falls=least <= 0, rises=most >= 0))
            must.append(patterns.Sign(falls=most <= 0, rises=least >= 0))
        holds = (patterns.holding(self.model, signs) for signs in (may, must))
        opened = zip(*holds, terms.gains, strict=True)
        return terms._replace(gains=tuple(jnp.where(a & ~b, gain, 0) for a, b, gain in opened))

    def weight(self, tile: Tile) -> Array:
        i, m = rows_of(self.rows, tile)
        return jnp.where(tile.valid, i.weight_as_first * m.weight_as_second, 0)

    def loss_on(self, tile: Tile, point: Array, smoothing: Smoothing = None) -> Array:
        """The paper's loss for each pair of a tile, when `reward` is zero."""
        terms = self.terms(tile)
        if smoothing is None:
            changes = self.indices(terms, list(point))
        else:
            changes = [terms.differences[entry.column] for entry in self.model.table]
        tied = functools.reduce(operator.and_, [change == 0 for change in changes])
        tie = _LOSS_OF_A_TIE * len(self.rows.probabilities) * self.weight(tile)
        return jnp.where(tied, tie, -self.value(terms, list(point), smoothing))


def _tallies(tile: Tile, gain: LadGain, point: Array) -> Array:
    weight, terms = gain.weight(tile), gain.terms(tile)
    predicted = gain.value(terms._replace(gains=(weight,) * len(terms.gains)), list(point))
    lost = -gain.value(terms, list(point))
    parts = (
        gain.loss_on(tile, point),
        lost,
        predicted,
        jnp.where(predicted > 0, weight, 0),
        weight,
    )
    return jnp.stack([part.sum() for part in parts])


def assess(gain: LadGain, point: Array) -> tuple[Array, Array, Array]:
    """The paper's loss, the loss per prediction, and the share of pairs that predict anything."""
    loss, lost, predictions, informative, pairs = total(_tallies, gain.pairs, gain, point)
    return (
        gain.paper_scale * loss,
        lost / jnp.where(predictions > 0, predictions, 1),
        informative / pairs,
    )


def max_lad_pairs(data: Data) -> int:
    return data.max_panel_pairs if data.is_panel else data.n_rows * (data.n_rows - 1) // 2


def occasions(data: Data) -> tuple[Array, Array | None, Array]:
    """The rows that need a probability: `(row, the row it is compared with, is real)`.

    In a panel a probability is conditional on both periods, so each pair has two of its own:
    all the later rows come first, and then all the earlier ones.
    """
    if not data.is_panel:
        return jnp.arange(data.n_rows, dtype=jnp.int32), None, data.weight != 0
    later, earlier, valid = within_agent_pairs(data)[:3]
    return jnp.concatenate([later, earlier]), jnp.concatenate([earlier, later]), jnp.tile(valid, 2)


def unpadded_occasions(data: Data) -> Unpadded:
    if data.is_panel:
        count, period = data.unpadded_pairs, max(data.max_panel_pairs, 1)
        return Unpadded.of(count.astype(data.high.dtype), period, period - count)
    count = data.unpadded_rows.astype(data.high.dtype)
    return Unpadded.of(count * (count - 1) / 2)


def lad_gain(
    data: Data,
    model: Model,
    probabilities: Array,
    plan: Plan,
    multiplier: Array | None = None,
    sample: PairSample | None = None,
) -> LadGain:
    """Build the criterion from `probabilities` `(occasions, choices)`."""
    rows, _, real = occasions(data)
    mean_weight = data.moments.mean_weight
    weight = jnp.where(real, take(resampled_weight(data, multiplier), rows), 0)
    fitted = jnp.where(real[:, None], jnp.clip(probabilities, 0, 1), 0)
    table = LadRows(
        regressors=Regressors(tuple(take(data.high, rows).T), tuple(take(data.low, rows).T)),
        probabilities=tuple(fitted.T),
        weight_as_first=weight,
        weight_as_second=jnp.ones_like(weight) if data.is_panel else weight,
        occasion=jnp.arange(len(rows), dtype=jnp.int32),
    )
    places, unpadded = table.occasion, unpadded_occasions(data)
    pairs: RangePairs | ListedPairs
    paper_scale = mean_weight if data.is_panel else mean_weight**2
    if data.is_panel:
        later, earlier = places.reshape(2, -1)
        kept, share = thinned(real[later], sample)
        pairs = listed_pairs(Tile(later, earlier, kept & (weight[later] != 0)), unpadded, plan)
    elif sample is not None:
        order = jnp.argsort(jnp.where(real, shuffling(places, sample), 2**31 - 1))
        table = jax.tree.map(lambda column: take(column, order), table)
        pairs, share = later_neighbours(real, sample, unpadded, plan)
    else:
        # A resample leaves out a third of the rows, and so more than half of the pairs.
        order = jnp.argsort(weight == 0, stable=True)
        table = jax.tree.map(lambda column: take(column, order), table)
        stop = jnp.full_like(places, (weight != 0).sum(dtype=jnp.int32))
        pairs, share = range_pairs(places + 1, stop, max_lad_pairs(data), unpadded, plan), 1
    paper_scale = paper_scale / share
    return LadGain(
        pairs,
        with_room(table, plan),
        difference_sizes(data),
        jnp.zeros_like(paper_scale),
        paper_scale,
        model,
    )


def lad_plan(
    data: Data,
    memory: Memory,
    mesh: Mesh | None,
    numbers_per_row: int = 0,
    pairs: int | None = None,
) -> Plan:
    """A plan with room for `numbers_per_row` more, or for a sample of `pairs` pairs."""
    columns, choices = len(data.layout.column_names), data.layout.n_choices
    occasions = 2 * data.max_panel_pairs if data.is_panel else data.n_rows
    numbers = data.n_rows * numbers_per_row + occasions * (5 * columns + 4 * choices + 8)
    return pair_plan(
        data, max_lad_pairs(data), numbers, 2 * columns + 6 * choices, memory, mesh, pairs
    )
