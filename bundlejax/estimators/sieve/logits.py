"""Mixed logit probabilities, and the forms that compute them.

The logits at the nodes. `Logit` is the formula, and `Additive` is faster where it applies.

An outcome has `(choices, rows)` values, and a weight is `(nodes, rows)` or `(nodes, 1)`.

Means over the choices and the nodes: the sieve's only compiled code on a CPU.

Nothing here depends on the regressors or on the number of rows, so a few small programs serve
every formula and every sample. Rows are the last axis of every array.
A `posterior` is `(runs, rows)`, the weights of each row's lasting tastes.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._numerics import matmul
from ..._tracing import AnyArray, is_tracing, jit

# "additive", or for each choice the sets that it includes.
LogitForm = str | tuple[tuple[int, ...], ...]
# Derivatives in the sets' utilities at the nodes: `(nodes, rows)` for each varying set, and for
# the others `(sets, rows)` sums over the nodes under a weight.
BySet = Callable[[Array], tuple[Sequence[Array], Array]]


class Nodes(NamedTuple):
    """The first sets' utilities vary over the nodes."""

    weights: AnyArray  # (nodes,)
    multipliers: AnyArray  # (varying, nodes)
    tastes: AnyArray  # (varying, nodes)
    basis: AnyArray  # (varying, m, nodes) derivatives of those utilities in some quantities
    includes: AnyArray  # (sets, choices)
    lasting_weights: AnyArray  # (runs,) of the runs of nodes that share their lasting tastes
    money_multipliers: AnyArray  # (nodes,) of `Utilities.shifts`


class Utilities(NamedTuple):
    """What some rows add to the nodes."""

    levels: AnyArray  # (sets, rows)
    # (choices, rows) the worth of rebates, and a vast loss for a choice that cannot be made
    shifts: AnyArray | None = None


def form_for(includes: np.ndarray, *, is_scaled: bool) -> LogitForm:
    if is_scaled:
        return tuple(tuple(np.flatnonzero(sets).tolist()) for sets in includes.T)
    return "additive"


def logits_at(form: LogitForm, nodes: Nodes, rows: Utilities) -> "Logit | Additive":
    return Additive(nodes, rows) if isinstance(form, str) else Logit(form, nodes, rows)


class Logit:
    """Each set and each choice has an array of its own, which a CPU runs fastest."""

    def __init__(self, members: tuple[tuple[int, ...], ...], nodes: Nodes, rows: Utilities) -> None:
        levels, self._shifts = rows
        self._members = members
        self._nodes = nodes
        self._none = levels[:0]
        varying = len(nodes.tastes)
        shape = (len(nodes.weights), levels.shape[1])
        self._utilities = [
            nodes.multipliers[at, :, None] * level[None] + nodes.tastes[at, :, None]
            if at < varying
            else jnp.broadcast_to(level, shape)
            for at, level in enumerate(levels)
        ]

    def _odds(self, utilities: list[Array]) -> tuple[list[Array], Array]:
        """Of each choice against the best one, and that one's utility."""
        starts = [jnp.zeros_like(utilities[0])] * len(self._members)
        if self._shifts is not None:
            starts = [self._nodes.money_multipliers[:, None] * one[None] for one in self._shifts]
        totals = [
            sum((utilities[at] for at in sets), start)
            for sets, start in zip(self._members, starts, strict=True)
        ]
        best = jax.lax.stop_gradient(functools.reduce(jnp.maximum, totals))
        return [jnp.exp(total - best) for total in totals], best

    def _mean(self, outcome: Array, utilities: list[Array]) -> Array:
        odds, _ = self._odds(utilities)
        values = [one * value[None] for one, value in zip(odds, outcome, strict=True)]
        return _sum(values) / _sum(odds)

    def _log_sum(self, utilities: list[Array]) -> Array:
        odds, best = self._odds(utilities)
        return best + jnp.log(_sum(odds))

    def _with_slopes(self, function: Callable[[list[Array]], Array]) -> tuple[Array, BySet]:
        values, back = jax.vjp(function, self._utilities)

        def by_set(weight: Array) -> tuple[Sequence[Array], Array]:
            (slopes,) = back(jnp.ones_like(values))
            varying = len(self._nodes.tastes)
            fixed = [_over_nodes(weight, one)[None] for one in slopes[varying:]]
            return slopes[:varying], jnp.concatenate([self._none, *fixed])

        return values, by_set

    def by_choice(self, weight: Array) -> Array:
        """`(choices, rows)` weighted sums of the probabilities over the nodes."""
        odds, _ = self._odds(self._utilities)
        inverse = 1 / _sum(odds)
        return jnp.stack([_over_nodes(weight, one * inverse) for one in odds])

    def mean(self, outcome: Array) -> tuple[Array, BySet]:
        """`(nodes, rows)`. An outcome `(rows,)` of whole numbers is 1 for that choice alone."""
        if outcome.ndim == 1:
            outcome = jax.nn.one_hot(outcome, len(self._members), dtype=self._none.dtype, axis=0)
        return self._with_slopes(functools.partial(self._mean, outcome))

    def log_sum(self) -> tuple[Array, BySet]:
        """`(nodes, rows)` the expected utility of the best choice."""
        return self._with_slopes(self._log_sum)


