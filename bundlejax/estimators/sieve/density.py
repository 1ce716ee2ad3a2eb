"""The log likelihood as a plain function, which JAX differentiates in all of its inputs."""

import jax
import jax.numpy as jnp
from jax import Array

from ..._numerics import sum_in_groups, take
from ..._tracing import AnyArray
from ...data.design import mean_in_groups
from ...execution.plan import Tile, chunks_of
from .likelihood import Likelihood
from .mixture import mixture_at
from .parameters import Sieve
from .probability import log_by_lasting_taste
from .rows import on_rows

_ROWS_AT_ONCE = 1024


def log_probabilities(
    parameters: Array, likelihood: Likelihood, offset: Array | None = None
) -> Array:
    """`(rows,)` of the observed choices; with lasting tastes, `(agents,)` of their histories.

    `offset` is `(rows, goods)`. Rows are in the data's own order, and unused ones get 0.
    """
    data = likelihood.data
    sieve = likelihood.sieve
    mixture = mixture_at(sieve, parameters, likelihood.scaling)

    @jax.checkpoint
    def of_rows(numbers: Array) -> Array:
        tile = Tile(numbers, numbers, take(data.weight, numbers) != 0)
        rows = likelihood.rows(tile, mixture).occasions.rows
        rows = rows._replace(offset=None if offset is None else take(offset, numbers).T)
        logs = on_rows(log_by_lasting_taste, mixture.nodes, mixture.utility, rows)
        return jnp.where(tile.valid[None], logs, 0).T

    by_taste = jax.lax.map(of_rows, chunks_of(data.n_rows, _ROWS_AT_ONCE)).reshape(data.n_rows, -1)
    if not sieve.link.lasting:
        return by_taste[:, 0]
    histories = sum_in_groups(likelihood.agent, by_taste, data.n_agents)
    return jax.nn.logsumexp(histories, 1, mixture.nodes.lasting_weights[None])


def log_prior(sieve: Sieve, parameters: AnyArray) -> AnyArray:
    """Minus the penalty."""
    centre, precision = (part.astype(parameters.dtype) for part in sieve.penalty)
    return -(precision * (parameters - centre) ** 2).sum() / 2


def weighted_log_likelihood(parameters: Array, likelihood: Likelihood) -> Array:
    data = likelihood.data
    weight = likelihood.data.weight
    if likelihood.sieve.link.lasting:
        weight = mean_in_groups(data, weight, likelihood.agent, data.n_agents)[:, 0]
    return (weight * log_probabilities(parameters, likelihood)).sum()


def penalised_gradient(parameters: Array, likelihood: Likelihood) -> Array:
    """`(size,)`, which is zero at the estimate."""
    return jax.grad(
        lambda at: weighted_log_likelihood(at, likelihood) + log_prior(likelihood.sieve, at)
    )(parameters)
