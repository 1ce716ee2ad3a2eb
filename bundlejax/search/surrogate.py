"""A small surrogate for an objective over a box, to steer the heuristic searches.

Pairs that cannot change sign in the box fold into a constant. If too many remain, they are
sampled in proportion to their weights and reweighted, which keeps differences unbiased.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics import power_of_two_below, scramble
from .._programs import jit
from ..execution.collect import collect
from ..execution.passes import Pairs, Tile, total
from .objective import Objective, Terms

_BYTES_PER_NUMBER = 24


class Undecided(NamedTuple):
    """The undecided pairs of a box: the sum of their weights, and their number."""

    mass: Array
    n_pairs: Array


def tally(terms: Terms) -> Undecided:
    weight = terms.weight
    return Undecided(weight.sum(), (weight > 0).astype(weight.dtype).sum())


def _undecided_on_tile(tile: Tile, objective: Objective, lower: Array, upper: Array) -> Undecided:
    return tally(objective.undecided(objective.terms(tile), lower, upper))


def undecided_in(objective: Objective, lower: Array, upper: Array) -> Undecided:
    return total(_undecided_on_tile, objective.pairs, objective, lower, upper)


class Capacity(NamedTuple):
    """The pairs that a surrogate may hold."""

    room: int  # in its arrays
    used: Array  # of those: what the room would be if the data were not padded


def sample_capacity(objective: Objective, rounded: Callable[[Any, Any], Any]) -> Capacity:
    """The size of a surrogate, after `rounded(xp, size)`, which runs in NumPy and in JAX.

    In a box of width d, the signal falls as d^2 and the undecided pairs as d. A sample of
    about P^(2/3) keeps the signal above its noise until all the undecided pairs fit.
    """
    pairs = objective.pairs
    shapes = jax.eval_shape(lambda objective: objective.terms(objective.pairs.tile(0)), objective)
    affordable = pairs.plan.spare // (_BYTES_PER_NUMBER * len(jax.tree.leaves(shapes)))

    def size(xp: ModuleType, count: Any) -> Any:
        wanted = xp.minimum(xp.maximum(xp.floor((10 * count) ** (2 / 3)), 8192), count)
        return rounded(xp, xp.maximum(xp.minimum(wanted, float(affordable)), 256))

    room = int(size(np, float(pairs.max_pairs)))
    return Capacity(room, jnp.minimum(size(jnp, pairs.unpadded.max_pairs), room))


def _drawn(
    tile: Tile, objective: Objective, lower: Array, upper: Array, threshold: Array, salt: Array
) -> tuple[Array, tuple[()]]:
    weight = objective.undecided(objective.terms(tile), lower, upper).weight
    return weight > threshold * pair_uniforms(tile, objective.pairs, salt), ()


def pair_uniforms(tile: Tile, pairs: Pairs, salt: Array) -> Array:
    """A hash of each pair, not a stream of draws, so that tiles and devices do not matter."""
    first, second = (pairs.unpadded.number(rows).astype(jnp.uint32) for rows in tile[:2])
    bits = scramble(scramble(first + salt) + second)
    return (bits >> 8).astype(jnp.int32).astype(pairs.unpadded.max_pairs.dtype) / 2**24


def sample_terms(
    objective: Objective,
    lower: Array,
    upper: Array,
    undecided: Undecided,
    capacity: Capacity,
    draw: Array,
) -> tuple[Terms, Array]:
    """`(capacity.room,)` terms and their count: all the undecided pairs, if they fit.

    Otherwise `draw`, a uniform number, decides the sample.
    """
    salt = (draw * 2**23).astype(jnp.uint32) << 8
    expected = capacity.used - 5 * capacity.used**0.5
    threshold = power_of_two_below(2 * undecided.mass / expected)
    threshold = jnp.where(undecided.n_pairs <= capacity.used, 0, threshold)
    found = collect(
        _drawn, capacity.room, objective.pairs, objective, lower, upper, threshold, salt
    )
    return _reweighted(
        objective, found.tile, lower, upper, threshold, undecided.mass
    ), found.n_pairs


@jit
def _reweighted(
    objective: Objective, tile: Tile, lower: Array, upper: Array, threshold: Array, mass: Array
) -> Terms:
    terms = objective.undecided(objective.terms(tile), lower, upper)
    weight = terms.weight
    boost = jnp.maximum(threshold / jnp.where(weight > 0, weight, 1), 1)

    # On this grid sums are exact in any order, so ties are ties on every device.
    number = jnp.finfo(weight.dtype)
    grid = jnp.maximum(power_of_two_below(mass) * 2 * number.eps, number.tiny)
    gains = jax.tree.map(lambda gain: jnp.round(gain * boost / grid) * grid, terms.gains)
    return terms._replace(gains=gains)
