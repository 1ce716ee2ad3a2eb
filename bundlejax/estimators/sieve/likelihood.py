"""The sieve's log likelihood, in passes over the rows and as a density for JAX.

The search sums a kernel with its derivatives in the parameters. `log_probabilities` is the same
kernel as a plain function, which JAX differentiates in all of its inputs.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._numerics import matmul, sum_in_groups, take
from ..._tracing import AnyArray, map_rows, pytree, static, xp
from ...data.container import Data, resampled_weight
from ...data.design import mean_in_groups
from ...execution.fold import ByGroup, total
from ...execution.plan import FirstRows, Plan, Tile, chunks_of
from ...model.layout import FEW_CHOICES
from ...search.solver import Quadratic
from .logits import expectation, given_lasting
from .mixture import Mixture, SetLevels, chain_rule, expected_outcome, levels_at, mixture_at
from .parameters import Scaling, Sieve, features_at


class ChunkRows(NamedTuple):
    numbers: AnyArray  # (rows,) in the data
    levels: SetLevels
    choice: AnyArray  # (rows,) its place among the feasible ones
    weight: AnyArray  # (rows,)


class Point(NamedTuple):
    """It holds all that the rows' scores depend on."""

    mixture: Mixture
    # With lasting tastes: `(agents, runs)` their weights given each agent's choices, and the log
    # likelihood, which is then no sum over rows.
    posterior: AnyArray | None = None
    value: AnyArray | None = None


