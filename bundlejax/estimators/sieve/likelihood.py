"""Passes over the rows, which sum the scores that they compute or read from a table."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._numerics import matmul, sum_in_groups, take
from ..._tracing import AnyArray, map_rows, pytree, static, xp
from ...data.container import Data, resampled_weight
from ...execution.fold import ByGroup, total
from ...execution.plan import FirstRows, Plan, Tile
from ...model.layout import FEW_CHOICES
from ...search.solver import Quadratic
from .mixture import IndexedRows, Mixture, by_coordinate, mixture_at, occasions_at
from .parameters import Scaling, Sieve
from .probability import Row, floored, log_by_lasting_taste, mean_outcome, posterior_log
from .rows import on_rows, with_gradient
from .score_table import ScoreTable


class ChunkRows(NamedTuple):
    numbers: AnyArray  # (rows,) in the data
    occasions: IndexedRows  # whose outcome is the choice's place among the feasible ones
    weight: AnyArray  # (rows,)


class Point(NamedTuple):
    """It holds all that the rows' scores depend on."""

    mixture: Mixture
    # With lasting tastes: `(agents, runs)` their weights given each agent's choices, and the log
    # likelihood, which is then no sum over rows.
    posterior: AnyArray | None = None
    value: AnyArray | None = None
    table: ScoreTable | None = None


