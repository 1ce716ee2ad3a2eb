"""The box that is searched."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._pytree import pytree, static

# A share of a coordinate's range, in cube coordinates.
_NEAR_BOUND = 0.005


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

    @property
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
        return self.from_cube(self.snap(jnp.add(*self.cube_box) / 2))

    def to_cube(self, points: Array) -> Array:
        scale = jnp.broadcast_to(self.scale, points.shape)
        is_sign = np.broadcast_to(self.is_sign, points.shape)
        return jnp.where(is_sign, points, points / (scale + jnp.abs(points)))

    def from_cube(self, units: Array) -> Array:
        scale, lower, upper = (
            jnp.broadcast_to(array, units.shape) for array in (self.scale, self.lower, self.upper)
        )
        room = jnp.maximum(1 - jnp.abs(units), jnp.finfo(units.dtype).eps)
        is_sign = np.broadcast_to(self.is_sign, units.shape)
        points = jnp.where(is_sign, jnp.where(units < 0, -1, 1), scale * units / room)
        # Unlike `clip`, this keeps the whole gradient at a bound.
        return jnp.where(points < lower, lower, jnp.where(points > upper, upper, points))

    def near_bound(self, points: Array) -> Array:
        """`(..., n)` the free coordinates that a heuristic search has taken to a bound."""
        units = self.to_cube(points)
        lower, upper = (jnp.broadcast_to(corner, units.shape) for corner in self.cube_box)
        near = jnp.minimum(units - lower, upper - units) <= _NEAR_BOUND * (upper - lower)
        return near & np.broadcast_to(~self.is_sign, units.shape)

    def snap(self, units: Array) -> Array:
        """Round the sign coordinates of `units` `(..., n)` to +1 or -1."""
        is_sign = np.broadcast_to(self.is_sign, units.shape)
        return jnp.where(is_sign, jnp.where(units < 0, -1, 1), units)

    def scatter(self, uniforms: Array, lower: Array, upper: Array) -> Array:
        """Points spread over a box in the cube, from `uniforms` `(m, n)`."""
        return self.snap(lower[None] + uniforms * (upper - lower)[None])


def make_space(box: Array, signs: tuple[tuple[int, ...], ...]) -> Space:
    """The space whose lower bounds, upper bounds and scales are the rows of `box` `(3, n)`."""
    lower, upper, scale = box
    is_sign = np.array([bool(allowed) for allowed in signs])
    lower = jnp.where(is_sign, np.array([min(s, default=0) for s in signs], lower.dtype), lower)
    upper = jnp.where(is_sign, np.array([max(s, default=0) for s in signs], upper.dtype), upper)
    # Unit coordinates resolve best near `scale`, so keep it among the sizes that are allowed.
    nearest = jnp.maximum(jnp.maximum(lower, -upper), 0)
    return Space(lower, upper, jnp.clip(scale, nearest, jnp.maximum(-lower, upper)), signs)


class Optimum(NamedTuple):
    """A maximiser `(..., n)` and what is wrong with each coordinate, `(..., n)` flags."""

    point: Array
    on_bound: Array
    flat: Array


def blank_optimum(shape: tuple[int, ...], dtype: np.dtype) -> Optimum:
    return Optimum(*jax.device_put([np.zeros(shape, kind) for kind in (dtype, bool, bool)]))
