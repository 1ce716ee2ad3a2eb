"""A resample is a count for each agent or cluster, and so a factor on each row's weight."""

import jax
import numpy as np
from jax import Array

from .._keys import fold_in, random_bits
from .._namespace import AnyArray, on_host, stage, xp
from .._numerics import add_at
from .._programs import jit
from .._pytree import is_tracing
from .container import Data

# Up to this many agents, NumPy draws a bootstrap's counts sooner than JAX compiles its generator.
_MOST_ON_HOST = 2**11


def unit_counts(key_data: Array, numbers: Array, data: Data) -> Array:
    """`(replicates, agents)`: how often each unit is drawn in the replicates `numbers`.

    Each replicate has its own key, so its draw does not depend on batches, devices or padding.
    """
    draw = (
        _counts
        if data.n_agents <= _MOST_ON_HOST
        else jit(_counts, static_argnames=("size", "real"), is_hot=True)
    )
    return on_host(
        draw(
            *on_host((key_data, numbers, data.moments.n_units)),
            size=data.n_agents,
            real=data.high.dtype,
        )
    )


@stage
def _counts(key_data: Array, numbers: Array, count: Array, *, size: int, real: np.dtype) -> Array:
    bits, modulus = random_bits(fold_in(key_data, numbers), size), count.astype(np.uint32)
    # The remainder favours some units by a share count / 2^32, which no sample can show.
    picks = (bits - bits // modulus * modulus).astype(np.int32)
    if not is_tracing():
        return xp.stack([xp.bincount(row[:count], minlength=size) for row in picks], dtype=real)
    drawn = (xp.arange(size) < count).astype(np.int32)
    return jax.vmap(add_at, (None, 0, None))(xp.zeros_like(drawn), picks, drawn).astype(real)


def unit_multipliers(
    key_data: Array, numbers: Array, data: Data, size: Array | float = 1.0
) -> Array:
    """`(replicates, agents)` factors `1 + sqrt(size) (count - 1)`."""
    return 1 + size**0.5 * (unit_counts(key_data, numbers, data) - 1)


def single_counted(moves: AnyArray, overlap: AnyArray) -> AnyArray:
    """The share of its draws' variance that a quantity really has, under two-way clusters.

    Draws add the variances by agent and by cluster, and each of those includes that of the rows
    which share both. Along their first axis the arguments hold the quantity's `moves` along a
    root of the draws' covariance, and along a root of that `overlap`.
    """
    both = (moves**2).sum(0)
    return xp.clip(1 - (overlap**2).sum(0) / xp.where(both > 0, both, 1), 0.5, 1)
