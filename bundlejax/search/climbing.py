"""Random hill climbing from many starts, for replicates whose criterion is rough.

At the cube root rate a criterion has many peaks of nearly one height, and the highest tends to lie
far out. A walk along the smoothed gradient stops at a nearer one, so with several free
coefficients its replicates would vary too little.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._namespace import scan
from .._numerics import matmul
from .constants import CLIMB
from .space import Space


def n_climbers(space: Space) -> int:
    return CLIMB.climbers * min(len(space.free), CLIMB.most_coordinates)


def climbed(value_at: Callable[[Array], Array], starts: Array, root: Array, space: Space) -> Array:
    """Find each replicate's best point `(n, group)`, from `starts` `(climbers, n, group)`.

    `value_at` takes a point for each replicate, `(n, group)`. `root` `(n, n)` turns a unit vector
    into a replicate's typical move.
    """
    n_steps = CLIMB.steps * min(len(space.free), CLIMB.most_coordinates)
    lengths = np.geomspace(CLIMB.first_step, CLIMB.last_step, n_steps) / len(space.free) ** 0.5
    # All replicates try the same moves, so that none depends on its batch.
    moves = lengths[:, None, None] * np.random.default_rng(0).normal(
        size=(n_steps, *starts.shape[:2])
    )

    def step(state: tuple[Array, Array], move: Array) -> tuple[Array, Array]:
        points, values = state
        trials = points + matmul(move, root.T)[..., None]
        trials = jnp.clip(trials, space.lower[None, :, None], space.upper[None, :, None])
        found = jax.lax.map(value_at, trials)
        return jnp.where((found >= values)[:, None], trials, points), jnp.maximum(found, values)

    first = (starts, jax.lax.map(value_at, starts))
    points, values = scan(step, first, jnp.asarray(moves, starts.dtype))
    return jnp.take_along_axis(points, values.argmax(0)[None, None], 0)[0]
