"""The steps of a sum of signs along a line, and those steps in order.

A point of the line is rounded to a whole-numbered position on a grid, which is even in
`t / (scale + |t|)`. The grid's step is a few roundings wide, so breakpoints that are equal on paper
get one position or two that touch.

Replicates need each pair's own breakpoint, so theirs are sorted. One large sample needs only the
sums at each position. Passes that store nothing give those, and only where the maximum can lie.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jax import Array

from .._numerics import (
    add_at,
    add_in_any_order,
    first_true,
    padded,
    sort_order,
    sums_before,
    take,
    true_positions,
)
from .._tracing import put, pytree, static, xp
from ..execution.fold import collect
from ..execution.plan import Tile
from .criterion import Criterion, Objective, PairTerms, linear_form, terms_of
from .solver import iterate
from .space import Optimum, Space


@pytree
class Line:
    """The points `sign * (origin + t * direction)`, for each sign and `t` in its range."""

    origin: Array  # (n,)
    direction: Array  # (n,)
    scale: Array  # ()
    lower: Array  # (signs,)
    upper: Array  # (signs,)
    signs: tuple[int, ...] = static()

    @property
    def grid_size(self) -> int:
        return 2**29 if self.origin.dtype == np.float64 else 2**23

    @property
    def sign_column(self) -> Array:
        return xp.asarray(np.array(self.signs)[:, None], self.origin.dtype)

    @property
    def position_range(self) -> tuple[Array, Array]:
        """Give each sign's first and last position, clear of a breakpoint on a bound."""
        first, last = (self._position(t / (self.scale + abs(t))) for t in (self.lower, self.upper))
        return first + 2, xp.maximum(last - 2, first + 2)

    def steps(self, terms: PairTerms) -> tuple[Array, Array]:
        """Give each pair's position, and the jump of the sum there as `t` rises.

        A pair whose sign never changes jumps at an end of the line, beyond any range.
        """
        offset = linear_form(terms.differences, self.origin)
        slope = linear_form(terms.differences, self.direction)
        size = self.scale * abs(slope) + abs(offset)
        unit = xp.where(slope < 0, offset, -offset) / xp.where(size > 0, size, 1)
        jump = 2 * xp.where(slope < 0, -terms.gains[0], terms.gains[0])
        return self._position(unit), xp.where(size > 0, jump, 0)

    def edge(self, position: Array) -> Array:
        """Give the value of `t` at which a position begins."""
        half = self.grid_size // 2
        unit = xp.clip(position - half, 1 - half, half - 1).astype(self.origin.dtype) / half
        return self.scale * unit / (1 - abs(unit))

    def around(self, begin: Array, end: Array) -> tuple[Array, Array]:
        """Give the centre and the half width of a stretch that holds these positions."""
        left = self.edge(begin - 2)
        right = self.edge(end + 2)
        centre = self.origin + (left + right) / 2 * self.direction
        return centre, (right - left) / 2 * self.direction

    def _position(self, unit: Array) -> Array:
        half = self.grid_size // 2
        return xp.clip(xp.floor(unit * half).astype(np.int32) + half, 0, self.grid_size - 1)


class Plateau(NamedTuple):
    """The best stretch of a line: `(replicates,)` arrays."""

    branch: Array  # which of the line's signs
    left: Array  # position of the last breakpoint before it, or -1
    right: Array  # position of the first breakpoint after it, or `grid_size`
    tied: Array  # the other sign does as well
    confined: Array  # a point beyond the line's range does better


def middle(line: Line, plateau: Plateau) -> tuple[Optimum, Array]:
    """Give a plateau's midpoint, with flags on the coordinates that move, and half its width."""
    first, last = (positions[plateau.branch] for positions in line.position_range)
    open_left = plateau.left < first
    open_right = plateau.right > last
    left = xp.where(open_left, line.lower[plateau.branch], line.edge(plateau.left + 1))
    right = xp.where(open_right, line.upper[plateau.branch], line.edge(plateau.right))
    point = line.sign_column[plateau.branch] * (
        line.origin + (left + right)[..., None] / 2 * line.direction
    )
    moves = line.direction != 0
    flat = xp.where(moves, (open_left & open_right)[..., None], plateau.tied[..., None])
    on_bound = (open_left ^ open_right) | plateau.confined
    half_width = xp.maximum(right - left, 0)[..., None] / 2 * abs(line.direction)
    return Optimum(point, moves & on_bound[..., None], flat), half_width


