"""A resample is a count for each agent or cluster, and so a factor on each row's weight."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._errors import DataError
from .._numerics import add_at
from .._pytree import is_traced
from ..data.container import Data
from ..estimators.fit import Fit
from ..estimators.settings import as_key, require_data


def check_inputs(fit: Fit, data: Data, replicates: Any) -> None:
    require_data(data)
    if not isinstance(replicates, int | np.integer) or replicates < 1:
        raise ValueError(f"replicates must be a positive whole number, not {replicates!r}.")
    marks = (fit._fingerprint, data.moments.fingerprint)
    if fit._settings.layout != data.layout or not (is_traced(marks) or np.array_equal(*marks)):
        raise DataError("The fit comes from other data. Pass the data that it was fitted to.")


def unit_counts(key_data: Array, numbers: Array, data: Data) -> Array:
    """`(replicates, agents)`: how often each unit is drawn in the replicates `numbers`.

    Each replicate has its own key, so its draw does not depend on batches or devices.
    """
    key, count = as_key(key_data), data.moments.n_units
    drawn = (jnp.arange(data.n_agents, dtype=jnp.int32) < count).astype(data.high.dtype)

    def draw(number: Array) -> Array:
        bits = jax.random.bits(jax.random.fold_in(key, number), drawn.shape, jnp.uint32)
        # The remainder favours some units by a share count / 2^32, which no sample can show.
        picks = (bits % count.astype(jnp.uint32)).astype(jnp.int32)
        return add_at(jnp.zeros_like(drawn), picks, drawn)

    return jax.vmap(draw)(numbers)


@jax.jit
def perturbation(fit: Fit, data: Data) -> Array:
    """N epsilon for the numerical bootstrap, and 1, which is the plain bootstrap, otherwise."""
    if fit.method != "max_score":
        return jnp.ones((), data.high.dtype)
    return data.moments.n_agents * fit.tuning.epsilon


@jax.jit
def unit_multipliers(key_data: Array, numbers: Array, data: Data, size: Array) -> Array:
    """`(replicates, agents)` factors `1 + sqrt(size) (count - 1)`."""
    return 1 + jnp.sqrt(size) * (unit_counts(key_data, numbers, data) - 1)
