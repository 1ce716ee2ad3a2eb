"""Derivatives of a smoothed criterion, summed over pairs.

A pair's term depends on the point only through its few indices. So JAX differentiates it in
those, matrix products carry that to the weights, and the chain rule does the rest.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from ..._numerics import matmul, pick
from ..._programs import jit
from ...execution.passes import Tile, total
from ..objective import Objective, Smoothing, Terms, linear_form
from .newton import Quadratic


def normalised_weights(objective: Objective, point: Array) -> list[Array]:
    """For each form, `(k, ...)` its part of `point` `(n, ...)` over the index's length."""
    both = zip(objective.forms, objective.lengths(point), strict=True)
    return [pick(point, form.coordinates) / length[None] for form, length in both]


def weight_jacobian(objective: Objective, point: Array) -> Array:
    """`(entries, n)` derivatives of `normalised_weights`, end to end."""
    return jax.jacfwd(lambda at: jnp.concatenate(normalised_weights(objective, at)))(point)


def normalised_indices(objective: Objective, terms: Terms, weights: Sequence[Array]) -> list[Array]:
    """Each pair's change in each index, in that index's lengths."""
    return [
        linear_form([terms.differences[column] for column in form.columns], list(weight))
        for form, weight in zip(objective.forms, weights, strict=True)
    ]


def index_derivatives(
    objective: Objective, terms: Terms, indices: list[Array], width: Smoothing
) -> list:
    """The derivative of each pair's smoothed term in each of its `indices`."""
    return jax.grad(lambda at: objective.contribution(terms, at, width).sum())(indices)


def stacked_differences(objective: Objective, terms: Terms) -> list[Array]:
    """For each form, `(k, pairs)`."""
    return [
        jnp.stack([terms.differences[column].ravel() for column in form.columns])
        for form in objective.forms
    ]


def _quadratic_on_tile(
    tile: Tile, objective: Objective, weights: list[Array], width: Array
) -> Quadratic:
    terms = tile.computed(lambda: objective.terms(tile))
    indices, differences = (
        normalised_indices(objective, terms, weights),
        stacked_differences(objective, terms),
    )
    first, along = jax.linearize(lambda at: index_derivatives(objective, terms, at, width), indices)
    count = len(indices)
    second = [
        along([jnp.full_like(index, other == one) for other, index in enumerate(indices)])
        for one in range(count)
    ]
    contribution, first, second = tile.computed(
        lambda: (objective.contribution(terms, indices, width), first, second)
    )
    gradient = [matmul(z, d.ravel()) for z, d in zip(differences, first, strict=True)]
    hessian = [
        [
            matmul(differences[a] * second[a][b].reshape(1, -1), differences[b].T)
            for b in range(count)
        ]
        for a in range(count)
    ]
    return Quadratic(contribution.sum(), jnp.concatenate(gradient), -jnp.block(hessian))


def quadratic_at(objective: Objective, point: Array, width: Array) -> Quadratic:
    """The criterion smoothed by `width`, its gradient `(n,)`, and minus its Hessian."""
    weights = _normalised_weights(objective, point)
    return _in_coordinates(
        total(_quadratic_on_tile, objective.pairs, objective, weights, width), objective, point
    )


_normalised_weights = jit(normalised_weights)


@jit
def _in_coordinates(by_weight: Quadratic, objective: Objective, point: Array) -> Quadratic:
    differences = weight_jacobian(objective, point)
    bending = jax.jacfwd(lambda at: matmul(by_weight.gradient, weight_jacobian(objective, at)))(
        point
    )
    curvature = matmul(differences.T, matmul(by_weight.curvature, differences)) - bending
    return Quadratic(by_weight.value, matmul(by_weight.gradient, differences), curvature)