@pytree
class Likelihood:
    """This is a sieve on every `stride`-th row of the data, or of a resample.

    Its sums run where the data are: in NumPy on the host, or compiled on the plan's devices.
    """

    data: Data
    scaling: Scaling
    means: AnyArray
    multiplier: AnyArray | None  # for each unit
    sieve: Sieve = static()
    plan: Plan = static()
    stride: int = static(default=1)

    @property
    def chunks(self) -> FirstRows:
        used = (self.data.weight != 0).sum(dtype=np.int32)
        return FirstRows(-(-used // self.stride), -(-self.data.n_rows // self.stride), self.plan)

    @property
    def agent(self) -> AnyArray:
        """Give each row's agent."""
        return xp.minimum(self.data.origin[:, 1], self.data.n_agents - 1)

    def rows(self, tile: Tile, mixture: Mixture, offset: AnyArray | None = None) -> ChunkRows:
        data = self.data
        numbers = tile.first * self.stride
        weight = xp.where(tile.valid, resampled_weight(data, self.multiplier, numbers), 0)
        features = features_at(data, self.scaling, self.means, numbers)
        choice = data.layout.choice_numbers(take(data.choice, numbers))
        levels = levels_at(self.sieve.link, mixture, features, data.open_choices(numbers), offset)
        return ChunkRows(numbers, levels, choice, weight)

    def at(self, parameters: AnyArray) -> Point:
        real = self.data.dtype
        link = self.sieve.link
        mixture = mixture_at(self.sieve, parameters.astype(real), self.scaling)
        if not link.lasting:
            return Point(mixture)
        sums = total(ByGroup(_histories, self.data.n_agents), self.chunks, self, mixture)
        logs, weight, periods = xp.split(
            xp.asarray(sums, parameters.dtype), [link.lasting, link.lasting + 1], 1
        )
        best = logs.max(1, keepdims=True)
        joint = xp.exp(logs - best) * mixture.nodes.lasting_weights[None]
        marginal = joint.sum(1, keepdims=True)
        value = (weight / xp.maximum(periods, 1) * (best + xp.log(marginal))).sum()
        return Point(mixture, (joint / marginal).astype(real), value.astype(real))

    def total(self, function: Callable, at: Point, *args: Any) -> Any:
        """Add up `function(tile, self, at, *args)` over the tiles."""
        return total(function, self.chunks, self, at, *args)

    def by_group(self, function: Callable, at: Point, group: AnyArray, size: int) -> AnyArray:
        """Add up the weighted `function(rows, scores, self)` within each of `size` groups."""
        return total(ByGroup(_Grouped(function), size), self.chunks, self, at, group)


@dataclasses.dataclass(frozen=True)
class _Grouped:
    function: Callable

    def __call__(
        self, tile: Tile, likelihood: Likelihood, at: Point, group: AnyArray
    ) -> tuple[AnyArray, AnyArray]:
        rows, _, scores = _observed(tile, likelihood, at)
        return take(group, rows.numbers), (
            self.function(rows, scores, likelihood) * rows.weight[None]
        ).T


def _histories(tile: Tile, likelihood: Likelihood, mixture: Mixture) -> tuple[AnyArray, AnyArray]:
    """Give each row's agent, and its log probability by lasting taste, its weight and a 1."""
    rows = likelihood.rows(tile, mixture)
    counted = tile.valid.astype(rows.weight.dtype)[None]
    chosen = given_lasting(
        likelihood.sieve.link.form, mixture.nodes, rows.levels.utilities, rows.choice
    )
    agent = take(likelihood.data.origin, rows.numbers)[:, 1]
    return agent, xp.concatenate([xp.log(chosen) * counted, rows.weight[None], counted]).T


def _scores(
    sieve: Sieve, mixture: Mixture, levels: SetLevels, choice: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """Give each row's probability of a choice, and the gradient `(size, rows)` of its log."""
    probability, scores = expected_outcome(sieve, mixture, levels, choice)
    probability += np.finfo(probability.dtype).tiny ** 0.75
    scores *= 1 / probability[None]
    return probability, scores


def _observed(
    tile: Tile, likelihood: Likelihood, at: Point
) -> tuple[ChunkRows, AnyArray, AnyArray]:
    """Give the rows, their log likelihood, and their scores."""
    sieve = likelihood.sieve
    mixture = at.mixture
    rows = likelihood.rows(tile, at.mixture)
    if at.posterior is None:
        probability, scores = _scores(sieve, mixture, rows.levels, rows.choice)
        return rows, (rows.weight * xp.log(probability)).sum(), scores
    posterior = take(at.posterior, take(likelihood.data.origin, rows.numbers)[:, 1]).T
    found = expectation(
        sieve.link.form, mixture.nodes, rows.levels.utilities, rows.choice, posterior
    )
    return rows, 0 * rows.weight.sum(), chain_rule(sieve, mixture, rows.levels, found)


def _outer(scores: AnyArray, weight: AnyArray) -> AnyArray:
    return matmul(scores * weight[None], scores.T)


def _value_and_gradient(tile: Tile, likelihood: Likelihood, at: Point) -> tuple[AnyArray, AnyArray]:
    rows, value, scores = _observed(tile, likelihood, at)
    return value, matmul(scores, rows.weight)


def value_and_gradient(likelihood: Likelihood, parameters: AnyArray) -> tuple[AnyArray, AnyArray]:
    at = likelihood.at(parameters)
    value, gradient = likelihood.total(_value_and_gradient, at)
    return value if at.value is None else at.value, gradient


def _quadratic(tile: Tile, likelihood: Likelihood, at: Point, power: AnyArray) -> Quadratic:
    rows, value, scores = _observed(tile, likelihood, at)
    counts = likelihood.data.counts
    each = rows.weight if counts is None else rows.weight / take(counts, rows.numbers)
    return Quadratic(
        value, matmul(scores, rows.weight), _outer(scores, rows.weight * each ** (power - 1))
    )


def _with_ones(rows: ChunkRows, scores: AnyArray, likelihood: Likelihood) -> AnyArray:
    return xp.concatenate([scores, xp.ones_like(scores[:1])])


def quadratic(likelihood: Likelihood, parameters: AnyArray, power: int = 1) -> Quadratic:
    """Give the value, the gradient, and the scores' outer products for minus the Hessian.

    The products have this `power` of an agent's weight. With lasting tastes they are those of the
    agents' scores, under their weights.
    """
    at = likelihood.at(parameters)
    data = likelihood.data
    if at.value is None:
        return likelihood.total(_quadratic, at, data.dtype.type(power))
    agent = likelihood.agent
    sums = likelihood.by_group(_with_ones, at, agent, data.n_agents)
    scores, weight = xp.split(sums.astype(parameters.dtype), [len(parameters)], 1)
    used = xp.asarray(data.weight != 0, data.dtype)[:, None]
    periods = sum_in_groups(xp.asarray(agent), used, data.n_agents).astype(parameters.dtype)
    information = matmul((scores * periods / xp.where(weight > 0, weight, 1)).T, scores)
    return Quadratic(xp.asarray(at.value, parameters.dtype), scores.sum(0), information)


def _information(tile: Tile, likelihood: Likelihood, at: Point) -> AnyArray:
    rows = likelihood.rows(tile, at.mixture)
    sieve = likelihood.sieve

    def of_choice(choice: AnyArray) -> AnyArray:
        probability, scores = _scores(
            sieve, at.mixture, rows.levels, xp.full_like(rows.choice, choice)
        )
        return _outer(scores, rows.weight * probability)

    return map_rows(of_choice, xp.arange(likelihood.data.layout.n_choices, dtype=np.int32)).sum(0)


def information(likelihood: Likelihood, parameters: AnyArray) -> AnyArray:
    """Give minus the expected Hessian, which is the sum over choices of P(d) s_d s_d'.

    Where there are too many choices or histories for that, the observed ones stand for them.
    """
    if likelihood.sieve.link.lasting or likelihood.data.layout.n_choices > FEW_CHOICES:
        return quadratic(likelihood, parameters).information
    return likelihood.total(_information, likelihood.at(parameters))


def _plain(rows: ChunkRows, scores: AnyArray, likelihood: Likelihood) -> AnyArray:
    return scores


def group_scores(
    likelihood: Likelihood, parameters: AnyArray, group: AnyArray, max_groups: int
) -> AnyArray:
    """Give the gradient's part from each `group` `(rows,)`, as `(max_groups, size)`."""
    return likelihood.by_group(_plain, likelihood.at(parameters), group, max_groups)


def row_products(likelihood: Likelihood, parameters: AnyArray) -> AnyArray:
    """Add up the weighted outer products of the rows' scores, `(size, size)`."""
    one = likelihood.data.dtype.type(1)
    return likelihood.total(_quadratic, likelihood.at(parameters), one).information


def _along_moves(
    tile: Tile, likelihood: Likelihood, at: Point, group: AnyArray, moves: AnyArray
) -> tuple[AnyArray, AnyArray]:
    (rows, _, scores) = _observed(tile, likelihood, at)
    own = take(group, rows.numbers)
    return own, scores.T * (rows.weight * (scores.T * take(moves, own)).sum(1))[:, None]


def group_products(
    likelihood: Likelihood, parameters: AnyArray, group: AnyArray, moves: AnyArray
) -> AnyArray:
    """Multiply each group's part of `row_products` by its row of `moves` `(groups, size)`."""
    inputs = likelihood.at(parameters), group, moves.astype(likelihood.data.dtype)
    return likelihood.total(ByGroup(_along_moves, len(moves)), *inputs)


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
        rows = likelihood.rows(tile, mixture, None if offset is None else take(offset, numbers).T)
        chosen = given_lasting(sieve.link.form, mixture.nodes, rows.levels.utilities, rows.choice)
        return jnp.where(tile.valid[None], jnp.log(chosen), 0).T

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
