"""The debiased least absolute deviations loss, for any number of goods.

If every index inside a choice d rises from one occasion to another and every other index falls,
the probability of d cannot fall. A pair whose indices predict a rise loses `2 max(-dp_d, 0)`,
and one that predicts a fall loses `2 max(dp_d, 0)`. Those losses do not depend on the
coefficients, which only decide the predictions.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._errors import DataError
from .._numerics import take
from .._pytree import pytree, static
from ..data.checks import suggestion
from ..data.container import Data, difference_sizes, resampled_weight
from ..data.layout import Layout
from ..execution.passes import Tile, total
from ..execution.plan import Plan
from ..search.objective import Terms, linear_form, linear_range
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
from .rank import index_length

Pattern = tuple[bool, ...]
SEnters = str | Sequence[Any]


@dataclass(frozen=True)
class LadModel:
    """The indices of a layout, with S added to those in `s_enters`."""

    layout: Layout
    s_enters: tuple[int, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return self.layout.coefficient_names(self.s_enters)

    @functools.cached_property
    def indices(self) -> tuple[tuple[tuple[int, ...], tuple[int, ...]], ...]:
        """For each index, its columns and the places of their coefficients."""
        layout, width = self.layout, len(self.layout.s_names)
        indices = []
        for index, columns in enumerate(layout.index_columns):
            places = layout.block_positions[layout.block_of(index)]
            if index in self.s_enters:
                start = layout.rho_start + width * self.s_enters.index(index)
                columns = columns + layout.s_columns
                places = (*places, *range(start, start + width))
            indices.append((columns, places))
        return tuple(indices)

    @functools.cached_property
    def predictions(self) -> dict[Pattern, list[tuple[int, int]]]:
        """For each telling pattern of rising indices, the (choice, direction) that it predicts."""
        predictions: dict[Pattern, list[tuple[int, int]]] = {}
        for choice in range(2**self.layout.n_goods):
            inside = tuple(all(choice >> g & 1 for g in goods) for goods in self.layout.index_goods)
            predictions.setdefault(inside, []).append((choice, 1))
            predictions.setdefault(tuple(not rises for rises in inside), []).append((choice, -1))
        return predictions

    @property
    def can_escape(self) -> bool:
        """Whether huge coefficients on S could put every pair in a pattern that tells nothing."""
        count = len(self.indices)
        return len(self.s_enters) == count and len(self.predictions) < 2**count


def lad_model(layout: Layout, s_enters: SEnters) -> LadModel:
    """Read a user's `s_enters=`."""
    if isinstance(s_enters, str) and s_enters in ("goods", "all"):
        count = layout.n_goods if s_enters == "goods" else len(layout.index_goods)
        return LadModel(layout, tuple(range(count)) if layout.s_names else ())
    entries = [s_enters] if isinstance(s_enters, str) else list(s_enters)
    indices = tuple(_index_of(layout, entry) for entry in entries)
    if len(set(indices)) < len(indices):
        raise DataError(f"s_enters={s_enters!r} lists an index twice. Keep one entry.")
    if indices and not layout.s_names:
        raise DataError("s_enters is set, but the data have no s. Add s, or leave s_enters out.")
    return LadModel(layout, indices)


def _index_of(layout: Layout, entry: Any) -> int:
    goods = []
    for member in entry if isinstance(entry, tuple | list) else [entry]:
        good = layout.goods.index(member) if member in layout.goods else member
        if good not in range(layout.n_goods):
            raise DataError(
                f"s_enters names the good {member!r}.{suggestion(member, layout.goods)} Use the "
                f"names {list(layout.goods)}, or positions from 0."
            )
        goods.append(good)
    if tuple(sorted(goods)) not in layout.index_goods:
        raise DataError(
            f"s_enters names the bundle {entry!r}, which has no w to set its index's scale. "
            "Give it regressors in w, or leave it out of s_enters."
        )
    return layout.index_goods.index(tuple(sorted(goods)))


