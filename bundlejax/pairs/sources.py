"""The two sources of pairs: between agents, in tiles of ranges, and within agents, listed."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from .._numerics import ceil_to, count_up_to, take, true_positions
from .._pytree import pytree, static
from ..data.container import Data
from ..execution.passes import Tile, Unpadded
from ..execution.plan import Plan

Table = TypeVar("Table")


class Regressors(NamedTuple):
    """Columns of regressors, each as a float and what rounding took from it."""

    high: tuple[Array, ...]
    low: tuple[Array, ...]

    def minus(self, other: "Regressors") -> tuple[Array, ...]:
        parts = zip(self.high, other.high, self.low, other.low, strict=True)
        return tuple((high - its_high) + (low - its_low) for high, its_high, low, its_low in parts)


@pytree
class RangePairs:
    """Each row paired with a range of rows. Nothing is stored for a pair."""

    start: Array  # (blocks * side,) each row's first partner
    stop: Array  # (blocks * side,)
    block_start: Array  # (blocks,) the first partner of any row in the block
    tiles_before: Array  # (blocks + 1,)
    unpadded: Unpadded
    n_rows: int = static()
    max_pairs: int = static()
    plan: Plan = static()

    @property
    def n_tiles(self) -> Array:
        return self.tiles_before[-1]

    @property
    def max_tiles(self) -> int:
        return len(self.block_start) ** 2

    def tile(self, number: Array) -> Tile:
        side = self.plan.side
        block = count_up_to(self.tiles_before[1:-1], number)
        offsets = jnp.arange(side, dtype=jnp.int32)
        across = self.block_start[block] + (number - self.tiles_before[block]) * side
        corner = (block * side, jnp.clip(across, 0, self.n_rows))
        first, second = (corner[0] + offsets)[:, None], (corner[1] + offsets)[None]
        start, stop = (
            jax.lax.dynamic_slice(bound, corner[:1], (side,), allow_negative_indices=False)[:, None]
            for bound in (self.start, self.stop)
        )
        valid, last = (second >= start) & (second < stop), self.n_rows - 1
        return Tile(jnp.minimum(first, last), jnp.minimum(second, last), valid, corner)


def range_pairs(
    start: Array, stop: Array, max_pairs: int, unpadded: Unpadded, plan: Plan
) -> RangePairs:
    """Pair row i with rows `start[i]` to `stop[i]`. Neighbours should have similar ranges."""
    rows = len(start)
    start, stop = (
        jnp.pad(bound.astype(jnp.int32), (0, -rows % plan.side)).reshape(-1, plan.side)
        for bound in (start, stop)
    )
    block_start = jnp.where(start < stop, start, rows).min(1)
    span = jnp.maximum(jnp.where(start < stop, stop, 0).max(1) - block_start, 0)
    tiles_before = jnp.pad(jnp.cumsum(-(-span // plan.side), dtype=jnp.int32), (1, 0))
    return RangePairs(
        start.ravel(),
        stop.ravel(),
        block_start,
        tiles_before,
        unpadded,
        rows,
        max(max_pairs, 1),
        plan,
    )


@pytree
class ListedPairs:
    """Pairs given one by one."""

    first: Array  # (tiles, tile size)
    second: Array  # (tiles, tile size)
    count: Array
    unpadded: Unpadded
    max_pairs: int = static()
    plan: Plan = static()

    @property
    def n_tiles(self) -> Array:
        return -(-self.count // self.plan.tile_size)

    @property
    def max_tiles(self) -> int:
        return len(self.first)

    def tile(self, number: Array) -> Tile:
        size = self.plan.tile_size
        valid = jnp.arange(size, dtype=jnp.int32) < self.count - number * size
        return Tile(jnp.asarray(self.first)[number], jnp.asarray(self.second)[number], valid)


def listed_pairs(pairs: Tile, unpadded: Unpadded, plan: Plan) -> ListedPairs:
    """The valid pairs of a flat list, packed."""
    positions, count = true_positions(pairs.valid)
    size = len(positions)
    positions = jnp.pad(positions, (0, ceil_to(size, plan.tile_size) - size))
    first, second = (take(side, positions).reshape(-1, plan.tile_size) for side in pairs[:2])
    return ListedPairs(first, second, count, unpadded, size, plan)


def within_agent_pairs(data: Data) -> Tile:
    """Each row with each earlier row of its agent, as `(max_panel_pairs,)` arrays."""
    rows = jnp.arange(data.n_rows, dtype=jnp.int32)
    partners = rows - data.history_start
    size = max(data.max_panel_pairs, 1)
    through = jnp.cumsum(partners, dtype=jnp.int32)
    later = jnp.repeat(rows, partners, total_repeat_length=size)
    number = jnp.arange(size, dtype=jnp.int32)
    valid = number < through[-1]
    return Tile(later, jnp.where(valid, later + number - take(through, later), 0), valid)


def with_room(table: Table, plan: Plan) -> Table:
    """A pytree of `(rows,)` columns, with room for a tile past the end.

    Loops over separate arrays vectorise on a CPU, and loops over slices of one do not.
    """
    return jax.tree.map(lambda column: jnp.pad(column, (0, plan.side)), table)


def rows_of(table: Table, tile: Tile) -> tuple[Table, Table]:
    """A table at a tile's first rows, and at its second."""

    def at(rows: Array, start: Array | None) -> Table:
        def read(column: Array) -> Array:
            if start is None:
                return take(column, rows)
            run = jax.lax.dynamic_slice(
                column, (start,), (rows.size,), allow_negative_indices=False
            )
            return run.reshape(rows.shape)

        return jax.tree.map(read, table)

    first, second = zip(tile[:2], tile.corner or (None, None), strict=True)
    return at(*first), at(*second)


def minus(first: tuple[Array, ...], second: tuple[Array, ...]) -> list[Array]:
    return [one - other for one, other in zip(first, second, strict=True)]