@pytree
class Likelihood:
    """This is a sieve on every `stride`-th row of the data, or of a resample.

    Its sums run where the data are: in NumPy on the host, or compiled on the plan's devices.
    """

    data: Data
    scaling: Scaling
    features: AnyArray  # (rows, features)
    multiplier: AnyArray | None  # for each unit
    sieve: Sieve = static()
    plan: Plan = static()
    stride: int = static(default=1)
    side: int = static(default=0)  # of the table that the rows are read from, if any

    @property
    def chunks(self) -> FirstRows:
        used = (self.data.weight != 0).sum(dtype=np.int32)
        most = -(-self.data.n_rows // self.stride)
        return FirstRows(-(-used // self.stride), most, self.plan, is_quick=self.side > 0)

    @property
    def agent(self) -> AnyArray:
        """Give each row's agent."""
        return xp.minimum(self.data.origin[:, 1], self.data.n_agents - 1)

    def rows(self, tile: Tile, mixture: Mixture) -> ChunkRows:
        data = self.data
        numbers = tile.first * self.stride
        weight = xp.where(tile.valid, resampled_weight(data, self.multiplier, numbers), 0)
        features = take(self.features, numbers).T.copy()
        occasions = occasions_at(self.sieve, mixture, features, data.open_choices(numbers))
        choice = data.layout.choice_numbers(take(data.choice, numbers))
        return ChunkRows(numbers, occasions.with_rows(outcome=choice), weight)

    def at(self, parameters: AnyArray) -> Point:
        real = self.data.dtype
        link = self.sieve.link
        mixture = mixture_at(self.sieve, parameters.astype(real), self.scaling)
        if self.side:
            features = self.features[:: self.stride]
            table = ScoreTable.of(self.sieve, mixture, features, self.side, self.plan.tile_size)
            return Point(mixture, table=table)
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
        rows, _, derivatives = observed(tile, likelihood, at)
        scores = matmul(at.mixture.jacobian.T, derivatives)
        return take(group, rows.numbers), (
            self.function(rows, scores, likelihood) * rows.weight[None]
        ).T


def _histories(tile: Tile, likelihood: Likelihood, mixture: Mixture) -> tuple[AnyArray, AnyArray]:
    """Give each row's agent, and its log probability by lasting taste, its weight and a 1."""
    rows = likelihood.rows(tile, mixture)
    counted = tile.valid.astype(rows.weight.dtype)[None]
    logs = on_rows(log_by_lasting_taste, mixture.nodes, mixture.utility, rows.occasions.rows)
    agent = take(likelihood.data.origin, rows.numbers)[:, 1]
    return agent, xp.concatenate([logs * counted, rows.weight[None], counted]).T


def _log_with_gradient(mixture: Mixture, rows: Row) -> AnyArray:
    """Give the log probability of each row's choice, and below it that logarithm's gradient."""
    found = on_rows(with_gradient(mean_outcome), mixture.nodes, mixture.utility, rows)
    probability = floored(found[:1])
    return xp.concatenate([xp.log(probability), found[1:] / probability])


def _scores(likelihood: Likelihood, at: Point, occasions: IndexedRows) -> tuple[AnyArray, AnyArray]:
    """Give the log probabilities `(rows,)`, and their derivatives in the mixture's coordinates."""
    mixture = at.mixture
    rows = occasions.rows
    if rows.posterior is not None:
        found = on_rows(with_gradient(posterior_log), mixture.nodes, mixture.utility, rows)
    elif at.table is None:
        found = _log_with_gradient(mixture, rows)
    else:
        found = at.table.read(rows)
    return found[0], by_coordinate(likelihood.sieve, mixture, occasions, found[1:])


def observed(tile: Tile, likelihood: Likelihood, at: Point) -> tuple[ChunkRows, AnyArray, AnyArray]:
    """Give the rows, their log likelihood, and each one's derivatives `(coordinates, rows)`."""
    rows = likelihood.rows(tile, at.mixture)
    occasions = rows.occasions
    if at.posterior is not None:
        agent = take(likelihood.data.origin, rows.numbers)[:, 1]
        occasions = occasions.with_rows(posterior=take(at.posterior, agent).T)
    logs, derivatives = _scores(likelihood, at, occasions)
    return rows, (rows.weight * logs).sum(), derivatives


def _in_parameters(mixture: Mixture, products: AnyArray) -> AnyArray:
    """Carry a sum of outer products from the mixture's coordinates to the parameters."""
    return matmul(mixture.jacobian.T, matmul(products, mixture.jacobian))


def outer_products(scores: AnyArray, weight: AnyArray) -> AnyArray:
    # NumPy halves the work of a matrix times its own transpose.
    rooted = scores * xp.sqrt(weight)[None]
    return matmul(rooted, rooted.T)


def _value_and_gradient(tile: Tile, likelihood: Likelihood, at: Point) -> tuple[AnyArray, AnyArray]:
    rows, value, scores = observed(tile, likelihood, at)
    return value, matmul(scores, rows.weight)


def value_and_gradient(likelihood: Likelihood, parameters: AnyArray) -> tuple[AnyArray, AnyArray]:
    at = likelihood.at(parameters)
    value, gradient = likelihood.total(_value_and_gradient, at)
    return value if at.value is None else at.value, matmul(gradient, at.mixture.jacobian)


def _quadratic(tile: Tile, likelihood: Likelihood, at: Point, power: AnyArray) -> Quadratic:
    rows, value, scores = observed(tile, likelihood, at)
    counts = likelihood.data.counts
    each = rows.weight if counts is None else rows.weight / take(counts, rows.numbers)
    return Quadratic(
        value,
        matmul(scores, rows.weight),
        outer_products(scores, rows.weight * each ** (power - 1)),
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
        value, gradient, products = likelihood.total(_quadratic, at, data.dtype.type(power))
        return Quadratic(
            value, matmul(gradient, at.mixture.jacobian), _in_parameters(at.mixture, products)
        )
    agent = likelihood.agent
    sums = likelihood.by_group(_with_ones, at, agent, data.n_agents)
    scores, weight = xp.split(sums.astype(parameters.dtype), [len(parameters)], 1)
    used = xp.asarray(data.weight != 0, data.dtype)[:, None]
    periods = sum_in_groups(xp.asarray(agent), used, data.n_agents).astype(parameters.dtype)
    information = matmul((scores * periods / xp.where(weight > 0, weight, 1)).T, scores)
    return Quadratic(xp.asarray(at.value, parameters.dtype), scores.sum(0), information)


def _information(tile: Tile, likelihood: Likelihood, at: Point) -> AnyArray:
    rows = likelihood.rows(tile, at.mixture)

    def of_choice(choice: AnyArray) -> AnyArray:
        outcome = xp.full_like(rows.numbers, choice)
        logs, derivatives = _scores(likelihood, at, rows.occasions.with_rows(outcome=outcome))
        return outer_products(derivatives, rows.weight * xp.exp(logs))

    return map_rows(of_choice, xp.arange(likelihood.data.layout.n_choices, dtype=np.int32)).sum(0)


def information(likelihood: Likelihood, parameters: AnyArray) -> AnyArray:
    """Give minus the expected Hessian, which is the sum over choices of P(d) s_d s_d'.

    Where there are too many choices or histories for that, the observed ones stand for them.
    """
    if likelihood.sieve.link.lasting or likelihood.data.layout.n_choices > FEW_CHOICES:
        return quadratic(likelihood, parameters).information
    at = likelihood.at(parameters)
    return _in_parameters(at.mixture, likelihood.total(_information, at))


def _plain(rows: ChunkRows, scores: AnyArray, likelihood: Likelihood) -> AnyArray:
    return scores


def group_scores(
    likelihood: Likelihood, parameters: AnyArray, group: AnyArray, max_groups: int
) -> AnyArray:
    """Give the gradient's part from each `group` `(rows,)`, as `(max_groups, size)`."""
    return likelihood.by_group(_plain, likelihood.at(parameters), group, max_groups)


def row_products(likelihood: Likelihood, at: Point) -> AnyArray:
    """Add up the weighted outer products of the rows' scores, `(size, size)`."""
    one = likelihood.data.dtype.type(1)
    return _in_parameters(at.mixture, likelihood.total(_quadratic, at, one).information)


def _along_moves(
    tile: Tile, likelihood: Likelihood, at: Point, group: AnyArray, moves: AnyArray
) -> tuple[AnyArray, AnyArray]:
    (rows, _, scores) = observed(tile, likelihood, at)
    own = take(group, rows.numbers)
    return own, scores.T * (rows.weight * (scores.T * take(moves, own)).sum(1))[:, None]


def group_products(likelihood: Likelihood, at: Point, group: AnyArray, moves: AnyArray) -> AnyArray:
    """Multiply each group's part of `row_products` by its row of `moves` `(groups, size)`."""
    jacobian = at.mixture.jacobian
    moves = matmul(moves, jacobian.T).astype(likelihood.data.dtype)
    return matmul(likelihood.total(ByGroup(_along_moves, len(moves)), at, group, moves), jacobian)
