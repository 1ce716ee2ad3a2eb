"""A line's breakpoints in sorted order, a memory-sized slab at a time."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from ..._numerics import ceil_to, first_true, take, true_positions
from ...execution.collect import Collected, collect
from ...execution.passes import Tile, accumulate, largest_in_batch
from ..objective import Objective
from .line import N_BINS, Line

State = TypeVar("State")

# Bytes that a stored breakpoint takes at the peak: collected, sorted, and the sort's own copy.
_BYTES_PER_STEP = 112
_MAX_CAPACITY = 2**24 - 2**13


class Slab(NamedTuple):
    """Sorted breakpoints, as `(blocks, block)` arrays padded with jumps of zero.

    `can_stop` marks those with room for an optimum just before them.
    """

    tick: Array
    jump: Array
    first: Array
    second: Array
    can_stop: Array
    n_pairs: Array
    previous: Array  # tick of the last breakpoint in earlier slabs, or -1


def block_size(capacity: int) -> int:
    """About the root of the number of breakpoints, which balances coarse work and fine."""
    return max(16, 2 ** ((capacity.bit_length() - 5) // 2))


def fold_slabs(
    visit: Callable[[State, Slab], State], state: State, objective: Objective, line: Line
) -> State:
    """Call `visit` on the slabs from left to right. Each is sorted once."""
    pairs = objective.pairs
    affordable = min(pairs.plan.spare // _BYTES_PER_STEP, _MAX_CAPACITY)
    capacity = min(pairs.max_pairs, max(affordable, pairs.plan.tile_size))
    start, end = jnp.int32(0), jnp.int32(line.n_ticks)
    if capacity == pairs.max_pairs:
        found = collect(_steps_between, capacity, pairs, objective, line, start, end)
        return visit(state, _sorted(found, line, jnp.int32(-1), True))

    def advance(carry: tuple) -> tuple:
        state, begin, from_tile, previous = carry
        stop = _slab_end(objective, line, begin, capacity)
        found = collect(
            _steps_between, capacity, pairs, objective, line, begin, stop, from_tile=from_tile
        )
        # Only a single tick can overflow a slab. Its breakpoints are equal, so any order will do.
        begin = jnp.where(found.full, begin, stop)
        slab = _sorted(found, line, previous, begin == end)
        previous = jnp.maximum(previous, jnp.where(found.tile.valid, found.extras[0], -1).max())
        return visit(state, slab), begin, jnp.where(found.full, found.next_tile, 0), previous

    carry = (state, start, start, jnp.int32(-1))
    return jax.lax.while_loop(lambda carry: carry[1] < end, advance, carry)[0]


def _steps_between(
    tile: Tile, objective: Objective, line: Line, begin: Array, end: Array
) -> tuple[Array, tuple[Array, Array]]:
    tick, jump = tile.computed(lambda: line.steps(objective.terms(tile)))
    return (jump != 0) & (tick >= begin) & (tick < end), (tick, jump)


def _add_counts(earlier: Array, later: Array) -> Array:
    """Counts stop far above any capacity, and before they overflow."""
    return jnp.minimum(earlier + later, 2**29)


def _count_steps(
    counts: Array, tile: Tile, objective: Objective, line: Line, begin: Array, width: Array
) -> Array:
    tick, jump = tile.computed(lambda: line.steps(objective.terms(tile)))
    place = jnp.where((tick < begin) | (jump == 0), N_BINS, (tick - begin) // width)
    return _add_counts(counts, jnp.zeros_like(counts).at[place.ravel()].add(1, mode="drop"))


def _slab_end(objective: Objective, line: Line, begin: Array, capacity: int) -> Array:
    """The furthest tick up to which the breakpoints fit, and at least the next one."""

    def zoom(state: tuple[Array, Array]) -> tuple[Array, Array]:
        width, none = state[0], jnp.zeros(N_BINS, jnp.int32)
        counts = accumulate(
            _count_steps, _add_counts, none, objective.pairs, objective, line, begin, width
        )
        # The sums may overflow, but only after the first that is too large.
        fitting = first_true(jnp.cumsum(counts, dtype=jnp.int32) > capacity)
        return jnp.where(width > 1, jnp.maximum(width // N_BINS, 1), 0), fitting * width

    start = (jnp.int32(line.ticks_per_bin), jnp.int32(0))
    _, span = jax.lax.while_loop(lambda state: (state[0] > 0) & (state[1] == 0), zoom, start)
    return jnp.minimum(begin + jnp.maximum(span, 1), line.n_ticks)


def _sort_front(size: int, tick: Array, order: Array) -> tuple[Array, Array]:
    head = jax.lax.sort((tick[:size], order[:size]), num_keys=1, is_stable=False)
    return jnp.concatenate([head[0], tick[size:]]), jnp.concatenate([head[1], order[size:]])


def _sorted(found: Collected, line: Line, previous: Array, is_last: Array | bool) -> Slab:
    tile, (tick, jump), count = found.tile, found.extras, found.n_pairs
    capacity = len(tick)
    block = block_size(capacity)
    size = ceil_to(capacity + 1, block)
    tick = jnp.where(tile.valid, tick, line.n_ticks)
    tick = jnp.pad(tick, (0, size - capacity), constant_values=line.n_ticks)
    places = jnp.arange(size, dtype=jnp.int32)

    # The capacity is a worst case, and a sort pays for its padding.
    sizes = [size // 8, size // 4, size // 2, size] if size > 2**14 else [size]
    tier = (largest_in_batch(count) > jnp.array(sizes, jnp.int32)).sum()
    sorts = [functools.partial(_sort_front, front) for front in sizes]
    tick, order = jax.lax.switch(tier, sorts, tick, jnp.minimum(places, capacity - 1))

    before = jnp.concatenate([previous[None], tick[:-1]])
    first, second, jump = (take(column, order) for column in (tile.first, tile.second, jump))
    can_stop = _has_room(tick, before) & (places < count + jnp.int32(is_last))
    columns = (tick, jnp.where(places < count, jump, 0), first, second, can_stop)
    return Slab._make([*(column.reshape(-1, block) for column in columns), count, previous])


def _has_room(tick: Array, before: Array) -> Array:
    """Whether the gap before each breakpoint is real.

    Two touching ticks may hold one breakpoint, split by rounding. In a longer run of occupied
    ticks the breakpoints are simply dense.
    """
    gap = tick - before
    starts, count = true_positions(gap > 0)
    touching = (take(gap, starts) == 1) & (jnp.arange(len(tick)) < count)
    dense = touching & jnp.pad(touching[1:], (0, 1)) & jnp.pad(touching[:-1], (1, 0))
    target = jnp.where(dense, starts, len(tick))
    in_run = jnp.zeros_like(tick).at[target].set(1, mode="drop")
    return (gap > 1) | (in_run > 0)