class Additive:
    """With no multipliers, a choice's odds are a row's factor times a node's.

    A mean's derivative in a set's utility is the outcome's covariance with buying that set.
    """

    def __init__(self, nodes: Nodes, rows: Utilities) -> None:
        levels, shifts = rows
        self._varying, self._fixed = jnp.split(nodes.includes, [len(nodes.tastes)])
        of_row = matmul(nodes.includes.T, levels)
        of_node = matmul(self._varying.T, nodes.tastes)
        if shifts is not None:
            of_row = of_row + shifts
        row_best = of_row.max(0, keepdims=True)
        node_best = of_node.max(0, keepdims=True)
        self._row = jnp.exp(of_row - row_best)
        self._node = jnp.exp(of_node - node_best)
        self._total = matmul(self._node.T, self._row) + jnp.finfo(levels.dtype).tiny ** 0.9
        self._best = row_best + node_best.T

    def _with_goods(self, odds: Array) -> Array:
        """`(varying, nodes, rows)` the shares of `odds` in the choices that hold each good."""
        with_good = (self._varying[:, None] * self._node.T[None]).reshape(-1, len(self._node))
        return matmul(with_good, odds).reshape(-1, *self._total.shape) / self._total[None]

    def by_choice(self, weight: Array) -> Array:
        return self._row * matmul(self._node, weight / self._total)

    def mean(self, outcome: Array) -> tuple[Array, BySet]:
        if outcome.ndim == 1:
            return self._probability(outcome)
        mean = matmul(self._node.T, self._row * outcome) / self._total

        def by_set(weight: Array) -> tuple[Sequence[Array], Array]:
            joint, bought = map(self._with_goods, (self._row * outcome, self._row))
            products = outcome * self.by_choice(weight) - self.by_choice(weight * mean)
            return joint - bought * mean[None], matmul(self._fixed, products)  # type: ignore[return-value]

        return mean, by_set

    def _probability(self, choice: Array) -> tuple[Array, BySet]:
        """The same for one choice in each row, with half the products."""
        own_row = jnp.take_along_axis(self._row, choice[None], 0)
        mean = self._node[choice].T * own_row / self._total

        def by_set(weight: Array) -> tuple[Sequence[Array], Array]:
            varying = (self._varying[:, None, choice] - self._with_goods(self._row)) * mean[None]
            joint = self._fixed[:, choice] * _over_nodes(weight, mean)[None]
            return varying, joint - matmul(self._fixed, self.by_choice(weight * mean))  # type: ignore[return-value]

        return mean, by_set

    def log_sum(self) -> tuple[Array, BySet]:
        def by_set(weight: Array) -> tuple[Sequence[Array], Array]:
            return self._with_goods(self._row), matmul(self._fixed, self.by_choice(weight))  # type: ignore[return-value]

        return jnp.log(self._total) + self._best, by_set


def _sum(arrays: Sequence[Array]) -> Array:
    return sum(arrays[1:], arrays[0])


def _over_nodes(weight: Array, values: Array) -> Array:
    if weight.shape[1] == 1:
        return matmul(weight[:, 0], values)
    return matmul(jnp.ones_like(weight[:, 0]), weight * values)


# A call from the host has at most this many rows, and about this many numbers for each set.
_MOST_ROWS = 1024
_NUMBERS_PER_CALL = 2**17


class Expectation(NamedTuple):
    """This is a mean over the choices and the tastes, with its derivatives."""

    mean: AnyArray  # (rows,)
    by_basis: AnyArray  # (varying, m, rows) in the quantities of `Nodes.basis`
    by_level: AnyArray  # (sets - varying, rows) in the other sets' levels


