"""A resample is a count for each agent or cluster, and so a factor on each row's weight."""

import jax
import numpy as np
from jax import Array

from .._keys import fold_in, random_bits
from .._numerics import add_at
from .._tracing import AnyArray, is_tracing, jit, on_host, xp
from ..execution.replicates import in_groups
from .container import Data

# Plain calls draw for this many replicates at a time, so that they share one program.
_GROUP_SIZE = 64
_MOST_COUNTS = 2**21


def unit_counts(key_data: Array, numbers: Array, data: Data) -> Array:
    """Count `(replicates, agents)` how often each unit is drawn in the replicates `numbers`.

    Each replicate has its own key, so its draw does not depend on batches, devices or padding.
    """
    keys = fold_in(key_data, numbers)
    size = data.n_agents
    real = data.dtype
    group_size = len(keys) if is_tracing() else min(max(_MOST_COUNTS // size, 1), _GROUP_SIZE)
    return in_groups(
        lambda group: on_host(_counts(group, data.moments.n_units, size, real)), keys, group_size
    )


@jit(static_argnames=("size", "real"), is_hot=True)
def _counts(keys: Array, count: Array, size: int, real: np.dtype) -> Array:
    # The remainder favours some units by a share count / 2^32, which no sample can show.
    picks = (random_bits(keys, size) % count.astype(np.uint32)).astype(np.int32)
    drawn = (xp.arange(size) < count).astype(np.int32)
    return jax.vmap(add_at, (None, 0, None))(xp.zeros_like(drawn), picks, drawn).astype(real)


def two_way_variance_share(moves: AnyArray, overlap: AnyArray) -> AnyArray:
    """Return the share of its draws' variance that a quantity really has, under two-way clusters.

    Draws add the variances by agent and by cluster, and each of those includes that of the rows
    which share both. Along their first axis the arguments hold the quantity's `moves` along a
    square root of the draws' covariance, and along one of that `overlap`.
    """
    both = (moves**2).sum(0)
    return xp.clip(1 - (overlap**2).sum(0) / xp.where(both > 0, both, 1), 0.5, 1)