def whole_space(space: Space) -> Line:
    """Make the line that covers a space of one sign and at most one free coordinate."""
    signs = space.signs[0]
    size = len(space.signs)
    origin, direction = xp.eye(2, size, dtype=space.lower.dtype)
    if size == 1:
        ones = xp.ones(len(signs), origin.dtype)
        return Line(origin, direction, ones[0], -ones, ones, signs)
    lower = xp.stack([space.lower[1] if sign > 0 else -space.upper[1] for sign in signs])
    upper = xp.stack([space.upper[1] if sign > 0 else -space.lower[1] for sign in signs])
    return Line(origin, direction, space.scale[1], lower, upper, signs)


def through(space: Space, point: Array, direction: Array) -> Line:
    """Make the part of the line through `point` that lies in the space."""
    safe = xp.where(direction == 0, 1, direction)
    ends = xp.stack([space.lower - point, space.upper - point]) / safe[None]
    lower = xp.where(direction == 0, -xp.inf, ends.min(0)).max(keepdims=True)
    upper = xp.where(direction == 0, xp.inf, ends.max(0)).min(keepdims=True)
    return Line(point, direction, xp.ones_like(lower[0]), lower, upper, (1,))


N_BINS = 2**12
# A sorted breakpoint takes these bytes at the peak: collected, sorted, and the sort's own copy.
_BYTES_PER_STEP = 112
# Counts in single precision are exact up to a little beyond this.
_MAX_CAPACITY = 2**24 - 2**13
# Below this many pairs, sorting the rows to skip tiles costs more than it saves.
_NARROW_FROM = 2**22
# One pass resolves at most these bins. Few can still win, and each costs a table of its positions.
_MOST_OPENED = 128


class Breakpoints(NamedTuple):
    """In order of their positions, and then padding."""

    position: Array
    jump: Array
    first: Array  # the pair's rows
    second: Array
    n_pairs: Array

    def pairs_at(self, places: Array) -> tuple[Array, Array, Array]:
        """Give the jumps at these places, and their pairs' first and second rows."""
        return take(self.jump, places), take(self.first, places), take(self.second, places)


class Cursor(NamedTuple):
    """Where the next segment begins. It is past the line's last position once there is none."""

    position: Array
    skip: Array  # breakpoints of that position that earlier segments took


