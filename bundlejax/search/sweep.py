"""The exact maximum of a sum of signs along a line, for the sample or for many replicates.

The sum is a step function, which jumps at each pair's breakpoint and is level in the gaps between.
A sweep adds up the jumps from left to right, a segment of the line at a time, and keeps the best
gap. Reweighting moves no breakpoint, so all the replicates share one order.

A segment is cut into blocks, and one dense loop runs through all the blocks and all the replicates
of a group side by side. It finds each block's net change and its best gap. Sums of those changes
then place the blocks against each other.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jax import Array

from .._numerics import ceil_to, first_true, sums_before, take
from .._tracing import is_tracing, jit, on_host, repeat, xp
from ..execution.fold import largest_in_batch
from ..execution.replicates import in_groups, sweeps_side_by_side
from .breakpoints import (
    BinnedSegments,
    Breakpoints,
    Cursor,
    Line,
    Plateau,
    Segment,
    SortedSegments,
    StepValues,
    as_segment,
    levels_around_peak,
    middle,
)
from .criterion import Objective, Resamples
from .solver import iterate, solve
from .space import Optimum

# One sample's breakpoints are sorted up to these many pairs. XLA sorts slowly on a CPU.
_MOST_SORTED = 2**19
_MOST_SORTED_BY_XLA = 2**14
# A segment has so many blocks for one sample, and for replicates on a CPU and on an accelerator.
_SAMPLE_BLOCKS = 4096
_CPU_BLOCKS = 256
_ACCELERATOR_BLOCKS = 2048
_FEWEST_BLOCKS = 16
_ROOM_PER_BLOCK = 64
_BYTES_PER_LANE = 128
# With no more blocks than this, a CPU's cache has room for a larger group.
_FEW_BLOCKS = 64
# For one sample with so few breakpoints in a block, NumPy is as quick as the compiled loop.
_MOST_HOST_TRIPS = 8
# A search for a gap's ends looks at so many breakpoints in a turn. An accelerator looks further,
# since each turn waits for the host.
_HOST_WINDOW = 8
_WINDOW = 32
_ACCELERATOR_WINDOW = 256
_LONGEST_WINDOW = 4096


class SweptResamples(Resamples, Protocol):
    def own_gains(self, gains: Array, first: Array, second: Array) -> Array:
        """Do as `gains`, where each member has its own pairs. All the arrays are `(group, m)`."""


def sweep(objective: Objective, line: Line, tolerance: Array) -> tuple[Optimum, Array]:
    """Find the middle of the best plateau, the leftmost among ties, and half its width `(n,)`."""
    segments: SortedSegments | BinnedSegments = SortedSegments(objective, line)
    is_slow = is_tracing() and not objective.plan.accelerator
    if not segments.is_single or segments.capacity > (
        _MOST_SORTED_BY_XLA if is_slow else _MOST_SORTED
    ):
        segments = BinnedSegments.of(objective, line, tolerance)
    n_blocks = min(segments.capacity + 1, _SAMPLE_BLOCKS)
    solver = Sweep(segments, tolerance, lambda _: _Sample(), xp.zeros(1), 1, n_blocks)
    return jax.tree.map(lambda array: array[0], solver.optimum())


def sweep_replicates(
    objective: Objective,
    line: Line,
    tolerance: Array,
    resamples: Callable[[Any], SweptResamples],
    replicates: Any,
) -> Optimum:
    """Find each replicate's optimum, as `(replicates, n)` arrays.

    `resamples` makes a group from some of the pytree `replicates`, along its first axis.
    """
    plan = objective.plan
    segments = SortedSegments(objective, line)
    most = sweeps_side_by_side(plan)
    # The blocks do not depend on the batch, and so neither does a replicate's rounding.
    blocks = (
        min(_ACCELERATOR_BLOCKS, plan.spare // (_BYTES_PER_LANE * most))
        if plan.accelerator
        else _CPU_BLOCKS
    )
    blocks = max(min(blocks, segments.capacity // _ROOM_PER_BLOCK), _FEWEST_BLOCKS)
    if not plan.accelerator and blocks <= _FEW_BLOCKS:
        most *= _CPU_BLOCKS // _FEW_BLOCKS
    group_size = min(most, ceil_to(len(jax.tree.leaves(replicates)[0]), 8))
    return Sweep(segments, tolerance, resamples, replicates, group_size, blocks).optimum()[0]


class _Sample(NamedTuple):
    """The sample itself, as a group of one."""

    def gains(self, gains: Sequence[Array], first: Array, second: Array) -> tuple[Array, ...]:
        return (gains[0][:, None],)

    def own_gains(self, gains: Array, first: Array, second: Array) -> Array:
        return gains


class _Progress(NamedTuple):
    """What a sweep knows so far, as `(replicates, signs)` arrays.

    Its two values are measured from the sum at the place where the sweep stands.
    """

    value: Array  # of the best gap
    left: Array  # the position of the breakpoint before that gap
    right: Array  # of the one after it; -1 until that is seen
    unbounded: Array  # the best value at a block's edge, in the line's range or not
    change: Array  # of the sum, since the line's start
    last: Array  # (replicates, 1) the position of the latest breakpoint that moved the sum


class _Peak(NamedTuple):
    """A segment's best gap, as `(group, signs)` arrays.

    Its two values are measured from the sum at an origin inside the segment.
    """

    value: Array
    place: Array  # of the breakpoint after it, in the segment
    unbounded: Array  # as in `_Progress`
    before: Array  # the sum's change from the segment's start to the origin
    after: Array  # and from there to the segment's end


class SweepState(NamedTuple):
    progress: _Progress
    cursor: Cursor
    previous: Array  # the position of the last breakpoint so far, or -1


@dataclasses.dataclass(frozen=True)
class Sweep:
    """Each step takes one segment, from left to right."""

    segments: SortedSegments | BinnedSegments
    tolerance: Array
    resamples: Callable[[Any], SweptResamples]
    replicates: Any
    group_size: int
    n_blocks: int

    def init(self) -> SweepState:
        shape = (len(jax.tree.leaves(self.replicates)[0]), len(self.segments.line.signs))
        unseen = xp.full(shape, -1, np.int32)
        lowest = xp.full(shape, -np.inf, self.tolerance.dtype)
        progress = _Progress(lowest, unseen, unseen, lowest, xp.zeros_like(lowest), unseen[:, :1])
        zero = xp.zeros((), np.int32)
        return SweepState(progress, Cursor(zero, zero), zero - 1)

    def goes_on(self, state: SweepState) -> Array:
        return state.cursor.position < self.segments.line.grid_size

    def step(self, state: SweepState) -> SweepState:
        line = self.segments.line
        found, cursor = self.segments.next(state.cursor)
        size = ceil_to(self.segments.capacity + 1, self.n_blocks)
        segment = as_segment(found, line, size, state.previous, cursor.position >= line.grid_size)

        def advance(group: tuple[_Progress, Any]) -> _Progress:
            so_far, replicates = group
            return self._advance(so_far, segment, self.resamples(replicates))

        progress = in_groups(advance, (state.progress, self.replicates), self.group_size)
        last = segment.breakpoints.position[xp.maximum(found.n_pairs - 1, 0)]
        return SweepState(progress, cursor, xp.where(found.n_pairs > 0, last, state.previous))

    def optimum(self) -> tuple[Optimum, Array]:
        """Sweep the whole line, and take the better sign's best gap."""
        line = self.segments.line
        best = (self.step(self.init()) if self.segments.is_single else solve(self)).progress
        # The sum is odd, so it starts at minus half of its whole change, and ends at half.
        value = best.value + best.change / 2
        unbounded = best.unbounded + best.change / 2
        lead = value[:, 0] - value[:, -1]
        is_second = lead < -self.tolerance
        right = xp.where(is_second, best.right[:, -1], best.right[:, 0])
        plateau = Plateau(
            branch=is_second.astype(np.int32),
            left=xp.where(is_second, best.left[:, -1], best.left[:, 0]),
            right=xp.where(right < 0, line.grid_size, right),
            tied=(abs(lead) <= self.tolerance) & (len(line.signs) > 1),
            confined=unbounded.max(1) > value.max(1) + 4 * self.tolerance,
        )
        return middle(line, plateau)

    def _advance(self, so_far: _Progress, segment: Segment, resamples: SweptResamples) -> _Progress:
        """Extend one group's sweep over a segment, whose best gap may beat the best so far."""
        peak = self._peak(segment, resamples)
        earlier_value = so_far.value - peak.before
        is_better = peak.value > earlier_value + self.tolerance

        # A gap reaches to the nearest breakpoints that move the replicate's own sum. The extra
        # column looks inward from the segment's two ends, for gaps that reach into another segment.
        start = xp.zeros_like(so_far.last)
        lefts, rights = self._nearest(
            segment.breakpoints,
            resamples,
            leftward_from=xp.hstack([peak.place, start + segment.breakpoints.n_pairs]) - 1,
            rightward_from=xp.hstack([peak.place, start]),
        )
        lefts = xp.maximum(lefts, so_far.last)
        earlier_right = xp.where(so_far.right < 0, rights[:, -1:], so_far.right)

        return _Progress(
            value=xp.where(is_better, peak.value, earlier_value) - peak.after,
            left=xp.where(is_better, lefts[:, :-1], so_far.left),
            right=xp.where(is_better, rights[:, :-1], earlier_right),
            unbounded=xp.maximum(so_far.unbounded - peak.before, peak.unbounded) - peak.after,
            change=so_far.change + peak.before + peak.after,
            last=lefts[:, -1:],
        )

    def _peak(self, segment: Segment, resamples: SweptResamples) -> _Peak:
        """Scan a segment's blocks, and take the first that holds its best gap."""
        line = self.segments.line
        length, blocks = self._scan(segment, resamples)
        # From here on, arrays are `(group, signs, blocks)`.
        change = xp.moveaxis(line.sign_column[..., None] * blocks.change, -1, 0)
        height = xp.moveaxis(blocks.height, -1, 0)
        offset = xp.moveaxis(blocks.offset, -1, 0)
        if self.group_size == 1:
            # Only one sample can have so many pairs that sums from the line's start lose its peak.
            levels = levels_around_peak(change, height)
        else:
            levels = StepValues(sums_before(change), xp.zeros_like(change[..., 0]), change.sum(-1))

        values = levels.entry + height
        best = values.max(-1)
        block = first_true(values >= best[..., None] - self.tolerance)
        block = xp.minimum(block, self.n_blocks - 1)
        place = block * length + xp.take_along_axis(offset, block[..., None], -1)[..., 0]

        # The gaps at the line's two ends lie beyond pairs whose sign never changes.
        edges = xp.arange(self.n_blocks) * length
        position = take(segment.breakpoints.position, edges)
        is_on_line = (
            take(segment.has_room, edges) & (position > 0) & (position < line.grid_size - 1)
        )
        unbounded = xp.where(is_on_line, levels.entry, -np.inf).max(-1)
        return _Peak(best, place, unbounded, levels.to_peak, levels.from_peak)

    def _scan(self, segment: Segment, resamples: SweptResamples) -> tuple[Array | int, "Blocks"]:
        """Choose the blocks' length, and run the hot loop over them."""
        signs = self.segments.line.sign_column
        inputs = (segment, resamples, signs, self.tolerance, self.n_blocks, self.group_size)
        if self.segments.objective.plan.accelerator:
            # An accelerator would rather scan the padding than wait for the host at every trip.
            return len(segment.has_room) // self.n_blocks, on_host(_compiled_scan(*inputs, None))
        length = segment.breakpoints.n_pairs // self.n_blocks + 1
        if is_tracing():
            length = largest_in_batch(length)
        elif self.group_size == 1 and length <= _MOST_HOST_TRIPS:
            return length, scan_blocks(*inputs, length)
        return length, on_host(_compiled_scan(*inputs, length))

    def _nearest(
        self,
        breakpoints: Breakpoints,
        resamples: SweptResamples,
        leftward_from: Array,
        rightward_from: Array,
    ) -> tuple[Array, Array]:
        """Find the positions of the nearest breakpoints that move the sum, from these places.

        All four arrays are `(group, m)`, and a position is -1 where the segment holds none.
        """
        heading = np.array([-1, 1], np.int32)[:, None]
        width = _ACCELERATOR_WINDOW if self.segments.objective.plan.accelerator else _WINDOW
        width = width if is_tracing() else _HOST_WINDOW

        def is_searching(state: tuple[Array, Array]) -> Array:
            place, position = state
            return ((position < 0) & (place >= 0) & (place < breakpoints.n_pairs)).any()

        def look(state: tuple[Array, Array]) -> tuple[Array, Array]:
            nonlocal width
            place, position = state
            places = place[..., None] + heading[..., None] * xp.arange(width, dtype=np.int32)
            within = xp.clip(places, 0, len(breakpoints.position) - 1)
            jump = resamples.own_gains(*breakpoints.pairs_at(within.reshape(len(place), -1)))
            moves = abs(jump.reshape(places.shape)) > self.tolerance
            distance = first_true((places == within) & moves)
            place = place + heading * distance
            hit = take(breakpoints.position, xp.clip(place, 0, len(breakpoints.position) - 1))
            position = xp.where((position < 0) & (distance < width), hit, position)
            # On the host, a long search widens as it goes.
            width = width if is_tracing() else min(4 * width, _LONGEST_WINDOW)
            return place, position

        starts = xp.stack([leftward_from, rightward_from], 1).astype(np.int32)
        _, positions = iterate(is_searching, look, (starts, xp.full_like(starts, -1)))
        return positions[:, 0], positions[:, 1]


