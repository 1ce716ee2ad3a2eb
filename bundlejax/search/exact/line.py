"""A sum of signs along a line is a step function. This file locates its steps.

The line is cut into ticks of equal width in `t / (scale + |t|)`. Cells are a few roundings
wide, so breakpoints that are equal on paper fall in one tick or in two that touch.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._programs import jit
from ..._pytree import pytree, static
from ..objective import Terms, linear_form
from ..space import Optimum, Space

N_BINS = 2**12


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
    def n_ticks(self) -> int:
        return 2**29 if self.origin.dtype == jnp.float64 else 2**23

    @property
    def ticks_per_bin(self) -> int:
        return self.n_ticks // N_BINS

    @property
    def sign_column(self) -> Array:
        return jnp.asarray(np.array(self.signs)[:, None], self.origin.dtype)

    @property
    def tick_range(self) -> tuple[Array, Array]:
        """Each sign's first and last tick, clear of a breakpoint that lies on a bound."""
        first, last = (self._tick(t / (self.scale + jnp.abs(t))) for t in (self.lower, self.upper))
        return first + 2, jnp.maximum(last - 2, first + 2)

    def steps(self, terms: Terms) -> tuple[Array, Array]:
        """Each pair's tick, and the jump of the sum there as `t` rises.

        A pair whose sign never changes jumps at an end of the line, beyond any range.
        """
        offset = linear_form(terms.differences, self.origin)
        slope = linear_form(terms.differences, self.direction)
        size = self.scale * jnp.abs(slope) + jnp.abs(offset)
        unit = jnp.where(slope < 0, offset, -offset) / jnp.where(size > 0, size, 1)
        jump = jnp.where(slope < 0, -2, 2) * terms.gains[0]
        return self._tick(unit), jnp.where(size > 0, jump, 0)

    def edge(self, tick: Array) -> Array:
        """The value of `t` at which a tick begins."""
        half = self.n_ticks // 2
        unit = jnp.clip(tick - half, 1 - half, half - 1).astype(self.origin.dtype) / half
        return self.scale * unit / (1 - jnp.abs(unit))

    def _tick(self, unit: Array) -> Array:
        half = self.n_ticks // 2
        return jnp.clip(jnp.floor(unit * half).astype(jnp.int32) + half, 0, self.n_ticks - 1)


class Plateau(NamedTuple):
    """The best stretch of a line: arrays of one shape, `()` or `(replicates,)`."""

    branch: Array  # which of the line's signs
    left: Array  # tick of the last breakpoint before it, or -1
    right: Array  # tick of the first breakpoint after it, or `n_ticks`
    tied: Array  # the other sign does as well
    confined: Array  # a point beyond the line's range does better


def best_branch(values: Array, tolerance: Array) -> tuple[Array, Array]:
    """The winner among `values` `(signs, ...)`, the first on a tie, and whether it is a tie."""
    lead = values[0] - values[-1]
    return (lead < -tolerance).astype(jnp.int32), (jnp.abs(lead) <= tolerance) & (len(values) > 1)


@jit
def middle(line: Line, plateau: Plateau) -> Optimum:
    """The midpoint of a plateau, with flags on the coordinates that move along the line."""
    first, last = (ticks[plateau.branch] for ticks in line.tick_range)
    open_left, open_right = plateau.left < first, plateau.right > last
    left = jnp.where(open_left, line.lower[plateau.branch], line.edge(plateau.left + 1))
    right = jnp.where(open_right, line.upper[plateau.branch], line.edge(plateau.right))
    shape = (*left.shape, len(line.origin))
    origin, direction = (jnp.broadcast_to(v, shape) for v in (line.origin, line.direction))
    point = line.sign_column[plateau.branch] * (origin + (left + right)[..., None] / 2 * direction)
    moves = direction != 0
    flat = jnp.where(moves, (open_left & open_right)[..., None], plateau.tied[..., None])
    on_bound = (open_left ^ open_right) | plateau.confined
    return Optimum(point, moves & on_bound[..., None], flat)


def whole_space(space: Space) -> Line:
    """The line that covers a space of one sign and at most one free coordinate."""
    signs, size = space.signs[0], len(space.signs)
    origin, direction = jnp.eye(2, size, dtype=space.lower.dtype)
    if size == 1:
        ones = jnp.ones(len(signs), origin.dtype)
        return Line(origin, direction, ones[0], -ones, ones, signs)
    lower = jnp.stack([space.lower[1] if sign > 0 else -space.upper[1] for sign in signs])
    upper = jnp.stack([space.upper[1] if sign > 0 else -space.lower[1] for sign in signs])
    return Line(origin, direction, space.scale[1], lower, upper, signs)


def through(space: Space, point: Array, direction: Array) -> Line:
    """The part of the line through `point` that lies in the space."""
    safe = jnp.where(direction == 0, 1, direction)
    ends = jnp.stack([space.lower - point, space.upper - point]) / safe[None]
    lower = jnp.where(direction == 0, -jnp.inf, ends.min(0)).max()
    upper = jnp.where(direction == 0, jnp.inf, ends.max(0)).min()
    return Line(point, direction, jnp.ones_like(lower), lower[None], upper[None], (1,))