@pytree
class LadGain:
    """Minus the loss, plus `reward` for each prediction made, in units of the mean weight."""

    pairs: RangePairs | ListedPairs
    # Columns: regressors, high and low; probabilities; the row's weight
    # as the first and as the second of a pair.
    table: Table
    spread: Array  # (columns,) of the regressors' differences
    reward: Array  # ()
    unit: Array  # () turns a value into the paper's sum
    model: LadModel = static()

    def terms(self, tile: Tile) -> Terms:
        size = len(self.spread)
        first, second = rows_of(self.table, tile)
        change = [one - other for one, other in zip(first, second, strict=True)][2 * size : -2]
        weight = jnp.where(tile.valid, first[-2] * second[-1], 0)
        gains = tuple(
            weight * sum((2 * jnp.minimum(way * change[d], 0) for d, way in claims), self.reward)
            for claims in self.model.predictions.values()
        )
        return Terms(gains, differences(first, second, size))

    def value(self, terms: Terms, point: Sequence[Array], smoothing: Any = None) -> Array:
        indices = self.index_changes(terms, point)
        if smoothing is None:
            sides = [(index <= 0, index >= 0) for index in indices]
            return self._earned(terms.gains, sides, lambda holds, gain: jnp.where(holds, gain, 0))
        return self._earned(
            terms.gains, self._soft_sides(terms, point, indices, smoothing), operator.mul
        )

    def undecided(self, terms: Terms, lower: Array, upper: Array) -> Terms:
        ranges = [
            linear_range(
                [terms.slopes[c] for c in columns], *(v[np.array(places)] for v in (lower, upper))
            )
            for columns, places in self.model.indices
        ]
        may = self._patterns([most >= 0 for _, most in ranges], [least <= 0 for least, _ in ranges])
        must = self._patterns(
            [least >= 0 for least, _ in ranges], [most <= 0 for _, most in ranges]
        )
        opened = zip(may, must, terms.gains, strict=True)
        return terms._replace(gains=tuple(jnp.where(a & ~b, gain, 0) for a, b, gain in opened))

    def index_changes(self, terms: Terms, point: Sequence[Array]) -> list[Array]:
        return [
            linear_form([terms.slopes[column] for column in columns], [point[at] for at in places])
            for columns, places in self.model.indices
        ]

    def _earned(
        self, gains: Sequence[Array], sides: list[tuple[Array, Array]], gate: Callable
    ) -> Array:
        """Sum the gains whose patterns hold. Patterns that begin alike share their gates."""

        def below(branch: dict[Pattern, Array], depth: int) -> Array:
            if depth == len(sides):
                return next(iter(branch.values()))
            halves = [
                {p: gain for p, gain in branch.items() if p[depth] == up} for up in (False, True)
            ]
            parts = [
                gate(side, below(half, depth + 1))
                for side, half in zip(sides[depth], halves, strict=True)
                if half
            ]
            return sum(parts[1:], parts[0])

        return below(dict(zip(self.model.predictions, gains, strict=True)), 0)

    def _patterns(self, rises: list[Array], falls: list[Array]) -> list[Array]:
        return [
            functools.reduce(
                operator.and_, [(rises if up else falls)[i] for i, up in enumerate(pattern)]
            )
            for pattern in self.model.predictions
        ]

    def _soft_sides(
        self, terms: Terms, point: Sequence[Array], indices: list[Array], smoothing: Array
    ) -> list[tuple[Array, Array]]:
        """For each index, how much it counts as falling and as rising."""
        sides = []
        for index, (columns, places) in zip(indices, self.model.indices, strict=True):
            length = index_length([point[at] for at in places], [self.spread[c] for c in columns])
            sign = jnp.tanh(index / (smoothing * length))
            # An index that cannot change counts as both, as in the exact loss.
            still = functools.reduce(operator.and_, [terms.slopes[c] == 0 for c in columns])
            sides.append((jnp.where(still, 1, (1 - sign) / 2), jnp.where(still, 1, (1 + sign) / 2)))
        return sides

    def weight(self, tile: Tile) -> Array:
        first, second = rows_of(self.table[-2:], tile)
        return jnp.where(tile.valid, first[0] * second[1], 0)

    def loss_on(self, tile: Tile, point: Array, smoothing: Any = None) -> Array:
        """The paper's loss for each pair of a tile, when `reward` is zero."""
        terms = self.terms(tile)
        loss = -self.value(terms, list(point), smoothing)
        # Where no index moves, both predictions hold for every choice, and the formula gives 2.
        if smoothing is None:
            still = self.index_changes(terms, list(point))
        else:
            still = [terms.slopes[c] for columns, _ in self.model.indices for c in columns]
        tied = functools.reduce(operator.and_, [change == 0 for change in still])
        return jnp.where(tied, 2 ** (self.model.layout.n_goods + 1) * self.weight(tile), loss)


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
    return gain.unit * loss, lost / jnp.where(predictions > 0, predictions, 1), informative / pairs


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


def lad_gain(
    data: Data, model: LadModel, probabilities: Array, plan: Plan, multiplier: Array | None = None
) -> LadGain:
    """Build the criterion from `probabilities` `(occasions, choices)`."""
    rows, _, real = occasions(data)
    mean_weight = data.moments.mean_weight
    weight = jnp.where(real, take(resampled_weight(data, multiplier), rows), 0)
    weights = jnp.stack([weight, jnp.ones_like(weight) if data.is_panel else weight], 1)
    chances = jnp.where(real[:, None], jnp.clip(probabilities, 0, 1), 0)
    table = jnp.hstack([take(data.high, rows), take(data.low, rows), chances, weights])
    places = jnp.arange(len(rows), dtype=jnp.int32)
    if data.is_panel:
        later, earlier = places.reshape(2, -1)
        pairs: RangePairs | ListedPairs = listed_pairs(
            Tile(later, earlier, weight[later] != 0), plan
        )
    else:
        # A resample leaves out a third of the rows, and so more than half of the pairs.
        table = take(table, jnp.argsort(weight == 0, stable=True))
        stop = jnp.full_like(places, (weight != 0).sum(dtype=jnp.int32))
        pairs = range_pairs(places + 1, stop, max_lad_pairs(data), plan)
    unit = mean_weight if data.is_panel else mean_weight**2
    return LadGain(
        pairs, by_column(table.T, plan), difference_sizes(data), jnp.zeros_like(unit), unit, model
    )
