"""The streamed sources of pairs: between agents or within them, and all or a random sample.

Rows are put in a random order, and each is paired with a run of its possible partners. So every
pair has the same chance, every row is in about as many pairs, and tiles stay contiguous.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from .._numerics import (
    ceil_to,
    count_up_to,
    padded,
    power_of_two_below,
    scramble,
    take,
    true_positions,
)
from .._tracing import pytree, run_of_rows, static, xp
from ..data.container import Data, require_few_panel_pairs
from ..execution.plan import Backend, Plan, Tile, TileSource

Table = TypeVar("Table")


class Regressors(NamedTuple):
    """Columns of regressors, each as a float and what rounding took from it."""

    values: tuple[Array, ...]
    rounding: tuple[Array, ...]

    def minus(self, other: "Regressors") -> tuple[Array, ...]:
        parts = zip(
            minus(self.values, other.values), minus(self.rounding, other.rounding), strict=True
        )
        return tuple(change + rounding for change, rounding in parts)


class Unpadded(NamedTuple):
    """What a set of pairs would be without padding, which random samples must not depend on."""

    max_pairs: Array  # () as a float
    period: Array | None = None  # () in a panel, the rows come in runs of this length...
    padding: Array | int = 0  # () ...that each end in this many of padding

    def number(self, rows: Array) -> Array:
        return rows if self.period is None else rows - rows // self.period * self.padding

    @staticmethod
    def of(max_pairs: Array, period: int, padding: Array) -> "Unpadded":
        return Unpadded(max_pairs, xp.asarray(period, np.int32), padding)


@pytree
class RangePairs(TileSource):
    """Each row of a table paired with a range of its rows. Nothing is stored for a pair."""

    table: Any
    start: Array  # (blocks * side,) each row's first partner
    stop: Array  # (blocks * side,)
    block_start: Array  # (blocks,) the first partner of any row in the block
    tiles_before: Array  # (blocks + 1,)
    n_rows: int = static()
    plan: Backend = static()
    tiles_at_once: int = static()

    @property
    def side(self) -> int:
        return len(self.start) // len(self.block_start)

    @property
    def tile_size(self) -> int:
        return self.side**2

    @property
    def n_tiles(self) -> Array:
        return self.tiles_before[-1]

    @property
    def max_tiles(self) -> int:
        return len(self.block_start) ** 2

    def tile(self, number: Array) -> Tile:
        side = self.side
        block = count_up_to(self.tiles_before[1:-1], number)
        offsets = xp.arange(side, dtype=np.int32)
        across = take(self.block_start, block) + (number - take(self.tiles_before, block)) * side
        corner = (block * side, xp.clip(across, 0, self.n_rows))
        first = (corner[0] + offsets)[:, None]
        second = (corner[1] + offsets)[None]
        start, stop = (
            run_of_rows(bound, corner[0], side)[:, None] for bound in (self.start, self.stop)
        )
        valid = (second >= start) & (second < stop)
        last = self.n_rows - 1
        return Tile(xp.minimum(first, last), xp.minimum(second, last), valid, self.table, corner)


# Wider tiles would mostly miss a band of sampled pairs, so an accelerator takes many at once.
_BAND_SIDE = 256


def range_pairs(
    table: Any, start: Array, stop: Array, plan: Plan, *, is_band: bool = False
) -> RangePairs:
    """Pair row i with rows `start[i]` to `stop[i]`. Neighbours should have similar ranges.

    The `table`'s columns need `with_room`.
    """
    rows = len(start)
    side = min(plan.side, _BAND_SIDE) if is_band else plan.side
    start, stop = (
        padded(bound.astype(np.int32), ceil_to(rows, side)).reshape(-1, side)
        for bound in (start, stop)
    )
    block_start = xp.where(start < stop, start, rows).min(1)
    span = xp.maximum(xp.where(start < stop, stop, 0).max(1) - block_start, 0)
    tiles_before = xp.pad(xp.cumsum(-(-span // side), dtype=np.int32), (1, 0))
    at_once = min(plan.tile_size // side**2, len(block_start))
    return RangePairs(
        table, start.ravel(), stop.ravel(), block_start, tiles_before, rows, plan, at_once
    )


@pytree
class ListedPairs(TileSource):
    """Pairs of a table's rows, given one by one."""

    table: Any
    first: Array  # (tiles, tile size)
    second: Array  # (tiles, tile size)
    count: Array
    plan: Backend = static()

    @property
    def tile_size(self) -> int:
        return self.first.shape[1]

    @property
    def max_tiles(self) -> int:
        return len(self.first)

    def tile(self, number: Array) -> Tile:
        valid = xp.arange(self.tile_size, dtype=np.int32) < self.count - number * self.tile_size
        first = xp.asarray(self.first)[number]
        second = xp.asarray(self.second)[number]
        return Tile(first, second, valid, self.table)


def listed_pairs(table: Any, pairs: Tile, plan: Plan) -> ListedPairs:
    """Pack the valid pairs of a flat list into tiles."""
    positions, count = true_positions(pairs.valid)
    positions = padded(positions, ceil_to(len(positions), plan.tile_size))
    places = positions.reshape(-1, plan.tile_size)
    return ListedPairs(table, take(pairs.first, places), take(pairs.second, places), count, plan)


