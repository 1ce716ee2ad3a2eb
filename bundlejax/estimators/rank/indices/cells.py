"""Cells of neighbours: the leaves of a balanced k-d tree on the indices."""

import numpy as np
from jax import Array

from ...._namespace import stage, xp
from ...._numerics import scramble, take
from ...._pytree import is_tracing

# A cell has at least this many rows, and fewer than twice as many.
_SMALLEST_CELL = 48
# A region is this many cells, which are neighbours too.
_CELLS_PER_REGION = 16


def tree_shape(n_rows: int) -> tuple[int, int, int]:
    """The regions, the cells in each, and the rows in each of those."""
    cells = 1
    while n_rows % (2 * cells) == 0 and n_rows // (2 * cells) >= _SMALLEST_CELL:
        cells *= 2
    per_region = min(cells, _CELLS_PER_REGION)
    return cells // per_region, per_region, n_rows // cells


@stage
def sort_into_cells(indices: Array, used: Array) -> Array:
    """Rows' numbers in `tree_shape`, from `indices` `(indices, rows)`. Unused rows come last.

    Each level halves every cell along the next index.
    """
    shape = tree_shape(len(used))
    order = xp.arange(len(used), dtype=np.int32)
    # Equal rows stand in the order of their outcomes, which must not decide their cells.
    jitter = (scramble(order.astype(np.uint32)) >> 8).astype(indices.dtype) * 2.0**-38
    keys = xp.where(used[None], indices + jitter[None], np.inf)
    for level in range((shape[0] * shape[1]).bit_length() - 1):
        order = order.reshape(2**level, -1)
        key = take(keys[level % len(keys)], order)
        halved = xp.argsort(key) if is_tracing() else xp.argpartition(key, key.shape[1] // 2)
        order = xp.take_along_axis(order, halved, 1)
    return order.reshape(shape)
