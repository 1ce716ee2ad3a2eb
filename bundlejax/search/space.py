"""The box that is searched."""

import functools
from typing import NamedTuple

import numpy as np
from jax import Array

from .._tracing import pytree, static, xp
from .constants import PEAK

# This is a share of a coordinate's range in the cube.
_NEAR_BOUND = 0.005


def in_cube(values: Array, scale: Array) -> Array:
    """Give the cube coordinates, between -1 and 1, of `values` whose natural size is `scale`."""
    return values / (scale + abs(values))


@pytree
class Space:
    """Bounds on `n` coordinates, some of which are only a sign.

    Heuristic searches work in cube coordinates `t / (scale + |t|)`, which spread their effort
    evenly over directions, so that wide bounds cost little.
    """

    lower: Array  # (n,)
    upper: Array  # (n,)
    scale: Array  # (n,) the size at which a coordinate matters as much as a sign does
    signs: tuple[tuple[int, ...], ...] = static()  # each coordinate's allowed signs; () if free

    @functools.cached_property
    def is_sign(self) -> np.ndarray:
        return np.array([bool(allowed) for allowed in self.signs])

    @property
    def free(self) -> np.ndarray:
        return np.flatnonzero(~self.is_sign)

    @property
    def cube_box(self) -> tuple[Array, Array]:
        return self.to_cube(self.lower), self.to_cube(self.upper)

    @property
    def centre(self) -> Array:
        return self.from_cube(self.snap(xp.add(*self.cube_box) / 2))

    def to_cube(self, points: Array) -> Array:
        return xp.where(self.is_sign, points, in_cube(points, self.scale))

    def from_cube(self, cubed: Array) -> Array:
        room = xp.maximum(1 - abs(cubed), np.finfo(cubed.dtype).eps)
        points = self.snap(self.scale * cubed / room)
        # Unlike `clip`, this keeps the whole gradient at a bound.
        return xp.where(
            points < self.lower, self.lower, xp.where(points > self.upper, self.upper, points)
        )

    def near_bound(self, points: Array) -> Array:
        """Flag the free coordinates `(..., n)` that a heuristic search has taken to a bound."""
        cubed = self.to_cube(points)
        lower, upper = self.cube_box
        distance = xp.minimum(cubed - lower, upper - cubed)
        return ~self.is_sign & (distance <= _NEAR_BOUND * (upper - lower))

    def is_far(self, points: Array, other: Array) -> Array:
        """Say which of `points` `(..., n)` belong to another peak than `other`."""
        return abs(self.to_cube(points) - self.to_cube(other)).max(-1) > PEAK.far

    def snap(self, cubed: Array) -> Array:
        """Round the sign coordinates of `cubed` `(..., n)` to +1 or -1."""
        return xp.where(self.is_sign, 1 - 2 * (cubed < 0).astype(cubed.dtype), cubed)

    def scatter(self, uniforms: Array, lower: Array, upper: Array) -> Array:
        """Spread points over a box in the cube, from `uniforms` `(..., n)`."""
        return self.snap(lower + uniforms * (upper - lower))


def make_space(box: Array, signs: tuple[tuple[int, ...], ...]) -> Space:
    """Make the space whose lower bounds, upper bounds and scales are the rows of `box` `(3, n)`."""
    lower, upper, scale = box
    is_sign = np.array([bool(allowed) for allowed in signs])
    lower = xp.where(is_sign, np.array([min(s, default=0) for s in signs], lower.dtype), lower)
    upper = xp.where(is_sign, np.array([max(s, default=0) for s in signs], upper.dtype), upper)
    # Cube coordinates resolve best near `scale`, so keep it among the sizes that are allowed.
    nearest = xp.maximum(xp.maximum(lower, -upper), 0)
    return Space(lower, upper, xp.clip(scale, nearest, xp.maximum(-lower, upper)), signs)


class Optimum(NamedTuple):
    """A maximiser `(..., n)` and what is wrong with each coordinate, `(..., n)` flags."""

    point: Array
    on_bound: Array
    flat: Array


def blank_optimum(shape: tuple[int, ...], dtype: np.dtype) -> Optimum:
    return Optimum(xp.zeros(shape, dtype), xp.zeros(shape, bool), xp.zeros(shape, bool))
