"""The functions of `probability` on many rows: the sieve's only compiled code on a CPU.

Rows are the last axis of every array.
"""

import functools
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._numerics import ceil_to
from ..._tracing import AnyArray, is_tracing, jit, map_rows, xp
from ...execution.plan import uses_accelerator
from ...model.layout import FEW_CHOICES
from .probability import Nodes, Row, Utility

OfRow = Callable[[Nodes, Utility, Row], Array]

# A call from the host has about this many numbers for each set, so that they stay in the cache.
_NUMBERS_PER_CALL = 2**16
_FEWEST_ROWS = 64
_MOST_ROWS = 1024
# It has this many nodes, so that coarse and fine rules share a program.
NODES_PER_CALL = 128
_ACCELERATOR_ROWS = 4096


@functools.cache
def with_gradient(function: OfRow) -> OfRow:
    """Make the function that gives a value and then its derivatives, end to end.

    They are in the row's indices, in the entries of the `Utility`, and in any rebates.
    """

    def differentiated(nodes: Nodes, utility: Utility, row: Row) -> Array:
        def at(indices: Array, utility: Utility, rebates: Array | None) -> Array:
            return function(nodes, utility, row._replace(indices=indices, rebates=rebates))

        found = jax.value_and_grad(at, (0, 1, 2))(row.indices, utility, row.rebates)
        return jnp.concatenate(list(map(jnp.ravel, jax.tree.leaves(found))))

    return differentiated


@jit(static_argnames="function", is_hot=True)
def _mapped(function: OfRow, nodes: Nodes, utility: Utility, rows: Row) -> Array:
    return jax.vmap(function, (None, None, -1), -1)(nodes, utility, rows)


def on_rows(
    function: OfRow, nodes: Nodes, utility: Utility, rows: Row, at_once: int | None = None
) -> AnyArray:
    """Apply `function` to each row. Without lasting tastes, it must be a sum over the nodes.

    A trace takes `at_once` rows at a time, and by default all.
    """
    # Among few choices, one is an outcome like any other, which spares a program.
    is_few = nodes.includes.shape[1] <= FEW_CHOICES
    if is_few and rows.outcome is not None and rows.outcome.ndim == 1:
        choices = xp.arange(nodes.includes.shape[1], dtype=np.int32)
        is_chosen = choices[:, None] == rows.outcome[None]
        rows = rows._replace(outcome=is_chosen.astype(rows.indices.dtype))
    count = rows.indices.shape[-1]
    if is_tracing() and count <= (at_once or count):
        return _mapped(function, nodes, utility, rows)

    blocks = [nodes]
    size = at_once if is_tracing() and at_once else _ACCELERATOR_ROWS
    if not (is_tracing() or uses_accelerator()):
        blocks = _blocks(nodes)
        width = max(len(blocks[0].weights), nodes.includes.shape[1] // 4)
        size = min(max(_NUMBERS_PER_CALL >> (width - 1).bit_length(), _FEWEST_ROWS), _MOST_ROWS)
    spare = ceil_to(count, size) - count

    def chunks(values: AnyArray) -> AnyArray:
        filled = xp.concatenate([values, values[..., :1].repeat(spare, -1)], -1)
        return xp.moveaxis(filled.reshape(*values.shape[:-1], -1, size), -2, 0).copy()

    def of_chunk(chunk: Row) -> AnyArray:
        by_block = [_mapped(function, block, utility, chunk) for block in blocks]
        return functools.reduce(operator.add, map(xp.asarray, by_block))

    found = xp.moveaxis(map_rows(of_chunk, jax.tree.map(chunks, rows)), 0, -2)
    return found.reshape(*found.shape[:-2], -1)[..., :count]


def _blocks(nodes: Nodes) -> list[Nodes]:
    count, left = divmod(len(nodes.weights), NODES_PER_CALL)
    if left or len(nodes.lasting_weights) > 1:
        return [nodes]
    parts = (np.split(part, count, -1) for part in (nodes.z, nodes.basis, nodes.weights))
    return [
        nodes._replace(z=z.copy(), basis=basis.copy(), weights=weights)
        for z, basis, weights in zip(*parts, strict=True)
    ]
