"""Sums over chunks of rows: in NumPy for rows on the host, and otherwise as a compiled pass."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._namespace import AnyArray, namespace
from .._pytree import pytree, static
from .passes import Tile, accumulate, add, total
from .plan import Plan, jit_unless_eager
from .progress import report_pairs
from .threads import in_order

# A thread takes this many chunks at a time, whatever the cores, so that sums round alike.
_RUN = 16


@pytree
class Chunks:
    """The first `count` rows, as tiles for a pass."""

    count: AnyArray
    most: int = static()  # a bound on `count`
    plan: Plan = static()

    @property
    def n_tiles(self) -> AnyArray:
        return -(-self.count // self.plan.tile_size)

    @property
    def max_tiles(self) -> int:
        return -(-self.most // self.plan.tile_size)

    def tile(self, number: AnyArray) -> Tile:
        size = self.plan.tile_size
        if namespace(self.count) is np:
            rows: AnyArray = np.arange(number * size, min((number + 1) * size, self.count))
            return Tile(rows, rows, rows < self.count)
        rows = number * size + jnp.arange(size, dtype=jnp.int32)
        within = jnp.minimum(rows, jnp.maximum(self.count - 1, 0))
        return Tile(within, within, rows < self.count)


def sum_over_chunks(function: Callable, chunks: Chunks, *args: Any) -> Any:
    """The sum of the pytrees `function(tile, *args)`."""
    if namespace(chunks.count) is jnp:
        return _compiled_total(function, chunks, args)
    return functools.reduce(_add_in_double, _on_host(function, chunks, args))


@jit_unless_eager("function")
def _compiled_total(function: Callable, chunks: Any, args: tuple) -> Any:
    return total(function, chunks, *args)


def sum_by_group(
    function: Callable, shape: tuple[int, int], real: np.dtype, chunks: Any, *args: Any
) -> AnyArray:
    """`(groups, k)` sums, where `function(tile, *args)` gives groups and `(rows, k)` values."""
    if namespace(chunks.count) is jnp:
        return accumulate(
            _AddingByGroup(function, chunks.plan), add, jnp.zeros(shape, real), chunks, *args
        )
    sums = np.zeros(shape, real)
    for group, values in _on_host(function, chunks, args):
        order = np.argsort(group, kind="stable")
        present, starts = np.unique(group[order], return_index=True)
        sums[present] += np.add.reduceat(values[order], starts)
    return sums


@dataclasses.dataclass(frozen=True)
class _AddingByGroup:
    function: Callable
    plan: Plan

    def __call__(self, sums: Array, tile: Tile, *args: Any) -> Array:
        return self.plan.add_at(sums, *self.function(tile, *args))


def _add_in_double(earlier: Any, later: Any) -> Any:
    return jax.tree.map(functools.partial(np.add, dtype=float), earlier, later)


def _on_host(function: Callable, chunks: Chunks, args: tuple) -> Iterator[Any]:
    """`function(tile, *args)` for each tile, in order."""

    def run(numbers: range) -> list[Any]:
        with np.errstate(all="ignore"):
            return [function(chunks.tile(number), *args) for number in numbers]

    count, plan = int(chunks.n_tiles), chunks.plan
    if count <= _RUN:
        yield from run(range(count))
        return
    runs = [range(start, min(start + _RUN, count)) for start in range(0, count, _RUN)]
    for numbers, results in zip(
        runs, in_order(run, runs, plan.threads(plan.tile_size * plan.pair_bytes)), strict=True
    ):
        yield from results
        report_pairs(len(numbers) * plan.tile_size, numbers.stop, count)