def within_agent_pairs(data: Data) -> Tile:
    """Pair each row with each earlier row of its agent, as `(max_panel_pairs,)` arrays."""
    require_few_panel_pairs(data)
    through = xp.cumsum(xp.arange(data.n_rows) - data.history_start, dtype=np.int32)
    number = xp.arange(max(data.max_panel_pairs, 1), dtype=np.int32)
    later = xp.minimum(xp.searchsorted(through, number, "right"), data.n_rows - 1).astype(np.int32)
    valid = number < through[-1]
    return Tile(later, xp.where(valid, later + number - take(through, later), 0), valid)


def with_room(columns: Table, plan: Plan) -> Table:
    """Pad a pytree of `(rows,)` columns, so that a tile may reach past their end.

    Loops over separate arrays vectorise on a CPU, and loops over slices of one do not.
    """
    return jax.tree.map(lambda column: padded(column, len(column) + plan.side), columns)


def rows_of(columns: Table, tile: Tile) -> tuple[Table, Table]:
    """Take the columns at a tile's first rows, and at its second."""

    def at(rows: Array, start: Array | None) -> Table:
        if start is None:
            return jax.tree.map(lambda column: take(column, rows), columns)
        return jax.tree.map(
            lambda column: run_of_rows(column, start, rows.size).reshape(
                *rows.shape, *column.shape[1:]
            ),
            columns,
        )

    top, left = tile.corner or (None, None)
    return at(tile.first, top), at(tile.second, left)


def minus(first: Sequence[Array], second: Sequence[Array]) -> list[Array]:
    return [one - other for one, other in zip(first, second, strict=True)]


_RUN_OVER_PAIRS = 1.5
_LONGEST_RUN = 256


@pytree
class PairSample:
    key_data: Array
    count: int = static()

    def shuffling(self, numbers: Array) -> Array:
        """Give each of `numbers` a random sort key below 2^30."""
        bits = scramble(scramble(numbers.astype(np.uint32) + self.key_data[0]) + self.key_data[1])
        return (bits >> 2).astype(np.int32)

    def limits(self, unpadded: Unpadded, max_pairs: int, rows: int) -> tuple[Unpadded, int]:
        """Bound a set of pairs once it is sampled. Rounding adds less than one pair to a row."""
        count = xp.minimum(unpadded.max_pairs, float(self.count))
        return unpadded._replace(max_pairs=count), min(max_pairs, self.count + rows)


class Windows(NamedTuple):
    """The partners that each row keeps."""

    start: Array  # (rows,)
    stop: Array  # (rows,)
    share: Array  # () of the pairs


def windows(
    start: Array, stop: Array, key: Array, sample: PairSample, real: np.dtype
) -> tuple[Windows, Array]:
    """Keep a window of each row's range. Rows are in a random order within runs of a sorted `key`.

    Also returns each row's factor, near 1, for its window's rounding.
    """
    partners = xp.maximum(stop - start, 0).astype(real)
    share = xp.minimum(float(sample.count) / xp.maximum(partners.sum(), 1), 1)
    length = xp.minimum(xp.maximum(xp.round(share * partners), 1), partners)
    start = start + (_along_cell(key, share) * (partners - length)).astype(np.int32)
    kept = Windows(start, start + length.astype(np.int32), share)
    return kept, share * partners / xp.maximum(length, 1)


def _along_cell(key: Array, share: Array) -> Array:
    """Say where in its range each row's window lies, as `(rows,)` shares from 0 to 1.

    Windows slide over the partners as the rows run through their cell. Runs of rows share one, so
    that tiles are full. A run is about as long as a partner's pairs are many, so few are skipped.
    """
    places = xp.arange(len(key), dtype=np.int32)
    first = xp.searchsorted(key, key, "left")
    end = xp.searchsorted(key, key, "right")
    size = (end - first).astype(share.dtype)
    run = power_of_two_below(xp.clip(_RUN_OVER_PAIRS * share * size, 1, _LONGEST_RUN))
    begin = places - places % run.astype(np.int32)
    return xp.clip(((begin - first).astype(share.dtype) + run / 2) / size, 0, 1)


def later_neighbours(used: Array, sample: PairSample, real: np.dtype) -> Windows:
    """Pair each row with the next few, where the `used` ones come first."""
    count = used.sum(dtype=np.int32)
    places = xp.arange(len(used), dtype=np.int32)
    rows = count.astype(real)
    every = rows * (rows - 1) / 2
    wanted = xp.minimum(float(sample.count) / every, 1)
    length = xp.clip(xp.round(rows * wanted / (1 + xp.sqrt(1 - wanted))), 1, rows - 1)
    stop = xp.minimum(places + 1 + length.astype(np.int32), count)
    return Windows(places + 1, stop, length * (rows - (length + 1) / 2) / every)


def thinned(valid: Array, sample: PairSample, real: np.dtype) -> tuple[Array, Array]:
    """Choose which of a list of pairs to keep, and give the share that is kept."""
    share = xp.minimum(float(sample.count) / valid.sum().astype(real), 1)
    numbers = xp.cumsum(valid, dtype=np.int32)
    return valid & (sample.shuffling(numbers).astype(real) <= share * 2**30), share
