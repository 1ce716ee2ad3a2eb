"""The log likelihood and its derivatives, summed over chunks of rows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._namespace import AnyArray, map_rows, namespace
from ..._numerics import matmul, take
from ..._pytree import pytree, static
from ...data.container import Data
from ...execution.chunks import Chunks, sum_by_group, sum_over_chunks
from ...execution.passes import Tile
from ...execution.plan import Plan
from ...search.smooth.newton import Quadratic
from .features import Scaling, features_at
from .mixture import Levels, Mixture, expected_outcome, levels_at, mixture_at
from .parameters import Sieve


class Rows(NamedTuple):
    numbers: AnyArray  # (rows,) in the data
    features: AnyArray  # (features, rows)
    choice: AnyArray  # (rows,)
    weight: AnyArray  # (rows,)


@pytree
class Likelihood:
    """A sieve on every `stride`-th row of the data, or of a resample with these multipliers.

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
    def chunks(self) -> Chunks:
        used = (self.data.weight != 0).sum(dtype=np.int32)
        return Chunks(-(-used // self.stride), -(-self.data.n_rows // self.stride), self.plan)

    def rows(self, tile: Tile) -> Rows:
        data, numbers = self.data, tile.first * self.stride
        weight = namespace(numbers).where(tile.valid, take(data.weight, numbers), 0)
        if self.multiplier is not None:
            weight = weight * take(self.multiplier, take(data.unit, numbers))
        features = features_at(data, self.scaling, self.means, numbers)
        return Rows(numbers, features, take(data.choice, numbers), weight)

    def total(self, function: Callable, parameters: AnyArray, *args: Any) -> Any:
        """The sum of `function(tile, self, mixture, *args)`. It is where `parameters` are."""
        real = self.data.high.dtype
        mixture = mixture_at(self.sieve, parameters.astype(real), self.scaling.covariance)
        sums = sum_over_chunks(function, self.chunks, self, mixture, *args)
        return sums if namespace(parameters) is jnp else jax.tree.map(np.float64, sums)


def _scores(
    sieve: Sieve, mixture: Mixture, levels: Levels, choice: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """Each row's probability of `choice`, and `(size, rows)` the derivatives of its logarithm."""
    real, numbers = levels.values.dtype, np.arange(len(sieve.link.members), dtype=np.int32)
    is_chosen = (choice[None] == numbers[:, None]).astype(real)
    probability, scores = expected_outcome(sieve, mixture, levels, is_chosen)
    probability += np.finfo(real).tiny ** 0.75
    scores *= 1 / probability[None]
    return probability, scores


def _observed_scores(
    rows: Rows, likelihood: Likelihood, mixture: Mixture
) -> tuple[AnyArray, AnyArray]:
    """The rows' log likelihood, and their scores."""
    levels = levels_at(likelihood.sieve.link, mixture, rows.features)
    probability, scores = _scores(likelihood.sieve, mixture, levels, rows.choice)
    return (rows.weight * namespace(probability).log(probability)).sum(), scores


def _outer(scores: AnyArray, weight: AnyArray) -> AnyArray:
    return matmul(scores * weight[None], scores.T)


def _value_and_gradient(
    tile: Tile, likelihood: Likelihood, mixture: Mixture
) -> tuple[AnyArray, AnyArray]:
    rows = likelihood.rows(tile)
    value, scores = _observed_scores(rows, likelihood, mixture)
    return value, matmul(scores, rows.weight)


def _quadratic(tile: Tile, likelihood: Likelihood, mixture: Mixture, power: AnyArray) -> Quadratic:
    rows = likelihood.rows(tile)
    value, scores = _observed_scores(rows, likelihood, mixture)
    return Quadratic(value, matmul(scores, rows.weight), _outer(scores, rows.weight**power))


def _information(tile: Tile, likelihood: Likelihood, mixture: Mixture) -> AnyArray:
    rows, sieve = likelihood.rows(tile), likelihood.sieve
    xp, levels = namespace(rows.features), levels_at(sieve.link, mixture, rows.features)

    def of_choice(choice: AnyArray) -> AnyArray:
        probability, scores = _scores(sieve, mixture, levels, xp.full_like(rows.choice, choice))
        return _outer(scores, rows.weight * probability)

    return map_rows(of_choice, xp.arange(len(sieve.link.members), dtype=np.int32)).sum(0)


def value_and_gradient(likelihood: Likelihood, parameters: AnyArray) -> tuple[AnyArray, AnyArray]:
    return likelihood.total(_value_and_gradient, parameters)


def quadratic(likelihood: Likelihood, parameters: AnyArray, power: int = 1) -> Quadratic:
    """With the scores' outer products for a curvature, under this power of the rows' weights."""
    return likelihood.total(_quadratic, parameters, likelihood.data.high.dtype.type(power))


def information(likelihood: Likelihood, parameters: AnyArray) -> AnyArray:
    """`(size, size)` minus the expected Hessian: the sum over choices of P(d) s_d s_d'."""
    return likelihood.total(_information, parameters)


def _group_scores(
    tile: Tile, likelihood: Likelihood, mixture: Mixture, group: AnyArray
) -> tuple[AnyArray, AnyArray]:
    rows = likelihood.rows(tile)
    scores = _observed_scores(rows, likelihood, mixture)[1] * rows.weight[None]
    return take(group, rows.numbers), scores.T


def group_scores(
    likelihood: Likelihood, parameters: AnyArray, group: AnyArray, max_groups: int
) -> AnyArray:
    """`(max_groups, size)` the gradient's part from each `group` `(rows,)`."""
    sieve, real = likelihood.sieve, likelihood.data.high.dtype
    mixture = mixture_at(sieve, parameters.astype(real), likelihood.scaling.covariance)
    shape = (max_groups, sieve.size)
    sums = sum_by_group(_group_scores, shape, real, likelihood.chunks, likelihood, mixture, group)
    return sums if namespace(parameters) is jnp else np.asarray(sums)


def _group_curvatures(
    tile: Tile, likelihood: Likelihood, mixture: Mixture, group: AnyArray, numbers: AnyArray
) -> AnyArray:
    rows = likelihood.rows(tile)
    scores, own = _observed_scores(rows, likelihood, mixture)[1], take(group, rows.numbers)
    return map_rows(lambda number: _outer(scores, rows.weight * (own == number)), numbers)


def group_curvatures(
    likelihood: Likelihood, parameters: AnyArray, group: AnyArray, count: int
) -> AnyArray:
    """`(count, size, size)` the outer products of the scores in each of the first groups."""
    numbers = namespace(group).arange(count, dtype=np.int32)
    return likelihood.total(_group_curvatures, parameters, group, numbers)
