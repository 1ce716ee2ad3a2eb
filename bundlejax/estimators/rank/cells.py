"""Finding the pairs of a rank score that can matter, without looking at the others.

A cell is the rows that agree on every exactly matched variable. Only a buyer and a non-buyer of
one cell contribute, so rows get a sort key that holds, from the top: the outcome, the slot, and
a hash of the cell.
"""

import numpy as np
from jax import Array

from ..._numerics import scramble, take
from ..._tracing import is_tracing, stop_gradient, xp
from ...data.container import Data
from ...execution.plan import Tile
from ...pairs.sources import Unpadded, within_agent_pairs

_HASH_BITS = 26
_NOT_BOUGHT = 1 << 29
_UNUSED = 1 << 30


def max_rank_pairs(data: Data) -> int:
    """Only pairs with different outcomes count, which is at most a quarter of N squared."""
    return _slots(data) * (data.max_panel_pairs if data.is_panel else data.n_rows**2 // 4)


def _slots(data: Data) -> int:
    return len(data.layout.block_indices[0])


def sort_keys(values: Array, is_exact: Array, matched: Array, bought: Array, used: Array) -> Array:
    """`(slots * rows,)` keys.

    Parameters
    ----------
    values
        `(variables, rows)`.
    is_exact
        `(variables,)` which of them are matched exactly.
    matched
        `(slots, q)` variables.
    bought
        `(slots, rows)`, as is `used`.
    """
    # Equal values hash alike. A collision only costs time, since the kernel checks the match.
    cell = xp.zeros((len(bought), 1), np.uint32)
    for variables in matched.T:
        counts = take(is_exact, variables)[:, None]
        if is_tracing() or counts.any():
            single = stop_gradient(take(values, variables)).astype(np.float32)
            cell = cell + single.view(np.uint32) * (counts & (single != 0)).astype(np.uint32)
        cell = scramble(cell)
    slot = xp.arange(len(bought), dtype=np.int32)[:, None]
    hashed = (cell & 2**_HASH_BITS - 1).astype(np.int32)
    key = (~bought).astype(np.int32) * _NOT_BOUGHT | slot << _HASH_BITS | hashed
    return xp.where(used, key, _UNUSED).ravel()


def is_used(key: Array) -> Array:
    return key < _UNUSED


def unpadded_pairs(data: Data) -> Unpadded:
    if not data.is_panel:
        return Unpadded(_slots(data) * (data.unpadded_rows.astype(data.dtype) ** 2 // 4))
    count = _slots(data) * data.unpadded_pairs.astype(data.dtype)
    return Unpadded.of(count, data.n_rows, data.n_rows - data.unpadded_rows)


def unlike_agents(key: Array) -> tuple[Array, Array]:
    """The range of the non-buyers of each buyer's cell, given sorted keys."""
    partner = key | _NOT_BOUGHT
    start, stop = xp.searchsorted(key, xp.stack([partner, partner + 1])).astype(np.int32)
    return start, xp.where(key < _NOT_BOUGHT, stop, 0)


def switching_periods(data: Data, key: Array) -> Tile:
    """Pairs of an agent's periods that share a cell and differ in outcome."""
    periods = within_agent_pairs(data)
    offsets = xp.arange(0, len(key), data.n_rows, dtype=np.int32)[:, None]
    first = (periods.first + offsets).ravel()
    second = (periods.second + offsets).ravel()
    return Tile(
        first,
        second,
        xp.tile(periods.valid, len(offsets)) & (key[first] ^ key[second] == _NOT_BOUGHT),
    )


def bisect(values: Array, targets: Array, start: Array, stop: Array) -> Array:
    """The first place in each sorted range `start:stop` whose value reaches its target."""
    low = xp.broadcast_to(start, targets.shape)
    high = xp.broadcast_to(xp.maximum(stop, start), targets.shape)
    for _ in range(len(values).bit_length() + 1):
        middle = (low + high) // 2
        below = (take(values, xp.minimum(middle, len(values) - 1)) < targets) & (low < high)
        low = xp.where(below, middle + 1, low)
        high = xp.where(below, high, middle)
    return low
