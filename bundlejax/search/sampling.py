"""A small stand-in for an objective over a box, to steer the heuristic searches.

Pairs that cannot change sign in the box fold into a constant. If too many remain, they are
sampled in proportion to their stakes and reweighted, which keeps differences unbiased.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._numerics import power_of_two_below, scramble
from ..execution.collect import collect
from ..execution.passes import Tile, total
from .objective import Objective, Terms

_BYTES_PER_NUMBER = 24


class Stakes(NamedTuple):
    """The undecided pairs of a box: the sum of their stakes, and their number."""

    mass: Array
    n_pairs: Array


def stakes_of(terms: Terms) -> Stakes:
    stake = terms.stake
    return Stakes(stake.sum(), (stake > 0).astype(stake.dtype).sum())


def _stakes_on_tile(tile: Tile, objective: Objective, lower: Array, upper: Array) -> Stakes:
    return stakes_of(objective.undecided(objective.terms(tile), lower, upper))


def stakes_in(objective: Objective, lower: Array, upper: Array) -> Stakes:
    return total(_stakes_on_tile, objective.pairs, objective, lower, upper)


def sample_size(objective: Objective) -> int:
    """The pairs that a stand-in should hold.

    In a box of width d, the signal falls as d^2 and the undecided pairs as d. A sample of
    about P^(2/3) keeps the signal above its noise until all the undecided pairs fit.
    """
    pairs = objective.pairs
    shapes = jax.eval_shape(lambda objective: objective.terms(objective.pairs.tile(0)), objective)
    affordable = pairs.plan.spare // (_BYTES_PER_NUMBER * len(jax.tree.leaves(shapes)))
    wanted = min(max(int((10 * pairs.max_pairs) ** (2 / 3)), 8192), pairs.max_pairs)
    return max(min(wanted, affordable), 256)


def _drawn(
    tile: Tile, objective: Objective, lower: Array, upper: Array, threshold: Array, salt: Array
) -> tuple[Array, tuple[()]]:
    stake = objective.undecided(objective.terms(tile), lower, upper).stake
    # A hash of the pair, not a stream of draws, so that tiles and devices do not matter.
    bits = scramble(scramble(tile.first.astype(jnp.uint32) + salt) + tile.second.astype(jnp.uint32))
    return stake > threshold * (bits >> 8).astype(jnp.int32).astype(stake.dtype) / 2**24, ()


def sample_terms(
    objective: Objective, lower: Array, upper: Array, stakes: Stakes, capacity: int, draw: Array
) -> tuple[Terms, Array]:
    """`(capacity,)` terms and their count: all the undecided pairs, if they fit.

    Otherwise `draw`, a uniform number, decides the sample.
    """
    salt = (draw * 2**23).astype(jnp.uint32) << 8
    expected = capacity - 5 * capacity**0.5
    threshold = power_of_two_below(2 * stakes.mass / expected)
    threshold = jnp.where(stakes.n_pairs <= capacity, 0, threshold)
    found = collect(_drawn, capacity, objective.pairs, objective, lower, upper, threshold, salt)
    return _reweighted(objective, found.tile, lower, upper, threshold, stakes.mass), found.n_pairs


@jax.jit
def _reweighted(
    objective: Objective, tile: Tile, lower: Array, upper: Array, threshold: Array, mass: Array
) -> Terms:
    terms = objective.undecided(objective.terms(tile), lower, upper)
    stake = terms.stake
    boost = jnp.maximum(threshold / jnp.where(stake > 0, stake, 1), 1)

    # On this grid sums are exact in any order, so ties are ties on every device.
    number = jnp.finfo(stake.dtype)
    grid = jnp.maximum(power_of_two_below(mass) * 2 * number.eps, number.tiny)
    gains = jax.tree.map(lambda gain: jnp.round(gain * boost / grid) * grid, terms.gains)
    return terms._replace(gains=gains)
