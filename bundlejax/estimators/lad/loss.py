"""LAD's loss, summed over the pairs of a data set, for any number of goods."""

import dataclasses
from collections.abc import Callable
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
from ...search.criterion import Objective, PairTerms, Smoothing
from ..base.pairwise import pair_plan
from .patterns import PatternSum, index_changes, inside, pattern_gains


class LadRows(NamedTuple):
    """What the loss knows of each occasion, as `(occasions,)` columns."""

    regressors: Regressors
    probabilities: tuple[Array, ...]  # of each choice
    weight_as_first: Array  # of a pair
    weight_as_second: Array
    occasion: Array  # its place among the `occasions`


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
    """`paper.lad_loss` for each pair of a tile, summed over the choices."""
    terms = tile.table.terms(tile)
    indices = criterion.indices(terms, point)
    if smoothing is not None:
        lengths = criterion.lengths(point)
        indices = [index / length for index, length in zip(indices, lengths, strict=True)]
    changes = index_changes(criterion.forms, terms, indices, smoothing)
    i, m = rows_of(tile.table.rows, tile)
    losses = [
        paper.lad_loss(inside(criterion.model, choice), changes, dp)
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


def occasions(data: Data) -> tuple[Array, Array | None, Array]:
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


def unpadded_occasions(data: Data) -> Unpadded:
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
    rows, _, is_real = occasions(data)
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

    unpadded = unpadded_occasions(data)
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
        pairs = range_pairs(table(order), start, stop, plan)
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
    occasions = 2 * data.max_panel_pairs if data.is_panel else data.n_rows
    numbers = data.n_rows * numbers_per_row + occasions * (5 * columns + 4 * choices + 8)
    return pair_plan(
        data, max_lad_pairs(data), numbers, 2 * columns + 6 * choices, memory, mesh, pairs
    )