class Blocks(NamedTuple):
    """What the hot loop finds in each block, for each replicate of a group."""

    change: Array  # (blocks, group) of the sum, from the block's start
    height: Array  # (signs, blocks, group) of its best gap above its start
    offset: Array  # (signs, blocks, group) the place of that gap in it


def scan_blocks(
    segment: Segment,
    resamples: SweptResamples,
    signs: Array,
    tolerance: Array,
    n_blocks: int,
    group_size: int,
    length: Array | None,
) -> Blocks:
    """Run the hot loop over blocks of `length` breakpoints, or of all that there is room for."""
    trips = len(segment.has_room) // n_blocks if length is None else length
    starts = xp.arange(n_blocks, dtype=np.int32) * trips

    def visit(offset: Array, so_far: Blocks) -> Blocks:
        jump, first, second = segment.breakpoints.pairs_at(starts + offset)
        allowed = xp.stack([take(row, starts + offset) for row in segment.allowed])
        value = signs[..., None] * so_far.change
        is_better = allowed[..., None] & (value > so_far.height + tolerance)
        return Blocks(
            change=so_far.change + resamples.gains((jump,), first, second)[0],
            height=xp.where(is_better, value, so_far.height),
            offset=xp.where(is_better, offset.astype(np.int32), so_far.offset),
        )

    lanes = (n_blocks, group_size)
    lowest = xp.full((len(signs), *lanes), -np.inf, signs.dtype)
    start = Blocks(xp.zeros(lanes, signs.dtype), lowest, xp.zeros(lowest.shape, np.int32))
    return repeat(trips, visit, start)


_compiled_scan = jit(scan_blocks, static_argnames=("n_blocks", "group_size"), is_hot=True)
