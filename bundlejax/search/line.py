"""A sum of signs along a line is a step function. This file locates its steps.

A point of the line is rounded to a whole-numbered position on a grid, which is even in
`t / (scale + |t|)`. The grid's step is a few roundings wide, so breakpoints that are equal on paper
get one position or two that touch.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from .._namespace import xp
from .._pytree import pytree, static
from .criterion import PairTerms, linear_form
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
