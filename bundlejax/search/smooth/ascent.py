"""Newton's method on a smoothed criterion, from the least-squares direction or any other start."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._numerics import matmul
from ...execution.passes import Tile, total
from ..objective import Objective, WeightSums
from ..space import Space
from .derivatives import slope_at, stacked_slopes
from .newton import Slope, climb, solve_positive

FIRST_SMOOTHING = 0.5
# The squared distance at which a search stops, for a criterion whose noise is of size 1.
_TOLERANCE = 1e-5
_FIRST_DAMPING, _LEAST_CURVATURE = 0.1, 1e-4


def _moments_on_tile(tile: Tile, objective: Objective) -> tuple[Array, Array]:
    terms = objective.terms(tile)
    scaled = [z / size for z, size in zip(terms.slopes, objective.spread, strict=True)]
    # Long differences are shortened, so that no outlier sets the direction.
    shrink = jax.lax.rsqrt(1 + sum(z * z for z in scaled) / len(scaled))
    short = tile.computed(lambda: terms._replace(slopes=tuple(z * shrink for z in scaled)))
    (slopes,), gain = stacked_slopes(objective, short), short.gains[0].ravel()
    return matmul(slopes * jnp.abs(gain)[None], slopes.T), matmul(slopes, gain)


def least_squares(objective: Objective, space: Space) -> Array:
    """`(n,)` for a sum of signs: the point of `space` that regresses the signs on the slopes."""
    return _nearest(space, objective.spread, *total(_moments_on_tile, objective.pairs, objective))


@jax.jit
def _nearest(space: Space, spread: Array, gram: Array, products: Array) -> Array:
    ridge = 1e-4 * jnp.trace(gram) / len(gram) * jnp.eye(len(gram), dtype=gram.dtype)
    direction = jnp.nan_to_num(solve_positive(gram + ridge, products)) / spread
    point = direction / jnp.maximum(jnp.abs(direction[0]), jnp.finfo(gram.dtype).eps / spread[0])
    lower, upper = space.unit_box
    return space.from_unit(jnp.clip(space.snap(space.to_unit(point)), 0.98 * lower, 0.98 * upper))


def ascend(
    objective: Objective,
    space: Space,
    start: Array,
    smoothing: Array,
    counted: WeightSums,
    *,
    stages: int,
    steps: int,
) -> Array:
    """The local maximum `(n,)` reached as the smoothing falls to `smoothing` in `stages`."""
    loop, widest = objective.pairs.plan.loop, jnp.maximum(FIRST_SMOOTHING, smoothing)
    shares = jnp.asarray(np.linspace(0, 1, stages)[::-1], start.dtype)
    noise = jnp.sqrt(jnp.maximum(counted.squares, jnp.finfo(start.dtype).tiny))

    def stage(state: tuple[Array, Array]) -> tuple[Array, Array]:
        number, units = state
        width = smoothing * (widest / smoothing) ** shares[number]

        def evaluate(free: Array) -> Slope:
            point = space.from_unit(units.at[space.free].set(free))
            return _in_units(slope_at(objective, point, width), space, point, noise)

        top = climb(
            evaluate,
            units[space.free],
            jnp.full(len(space.free), counted.mass / noise / 100),
            damping=_FIRST_DAMPING,
            tolerance=_TOLERANCE,
            max_steps=steps,
            loop=loop,
        )
        return number + 1, jnp.clip(units.at[space.free].set(top.point), *space.unit_box)

    state = loop(lambda state: state[0] < stages, stage, (jnp.int32(0), space.to_unit(start)))
    return space.from_unit(state[1])


@jax.jit
def _in_units(slope: Slope, space: Space, point: Array, noise: Array) -> Slope:
    """In the free unit coordinates, with a curvature that is positive whatever the Hessian is."""
    pressing = jnp.where(slope.gradient > 0, point >= space.upper, point <= space.lower)
    stretch = jnp.where(pressing, 0, (space.scale + abs(point)) ** 2 / space.scale)[space.free]
    curvature = slope.curvature[np.ix_(space.free, space.free)] * jnp.outer(stretch, stretch)
    values, vectors = jnp.linalg.eigh(curvature / noise)
    values = jnp.maximum(abs(values), _LEAST_CURVATURE * (1 + abs(values).max()))
    gradient = slope.gradient[space.free] * stretch / noise
    return Slope(slope.value / noise, gradient, matmul(vectors * values[None], vectors.T))
