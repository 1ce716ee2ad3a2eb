"""The exact maximum of a sum of signs along a line, for the sample or for many replicates.

Reweighting moves no breakpoint, so all the replicates share one order. A slab is cut into blocks,
and one dense loop runs through all the blocks and all the members of a group side by side. It
finds each block's net change and its best gap. Sums of those place the blocks against each other.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jax import Array

from .._namespace import on_host, repeat, xp
from .._numerics import ceil_to, first_true, sums_before, take
from .._programs import jit
from .._pytree import is_tracing
from ..execution.fold import largest_in_batch
from ..execution.replicates import in_groups, sweeps_side_by_side
from .criterion import Objective, Resamples
from .line import Line, Plateau, middle
from .slabs import BinnedSlabs, Breakpoints, Cursor, Slab, SortedSlabs, as_slab, levels_around_peak
from .solver import iterate, solve
from .space import Optimum

# One sample's breakpoints are sorted up to these many pairs. XLA sorts slowly on a CPU.
_MOST_SORTED, _MOST_SORTED_BY_XLA = 2**19, 2**14
# Blocks: of one sample, and of replicates in a CPU's cache and on an accelerator.
_SAMPLE_BLOCKS, _CPU_BLOCKS, _ACCELERATOR_BLOCKS = 4096, 256, 2048
_FEWEST_BLOCKS, _ROOM_PER_BLOCK, _BYTES_PER_LANE = 16, 64, 128
# With no more blocks than this, a CPU's cache has room for a larger group.
_FEW_BLOCKS = 64
# For one sample with so few breakpoints in a block, NumPy is as quick as the compiled loop.
_MOST_HOST_TRIPS = 8
# Breakpoints looked at in a turn. An accelerator looks further, since a turn waits for the host.
_HOST_WINDOW, _WINDOW, _ACCELERATOR_WINDOW, _LONGEST_WINDOW = 8, 32, 256, 4096


class SweptResamples(Resamples, Protocol):
    def own_gains(self, gains: Array, first: Array, second: Array) -> Array:
        """As `gains`, where each member has its own pairs. All the arrays are `(group, m)`."""


def sweep(objective: Objective, line: Line, tolerance: Array) -> tuple[Optimum, Array]:
    """The middle of the best plateau, or of the leftmost among ties; and half its width `(n,)`."""
    slabs: SortedSlabs | BinnedSlabs = SortedSlabs(objective, line)
    is_slow = is_tracing() and not objective.plan.accelerator
    if not slabs.is_single or slabs.capacity > (_MOST_SORTED_BY_XLA if is_slow else _MOST_SORTED):
        slabs = BinnedSlabs.of(objective, line, tolerance)
    solver = Sweep(
        slabs,
        tolerance,
        lambda _: _Sample(),
        xp.zeros(1),
        1,
        min(slabs.capacity + 1, _SAMPLE_BLOCKS),
    )
    return jax.tree.map(lambda array: array[0], solver.optimum())


def sweep_replicates(
    objective: Objective,
    line: Line,
    tolerance: Array,
    resamples: Callable[[Any], SweptResamples],
    replicates: Any,
) -> Optimum:
    """Each replicate's optimum, as `(replicates, n)` arrays.

    `resamples` makes a group from some of the pytree `replicates`, along its first axis.
    """
    plan, slabs = objective.plan, SortedSlabs(objective, line)
    most = sweeps_side_by_side(plan)
    # The blocks do not depend on the batch, and so neither does a replicate's rounding.
    blocks = (
        min(_ACCELERATOR_BLOCKS, plan.spare // (_BYTES_PER_LANE * most))
        if plan.accelerator
        else _CPU_BLOCKS
    )
    blocks = max(min(blocks, slabs.capacity // _ROOM_PER_BLOCK), _FEWEST_BLOCKS)
    if not plan.accelerator and blocks <= _FEW_BLOCKS:
        most *= _CPU_BLOCKS // _FEW_BLOCKS
    group_size = min(most, ceil_to(len(jax.tree.leaves(replicates)[0]), 8))
    return Sweep(slabs, tolerance, resamples, replicates, group_size, blocks).optimum()[0]


class _Sample(NamedTuple):
    """The sample itself, as a group of one."""

    def gains(self, gains: Sequence[Array], first: Array, second: Array) -> tuple[Array, ...]:
        return (gains[0][:, None],)

    def own_gains(self, gains: Array, first: Array, second: Array) -> Array:
        return gains


class _Leader(NamedTuple):
    """The best gap so far, `(replicates, signs)`, less the sum where the sweep stands."""

    value: Array
    left: Array  # the tick of the breakpoint before it
    right: Array  # of the one after it; -1 until that is seen
    unbounded: Array  # the best value at a block's edge, in range or not
    level: Array  # the sum, less that at the line's start
    last_tick: Array  # (replicates, 1) of the latest breakpoint that counts


class SweepState(NamedTuple):
    leader: _Leader
    cursor: Cursor
    previous: Array  # tick of the last breakpoint so far, or -1


@dataclasses.dataclass(frozen=True)
class Sweep:
    """Each step takes one slab, from left to right."""

    slabs: SortedSlabs | BinnedSlabs
    tolerance: Array
    resamples: Callable[[Any], SweptResamples]
    replicates: Any
    group_size: int
    n_blocks: int

    def init(self) -> SweepState:
        shape = (len(jax.tree.leaves(self.replicates)[0]), len(self.slabs.line.signs))
        none, zero = xp.full(shape, -1, np.int32), xp.zeros((), np.int32)
        lowest = xp.full(shape, -np.inf, self.tolerance.dtype)
        leader = _Leader(lowest, none, none, lowest, xp.zeros_like(lowest), none[:, :1])
        return SweepState(leader, Cursor(zero, zero), zero - 1)

    def goes_on(self, state: SweepState) -> Array:
        return state.cursor.tick < self.slabs.line.n_ticks

    def step(self, state: SweepState) -> SweepState:
        line, (found, cursor) = self.slabs.line, self.slabs.next(state.cursor)
        size = ceil_to(self.slabs.capacity + 1, self.n_blocks)
        slab = as_slab(found, line, size, state.previous, cursor.tick >= line.n_ticks)

        def advance(group: tuple[_Leader, Any]) -> _Leader:
            return self._advance(group[0], slab, self.resamples(group[1]))

        leader = in_groups(advance, (state.leader, self.replicates), self.group_size)
        last = slab.breakpoints.tick[xp.maximum(found.n_pairs - 1, 0)]
        return SweepState(leader, cursor, xp.where(found.n_pairs > 0, last, state.previous))

    def optimum(self) -> tuple[Optimum, Array]:
        line, tolerance = self.slabs.line, self.tolerance
        leader = solve(self, 1 if self.slabs.is_single else None).leader
        # The sum is odd, so it starts at minus half of its whole change, and ends at half.
        value, unbounded = (v + leader.level / 2 for v in (leader.value, leader.unbounded))
        lead = value[:, 0] - value[:, -1]
        is_second, tied = lead < -tolerance, (abs(lead) <= tolerance) & (len(line.signs) > 1)
        left, right = (xp.where(is_second, t[:, -1], t[:, 0]) for t in (leader.left, leader.right))
        confined = unbounded.max(1) > value.max(1) + 4 * tolerance
        right = xp.where(right < 0, line.n_ticks, right)
        return middle(line, Plateau(is_second.astype(np.int32), left, right, tied, confined))

    def _advance(self, leader: _Leader, slab: Slab, resamples: SweptResamples) -> _Leader:
        """One group's leaders after a slab."""
        line, breakpoints = self.slabs.line, slab.breakpoints
        length: Array | int = len(slab.has_room) // self.n_blocks
        if not self.slabs.objective.plan.accelerator:
            length = breakpoints.n_pairs // self.n_blocks + 1
            length = largest_in_batch(length) if is_tracing() else length
        sizes = self.n_blocks, self.group_size, None if isinstance(length, int) else length
        is_small = self.group_size == 1 and not is_tracing() and length <= _MOST_HOST_TRIPS
        scan = scan_blocks if is_small else _compiled_scan
        net, height, offset = on_host(
            scan(slab, resamples, line.sign_column, self.tolerance, *sizes)
        )
        net, height, offset = (
            xp.moveaxis(a, -1, 0) for a in (line.sign_column[..., None] * net, height, offset)
        )
        # Only one sample can have so many pairs that sums from the line's start lose its peak.
        entry, to_peak, from_peak = (
            levels_around_peak(net, height)
            if self.group_size == 1
            else (sums_before(net), xp.zeros_like(leader.level), net.sum(-1))
        )
        top = (entry + height).max(-1)
        block = xp.minimum(
            first_true(entry + height >= top[..., None] - self.tolerance), self.n_blocks - 1
        )
        place = block * length + xp.take_along_axis(offset, block[..., None], -1)[..., 0]

        # Look both ways from the best gaps, and inward from the slab's two ends.
        ends = xp.zeros_like(place[:, :1])
        starts = xp.stack(
            [xp.hstack([place, ends + breakpoints.n_pairs]) - 1, xp.hstack([place, ends])]
        )
        lefts, rights = self._nearest(breakpoints, resamples, starts.swapaxes(0, 1)).swapaxes(0, 1)
        lefts = xp.maximum(lefts, leader.last_tick)
        improved = top > leader.value - to_peak + self.tolerance
        waiting = xp.where(leader.right < 0, rights[:, -1:], leader.right)
        # The gaps at the line's two ends lie beyond pairs whose sign never changes.
        edges = xp.arange(self.n_blocks) * length
        tick = take(breakpoints.tick, edges)
        is_real = take(slab.has_room, edges) & (tick > 0) & (tick < line.n_ticks - 1)
        return _Leader(
            value=xp.where(improved, top, leader.value - to_peak) - from_peak,
            left=xp.where(improved, lefts[:, :-1], leader.left),
            right=xp.where(improved, rights[:, :-1], waiting),
            unbounded=xp.maximum(
                leader.unbounded - to_peak, xp.where(is_real, entry, -np.inf).max(-1)
            )
            - from_peak,
            level=leader.level + to_peak + from_peak,
            last_tick=lefts[:, -1:],
        )

    def _nearest(self, breakpoints: Breakpoints, resamples: SweptResamples, starts: Array) -> Array:
        """Ticks of the nearest breakpoints that count, leftward and rightward from `starts`.

        All arrays are `(group, 2, m)`, and a tick is -1 where the slab holds none.
        """
        heading = np.array([-1, 1], np.int32)[:, None]
        width = _ACCELERATOR_WINDOW if self.slabs.objective.plan.accelerator else _WINDOW
        width = width if is_tracing() else _HOST_WINDOW

        def searching(state: tuple[Array, Array]) -> Array:
            place, tick = state
            return ((tick < 0) & (place >= 0) & (place < breakpoints.n_pairs)).any()

        def look(state: tuple[Array, Array]) -> tuple[Array, Array]:
            nonlocal width
            place, tick = state
            places = place[..., None] + heading[..., None] * xp.arange(width, dtype=np.int32)
            within = xp.clip(places, 0, len(breakpoints.tick) - 1)
            pairs = (take(column, within.reshape(len(place), -1)) for column in breakpoints[1:4])
            jump = resamples.own_gains(*pairs).reshape(places.shape)
            distance = first_true((places == within) & (abs(jump) > self.tolerance))
            place = place + heading * distance
            hit = take(breakpoints.tick, xp.clip(place, 0, len(breakpoints.tick) - 1))
            tick = xp.where((tick < 0) & (distance < width), hit, tick)
            # On the host, a long search widens as it goes.
            width = width if is_tracing() else min(4 * width, _LONGEST_WINDOW)
            return place, tick

        return iterate(
            searching, look, (starts.astype(np.int32), xp.full(starts.shape, -1, np.int32))
        )[1]


