"""A resample is a count for each agent or cluster, and so a factor on each row's weight."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._errors import DataError
from .._numerics import add_at, take
from .._pytree import is_eager
from ..criteria.moments import n_used_agents
from ..data.container import Data
from ..estimators.fit import Fit, fingerprint
from ..estimators.settings import require_data


def check_inputs(fit: Fit, data: Data, replicates: Any) -> None:
    require_data(data)
    if not isinstance(replicates, int | np.integer) or replicates < 1:
        raise ValueError(f"replicates must be a positive whole number, not {replicates!r}.")
    same = fit._settings.layout == data.layout
    if same and is_eager((fit, data)) and data.choice.ndim == 1:
        same = int(fit._fingerprint) == int(fingerprint(data))
    if not same:
        raise DataError("The fit comes from other data. Pass the data that it was fitted to.")


def n_units(data: Data) -> Array:
    """The number of agents, or clusters, that a resample draws."""
    return data.unit.max() + 1


def unit_counts(key_data: Array, numbers: Array, data: Data) -> Array:
    """`(replicates, agents)`: how often each unit is drawn in the replicates `numbers`.

    Each replicate has its own key, so its draw does not depend on batches or devices.
    """
    key, count = jax.random.wrap_key_data(key_data, impl="threefry2x32"), n_units(data)
    slots = jnp.arange(data.n_agents, dtype=jnp.int32)

    def draw(number: Array) -> Array:
        picks = jax.random.randint(
            jax.random.fold_in(key, number), slots.shape, 0, count, jnp.int32
        )
        return add_at(jnp.zeros_like(slots), picks, (slots < count).astype(jnp.int32))

    return jax.vmap(draw)(numbers).astype(data.high.dtype)


def perturbation(fit: Fit, data: Data) -> Array:
    """N epsilon for the numerical bootstrap, and 1, which is the plain bootstrap, otherwise."""
    if fit.method != "max_score":
        return jnp.ones((), data.high.dtype)
    return n_used_agents(data) * fit.tuning.epsilon


def row_multipliers(key_data: Array, numbers: Array, data: Data, size: Array) -> Array:
    """`(rows, replicates)` factors `1 + sqrt(size) (count - 1)`."""
    return take(1 + jnp.sqrt(size) * (unit_counts(key_data, numbers, data).T - 1), data.unit)
