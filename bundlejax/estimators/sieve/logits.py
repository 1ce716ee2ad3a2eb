"""Logits at the nodes of the integral over tastes: the sieve's only compiled code on a CPU.

Nothing here depends on the regressors or on the number of rows, so two small programs serve
every formula and every sample. Rows are the last axis of every array.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._namespace import AnyArray, namespace
from ..._numerics import matmul
from ..._programs import jit
from ...model.choices import Members

# Rows of a call from the host.
ROWS_PER_CALL = 1024
# Up to this many choices, a CPU runs a loop that is written out for each of them faster.
_MOST_UNROLLED = 8


class Nodes(NamedTuple):
    """The first sets' utilities vary over the nodes, as `multipliers * level + tastes`."""

    weights: AnyArray  # (nodes,)
    multipliers: AnyArray  # (varying, nodes)
    tastes: AnyArray  # (varying, nodes)
    basis: AnyArray  # (varying, m, nodes) derivatives of those utilities in some quantities


class Expectation(NamedTuple):
    """An outcome's mean over the choices and the tastes, with its derivatives."""

    mean: AnyArray  # (rows,)
    by_basis: AnyArray  # (varying, m, rows) in the quantities of `Nodes.basis`
    by_level: AnyArray  # (sets - varying, rows) in the other sets' levels


def _in_calls(kernel: Callable) -> Callable:
    """Compile `kernel(members, nodes, *by_row)`, for calls of one size from the host."""
    compiled = jit(kernel, static_argnames="members")

    @functools.wraps(kernel)
    def call(members: Members, nodes: Nodes, *by_row: AnyArray) -> Any:
        if namespace(*nodes, *by_row) is jnp:
            return compiled(members, nodes, *by_row)
        count, size = by_row[0].shape[-1], rows_per_call(len(members))

        def padded(values: np.ndarray, start: int) -> np.ndarray:
            part, own = np.zeros((len(values), size), values.dtype), values[:, start : start + size]
            part[:, : own.shape[1]] = own
            return part

        parts = [
            compiled(members, nodes, *(padded(values, start) for values in by_row))
            for start in range(0, count, size)
        ]
        return jax.tree.map(
            lambda *each: np.concatenate(list(map(np.asarray, each)), -1)[..., :count], *parts
        )

    return call


def rows_per_call(n_choices: int) -> int:
    return max(ROWS_PER_CALL * 8 >> max(n_choices - 1, 7).bit_length(), 16)


@_in_calls
def probabilities(members: Members, nodes: Nodes, levels: Array) -> Array:
    """`(choices, rows)` from the sets' `levels` `(sets, rows)`."""
    return matmul(nodes.weights, _logit(members, nodes, levels))


@_in_calls
def expectation(members: Members, nodes: Nodes, levels: Array, outcome: Array) -> Expectation:
    """Of an outcome whose value for each choice is `outcome` `(choices, rows)`.

    At a node, its derivative in a set's utility is its covariance with buying that set.
    """
    if len(members) <= _MOST_UNROLLED:
        return _unrolled(members, nodes, levels, outcome)
    p, varying = _logit(members, nodes, levels), len(nodes.tastes)
    includes = _includes(members, len(levels), p.dtype)
    mean = (p * outcome[:, None]).sum(0)
    deviations = p * (outcome[:, None] - mean[None])
    covariances = matmul(includes[:varying], deviations.reshape(len(p), -1))
    return Expectation(
        mean=matmul(nodes.weights, mean),
        by_basis=matmul(
            nodes.basis * nodes.weights[None, None], covariances.reshape(-1, *mean.shape)
        ),
        by_level=matmul(includes[varying:], (deviations * nodes.weights[None, :, None]).sum(1)),
    )


def _includes(members: Members, n_sets: int, real: np.dtype) -> np.ndarray:
    return np.array([[at in own for own in members] for at in range(n_sets)], real)


def _logit(members: Members, nodes: Nodes, levels: Array) -> Array:
    """`(choices, nodes, rows)` probabilities."""
    varying, includes = len(nodes.tastes), _includes(members, len(levels), levels.dtype)
    random = nodes.multipliers[..., None] * levels[:varying, None] + nodes.tastes[..., None]
    utilities = matmul(includes[:varying].T, random.reshape(varying, -1)).reshape(
        -1, *random.shape[1:]
    )
    utilities = utilities + matmul(includes[varying:].T, levels[varying:])[:, None]
    return jax.nn.softmax(utilities, axis=0)


def _unrolled(members: Members, nodes: Nodes, levels: Array, outcome: Array) -> Expectation:
    """`expectation`, with a separate array for each set and each choice."""
    varying, zero = len(nodes.tastes), jnp.zeros((len(nodes.weights), 1), levels.dtype)
    own = [level[None] for level in levels]
    for at in range(varying):
        own[at] = nodes.multipliers[at, :, None] * own[at] + nodes.tastes[at, :, None]
    utilities = [sum((own[at] for at in sets), zero) for sets in members]
    best = functools.reduce(jnp.maximum, utilities)
    odds = [jnp.exp(utility - best) for utility in utilities]
    inverse = 1 / sum(odds[1:], odds[0])
    mean = inverse * sum(one * value[None] for one, value in zip(odds, outcome, strict=True))
    deviations = [one * (value[None] - mean) for one, value in zip(odds, outcome, strict=True)]
    covariances = [
        inverse * sum(one for one, sets in zip(deviations, members, strict=True) if at in sets)
        for at in range(len(levels))
    ]
    weighted = nodes.basis * nodes.weights[None, None]
    by_level = [matmul(nodes.weights, one)[None] for one in covariances[varying:]]
    return Expectation(
        mean=matmul(nodes.weights, mean),
        by_basis=jnp.stack(list(map(matmul, weighted, covariances[:varying]))),
        by_level=jnp.concatenate([levels[:0], *by_level]),
    )
