"""Samples of the pairs in proportion to their importance, reweighted so that sums stay unbiased."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from .._keys import as_uniform
from .._numerics import ceil_to, padded, power_of_two_below, scramble
from .._tracing import jit, on_host, xp
from ..execution.fold import collect
from ..execution.plan import Tile
from ..pairs.sources import Unpadded
from .criterion import Criterion, Evaluation, Objective, PairTerms, terms_of

_BYTES_PER_NUMBER = 24
# A surrogate's size is a multiple of this.
_MULTIPLE = 2048
# Up to this size, many samples share one room.
_COMMON_ROOM = 2**15


class Capacity(NamedTuple):
    """The pairs that a sample may hold."""

    room: int  # in its arrays
    used: Array  # of those, whatever the padding of the data

    @property
    def expected(self) -> Array:
        """A sample of this mean size all but never overflows."""
        return self.used - 5 * self.used**0.5


class ImportanceSample(NamedTuple):
    pairs: Tile  # (room,) with the valid ones first
    importance: Array  # (room,)
    weight: Array  # (room,) one over the chance of being kept; zero where not valid
    n_pairs: Array

    def without_padding(self) -> "ImportanceSample":
        used = slice(self.n_pairs)
        first, second, valid, table, _, _ = self.pairs
        pairs = Tile(first[used], second[used], valid[used], table)
        return ImportanceSample(pairs, self.importance[used], self.weight[used], self.n_pairs)


@dataclasses.dataclass(frozen=True)
class _Drawing:
    importance: Callable

    def __call__(
        self, tile: Tile, unpadded: Unpadded, threshold: Array, seed: Array, *args: Any
    ) -> tuple[Array, Array]:
        importance = self.importance(tile, *args)
        uniforms = pair_uniforms(unpadded, tile.first, tile.second, seed)
        return importance > threshold * uniforms, importance


def pair_uniforms(unpadded: Unpadded, first: Array, second: Array, seed: Array) -> Array:
    """Hash each pair to a number in [0, 1), so that tiles and devices do not matter."""
    first = unpadded.number(first).astype(np.uint32)
    second = unpadded.number(second).astype(np.uint32)
    return as_uniform(scramble(scramble(first + seed) + second), unpadded.max_pairs.dtype)


def draw(
    objective: Objective, importance: Callable, threshold: Array, room: int, seed: Array, *args: Any
) -> ImportanceSample:
    """Keep each pair with the chance `importance(tile, criterion, *args) / threshold`."""
    inputs = (objective.unpadded, threshold, seed, objective.criterion, *args)
    found = collect(_Drawing(importance), room, objective.source, *inputs)
    first, second, sizes = padded((found.first, found.second, found.extras), room)
    valid = xp.arange(room) < found.n_terms
    weight = xp.where(valid, xp.maximum(threshold / xp.where(valid, sizes, 1), 1), 0)
    return ImportanceSample(
        Tile(first, second, valid, objective.pairs.table), sizes, weight, found.n_terms
    )


def surrogate_capacity(objective: Objective) -> Capacity:
    """Choose the size of a surrogate.

    In a box of width d, the signal falls as d^2 and the undecided pairs as d. A sample of
    about P^(2/3) keeps the signal above its noise until all the undecided pairs fit.
    """
    affordable = max(objective.plan.spare // (_BYTES_PER_NUMBER * objective.numbers_per_term), 256)
    most = objective.max_pairs
    room = max(int((10 * most) ** (2 / 3)), min(most, _COMMON_ROOM))
    room = min(ceil_to(room, _MULTIPLE), ceil_to(affordable, 256))
    count = objective.unpadded.max_pairs
    wanted = xp.minimum(xp.maximum(xp.floor((10 * count) ** (2 / 3)), 8192), count)
    return Capacity(room, xp.minimum(xp.ceil(wanted / _MULTIPLE) * _MULTIPLE, room))


def _undecided_weight(tile: Tile, criterion: Criterion, lower: Array, upper: Array) -> Array:
    return criterion.undecided(terms_of(tile), lower, upper).weight


def surrogate(
    objective: Objective,
    lower: Array,
    upper: Array,
    undecided: Evaluation,
    capacity: Capacity,
    seed: Array,
) -> tuple[PairTerms, Array]:
    """Give `(capacity.room,)` terms that stand in for the objective over a box, and their count.

    Pairs that cannot change sign there are left out. The others are all kept, if they fit.
    """
    threshold = power_of_two_below(2 * undecided.mass / capacity.expected)
    threshold = xp.where(undecided.n_pairs <= capacity.used, 0, threshold)
    sample = draw(objective, _undecided_weight, threshold, capacity.room, seed, lower, upper)
    # On this grid sums are exact in any order, so ties are ties on every device.
    number = np.finfo(objective.real)
    grid = xp.maximum(power_of_two_below(undecided.mass) * 2 * number.eps, number.tiny)
    if objective.plan.is_on_host and capacity.room <= _COMMON_ROOM:
        terms = _on_grid(objective.criterion, sample.without_padding(), lower, upper, grid)
    else:
        terms = on_host(jit(_on_grid)(objective.criterion, sample, lower, upper, grid))
    return padded(terms, capacity.room), sample.n_pairs


def _on_grid(
    criterion: Criterion, sample: ImportanceSample, lower: Array, upper: Array, grid: Array
) -> PairTerms:
    terms = criterion.undecided(terms_of(sample.pairs), lower, upper)
    return terms._replace(
        gains=tuple(xp.round(gain * sample.weight / grid) * grid for gain in terms.gains)
    )
