"""Derivatives of a smoothed criterion, summed over pairs.

A pair's term depends on the point only through its few indices. So JAX differentiates it in
those, matrix products carry that to the weights on the slopes, and the chain rule does the rest.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._numerics import matmul, pick
from ...execution.passes import Tile, total
from ..objective import Objective, Terms, linear_form
from .newton import Slope


def unit_weights(objective: Objective, point: Array) -> list[Array]:
    """For each form, `(k, ...)` its part of `point` `(n, ...)` over the index's length."""
    both = zip(objective.forms, objective.lengths(point), strict=True)
    return [pick(point, form.coordinates) / length[None] for form, length in both]


def weight_slopes(objective: Objective, point: Array) -> Array:
    """`(entries, n)` derivatives of `unit_weights`, end to end."""
    return jax.jacfwd(lambda at: jnp.concatenate(unit_weights(objective, at)))(point)


def unit_indices(objective: Objective, terms: Terms, weights: Sequence[Array]) -> list[Array]:
    """Each pair's change in each index, in that index's lengths."""
    return [
        linear_form([terms.slopes[column] for column in form.columns], list(weight))
        for form, weight in zip(objective.forms, weights, strict=True)
    ]


def index_slopes(objective: Objective, terms: Terms, indices: list[Array], width: Any) -> list:
    """The derivative of each pair's smoothed term in each of its `indices`."""
    return jax.grad(lambda at: objective.earned(terms, at, width).sum())(indices)


def stacked_slopes(objective: Objective, terms: Terms) -> list[Array]:
    """For each form, `(k, pairs)`."""
    return [
        jnp.stack([terms.slopes[column].ravel() for column in form.columns])
        for form in objective.forms
    ]


def _slope_on_tile(tile: Tile, objective: Objective, weights: list[Array], width: Array) -> Slope:
    terms = tile.computed(lambda: objective.terms(tile))
    indices, slopes = unit_indices(objective, terms, weights), stacked_slopes(objective, terms)
    first, along = jax.linearize(lambda at: index_slopes(objective, terms, at, width), indices)
    count = len(indices)
    second = [
        along([jnp.full_like(index, other == one) for other, index in enumerate(indices)])
        for one in range(count)
    ]
    earned, first, second = tile.computed(
        lambda: (objective.earned(terms, indices, width), first, second)
    )
    gradient = [matmul(z, d.ravel()) for z, d in zip(slopes, first, strict=True)]
    hessian = [
        [matmul(slopes[a] * second[a][b].reshape(1, -1), slopes[b].T) for b in range(count)]
        for a in range(count)
    ]
    return Slope(earned.sum(), jnp.concatenate(gradient), -jnp.block(hessian))


def slope_at(objective: Objective, point: Array, width: Array) -> Slope:
    """The criterion smoothed by `width`, its gradient `(n,)`, and minus its Hessian."""
    weights = _unit_weights(objective, point)
    return _in_coordinates(
        total(_slope_on_tile, objective.pairs, objective, weights, width), objective, point
    )


_unit_weights = jax.jit(unit_weights)


@jax.jit
def _in_coordinates(by_weight: Slope, objective: Objective, point: Array) -> Slope:
    slopes = weight_slopes(objective, point)
    bending = jax.jacfwd(lambda at: matmul(by_weight.gradient, weight_slopes(objective, at)))(point)
    curvature = matmul(slopes.T, matmul(by_weight.curvature, slopes)) - bending
    return Slope(by_weight.value, matmul(by_weight.gradient, slopes), curvature)
