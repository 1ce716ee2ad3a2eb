"""Finding the pairs of a rank score that can matter, without looking at the others.

A cell is the rows that agree on every exactly matched variable. Only a buyer and a non-buyer of
one cell contribute, so rows get a sort key that holds, from the top: the outcome, the slot, and
a hash of the cell.
"""

import jax
import jax.numpy as jnp
from jax import Array

from ..._numerics import scramble, take
from ...data.container import Data
from ...execution.passes import Tile, Unpadded
from ...execution.plan import Plan
from ...pairs.sources import ListedPairs, RangePairs, listed_pairs, range_pairs, within_agent_pairs

_HASH_BITS, _NOT_BOUGHT, _UNUSED = 26, 1 << 29, 1 << 30


def max_rank_pairs(data: Data) -> int:
    """Only pairs with different outcomes count, which is at most a quarter of N squared."""
    return _slots(data) * (data.max_panel_pairs if data.is_panel else data.n_rows**2 // 4)


def _slots(data: Data) -> int:
    return len(data.layout.block_indices[0])


def sort_keys(exact: Array, matched: Array, bought: Array, used: Array) -> Array:
    """`(slots * rows,)` keys.

    Parameters
    ----------
    exact
        `(rows, variables)` the values to match exactly, and zero for the others.
    matched
        `(slots, q)` variables.
    bought
        `(slots, rows)`, as is `used`.
    """
    # Equal values hash alike. A collision only costs time, since the kernel checks the match.
    single = jax.lax.stop_gradient(exact).astype(jnp.float32).T
    bits = jnp.where(single == 0, 0, jax.lax.bitcast_convert_type(single, jnp.uint32))
    cell, _ = jax.lax.scan(
        lambda hashes, variables: (scramble(hashes + take(bits, variables)), None),
        jnp.zeros(bought.shape, jnp.uint32),
        matched.T,
    )
    slot = jnp.arange(len(bought), dtype=jnp.int32)[:, None]
    key = jnp.where(bought, 0, _NOT_BOUGHT) | slot << _HASH_BITS
    return jnp.where(used, key | (cell % 2**_HASH_BITS).astype(jnp.int32), _UNUSED).ravel()


def is_used(key: Array) -> Array:
    return key < _UNUSED


def unlike_agents(data: Data, key: Array, plan: Plan) -> RangePairs:
    """Pair each buyer with the non-buyers of its cell, given sorted keys."""
    partner = key | _NOT_BOUGHT
    start, stop = jnp.searchsorted(key, jnp.stack([partner, partner + 1]))
    unpadded = Unpadded.of(_slots(data) * (data.unpadded_rows.astype(data.high.dtype) ** 2 // 4))
    stop = jnp.where(key < _NOT_BOUGHT, stop, 0)
    return range_pairs(start, stop, max_rank_pairs(data), unpadded, plan)


def switching_periods(data: Data, key: Array, plan: Plan) -> ListedPairs:
    """Pairs of an agent's periods that share a cell and differ in outcome."""
    periods = within_agent_pairs(data)
    offsets = jnp.arange(0, len(key), data.n_rows, dtype=jnp.int32)[:, None]
    first, second = ((side[None] + offsets).ravel() for side in periods[:2])
    live = jnp.tile(periods.valid, len(offsets)) & (key[first] ^ key[second] == _NOT_BOUGHT)
    count = _slots(data) * data.unpadded_pairs.astype(data.high.dtype)
    unpadded = Unpadded.of(count, data.n_rows, data.n_rows - data.unpadded_rows)
    return listed_pairs(Tile(first, second, live), unpadded, plan)


def close_pairs(pairs: RangePairs, index: Array, slack: Array) -> RangePairs:
    """The pairs whose `index` `(rows,)`, sorted within cells, differs by at most `slack`."""
    start, stop = (bound[: len(index)] for bound in (pairs.start, pairs.stop))
    start, stop = _bisect(index, jnp.stack([index - slack, index + slack]), start, stop)
    return range_pairs(start, stop, pairs.max_pairs, pairs.unpadded, pairs.plan)


def _bisect(values: Array, targets: Array, start: Array, stop: Array) -> Array:
    """The first place in each sorted range `start:stop` whose value reaches its target."""

    def halve(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = (low + high) // 2
        below = (values[middle] < targets) & (low < high)
        return jnp.where(below, middle + 1, low), jnp.where(below, high, middle)

    stop = jnp.maximum(stop, start)
    bounds = tuple(jnp.broadcast_to(bound, targets.shape) for bound in (start, stop))
    return jax.lax.fori_loop(0, len(values).bit_length() + 1, halve, bounds)[0]
