"""A row's choice probabilities, as `link` states them. JAX derives all else from these.

Each function is for one row, which enters only through its few indices. So neither the regressors
nor the number of rows set a shape, and one compiled program serves every formula and sample.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._numerics import matmul
from ..._tracing import AnyArray, xp

# Levels stop here, where a choice is certain to within rounding. So one absurd row has a finite
# likelihood, and no pull on the estimate.
_LIMIT = 60.0
# This is the utility of a choice that cannot be made.
_CLOSED = -1e20


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class LogitForm:
    """This is all that a program knows of a link, beside the shapes of its arrays."""

    n_scaled: int  # the first sets, which have a multiplier exp(t'z)
    longest_scale: float
    members: tuple[tuple[int, ...], ...]  # with multipliers, the sets that each choice holds


class Nodes(NamedTuple):
    form: LogitForm
    includes: AnyArray  # (sets, choices)
    z: AnyArray  # (dimensions, nodes)
    basis: AnyArray  # (terms, nodes) z, H(z) and y
    weights: AnyArray  # (nodes,)
    lasting_weights: AnyArray  # (runs,) of the runs of nodes that share their lasting tastes


class Utility(NamedTuple):
    """These parameters turn a row's indices into its utilities at each node."""

    sizes: AnyArray  # (indices,) their standard deviations
    constants: AnyArray  # (sets,) c
    tastes: AnyArray  # (J, terms) L, h and K
    scale: AnyArray  # (scaled sets, dimensions) t; with money, one row serves all
    bends: AnyArray  # (curved indices, knots)


class Row(NamedTuple):
    """Many rows have a further last axis."""

    indices: AnyArray  # (indices,) in standard deviations
    rebates: AnyArray | None = None  # (choices,) in logits
    is_open: AnyArray | None = None  # (choices,)
    outcome: AnyArray = None  # (choices,) values, or the number () of the choice that counts
    posterior: AnyArray | None = None  # (runs,) the weights of the agent's lasting tastes
    offset: AnyArray | None = None  # (J,) added to the goods' levels


def curve(x: Array, bends: Array) -> Array:
    """Evaluate f, an increasing function through 0, for each of the indices `x`.

    Its slope moves smoothly between positive levels, whose logarithm changes at evenly spaced knots
    by the `bends` `(indices, knots)`.
    """
    count = bends.shape[1]
    knots = (np.linspace(-1, 1, count) * (1 + count / 8)).astype(x.dtype)[None]
    width = knots[0, 1] - knots[0, 0]
    sums = np.tri(count + 1, count, -1, x.dtype)
    slopes = jnp.exp(matmul(bends, (sums - sums.mean(0, keepdims=True)).T))
    x = x[:, None]
    ramps = (x + jnp.sqrt((x - knots) ** 2 + width**2) - np.hypot(knots, width)) / 2
    # Each slope holds from one ramp to the next.
    stretches = jnp.hstack([x, ramps]) - jnp.pad(ramps, ((0, 0), (0, 1)))
    return (slopes * stretches).sum(1)


def levels_of(utility: Utility, row: Row) -> Array:
    """Give f(v) + c for each set, `(sets,)`."""
    curved = len(utility.bends)
    values = row.indices
    if curved:
        values = jnp.concatenate([curve(values[:curved], utility.bends), values[curved:]])
    levels = utility.constants
    for part in (utility.sizes * values, row.offset):
        if part is not None:
            levels = levels + jnp.pad(part, (0, len(levels) - len(part)))
    return jnp.where(abs(levels) < _LIMIT, levels, _LIMIT * jnp.sign(levels))


def multipliers(nodes: Nodes, scale: AnyArray) -> list[AnyArray]:
    """Give exp(t'z) `(nodes,)` for each row of `scale`, which is shrunk smoothly to make t."""
    square = (scale**2).sum(1, keepdims=True) / nodes.form.longest_scale**2
    return [xp.exp(matmul(t, nodes.z)) for t in scale * (1 + square**2) ** -0.25]


class Logit:
    """This is the logit at each node. A CPU is fastest with an array for each set and choice."""

    def __init__(self, nodes: Nodes, utility: Utility, row: Row) -> None:
        factors = multipliers(nodes, utility.scale)
        self.money_multiplier = factors[0]
        factors *= nodes.form.n_scaled // len(factors)
        ones = jnp.ones_like(nodes.weights)
        factors += [ones] * (len(utility.constants) - len(factors))
        # As products, these have derivatives that are products too, where a CPU's sums are slow.
        by_set = [
            matmul(level[None], factor[None])
            for level, factor in zip(levels_of(utility, row), factors, strict=True)
        ]
        for good, tastes in enumerate(utility.tastes):
            by_set[good] += matmul(tastes, nodes.basis)
        totals = [_sum([0 * ones, *(by_set[at] for at in own)]) for own in nodes.form.members]
        if row.rebates is not None:
            totals = [
                total + matmul(rebate[None], self.money_multiplier[None])
                for total, rebate in zip(totals, row.rebates, strict=True)
            ]
        if row.is_open is not None:
            totals = [jnp.where(*both, _CLOSED) for both in zip(row.is_open, totals, strict=True)]
        self.best = jax.lax.stop_gradient(functools.reduce(jnp.maximum, totals))
        self._odds = [jnp.exp(total - self.best) for total in totals]
        self.total = _sum(self._odds)

    def mean(self, outcome: Array) -> Array:
        """Average the `outcome` over the choices, to `(nodes,)`."""
        values = [odds * value for odds, value in zip(self._odds, outcome, strict=True)]
        return _sum(values) / self.total


