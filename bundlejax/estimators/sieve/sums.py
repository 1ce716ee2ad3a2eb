"""The log likelihood and its derivatives, summed over chunks of rows.

A row's likelihood depends on the many coefficients only through its few indices. So JAX
differentiates it in those and in the link's parameters, and matrix products do the rest.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._numerics import matmul, take
from ..._pytree import is_eager, pytree, static
from ...data.container import Data
from ...execution.passes import Tile, accumulate, add, total
from ...execution.plan import Plan, jit_unless_eager
from .features import Scaling, features_at
from .parameters import Local, Sieve


@pytree
class Chunks:
    """The used rows, which come first, as tiles for a pass."""

    count: Array
    max_tiles: int = static()
    plan: Plan = static()

    @property
    def n_tiles(self) -> Array:
        return -(-self.count // self.plan.tile_size)

    def tile(self, number: Array) -> Tile:
        rows = number * self.plan.tile_size + jnp.arange(self.plan.tile_size, dtype=jnp.int32)
        within = jnp.minimum(rows, jnp.maximum(self.count - 1, 0))
        return Tile(within, within, rows < self.count)


@pytree
class Likelihood:
    """A sieve on a data set, or on a resample with a `multiplier` for each unit."""

    data: Data
    scaling: Scaling
    means: Array
    multiplier: Array | None
    sieve: Sieve = static()
    plan: Plan = static()

    @property
    def chunks(self) -> Any:
        return Chunks(
            (self.data.weight != 0).sum(dtype=jnp.int32),
            -(-self.data.n_rows // self.plan.tile_size),
            self.plan,
        )

    def rows(self, tile: Tile) -> tuple[Array, Array, Array]:
        """Features `(rows, features)`, choices and weights."""
        data, rows = self.data, tile.first
        weight = jnp.where(tile.valid, take(data.weight, rows), 0)
        if self.multiplier is not None:
            weight = weight * take(self.multiplier, take(data.unit, rows))
        return features_at(data, self.scaling, self.means, rows), take(data.choice, rows), weight


class Evaluation(NamedTuple):
    value: Array
    gradient: Array  # (size,)
    outer: Array  # (size, size) a weighted sum of the scores' outer products


# What `evaluate` weights an outer product by, besides the number of a choice.
_BY_WEIGHT, _BY_SQUARED_WEIGHT = -1, -2


def _value(tile: Tile, likelihood: Likelihood, local: Local) -> Array:
    sieve, (features, choice, weight) = likelihood.sieve, likelihood.rows(tile)
    of_row = jax.vmap(sieve.log_probability, (0, None, None, 0))
    values = of_row(sieve.indices(local, features), local.shape, local.spreads, choice)
    return (weight * values).sum()


def _value_and_gradient(tile: Tile, likelihood: Likelihood, local: Local) -> tuple[Array, Local]:
    return jax.value_and_grad(_value, 2)(tile, likelihood, local)


def _scores(sieve: Sieve, local: Local, features: Array, choice: Array) -> tuple[Array, Array]:
    """Each row's log likelihood, and its `(rows, local)` derivatives."""
    of_row = jax.vmap(jax.value_and_grad(sieve.log_probability, (0, 1, 2)), (0, None, None, 0))
    indices = sieve.indices(local, features)
    values, (by_index, *by_link) = of_row(indices, local.shape, local.spreads, choice)
    by_slope = [by_index[:, at, None] * features[:, own] for at, own in enumerate(sieve.features)]
    rest = [part.reshape(len(values), part[0].size) for part in jax.tree.leaves(by_link)]
    return values, jnp.hstack([*by_slope, *rest])


def _evaluation(tile: Tile, likelihood: Likelihood, local: Local, mode: Array) -> Evaluation:
    features, choice, weight = likelihood.rows(tile)
    values, scores = _scores(likelihood.sieve, local, features, jnp.where(mode < 0, choice, mode))
    factor = jnp.where(mode >= 0, jnp.exp(values), jnp.where(mode == _BY_WEIGHT, 1, weight))
    outer = matmul(scores.T, (factor * weight)[:, None] * scores)
    return Evaluation((weight * values).sum(), matmul(weight, scores), outer)


