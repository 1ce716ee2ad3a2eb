"""Moves along one coordinate at a time: to finish a search, and to measure its peak."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jax import Array

from .._namespace import xp
from .criterion import Objective, gains_over
from .line import through
from .space import Space
from .sweep import sweep

_MAX_POLISH_CYCLES, _CENTRING_CYCLES = 8, 2
# A walk to one side of a region goes this share of the way, so many times, with up to so many
# free coordinates. With more, it only crosses the region along each.
_STRIDE, _STRIDES, _MOST_WALKED = 0.9, 4, 4
_HALVINGS = 12


@dataclasses.dataclass(frozen=True)
class _AlongAxes:
    objective: Objective
    space: Space
    tolerance: Array
    start: Array
    is_skipped: Array

    def _axis(self, number: Array) -> Array:
        return xp.diag(self.space.scale)[self.space.free][number]

    def _plateau(self, point: Array, direction: Array) -> tuple[Array, Array]:
        """The middle of the best one along a line, and half its width, each `(n,)`."""
        optimum, half_width = sweep(
            self.objective, through(self.space, point, direction), self.tolerance
        )
        return optimum.point, half_width


class PolishState(NamedTuple):
    point: Array
    turn: Array
    idle: Array  # turns since the last gain
    earlier: Array  # the point at the start of this cycle


@dataclasses.dataclass(frozen=True)
class Polish(_AlongAxes):
    """Sweep along each free coordinate in turn, until none gains.

    A proof may end in a corner of the best region. So there each cycle also sweeps along its own
    whole move, which points out of the corner, and a few cycles are made.
    """

    is_proved: Array

    def init(self) -> PolishState:
        idle = xp.where(self.is_skipped, len(self.start), 0).astype(np.int32)
        return PolishState(self.start, xp.zeros_like(idle), idle, self.start)

    def goes_on(self, state: PolishState) -> Array:
        count = len(self.space.free)
        is_rising = (state.idle < count) & (state.turn < _MAX_POLISH_CYCLES * count)
        return xp.where(
            self.is_proved, state.turn < _CENTRING_CYCLES * (count + 1) + count, is_rising
        )

    def step(self, state: PolishState) -> PolishState:
        count, move = len(self.space.free), state.point - state.earlier
        place, length = (
            state.turn % (count + self.is_proved.astype(np.int32)),
            abs(move / self.space.scale).max(),
        )
        is_along_move = (place == count) & (length > 0)
        direction = xp.where(
            is_along_move, move / xp.where(length > 0, length, 1), self._axis(place % count)
        )
        moved, _ = self._plateau(state.point, direction)
        gain = gains_over(self.objective, moved[None], state.point)[0]
        point = xp.where(gain >= -self.tolerance, moved, state.point)
        idle = xp.where(gain > 4 * self.tolerance, 1, state.idle + 1)
        return PolishState(
            point, state.turn + 1, idle, xp.where(place == count, point, state.earlier)
        )


class ExtentState(NamedTuple):
    point: Array
    turn: Array
    ends: Array  # (2, n) the least and the greatest of each coordinate so far


class Extent(_AlongAxes):
    """How far the region in which `start` lies reaches along each coordinate.

    For each side of each, a walk goes nearly to the edge, and then to the middle of the region
    in the other coordinates. That takes it into a corner.
    """

    @property
    def _turns(self) -> np.ndarray:
        """`(turns, 3)`: the axis, the share of a half width to move, and whether to start anew."""
        axes = range(len(self.space.free))
        if len(axes) > _MOST_WALKED:
            return np.array([(axis, 0, True) for axis in axes])
        return np.array(
            [
                ((own + later) % len(axes), side * _STRIDE * (later == 0), stride == later == 0)
                for own in axes
                for side in (-1, 1)
                for stride in range(_STRIDES)
                for later in axes
            ]
        )

    def init(self) -> ExtentState:
        turn = xp.where(self.is_skipped, len(self._turns), 0).astype(np.int32)
        return ExtentState(self.start, turn, xp.stack([self.start, self.start]))

    def goes_on(self, state: ExtentState) -> Array:
        return state.turn < len(self._turns)

    def step(self, state: ExtentState) -> ExtentState:
        axis, share, is_new = xp.asarray(self._turns, self.start.dtype)[state.turn]
        middle, half_width = self._plateau(
            xp.where(is_new > 0, self.start, state.point), self._axis(axis.astype(np.int32))
        )
        ends = [
            xp.minimum(state.ends[0], middle - half_width),
            xp.maximum(state.ends[1], middle + half_width),
        ]
        return ExtentState(middle + share * half_width, state.turn + 1, xp.stack(ends))


class BisectionState(NamedTuple):
    ends: Array  # (2, n) the least and the greatest of each coordinate that does as well
    beyond: Array  # (2, n) values past those that may not
    turn: Array


class Bisection(_AlongAxes):
    """`Extent` for a criterion that cannot be swept, along the axes through `start` alone."""

    def init(self) -> BisectionState:
        ends = xp.stack([self.start, self.start])
        beyond = xp.where(self.space.is_sign, ends, xp.stack([self.space.lower, self.space.upper]))
        return BisectionState(
            ends, beyond, xp.where(self.is_skipped, _HALVINGS, 0).astype(np.int32)
        )

    def goes_on(self, state: BisectionState) -> Array:
        return state.turn < _HALVINGS

    def step(self, state: BisectionState) -> BisectionState:
        space, size = self.space, len(self.start)
        middle = space.from_cube((space.to_cube(state.ends) + space.to_cube(state.beyond)) / 2)
        points = xp.where(np.eye(size, dtype=bool), middle[:, None], self.start)
        gains = gains_over(self.objective, points.reshape(-1, size), self.start).reshape(2, size)
        is_level = gains >= -self.tolerance
        return BisectionState(
            ends=xp.where(is_level, middle, state.ends),
            beyond=xp.where(is_level, state.beyond, middle),
            turn=state.turn + 1,
        )
