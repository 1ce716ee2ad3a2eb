"""Newton's method on a smoothed criterion, from the least-squares direction or any other start."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._linalg import solve_positive
from ..._numerics import matmul
from ..._programs import jit
from ...execution.passes import Tile, total
from ..objective import Objective, WeightSums
from ..space import Space
from .derivatives import quadratic_at, stacked_differences
from .newton import Quadratic, newton

FIRST_SMOOTHING = 0.5
# The squared distance at which a search stops, for a criterion whose noise is of size 1.
_TOLERANCE = 1e-5
_FIRST_DAMPING, _LEAST_CURVATURE = 0.1, 1e-4


def _moments_on_tile(tile: Tile, objective: Objective) -> tuple[Array, Array]:
    terms = objective.terms(tile)
    scaled = [z / size for z, size in zip(terms.differences, objective.sizes, strict=True)]
    # Long differences are shortened, so that no outlier sets the direction.
    shrink = jax.lax.rsqrt(1 + sum(z * z for z in scaled) / len(scaled))
    short = tile.computed(lambda: terms._replace(differences=tuple(z * shrink for z in scaled)))
    (differences,), gain = stacked_differences(objective, short), short.gains[0].ravel()
    return matmul(differences * jnp.abs(gain)[None], differences.T), matmul(differences, gain)


def least_squares(objective: Objective, space: Space) -> Array:
    """`(n,)` for a sum of signs: their regression on the differences, within `space`."""
    return _nearest(space, objective.sizes, *total(_moments_on_tile, objective.pairs, objective))


@jit
def _nearest(space: Space, sizes: Array, gram: Array, products: Array) -> Array:
    ridge = 1e-4 * jnp.trace(gram) / len(gram) * jnp.eye(len(gram), dtype=gram.dtype)
    direction = jnp.nan_to_num(solve_positive(gram + ridge, products)) / sizes
    point = direction / jnp.maximum(jnp.abs(direction[0]), jnp.finfo(gram.dtype).eps / sizes[0])
    lower, upper = space.cube_box
    return space.from_cube(jnp.clip(space.snap(space.to_cube(point)), 0.98 * lower, 0.98 * upper))


def ascend(
    objective: Objective,
    space: Space,
    start: Array,
    smoothing: Array,
    counted: WeightSums,
    *,
    levels: int,
    steps: int,
) -> Array:
    """The local maximum `(n,)` reached as the smoothing falls to `smoothing` in `levels`."""
    loop, widest = objective.pairs.plan.loop, jnp.maximum(FIRST_SMOOTHING, smoothing)
    shares = jnp.asarray(np.linspace(0, 1, levels)[::-1], start.dtype)
    noise = jnp.sqrt(jnp.maximum(counted.squares, jnp.finfo(start.dtype).tiny))

    def level(state: tuple[Array, Array]) -> tuple[Array, Array]:
        number, units = state
        width = smoothing * (widest / smoothing) ** shares[number]

        def evaluate(free: Array) -> Quadratic:
            point = space.from_cube(units.at[space.free].set(free))
            return _in_units(quadratic_at(objective, point, width), space, point, noise)

        top = newton(
            evaluate,
            units[space.free],
            jnp.full(len(space.free), counted.mass / noise / 100),
            damping=_FIRST_DAMPING,
            tolerance=_TOLERANCE,
            max_steps=steps,
            loop=loop,
        )
        return number + 1, jnp.clip(units.at[space.free].set(top.point), *space.cube_box)

    state = loop(lambda state: state[0] < levels, level, (jnp.int32(0), space.to_cube(start)))
    return space.from_cube(state[1])


@jit
def _in_units(slope: Quadratic, space: Space, point: Array, noise: Array) -> Quadratic:
    """In the free cube coordinates, with a curvature that is positive whatever the Hessian is."""
    pressing = jnp.where(slope.gradient > 0, point >= space.upper, point <= space.lower)
    stretch = jnp.where(pressing, 0, (space.scale + abs(point)) ** 2 / space.scale)[space.free]
    curvature = slope.curvature[np.ix_(space.free, space.free)] * jnp.outer(stretch, stretch)
    values, vectors = jnp.linalg.eigh(curvature / noise)
    values = jnp.maximum(abs(values), _LEAST_CURVATURE * (1 + abs(values).max()))
    gradient = slope.gradient[space.free] * stretch / noise
    return Quadratic(slope.value / noise, gradient, matmul(vectors * values[None], vectors.T))
