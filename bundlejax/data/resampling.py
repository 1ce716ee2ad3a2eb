"""A resample is a count for each agent or cluster, and so a factor on each row's weight."""

import jax
import jax.numpy as jnp
from jax import Array

from .._keys import as_key
from .._namespace import AnyArray, namespace
from .._numerics import add_at
from .._programs import jit
from .container import Data


def unit_counts(key_data: Array, numbers: Array, data: Data) -> Array:
    """`(replicates, agents)`: how often each unit is drawn in the replicates `numbers`.

    Each replicate has its own key, so its draw does not depend on batches, devices or padding.
    """
    key, count = as_key(key_data), data.moments.n_units
    drawn = (jnp.arange(data.n_agents, dtype=jnp.int32) < count).astype(jnp.int32)

    def draw(number: Array) -> Array:
        bits = jax.random.bits(jax.random.fold_in(key, number), drawn.shape, jnp.uint32)
        # The remainder favours some units by a share count / 2^32, which no sample can show.
        picks = (bits % count.astype(jnp.uint32)).astype(jnp.int32)
        return add_at(jnp.zeros_like(drawn), picks, drawn).astype(data.high.dtype)

    return jax.vmap(draw)(numbers)


@jit
def unit_multipliers(key_data: Array, numbers: Array, data: Data, size: Array) -> Array:
    """`(replicates, agents)` factors `1 + sqrt(size) (count - 1)`."""
    return 1 + jnp.sqrt(size) * (unit_counts(key_data, numbers, data) - 1)


def single_counted(moves: AnyArray, overlap: AnyArray) -> AnyArray:
    """The share of its draws' variance that a quantity really has, under two-way clusters.

    Draws add the variances by agent and by cluster, and each of those includes that of the rows
    which share both. Along their first axis the arguments hold the quantity's `moves` along a
    root of the draws' covariance, and along a root of that `overlap`.
    """
    xp, both = namespace(moves), (moves**2).sum(0)
    return xp.clip(1 - (overlap**2).sum(0) / xp.where(both > 0, both, 1), 0.5, 1)
