"""The networks' probabilities in a resample: one Gauss-Newton step from their fitted weights."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._numerics import matmul, solve_positive, take
from ...._tracing import jit, map_rows, on_host, scan, xp
from ....execution.fold import total
from ....execution.plan import Backend, Stored, Tile
from .mlp import MLP, Fold, Weighted, network_for
from .training import Training

# The Hessian is measured on tiles of this many rows, and on at most this many in all.
_TILE = 512
_HESSIAN_ROWS = 4096
# Adding a constant to every logit changes nothing, so the Hessian needs a floor.
_RIDGE = 0.05
# The Hessian has the square of this many numbers. A larger network is trained again.
MOST_WEIGHTS = 4096


class Linearisation(NamedTuple):
    """Each field has a first axis for the networks."""

    weights: Array  # (p,)
    inverse: Array  # (p, p) of the Hessian of the penalised log likelihood
    trained: Weighted


def linearise_networks(options: MLP, networks: Array, training: Training) -> Linearisation:
    floor = np.diag(network_for(options, training).decay + _RIDGE)

    def of_network(fold: Array) -> Linearisation:
        weights = xp.asarray(networks)[fold]
        trained = Fold.of(options, training, fold).polished
        rows, weight = (part[:_HESSIAN_ROWS] for part in trained)
        few = Weighted(rows, weight * trained.weight.sum() / weight.sum())
        hessian = floor + on_host(_information(options, weights, training, few))
        return Linearisation(
            weights, solve_positive(hessian, xp.eye(len(floor), dtype=floor.dtype)), trained
        )

    return map_rows(of_network, xp.arange(options.networks, dtype=np.int32))


def _in_tiles(some: Weighted) -> Stored:
    # The number of tiles is known, so that an accelerator does not wait for the host.
    return Stored.of(some, xp.asarray(len(some.rows)), _TILE, Backend(accelerator=True))


@jit
def _information(options: MLP, weights: Array, training: Training, some: Weighted) -> Array:
    logits = network_for(options, training).logits

    def on_tile(tile: Tile) -> Array:
        features = take(training.features, tile.table.rows)
        weight = tile.table.weight
        predicted = jax.nn.softmax(logits(weights, features))[..., None]
        jacobians = jax.vmap(jax.jacrev(logits), (None, 0))(weights, features)
        centred = jacobians - (predicted * jacobians).sum(1, keepdims=True)
        factor = (jnp.sqrt(weight[:, None, None] * predicted) * centred).reshape(-1, len(weights))
        return matmul(factor.T, factor)

    return total(on_tile, _in_tiles(some))


@jit(is_hot=True)
def resampled(
    options: MLP, fitted: Linearisation, training: Training, multipliers: Array, features: Array
) -> Array:
    """Return the probabilities `(group, rows, choices)` at `features` `(rows, d)`, under
    `multipliers` `(group, agents)`.
    """
    logits = network_for(options, training).logits
    by_unit = multipliers.T - 1

    def log_likelihood(weights: Array, row: Array) -> Array:
        predicted = jax.nn.log_softmax(logits(weights, take(training.features, row)))
        return (take(training.chosen, row) * predicted).sum()

    def add_network(so_far: Array, one: Linearisation) -> Array:
        def on_tile(tile: Tile) -> Array:
            rows, weight = tile.table
            scores = jax.vmap(jax.grad(log_likelihood), (None, 0))(one.weights, rows)
            return matmul((take(by_unit, take(training.group, rows)) * weight[:, None]).T, scores)

        moved = one.weights + matmul(total(on_tile, _in_tiles(one.trained)), one.inverse)
        predicted = jax.lax.map(
            lambda weights: jax.nn.softmax(logits(weights, features)), moved, batch_size=16
        )
        return so_far + predicted / options.networks

    shape = (len(multipliers), len(features), training.chosen.shape[1])
    return scan(add_network, jnp.zeros(shape, features.dtype), fitted)