def scan_blocks(
    slab: Slab,
    resamples: SweptResamples,
    signs: Array,
    tolerance: Array,
    n_blocks: int,
    group_size: int,
    length: Array | None,
) -> tuple[Array, Array, Array]:
    """The hot loop, over blocks of `length` breakpoints, or of all that there is room for.

    It gives their net changes `(blocks, group)`; and as `(signs, blocks, group)`, the height of
    each one's best gap above its start, and the place of that gap in it.
    """
    trips = len(slab.has_room) // n_blocks if length is None else length
    starts = xp.arange(n_blocks, dtype=np.int32) * trips

    def visit(offset: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        level, height, place = state
        jump, first, second = (take(column, starts + offset) for column in slab.breakpoints[1:4])
        allowed = xp.stack([take(row, starts + offset) for row in slab.allowed])
        value = signs[..., None] * level
        is_better = allowed[..., None] & (value > height + tolerance)
        level = level + resamples.gains((jump,), first, second)[0]
        return (
            level,
            xp.where(is_better, value, height),
            xp.where(is_better, offset.astype(np.int32), place),
        )

    lanes = (n_blocks, group_size)
    lowest = xp.full((len(signs), *lanes), -np.inf, signs.dtype)
    start = (xp.zeros(lanes, signs.dtype), lowest, xp.zeros(lowest.shape, np.int32))
    return repeat(trips, visit, start)


_compiled_scan = jit(scan_blocks, static_argnames=("n_blocks", "group_size"), is_hot=True)
