"""Moves along one coordinate at a time: to finish a search, and to measure its peak."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jax import Array

from .._tracing import repeat, xp
from .breakpoints import through
from .criterion import Objective, gains_over
from .space import Space
from .sweep import sweep

_MOST_POLISH_CYCLES = 8
_CENTRING_CYCLES = 2
# A walk to one side of a region goes this share of the way, so many times.
_STRIDE = 0.9
_STRIDES = 4
# With more free coordinates than this, it only crosses the region along each.
_MOST_WALKED = 4
_HALVINGS = 12


def _axis(space: Space, number: Array) -> Array:
    """Give the direction `(n,)` of one of the free coordinates."""
    return xp.diag(space.scale)[space.free][number]


def one_at_a_time(point: Array, values: Array) -> Array:
    """Give `(m * n, n)` copies of `point`, each with one coordinate from `values` `(m, n)`."""
    size = len(point)
    return xp.where(np.eye(size, dtype=bool), values[:, None], point).reshape(-1, size)


class PolishState(NamedTuple):
    point: Array
    turn: Array
    idle: Array  # turns since the last gain
    earlier: Array  # the point at the start of this cycle


@dataclasses.dataclass(frozen=True)
class Polish:
    """Sweep along each free coordinate in turn, until none gains.

    A proof may end in a corner of the best region. So there each cycle also sweeps along its own
    whole move, which points out of the corner, and a few cycles are made.
    """

    objective: Objective
    space: Space
    tolerance: Array
    start: Array
    is_proved: Array

    def init(self) -> PolishState:
        zero = xp.zeros((), np.int32)
        return PolishState(self.start, turn=zero, idle=zero, earlier=self.start)

    def goes_on(self, state: PolishState) -> Array:
        count = len(self.space.free)
        is_rising = (state.idle < count) & (state.turn < _MOST_POLISH_CYCLES * count)
        is_centring = state.turn < _CENTRING_CYCLES * (count + 1) + count
        return xp.where(self.is_proved, is_centring, is_rising)

    def step(self, state: PolishState) -> PolishState:
        count = len(self.space.free)
        place = state.turn % (count + self.is_proved.astype(np.int32))
        move = state.point - state.earlier
        length = abs(move / self.space.scale).max()
        direction = xp.where(
            (place == count) & (length > 0),
            move / xp.where(length > 0, length, 1),
            _axis(self.space, place % count),
        )
        line = through(self.space, state.point, direction)
        optimum, _ = sweep(self.objective, line, self.tolerance)
        gain = gains_over(self.objective, optimum.point[None], state.point)[0]
        point = xp.where(gain >= -self.tolerance, optimum.point, state.point)
        return PolishState(
            point,
            turn=state.turn + 1,
            idle=xp.where(gain > 4 * self.tolerance, 1, state.idle + 1),
            earlier=xp.where(place == count, point, state.earlier),
        )


def swept_region(objective: Objective, space: Space, tolerance: Array, region: Array) -> Array:
    """Widen a `region` `(2, n)` that is only a peak, to the ends of all that does as well.

    For each side of each coordinate, a walk goes nearly to the edge, and then to the middle of the
    region in the other coordinates. That takes it into a corner.
    """
    peak = region[0]
    turns = xp.asarray(_walk(len(space.free)), peak.dtype)

    def turn(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        point, (least, most) = state
        axis, share, is_new = turns[number]
        point = xp.where(is_new > 0, peak, point)
        line = through(space, point, _axis(space, axis.astype(np.int32)))
        middle, half_width = sweep(objective, line, tolerance)
        least = xp.minimum(least, middle.point - half_width)
        most = xp.maximum(most, middle.point + half_width)
        return middle.point + share * half_width, xp.stack([least, most])

    return repeat(len(turns), turn, (peak, region))[1]


def _walk(n_free: int) -> list[tuple[int, float, bool]]:
    """List each turn's axis, the share of a half width that it moves, and if it starts anew."""
    axes = range(n_free)
    if n_free > _MOST_WALKED:
        return [(axis, 0, True) for axis in axes]
    return [
        ((own + later) % n_free, side * _STRIDE * (later == 0), stride == later == 0)
        for own in axes
        for side in (-1, 1)
        for stride in range(_STRIDES)
        for later in axes
    ]


def bisected_region(objective: Objective, space: Space, tolerance: Array, region: Array) -> Array:
    """Do as `swept_region` for a criterion that cannot be swept, along the peak's axes alone."""
    peak = region[0]

    def halve(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        inside, outside = state
        middle = space.from_cube((space.to_cube(inside) + space.to_cube(outside)) / 2)
        gains = gains_over(objective, one_at_a_time(peak, middle), peak)
        is_level = gains.reshape(middle.shape) >= -tolerance
        return xp.where(is_level, middle, inside), xp.where(is_level, outside, middle)

    bounds = xp.where(space.is_sign, region, xp.stack([space.lower, space.upper]))
    return repeat(_HALVINGS, halve, (region, bounds))[0]
