"""A pass that keeps some of the pairs, packed into arrays of a fixed size."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._numerics import take, true_positions
from .passes import Pairs, Tile, accumulate, on_first_tile, run_tiles


class _Buffer(NamedTuple):
    columns: Any  # arrays of (capacity + a tile,)
    n_pairs: Array
    tiles_taken: Array
    full: Array


@dataclasses.dataclass(frozen=True)
class _Collecting:
    select: Callable
    capacity: int

    def __call__(self, buffer: _Buffer, tile: Tile, *args: Any) -> _Buffer:
        keep, extras = self.select(tile, *args)
        positions, found = true_positions(
            tile.computed(lambda: (keep & tile.valid).astype(jnp.float32)).ravel() > 0
        )
        full = buffer.full | (buffer.n_pairs + found > self.capacity)

        def append(column: Array, values: Array) -> Array:
            kept = take(jnp.broadcast_to(values, tile.valid.shape).ravel(), positions)
            return jax.lax.dynamic_update_slice(column, kept, (buffer.n_pairs,))

        columns = jax.tree.map(append, buffer.columns, (tile.first, tile.second, extras))
        count = buffer.n_pairs + jnp.where(full, 0, found)
        return _Buffer(columns, count, buffer.tiles_taken + (~full).astype(jnp.int32), full)


@dataclasses.dataclass(frozen=True)
class _Joining:
    capacity: int

    def __call__(self, earlier: _Buffer, later: _Buffer) -> _Buffer:
        def join(head: Array, tail: Array) -> Array:
            in_head = jnp.arange(head.shape[0]) < earlier.n_pairs
            return jnp.where(in_head, head, jnp.roll(tail, earlier.n_pairs))

        count = earlier.n_pairs + later.n_pairs
        return _Buffer(
            jax.tree.map(join, earlier.columns, later.columns),
            jnp.minimum(count, self.capacity),
            earlier.tiles_taken + later.tiles_taken,
            earlier.full | later.full | (count > self.capacity),
        )


class Collected(NamedTuple):
    """Kept pairs at the front of `(capacity,)` arrays.

    If they did not all fit, `full` is set, and a plan on one device can go on from `next_tile`.
    """

    tile: Tile
    extras: Any
    n_pairs: Array
    next_tile: Array
    full: Array


def collect(
    select: Callable, capacity: int, pairs: Pairs, *args: Any, from_tile: Array | None = None
) -> Collected:
    """Gather the pairs for which `select(tile, *args)`, which returns `(keep, extras)`, holds."""
    _, extras = on_first_tile.eval_shape(select, pairs, args)
    size, zero = capacity + pairs.plan.tile_size, jnp.int32(0)
    rows = jnp.zeros(size, jnp.int32)
    columns = (rows, rows, jax.tree.map(lambda extra: jnp.zeros(size, extra.dtype), extras))
    empty = _Buffer(columns, zero, zero, jnp.bool_(False))
    step, merge = _Collecting(select, capacity), _Joining(capacity)
    if from_tile is None:
        buffer, from_tile = accumulate(step, merge, empty, pairs, *args), zero
    else:
        buffer = run_tiles(step, merge, empty, pairs, args, from_tile, pairs.n_tiles)
    first, second, extras = jax.tree.map(lambda column: column[:capacity], buffer.columns)
    tile = Tile(first, second, jnp.arange(capacity) < buffer.n_pairs)
    return Collected(tile, extras, buffer.n_pairs, from_tile + buffer.tiles_taken, buffer.full)