def _in_calls(kernel: Callable) -> Callable:
    """Compile `kernel(form, nodes, *by_row)`, for calls of one size from the host."""
    compiled = jit(kernel, static_argnames="form", is_hot=True)

    @functools.wraps(kernel)
    def call(form: LogitForm, nodes: Nodes, *by_row: AnyArray) -> Any:
        if is_tracing():
            return compiled(form, nodes, *by_row)
        count = by_row[0].levels.shape[-1]
        choices = nodes.includes.shape[1]
        width = max(len(nodes.weights) * (1 if form == "additive" else 2), choices // 2)
        size = min(max(_NUMBERS_PER_CALL >> (width - 1).bit_length(), 64), _MOST_ROWS)

        def padded(values: np.ndarray, start: int) -> np.ndarray:
            part = np.zeros((*values.shape[:-1], size), values.dtype)
            own = values[..., start : start + size]
            part[..., : own.shape[-1]] = own
            return part

        parts = [
            compiled(form, nodes, *jax.tree.map(functools.partial(padded, start=start), by_row))
            for start in range(0, count, size)
        ]
        return jax.tree.map(
            lambda *each: np.concatenate(list(map(np.asarray, each)), -1)[..., :count], *parts
        )

    return call


@_in_calls
def probabilities(
    form: LogitForm, nodes: Nodes, rows: Utilities, posterior: Array | None = None
) -> Array:
    """Give the probabilities, `(choices, rows)`."""
    weight = nodes.weights[:, None]
    if posterior is not None:
        weight = weight * _by_node(nodes, posterior / nodes.lasting_weights[:, None])
    return logits_at(form, nodes, rows).by_choice(weight)


@_in_calls
def given_lasting(form: LogitForm, nodes: Nodes, rows: Utilities, outcome: Array) -> Array:
    """Give the mean of `outcome` for each of the lasting tastes, `(runs, rows)`."""
    return _by_run(nodes, logits_at(form, nodes, rows).mean(outcome)[0])


@_in_calls
def expectation(
    form: LogitForm, nodes: Nodes, rows: Utilities, outcome: Array, posterior: Array | None = None
) -> Expectation:
    """Average an `outcome`: values `(choices, rows)`, or making the choices numbered `(rows,)`.

    With a `posterior`, the derivatives are the posterior means of those of the logarithm of
    `given_lasting`.
    """
    mean, by_set = logits_at(form, nodes, rows).mean(outcome)
    weight = nodes.weights[:, None]
    factor = None
    if posterior is not None:
        factor = _by_node(
            nodes, posterior / (_by_run(nodes, mean) * nodes.lasting_weights[:, None])
        )
    varying, fixed = by_set(weight if factor is None else weight * factor)
    if factor is not None:
        varying = [one * factor for one in varying]
    return Expectation(matmul(nodes.weights, mean), _by_basis(nodes, varying), fixed)


@_in_calls
def log_sum(form: LogitForm, nodes: Nodes, rows: Utilities) -> Expectation:
    """Average the best choice's utility. Its derivative in a set's is that set's probability."""
    best, by_set = logits_at(form, nodes, rows).log_sum()
    varying, fixed = by_set(nodes.weights[:, None])
    return Expectation(matmul(nodes.weights, best), _by_basis(nodes, varying), fixed)


@_in_calls
def shift_derivatives(
    form: LogitForm, nodes: Nodes, rows: Utilities, outcomes: Array
) -> tuple[Array, Array]:
    """Give the probabilities `(choices, rows)`, and some means' derivatives in the shifts.

    The means are those of `outcomes` `(m, choices, rows)`, and the derivatives have that shape.
    """
    logits = logits_at(form, nodes, rows)
    weight = nodes.weights[:, None]
    moved = weight * nodes.money_multipliers[:, None]
    rate = logits.by_choice(moved)
    derivatives = [one * rate - logits.by_choice(moved * logits.mean(one)[0]) for one in outcomes]
    return logits.by_choice(weight), jnp.stack(derivatives)


def _by_basis(nodes: Nodes, derivatives: Sequence[Array]) -> Array:
    weighted = nodes.basis * nodes.weights[None, None]
    return (
        matmul(weighted, derivatives)
        if isinstance(derivatives, Array)
        else jnp.stack(list(map(matmul, weighted, derivatives)))
    )


def _by_run(nodes: Nodes, values: Array) -> Array:
    runs = len(nodes.lasting_weights)
    fresh = nodes.weights.reshape(runs, -1).sum(0)
    return matmul(fresh, values.reshape(runs, len(fresh), -1)) + jnp.finfo(values.dtype).tiny ** 0.5


def _by_node(nodes: Nodes, values: Array) -> Array:
    return jnp.repeat(values, len(nodes.weights) // len(values), 0)