class AdditiveLogit:
    """With no multipliers, a choice's odds are a row's factor times a node's.

    So sums over the choices are matrix products, which makes a thousand choices affordable.
    """

    money_multiplier = 1

    def __init__(self, nodes: Nodes, utility: Utility, row: Row) -> None:
        of_row = matmul(levels_of(utility, row), nodes.includes)
        if row.rebates is not None:
            of_row = of_row + row.rebates
        if row.is_open is not None:
            of_row = jnp.where(row.is_open, of_row, _CLOSED)
        self._goods = nodes.includes[: len(utility.tastes)]
        self._tastes = utility.tastes
        self._basis = nodes.basis
        of_node = matmul(matmul(self._goods.T, self._tastes), self._basis)
        self._row_best, self._node_best = jax.lax.stop_gradient((of_row.max(), of_node.max(0)))
        self._of_row = of_row
        self._row_odds = jnp.exp(of_row - self._row_best)
        self.best = self._row_best + self._node_best
        self.total = self._summed(self._row_odds) + jnp.finfo(of_row.dtype).tiny ** 0.9

    def _summed(self, odds: Array) -> Array:
        tastes = matmul(self._goods.T, self._tastes)
        return _times_node_odds(odds, tastes, self._basis, self._node_best)

    def mean(self, outcome: Array) -> Array:
        if outcome.ndim:
            odds = self._summed(self._row_odds * outcome)
        else:
            of_node = matmul(matmul(self._goods[:, outcome], self._tastes), self._basis)
            odds = jnp.exp(of_node - self._node_best + (self._of_row[outcome] - self._row_best))
        # A quotient's derivative squares the total, which could underflow.
        unit = jax.lax.stop_gradient(1 / self.total)
        return (odds * unit) / (self.total * unit)


@jax.custom_jvp
def _times_node_odds(odds: Array, tastes: Array, basis: Array, best: Array) -> Array:
    """Multiply a row's `odds` `(choices,)` by the nodes', whose `tastes` are `(choices, terms)`."""
    return matmul(odds, jnp.exp(matmul(tastes, basis) - best[None]))


@_times_node_odds.defjvp
def _reordered(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """JAX would get the same, but by way of a matrix `(choices, nodes)` for every row."""
    odds, tastes, basis, best = primals
    by_odds, by_tastes, *_ = tangents
    of_nodes = jnp.exp(matmul(tastes, basis) - best[None])
    changes = [
        term * matmul(odds * change, of_nodes)
        for term, change in zip(basis, by_tastes.T, strict=True)
    ]
    return matmul(odds, of_nodes), _sum([matmul(by_odds, of_nodes), *changes])


def _sum(arrays: Sequence[Array]) -> Array:
    return sum(arrays[1:], arrays[0])


def _logit(nodes: Nodes, utility: Utility, row: Row) -> Logit | AdditiveLogit:
    return (Logit if nodes.form.n_scaled else AdditiveLogit)(nodes, utility, row)


def by_lasting_taste(nodes: Nodes, utility: Utility, row: Row) -> Array:
    """Give the mean of the row's outcome under each of the lasting tastes, `(runs,)`."""
    runs = len(nodes.lasting_weights)
    fresh = nodes.weights.reshape(runs, -1).sum(0)
    return matmul(_logit(nodes, utility, row).mean(row.outcome).reshape(runs, -1), fresh)


def mean_outcome(nodes: Nodes, utility: Utility, row: Row) -> Array:
    """Give the mean of the row's outcome. For one choice, this is its probability."""
    weights = nodes.lasting_weights if row.posterior is None else row.posterior
    return matmul(by_lasting_taste(nodes, utility, row), weights)


def probabilities(nodes: Nodes, utility: Utility, row: Row) -> Array:
    """Give every choice's probability, `(choices,)`. The mean is linear in the outcome."""
    return jax.grad(lambda outcome: mean_outcome(nodes, utility, row._replace(outcome=outcome)))(
        jnp.zeros_like(nodes.includes[0])
    )


def log_by_lasting_taste(nodes: Nodes, utility: Utility, row: Row) -> Array:
    """Give the log probability of the row's choice under each of the lasting tastes, `(runs,)`."""
    return jnp.log(floored(by_lasting_taste(nodes, utility, row)))


def posterior_log(nodes: Nodes, utility: Utility, row: Row) -> Array:
    """Average those logarithms under the posterior. Its gradient is the row's score (Fisher)."""
    return matmul(log_by_lasting_taste(nodes, utility, row), row.posterior)


def best_utility(nodes: Nodes, utility: Utility, row: Row) -> Array:
    """Give the mean utility of the best choice, over the multiplier of money."""
    logit = _logit(nodes, utility, row)
    return matmul((logit.best + jnp.log(logit.total)) / logit.money_multiplier, nodes.weights)


def floored(probability: AnyArray) -> AnyArray:
    """Keep a probability's logarithm and its inverse finite."""
    return probability + np.finfo(probability.dtype).tiny ** 0.75
