"""LAD's loss over the pairs of a data set. `paper.lad_choice_loss` gives each pair's term.

The rest is that formula rearranged for speed.
The coefficients only decide I+ and I-, through the pattern of rising and falling indices. So a
search works out once what each pattern would lose, and then only picks among those.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from ... import paper
from ..._numerics import take
from ..._tracing import pytree, static, xp
from ...data.container import Data, difference_sizes, resampled_weight, searched_products
from ...execution.plan import Memory, Plan, Tile
from ...model.coefficients import Model
from ...pairs.sources import (
    ListedPairs,
    PairSample,
    RangePairs,
    Regressors,
    Unpadded,
    later_neighbours,
    listed_pairs,
    minus,
    range_pairs,
    rows_of,
    thinned,
    with_room,
    within_agent_pairs,
)
from ...paper import IndexChange, contradiction
from ...search.criterion import Criterion, LinearForm, Objective, PairTerms, Smoothing, linear_range
from ..base.pairwise import pair_plan

Pattern = tuple[bool, ...]  # whether each index rises


class Implication(NamedTuple):
    """What a pattern implies for one choice."""

    choice: int
    rises: bool  # its probability


def inside(model: Model, choice: int) -> Pattern:
    """Which indices belong to goods that the `choice` includes."""
    return tuple(all(choice >> good & 1 for good in goods) for goods in model.index_goods)


@functools.cache
def predictions(model: Model) -> dict[Pattern, list[Implication]]:
    """List the sign patterns that imply a rise or a fall in some choice's probability."""
    found: dict[Pattern, list[Implication]] = {}
    for choice in range(model.layout.n_choices):
        found.setdefault(inside(model, choice), []).append(Implication(choice, rises=True))
        mirror = tuple(not rises for rises in inside(model, choice))
        found.setdefault(mirror, []).append(Implication(choice, rises=False))
    return found


def pattern_gains(
    model: Model,
    dp: Sequence[Array],
    weight: Array,
    reward: Array | float = 0,
    loss: Callable[[Array], Array] = contradiction,
) -> tuple[Array, ...]:
    """What each telling pattern would gain, given the change `dp` in each probability."""
    return tuple(
        weight
        * (
            reward
            - sum(loss(dp[one.choice] if one.rises else -dp[one.choice]) for one in predicted)
        )
        for predicted in predictions(model).values()
    )


def can_escape(model: Model) -> bool:
    """Whether huge coefficients on S could put every pair in a pattern that tells nothing."""
    count = len(model.indices)
    return len(model.s_enters) == count and len(predictions(model)) < 2**count


def _holding(model: Model, signs: Sequence[IndexChange]) -> list[Array]:
    """Whether each telling pattern holds."""
    return [
        functools.reduce(
            operator.and_,
            [sign.rises if up else sign.falls for sign, up in zip(signs, pattern, strict=True)],
        )
        for pattern in predictions(model)
    ]


def _gains_that_hold(
    model: Model, gains: Sequence[Array], signs: Sequence[IndexChange], gate: Callable
) -> Array:
    """The sum of the gains whose patterns hold. Patterns that begin alike share their gates."""

    def below(branch: dict[Pattern, Array], depth: int) -> Array:
        if depth == len(signs):
            return next(iter(branch.values()))
        halves = [{p: g for p, g in branch.items() if p[depth] == up} for up in (False, True)]
        parts = [
            gate(side, below(half, depth + 1))
            for side, half in zip(signs[depth], halves, strict=True)
            if half
        ]
        return sum(parts[1:], parts[0])

    return below(dict(zip(predictions(model), gains, strict=True)), 0)


def index_changes(
    forms: Sequence[LinearForm], terms: PairTerms, indices: Sequence[Array], width: Smoothing
) -> list[IndexChange]:
    if width is None:
        return [IndexChange(falls=change <= 0, rises=change >= 0) for change in indices]
    signs = []
    for change, form in zip(indices, forms, strict=True):
        # An index that cannot change counts as both, as in the exact loss.
        still = functools.reduce(operator.and_, [terms.differences[c] == 0 for c in form.columns])
        sign = xp.tanh(change / width)
        signs.append(IndexChange(*(xp.where(still, 1, (1 + s) / 2) for s in (-sign, sign))))
    return signs