@pytree
class SortedSegments:
    objective: Objective
    line: Line

    @property
    def capacity(self) -> int:
        plan = self.objective.plan
        affordable = max(plan.spare // _BYTES_PER_STEP, plan.tile_size)
        return min(self.objective.max_pairs, affordable, _MAX_CAPACITY)

    @property
    def is_single(self) -> bool:
        return self.capacity == self.objective.max_pairs

    def next(self, cursor: Cursor) -> tuple[Breakpoints, Cursor]:
        objective = self.objective
        line = self.line
        end = xp.asarray(line.grid_size, np.int32) if self.is_single else self._end(cursor.position)
        inputs = (objective.source, line, cursor.position, end)
        found = collect(_steps_between, self.capacity, *inputs, skip=cursor.skip, is_light=True)
        position, jump = found.extras
        position = xp.where(xp.arange(len(position)) < found.n_terms, position, line.grid_size)
        order = sort_order(position)
        position = take(position, order)
        jump = take(jump, order)
        first = take(found.first, order)
        second = take(found.second, order)
        # Only a single position can overflow. Its breakpoints are equal, so any order will do.
        again = found.overflows
        after = Cursor(
            xp.where(again, cursor.position, end), xp.where(again, cursor.skip + self.capacity, 0)
        )
        return Breakpoints(position, jump, first, second, found.n_terms), after

    def _end(self, begin: Array) -> Array:
        """Find the furthest position up to which the breakpoints fit, or else the next one."""
        levels = N_BINS.bit_length() - 1

        def zoom(state: tuple[Array, Array]) -> tuple[Array, Array]:
            shift = state[0]
            counts = _binned(self.objective, self.line, begin, shift, N_BINS, counts=True)[0]
            fitting = first_true(sums_before(counts) + counts > self.capacity)
            return xp.where(shift > 0, xp.maximum(shift - levels, 0), -1), fitting << shift

        first = (xp.asarray(_bin_shift(self.line), np.int32), xp.zeros((), np.int32))
        _, span = iterate(lambda state: (state[0] >= 0) & (state[1] == 0), zoom, first)
        return xp.minimum(begin + xp.maximum(span, 1), self.line.grid_size)


def _steps_between(
    tile: Tile, line: Line, begin: Array, end: Array
) -> tuple[Array, tuple[Array, Array]]:
    position, jump = line.steps(terms_of(tile))
    return (jump != 0) & (position >= begin) & (position < end), (position, jump)


@pytree
class BinnedSegments:
    """One pass adds the rises and the falls into bins, which bounds the sum inside each.

    Bins that can still win are opened, and give a rise and a fall for each of their positions. Each
    of the others stands in the segments as one rise and one fall.
    """

    objective: Objective
    line: Line
    mass: Array  # (2, bins) sums of the positive jumps, and of the negative ones
    contends: Array  # (bins,)
    n_opened: int = static()
    is_single = False

    @staticmethod
    def of(objective: Objective, line: Line, tolerance: Array) -> "BinnedSegments":
        shift = _bin_shift(line)
        mass = _binned(objective, line, 0, shift, N_BINS)
        signed = line.sign_column[..., None] * mass
        rise = signed.max(1)
        fall = signed.min(1)
        starts = xp.arange(N_BINS) << shift
        first, last = (positions[:, None] for positions in line.position_range)
        inside = (starts + 2**shift > first) & (starts <= last)
        levels = levels_around_peak(rise + fall, xp.where(inside, fall, -np.inf))
        at_peak = (levels.to_peak - levels.from_peak) / 2
        entry = levels.entry + (at_peak - at_peak.max())[:, None]
        attained = xp.where(inside, entry + fall, -np.inf).max()
        contends = (inside & (entry + rise >= attained - 2 * tolerance)).any(0) & (mass != 0).any(0)
        fitting = max(objective.pairs.tile_size >> shift, 2 if shift > 12 else 8)
        return BinnedSegments(objective, line, mass, contends, min(fitting, _MOST_OPENED))

    @property
    def capacity(self) -> int:
        return 2 * (2 * N_BINS + (self.n_opened << _bin_shift(self.line)))

    def next(self, cursor: Cursor) -> tuple[Breakpoints, Cursor]:
        objective = self.objective
        line = self.line
        shift = _bin_shift(self.line)
        bins = xp.arange(N_BINS, dtype=np.int32)
        size = self.n_opened << shift
        waiting = bins >= cursor.position >> shift
        low = first_true(self.contends & waiting)
        high = low + self.n_opened
        is_last = ~(self.contends & (bins >= high)).any()
        if objective.max_pairs >= _NARROW_FROM and objective.stored is None:
            end = xp.where(self.contends & (bins < high), bins + 1, 0).max()
            objective = objective.narrowed(*line.around(low << shift, end << shift))
            high = end
        opened = (low << shift) + xp.arange(size, dtype=np.int32)
        fine = xp.where(opened < high << shift, _binned(objective, line, low << shift, 0, size), 0)
        # Each bin stands at one of its positions. The end bins stand at the line's very ends.
        spots = (bins << shift) + bins * (2**shift - 1) // (N_BINS - 1)
        before = xp.where(waiting & (bins < low), self.mass, 0)
        after = xp.where(is_last & (bins >= xp.maximum(low, high)), self.mass, 0)
        jump = xp.hstack([before, fine, after]).T.ravel()
        places, count = true_positions(jump != 0)
        position = take(xp.hstack([spots, opened, spots]), places // 2)
        is_real = xp.arange(len(jump)) < count
        position = xp.where(is_real, position, line.grid_size)
        jump = xp.where(is_real, take(jump, places), 0)
        following = xp.where(is_last, line.grid_size, high << shift)
        return Breakpoints(position, jump, places, places, count), cursor._replace(
            position=following
        )


class StepValues(NamedTuple):
    """A step function's values, each `(..., n)` or `(...)`."""

    entry: Array  # at the start of each stretch, less that at the peak
    to_peak: Array  # from the start of the first
    from_peak: Array  # to the end of the last


def levels_around_peak(net: Array, height: Array) -> StepValues:
    """Join stretches with these `net` changes, whose best lies `height` above their start.

    Summing outward from the most promising keeps the contenders' values small, and so accurate.
    """
    rough = sums_before(net) + height
    peak = first_true(rough >= rough.max(-1, keepdims=True))[..., None]
    earlier = xp.where(xp.arange(net.shape[-1]) < peak, net, 0)
    later = net - earlier
    entry = sums_before(later) - sums_before(earlier[..., ::-1])[..., ::-1] - earlier
    return StepValues(entry, earlier.sum(-1), later.sum(-1))


def _bin_shift(line: Line) -> int:
    return (line.grid_size // N_BINS).bit_length() - 1


def _binned(
    objective: Objective,
    line: Line,
    begin: Array | int,
    shift: Array | int,
    size: int,
    counts: bool = False,
) -> Array:
    """Sum the positive and the negative jumps in bins of `2^shift` positions, as `(2, size)`."""
    kernel = Binning(size, counts, objective.plan.accelerator)
    return objective.total(kernel, line, xp.asarray(begin, np.int32), xp.asarray(shift, np.int32))


@dataclasses.dataclass(frozen=True)
class Binning:
    """The hot loop of a large sample."""

    size: int
    counts: bool  # every jump counts as +1
    accelerator: bool

    def __call__(self, tile: Tile, _: Criterion, line: Line, begin: Array, shift: Array) -> Array:
        jump = tile.computed(lambda: line.steps(terms_of(tile))[1])
        width = self.size + 1
        jump = (jump != 0).astype(jump.dtype) if self.counts else jump

        def bins() -> Array:
            """A position needs no kernel, so a CPU finds it in a short loop of its own."""
            place = (line.steps(terms_of(tile))[0] - begin) >> shift
            return xp.where((place >= 0) & (place < self.size), place, self.size)

        target = tile.computed(lambda: bins() + xp.where(jump < 0, np.int32(width), 0))
        empty = xp.zeros(2 * width, jump.dtype)
        if not self.accelerator:
            return add_at(empty, target, jump).reshape(2, width)[:, :-1]
        # Pairs that never change sign crowd the two end bins, so plain sums serve for those.
        ends = np.array([0, width - 2, width, 2 * width - 2])
        inner = add_in_any_order(
            empty, target, xp.where((bins() > 0) & (bins() < width - 2), jump, 0)
        )
        crowded = xp.stack([xp.where(target == end, jump, 0).sum() for end in ends])
        return put(inner, ends, crowded).reshape(2, width)[:, :-1]


class Segment(NamedTuple):
    """Breakpoints that are ready for a sweep."""

    breakpoints: Breakpoints
    has_room: Array  # (size,) for an optimum just before the breakpoint
    allowed: list[Array]  # for each sign, whether that room reaches into its range


def as_segment(
    found: Breakpoints, line: Line, size: int, previous: Array, is_last: Array
) -> Segment:
    """Pad breakpoints to `size`. `previous` is the position of the one before them, or -1."""
    position = padded(found.position, len(found.position) + 1, line.grid_size)
    before = xp.concatenate([previous[None], position[:-1]])
    has_room = _is_real(position - before) & (xp.arange(len(position)) < found.n_pairs + is_last)
    first, last = (positions[:, None] for positions in line.position_range)
    allowed = has_room & (position >= first) & (before <= last)
    columns = padded((found.jump, found.first, found.second), size)
    breakpoints = Breakpoints(padded(position, size, line.grid_size), *columns, found.n_pairs)
    return Segment(breakpoints, padded(has_room, size), padded(list(allowed), size))


def _is_real(gap: Array) -> Array:
    """Say which gaps between breakpoints are more than rounding, from their widths on the grid.

    Two touching positions may hold one breakpoint, split by rounding. In a longer run of occupied
    positions the breakpoints are simply dense.
    """
    starts, count = true_positions(gap > 0)
    touching = (take(gap, starts) == 1) & (xp.arange(len(gap)) < count)
    dense = touching & xp.pad(touching[1:], (0, 1)) & xp.pad(touching[:-1], (1, 0))
    # A GPU writes scattered booleans by an atomic loop, and whole words without one.
    marks = put(xp.zeros(len(gap) + 1, np.int32), xp.where(dense, starts, len(gap)), 1)
    return (gap > 1) | (marks[:-1] > 0)