@jax.jit
def _localised(parameters: Array, likelihood: Likelihood) -> tuple[Local, Array]:
    """The local values, and their `(local, size)` derivatives."""

    def flat(parameters: Array) -> tuple[Array, Local]:
        local = likelihood.sieve.local(parameters, likelihood.scaling)
        return jnp.concatenate([part.ravel() for part in jax.tree.leaves(local)]), local

    return jax.jacfwd(flat, has_aux=True)(parameters)[::-1]


def _sandwiched(jacobian: Array, matrix: Array) -> Array:
    return matmul(jacobian.T, matmul(matrix, jacobian))


def value_at(likelihood: Likelihood, parameters: Array) -> Array:
    local = likelihood.sieve.local(parameters, likelihood.scaling)
    return total(_value, likelihood.chunks, likelihood, local)


def value_and_gradient(likelihood: Likelihood, parameters: Array) -> tuple[Array, Array]:
    local, back = jax.vjp(lambda at: likelihood.sieve.local(at, likelihood.scaling), parameters)
    value, gradient = total(_value_and_gradient, likelihood.chunks, likelihood, local)
    return value, back(gradient)[0]


@jit_unless_eager()
def _evaluate(likelihood: Likelihood, parameters: Array, mode: Any) -> Evaluation:
    """One compiled pass serves the search, the information and the variance."""
    local, jacobian = _localised(parameters, likelihood)
    value, gradient, outer = total(_evaluation, likelihood.chunks, likelihood, local, mode)
    return Evaluation(value, matmul(gradient, jacobian), _sandwiched(jacobian, outer))


def evaluate(likelihood: Likelihood, parameters: Array) -> Evaluation:
    return _evaluate(likelihood, parameters, np.int32(_BY_WEIGHT))


def information(likelihood: Likelihood, parameters: Array) -> Array:
    """`(size, size)` minus the expected Hessian: the sum over choices of P(d) s_d s_d'."""
    choices = np.arange(2**likelihood.sieve.link.n_goods, dtype=np.int32)

    return _each(
        lambda choice: _evaluate(likelihood, parameters, choice).outer, choices, parameters
    ).sum(0)


def gradients(likelihood: Likelihood, points: Array) -> Array:
    """`(m, size)` at `points` `(m, size)`."""
    return _each(lambda point: evaluate(likelihood, point).gradient, points, points)


def _each(function: Callable, items: Any, parameters: Array) -> Array:
    if not is_eager(parameters):
        return jax.lax.map(function, items)
    return jnp.stack([function(item) for item in items])


def score_variance(
    likelihood: Likelihood, parameters: Array, group: Array | None, max_groups: int
) -> Array:
    """`(size, size)` the variance of the gradient, with each `group` `(rows,)` independent.

    With no groups, each row is.
    """
    if group is None:
        return _evaluate(likelihood, parameters, np.int32(_BY_SQUARED_WEIGHT)).outer
    return _grouped(likelihood, parameters, group, max_groups)


def _add_by_group(
    sums: Array, tile: Tile, likelihood: Likelihood, local: Local, group: Array
) -> Array:
    features, choice, weight = likelihood.rows(tile)
    scores = _scores(likelihood.sieve, local, features, choice)[1]
    return likelihood.plan.add_at(sums, take(group, tile.first), weight[:, None] * scores)


@jax.jit(static_argnames="max_groups")
def _grouped(likelihood: Likelihood, parameters: Array, group: Array, max_groups: int) -> Array:
    local, jacobian = _localised(parameters, likelihood)
    empty = jnp.zeros((max_groups, len(jacobian)), jacobian.dtype)
    sums = accumulate(_add_by_group, add, empty, likelihood.chunks, likelihood, local, group)
    count = (group.max() + 1).astype(sums.dtype)
    return _sandwiched(jacobian, matmul(sums.T, sums)) * count / jnp.maximum(count - 1, 1)
