"""Means over the choices and the nodes: the sieve's only compiled code on a CPU.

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
from .logit_forms import LogitForm, Nodes, Utilities, logits_at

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
