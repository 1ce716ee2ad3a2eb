"""Each agent's or cluster's share in a change of the rank score, or in its gradient."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._numerics import matmul, row_sums, scramble, take
from ...data.container import Data
from ...execution.passes import Tile, accumulate, add
from ...execution.plan import Plan
from ...search.smooth.derivatives import (
    index_derivatives,
    normalised_indices,
    normalised_weights,
    stacked_differences,
)
from .score import RankScore

# Up to this many clusters, sums over pairs of clusters are exact. Beyond, clusters share a slot
# with random signs, which leaves their squares unbiased.
_SLOTS = 256


class UnitScores(NamedTuple):
    """For each of m contrasts, sums over the pairs that a unit is in, and sums of squares."""

    by_unit: Array  # (m, agents)
    squares: Array  # (m,) over pairs of distinct units


@dataclasses.dataclass(frozen=True)
class _AddContrasts:
    within_agents: bool
    by_cluster: bool

    def __call__(
        self, state: tuple[Array, Array], tile: Tile, score: RankScore, unit: Array, ends: Array
    ) -> tuple[Array, Array]:
        terms = score.terms(tile)
        first, second = take(unit, tile.first), take(unit, tile.second)

        def one_contrast(end: Array) -> tuple[list[Array], Array]:
            change = score.value(terms, list(end[0])) - score.value(terms, list(end[1]))
            if self.within_agents:
                return [change], jnp.zeros_like(state[1][0])
            squares = (
                _by_slots(change, first, second, score.pairs.plan)
                if self.by_cluster
                else (change**2).sum()
            )
            return [change.sum(1), change.sum(0)], squares

        sums, squares = jax.lax.map(one_contrast, ends)
        by_unit = state[0]
        for side, part in zip((first, second), sums, strict=False):
            by_unit = score.pairs.plan.add_at(by_unit, side.ravel(), part.T)
        return by_unit, state[1] + squares


def _by_slots(change: Array, first: Array, second: Array, plan: Plan) -> Array:
    flipped = (scramble(first.astype(jnp.uint32)) ^ scramble(second.astype(jnp.uint32))) & 1
    signed = jnp.where(first == second, 0, jnp.where(flipped == 1, -change, change))
    one, other = first % _SLOTS, second % _SLOTS
    slot = jnp.minimum(one, other) * _SLOTS + jnp.maximum(one, other)
    return plan.add_at(jnp.zeros(_SLOTS**2, change.dtype), slot.ravel(), signed.ravel())


def unit_scores(score: RankScore, data: Data, ends: Array, *, by_cluster: bool) -> UnitScores:
    """Split the score at `ends[:, 0]` less that at `ends[:, 1]`, for `ends` `(m, 2, k)`."""
    unit, dtype = take(data.unit, score.source % data.n_rows), ends.dtype
    squares = jnp.zeros((len(ends), _SLOTS**2) if by_cluster else len(ends), dtype)
    empty = (jnp.zeros((data.n_agents, len(ends)), dtype), squares)
    step = _AddContrasts(data.is_panel, by_cluster)
    by_unit, squares = accumulate(step, add, empty, score.pairs, score, unit, ends)
    return UnitScores(by_unit.T, (squares**2).sum(1) if by_cluster else squares)


class UnitGradients(NamedTuple):
    """The smoothed score's gradient in `normalised_weights`, which is a sum over pairs of d z."""

    by_unit: Array  # (agents, k) over the pairs that a unit is in, less the mean of those
    outer: Array  # (k, k) the sum of d^2 z z'
    squares: Array  # () the sum of d^2
    total: Array  # (k,)


def _add_gradients(
    sums: UnitGradients, tile: Tile, score: RankScore, unit: Array, weights: list, width: Array
) -> UnitGradients:
    terms = tile.computed(lambda: score.terms(tile))
    (d,) = tile.computed(
        lambda: index_derivatives(score, terms, normalised_indices(score, terms, weights), width)
    )
    each = stacked_differences(score, terms)[0] * d.reshape(1, -1)
    if tile.corner is None:
        by_unit = score.pairs.plan.add_at(sums.by_unit, take(unit, tile.first), each.T)
    else:
        grid, by_unit = each.reshape(-1, *d.shape), sums.by_unit
        for rows, part in zip(tile[:2], (grid, grid.swapaxes(1, 2)), strict=True):
            by_unit = score.pairs.plan.add_at(by_unit, take(unit, rows.ravel()), row_sums(part).T)
    return UnitGradients(
        by_unit,
        sums.outer + matmul(each, each.T),
        sums.squares + (d * d).sum(),
        sums.total + row_sums(each),
    )


def unit_gradients(score: RankScore, data: Data, point: Array, width: Array) -> UnitGradients:
    unit, size, count = (
        take(data.unit, score.source % data.n_rows),
        len(point),
        data.moments.n_units,
    )
    empty = UnitGradients(
        *(jnp.zeros(s, point.dtype) for s in ((data.n_agents, size), (size, size), (), size))
    )
    weights = normalised_weights(score, point)
    sums = accumulate(_add_gradients, add, empty, score.pairs, score, unit, weights, width)
    mean = sums.by_unit.sum(0, keepdims=True) / count.astype(point.dtype)
    real = (jnp.arange(data.n_agents, dtype=jnp.int32) < count)[:, None]
    return sums._replace(by_unit=jnp.where(real, sums.by_unit - mean, 0))