@pytree
class PatternSum(Criterion):
    """The sum over pairs of the gain of whichever telling pattern holds."""

    model: Model = static()

    @property
    def forms(self) -> tuple[LinearForm, ...]:
        return tuple(
            LinearForm(tuple(e.column for e in index), tuple(e.coefficient for e in index))
            for index in self.model.indices
        )

    def contribution(
        self, terms: PairTerms, indices: Sequence[Array], width: Smoothing = None
    ) -> Array:
        """The gain of the pattern that holds."""
        gate = operator.mul if width is not None else lambda holds, gain: xp.where(holds, gain, 0)
        return _gains_that_hold(
            self.model, terms.gains, index_changes(self.forms, terms, indices, width), gate
        )

    def undecided(self, terms: PairTerms, lower: Array, upper: Array) -> PairTerms:
        opened = zip(*self._may_and_must(terms, lower, upper), terms.gains, strict=True)
        return terms._replace(
            gains=tuple(xp.where(may & ~must, gain, 0) for may, must, gain in opened)
        )

    def ceiling(self, terms: PairTerms, lower: Array, upper: Array) -> Array:
        opened = zip(*self._may_and_must(terms, lower, upper), terms.gains, strict=True)
        parts = [xp.where(must | (may & (gain > 0)), gain, 0) for may, must, gain in opened]
        return sum(parts[1:], parts[0])

    def _may_and_must(
        self, terms: PairTerms, lower: Array, upper: Array
    ) -> tuple[list[Array], list[Array]]:
        """Whether each pattern holds somewhere in the box, and everywhere."""
        may = []
        must = []
        for index in self.model.indices:
            corners = (xp.stack([end[e.coefficient] for e in index]) for end in (lower, upper))
            least, most = linear_range([terms.differences[e.column] for e in index], *corners)
            may.append(IndexChange(falls=least <= 0, rises=most >= 0))
            must.append(IndexChange(falls=most <= 0, rises=least >= 0))
        return _holding(self.model, may), _holding(self.model, must)


@pytree
class OnePattern(Criterion):
    """The same sum with a term for each pair and pattern, which earns its gain if all indices rise.

    It has a difference for each entry of the model's table, whose sign the pattern has set.
    """

    model: Model = static()

    @staticmethod
    def of(whole: PatternSum, terms: PairTerms) -> tuple["OnePattern", PairTerms]:
        """With terms of `(patterns, pairs)`."""
        table = whole.model.table
        real = whole.sizes.dtype
        signs = np.where(list(predictions(whole.model)), 1, -1).astype(real)
        differences = tuple(
            signs[:, e.index_number, None] * terms.differences[e.column] for e in table
        )
        columns = np.array([entry.column for entry in table])
        sizes = whole.sizes[columns]
        products = whole.products[np.ix_(columns, columns)]
        criterion = OnePattern(sizes, products, whole.model)
        return criterion, PairTerms((xp.stack(terms.gains),), differences)

    @property
    def forms(self) -> tuple[LinearForm, ...]:
        place = self.model.table.index
        return tuple(
            LinearForm(tuple(map(place, index)), tuple(e.coefficient for e in index))
            for index in self.model.indices
        )

    def contribution(
        self, terms: PairTerms, indices: Sequence[Array], width: Smoothing = None
    ) -> Array:
        rises = [sign.rises for sign in index_changes(self.forms, terms, indices, width)]
        if width is None:
            return xp.where(functools.reduce(operator.and_, rises), terms.gains[0], 0)
        return functools.reduce(operator.mul, rises, terms.gains[0])


class LadRows(NamedTuple):
    """What the loss knows of each occasion, as `(occasions,)` columns."""

    regressors: Regressors
    probabilities: tuple[Array, ...]  # of each choice
    weight_as_first: Array  # of a pair
    weight_as_second: Array
    occasion: Array  # its place among the `first_stage_rows`


@pytree
class LadTable:
    """Minus the loss, plus `reward` for each prediction made, in units of the mean weight."""

    rows: LadRows
    reward: Array  # ()
    model: Model = static()

    def weight(self, tile: Tile) -> Array:
        i, m = rows_of(self.rows, tile)
        return xp.where(tile.valid, i.weight_as_first * m.weight_as_second, 0)

    def terms(self, tile: Tile, loss: Callable = paper.contradiction) -> PairTerms:
        i, m = rows_of(self.rows, tile)
        dp = minus(i.probabilities, m.probabilities)
        return PairTerms(
            pattern_gains(self.model, dp, self.weight(tile), self.reward, loss),
            i.regressors.minus(m.regressors),
        )


def with_reward(gain: Objective, reward: Array) -> Objective:
    table = dataclasses.replace(gain.pairs.table, reward=reward)
    return dataclasses.replace(gain, pairs=dataclasses.replace(gain.pairs, table=table))


def pair_losses(
    tile: Tile, criterion: PatternSum, point: Array, smoothing: Smoothing = None
) -> Array:
    """`paper.lad_choice_loss` for each pair of a tile, summed over the choices."""
    terms = tile.table.terms(tile)
    indices = criterion.indices(terms, point)
    if smoothing is not None:
        lengths = criterion.lengths(point)
        indices = [index / length for index, length in zip(indices, lengths, strict=True)]
    changes = index_changes(criterion.forms, terms, indices, smoothing)
    i, m = rows_of(tile.table.rows, tile)
    losses = [
        paper.lad_choice_loss(inside(criterion.model, choice), changes, dp)
        for choice, dp in enumerate(minus(i.probabilities, m.probabilities))
    ]
    return tile.table.weight(tile) * sum(losses)


def _tallies(tile: Tile, criterion: PatternSum, point: Array) -> Array:
    weight = tile.table.weight(tile)
    terms = tile.table.terms(tile)
    predicted = criterion.value(terms._replace(gains=(weight,) * len(terms.gains)), point)
    parts = (
        pair_losses(tile, criterion, point),
        -criterion.value(terms, point),
        predicted,
        xp.where(predicted > 0, weight, 0),
        weight,
    )
    return xp.stack([part.sum() for part in parts])


