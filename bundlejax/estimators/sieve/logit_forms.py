"""Three ways to the same logits at the nodes. `General` is the formula; the others are faster."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._namespace import AnyArray
from ..._numerics import matmul

# "general", "additive", or for each of a few choices the sets that it includes.
Form = str | tuple[tuple[int, ...], ...]

_MOST_UNROLLED = 8


class Nodes(NamedTuple):
    """The first sets' utilities vary over the nodes, as `multipliers * level + tastes`."""

    weights: AnyArray  # (nodes,)
    multipliers: AnyArray  # (varying, nodes)
    tastes: AnyArray  # (varying, nodes)
    basis: AnyArray  # (varying, m, nodes) derivatives of those utilities in some quantities
    includes: AnyArray  # (sets, choices)
    lasting_weights: AnyArray  # (runs,) of the runs of nodes that share their lasting tastes
    offsets: AnyArray | None = None  # (choices, nodes) added to the choices' utilities


def form_for(includes: np.ndarray, *, is_scaled: bool) -> Form:
    if includes.shape[1] <= _MOST_UNROLLED:
        return tuple(tuple(np.flatnonzero(sets).tolist()) for sets in includes.T)
    return "general" if is_scaled else "additive"


def logits_at(form: Form, nodes: Nodes, levels: Array) -> "General | Additive | Unrolled":
    if isinstance(form, tuple):
        return Unrolled(form, nodes, levels)
    return (General if form == "general" else Additive)(nodes, levels)


class General:
    """The choices' probabilities at each node, from the sets' `levels` `(sets, rows)`.

    An outcome has `(choices, rows)` values, and a weight is `(nodes, rows)` or `(nodes, 1)`.
    """

    def __init__(self, nodes: Nodes, levels: Array) -> None:
        self._varying, self._fixed = jnp.split(nodes.includes, [count := len(nodes.tastes)])
        own = nodes.multipliers[..., None] * levels[:count, None] + nodes.tastes[..., None]
        utilities = matmul(self._varying.T, own.reshape(count, -1)).reshape(-1, *own.shape[1:])
        utilities = utilities + matmul(self._fixed.T, levels[count:])[:, None]
        if nodes.offsets is not None:
            utilities = utilities + nodes.offsets[..., None]
        self._p, self.log_sum = (
            jax.nn.softmax(utilities, axis=0),
            jax.nn.logsumexp(utilities, axis=0),
        )

    def by_choice(self, weight: Array) -> Array:
        """`(choices, rows)` weighted sums over the nodes."""
        return (self._p * weight[None]).sum(1)

    def mean(self, outcome: Array) -> Array:
        """`(nodes, rows)`."""
        return (self._p * outcome[:, None]).sum(0)

    def by_set(self, outcome: Array, centre: Array, weight: Array) -> tuple[Sequence[Array], Array]:
        """The mean of buying each set times `outcome - centre`: `(nodes, rows)` for each varying
        set, and for the others `(sets, rows)` weighted sums over the nodes.
        """
        products = self._p * (outcome[:, None] - centre[None])
        varying = matmul(self._varying, products.reshape(len(products), -1))
        return varying.reshape(-1, *centre.shape), matmul(
            self._fixed, (products * weight[None]).sum(1)
        )


class Additive:
    """With no multipliers, a choice's odds are a row's factor times a node's."""

    def __init__(self, nodes: Nodes, levels: Array) -> None:
        self._varying, self._fixed = jnp.split(nodes.includes, [len(nodes.tastes)])
        of_row, of_node = matmul(nodes.includes.T, levels), matmul(self._varying.T, nodes.tastes)
        if nodes.offsets is not None:
            of_row = of_row + nodes.offsets[:, :1]
        row_best, node_best = of_row.max(0, keepdims=True), of_node.max(0, keepdims=True)
        self._row, self._node = jnp.exp(of_row - row_best), jnp.exp(of_node - node_best)
        self._total = matmul(self._node.T, self._row) + jnp.finfo(levels.dtype).tiny ** 0.9
        self.log_sum = jnp.log(self._total) + row_best + node_best.T

    def by_choice(self, weight: Array) -> Array:
        return self._row * matmul(self._node, weight / self._total)

    def mean(self, outcome: Array) -> Array:
        return matmul(self._node.T, self._row * outcome) / self._total

    def by_set(self, outcome: Array, centre: Array, weight: Array) -> tuple[Sequence[Array], Array]:
        with_good = (self._varying[:, None] * self._node.T[None]).reshape(-1, len(self._node))
        joint, bought = (
            matmul(with_good, odds).reshape(-1, *centre.shape)
            for odds in (self._row * outcome, self._row)
        )
        products = outcome * self.by_choice(weight) - self.by_choice(weight * centre)
        return (joint - bought * centre[None]) / self._total[None], matmul(self._fixed, products)


class Unrolled:
    """A separate array for each of a few choices, which a CPU runs as one loop."""

    def __init__(self, members: tuple[tuple[int, ...], ...], nodes: Nodes, levels: Array) -> None:
        self._members, self._counts, self._none = (
            members,
            (len(nodes.tastes), len(levels)),
            levels[:0],
        )
        own, zero = [level[None] for level in levels], jnp.zeros_like(nodes.weights)[:, None]
        for at in range(len(nodes.tastes)):
            own[at] = nodes.multipliers[at, :, None] * own[at] + nodes.tastes[at, :, None]
        starts = [zero] * len(members) if nodes.offsets is None else nodes.offsets[..., None]
        utilities = [
            sum((own[at] for at in sets), start)
            for sets, start in zip(members, starts, strict=True)
        ]
        best = functools.reduce(jnp.maximum, utilities)
        self._odds = [jnp.exp(utility - best) for utility in utilities]
        self._inverse = 1 / sum(self._odds[1:], self._odds[0])
        self.log_sum = best - jnp.log(self._inverse)

    def by_choice(self, weight: Array) -> Array:
        return jnp.stack([_over_nodes(weight, odds * self._inverse) for odds in self._odds])

    def mean(self, outcome: Array) -> Array:
        return self._inverse * sum(
            odds * value[None] for odds, value in zip(self._odds, outcome, strict=True)
        )

    def by_set(self, outcome: Array, centre: Array, weight: Array) -> tuple[Sequence[Array], Array]:
        products = [
            odds * (value[None] - centre) for odds, value in zip(self._odds, outcome, strict=True)
        ]
        varying, count = self._counts
        means = [
            self._inverse
            * sum(one for one, sets in zip(products, self._members, strict=True) if at in sets)
            for at in range(count)
        ]
        fixed = [_over_nodes(weight, one)[None] for one in means[varying:]]
        return means[:varying], jnp.concatenate([self._none, *fixed])


def _over_nodes(weight: Array, values: Array) -> Array:
    if weight.shape[1] == 1:
        return matmul(weight[:, 0], values)
    return matmul(jnp.ones_like(weight[:, 0]), weight * values)