class Assessment(NamedTuple):
    loss: Array  # the paper's
    per_prediction: Array
    informative_share: Array  # of the pairs, that predict anything


def assess(gain: Objective, point: Array) -> Assessment:
    loss, lost, predictions, informative, pairs = gain.total(_tallies, point)
    return Assessment(
        gain.paper_scale * loss,
        lost / xp.where(predictions > 0, predictions, 1),
        informative / pairs,
    )


def max_lad_pairs(data: Data) -> int:
    return data.max_panel_pairs if data.is_panel else data.n_rows * (data.n_rows - 1) // 2


def first_stage_rows(data: Data) -> tuple[Array, Array | None, Array]:
    """The rows that need a probability: `(row, the row it is compared with, is real)`.

    In a panel a probability is conditional on both periods, so each pair has two of its own:
    all the later rows come first, and then all the earlier ones.
    """
    if not data.is_panel:
        return xp.arange(data.n_rows, dtype=np.int32), None, data.weight != 0
    pairs = within_agent_pairs(data)
    return (
        xp.concatenate([pairs.first, pairs.second]),
        xp.concatenate([pairs.second, pairs.first]),
        xp.tile(pairs.valid, 2),
    )


def unpadded_lad_pairs(data: Data) -> Unpadded:
    if data.is_panel:
        count = data.unpadded_pairs
        period = max(data.max_panel_pairs, 1)
        return Unpadded.of(count.astype(data.dtype), period, period - count)
    count = data.unpadded_rows.astype(data.dtype)
    return Unpadded(count * (count - 1) / 2)


def lad_gain(
    data: Data,
    model: Model,
    probabilities: Array,
    plan: Plan,
    multiplier: Array | None = None,
    sample: PairSample | None = None,
) -> Objective:
    """Minus the loss, for the searches to maximise, from `probabilities` `(occasions, choices)`."""
    rows, _, is_real = first_stage_rows(data)
    mean_weight = data.moments.mean_weight
    weight = xp.where(is_real, take(resampled_weight(data, multiplier), rows), 0)
    places = xp.arange(len(rows), dtype=np.int32)
    columns = LadRows(
        regressors=Regressors(
            tuple(take(data.regressors, rows).T), tuple(take(data.rounding, rows).T)
        ),
        probabilities=tuple(xp.where(is_real[:, None], xp.clip(probabilities, 0, 1), 0).T),
        weight_as_first=weight,
        weight_as_second=xp.ones_like(weight) if data.is_panel else weight,
        occasion=places,
    )

    def table(order: Array) -> LadTable:
        ordered = jax.tree.map(lambda column: take(column, order), columns)
        return LadTable(with_room(ordered, plan), xp.zeros_like(mean_weight), model)

    unpadded = unpadded_lad_pairs(data)
    max_pairs = max(max_lad_pairs(data), 1)
    share = xp.ones_like(mean_weight)
    pairs: RangePairs | ListedPairs
    if data.is_panel:
        later, earlier = places.reshape(2, -1)
        is_kept = is_real[later]
        if sample is not None:
            is_kept, share = thinned(is_kept, sample, weight.dtype)
        pairs = listed_pairs(
            table(places), Tile(later, earlier, is_kept & (weight[later] != 0)), plan
        )
    elif sample is not None:
        order = xp.argsort(xp.where(is_real, sample.shuffling(places), 2**31 - 1), stable=True)
        start, stop, share = later_neighbours(is_real, sample, weight.dtype)
        pairs = range_pairs(table(order), start, stop, plan, is_band=True)
        unpadded, max_pairs = sample.limits(unpadded, max_pairs, len(rows))
    else:
        # A resample leaves out a third of the rows, and so more than half of the pairs.
        stop = xp.full_like(places, (weight != 0).sum(dtype=np.int32))
        pairs = range_pairs(table(xp.argsort(weight == 0, stable=True)), places + 1, stop, plan)
    return Objective(
        criterion=PatternSum(
            difference_sizes(data), searched_products(data.moments.products), model
        ),
        pairs=pairs,
        unpadded=unpadded,
        paper_scale=(mean_weight if data.is_panel else mean_weight**2) / share,
        max_pairs=max_pairs,
    )


def lad_plan(
    data: Data,
    memory: Memory,
    mesh: Mesh | None,
    numbers_per_row: int = 0,
    pairs: int | None = None,
) -> Plan:
    """A plan with room for `numbers_per_row` more, or for a sample of `pairs` pairs."""
    columns = len(data.layout.column_names)
    choices = data.layout.n_choices
    first_stage_rows = 2 * data.max_panel_pairs if data.is_panel else data.n_rows
    numbers = data.n_rows * numbers_per_row + first_stage_rows * (5 * columns + 4 * choices + 8)
    return pair_plan(
        data, max_lad_pairs(data), numbers, 2 * columns + 6 * choices, memory, mesh, pairs
    )
