"""Sources of terms, which cut them into tiles for the fold.

A *streamed* source makes each tile's terms as it goes; see `pairs/`. A *stored* one holds them.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._namespace import run_of_rows, varying, xp
from .._numerics import ceil_to, padded
from .._pytree import is_tracing, pytree, static
from .plan import Backend, Plan


class Tile(NamedTuple):
    """Pairs of rows: a flat list, or a square of consecutive rows from `corner` on."""

    first: Array
    second: Array
    valid: Array  # broadcasts against those
    table: Any = None  # what its terms are made from
    corner: tuple[Array, Array] | None = None
    running: Array | None = None  # true, though the compiler cannot know it

    def computed(self, compute: Callable[[], Any]) -> Any:
        """Write out the arrays `compute()` before anything uses them.

        A CPU loop that is fused with a reshape does not vectorise, and runs six times slower.
        Fusion ignores `optimization_barrier` there, but it stops at a conditional.
        """
        return compute() if self.running is None else unless_idle(self.running, compute)


def unless_idle(running: Array, compute: Callable[[], Any]) -> Any:
    traced_once = jax.jit(compute)
    blank = functools.partial(jax.tree.map, jnp.zeros_like, traced_once.eval_shape())
    return jax.lax.cond(running, lambda: varying(traced_once()), lambda: varying(blank()))


class TileSource:
    """A pytree of `n_tiles` tiles of `tile_size` terms, and of at most `max_tiles`."""

    plan: Any  # a `Plan` for a plain call, and otherwise at least a `Backend`
    count: Array  # of the terms
    tile_size: Any
    max_tiles: Any

    @property
    def n_tiles(self) -> Array:
        return -(-self.count // self.tile_size)

    def tile(self, number: Array) -> Tile:
        raise NotImplementedError


@pytree
class Stored(TileSource):
    """Terms that are held, in arrays of `(terms, ...)`. Those past `count` must add nothing."""

    table: Any
    rows: Any  # of each pair, the first and the second; or two Nones
    count: Array
    tile_size: int = static()
    plan: Backend = static()

    @staticmethod
    def of(
        table: Any, count: Array, size: int, plan: Backend, rows: Any = (None, None)
    ) -> "Stored":
        length = ceil_to(max(len(jax.tree.leaves(table)[0]), 1), size)
        return Stored(*padded((table, rows), length), count, size, plan)

    @property
    def max_tiles(self) -> int:
        return len(jax.tree.leaves(self.table)[0]) // self.tile_size

    def tile(self, number: Array) -> Tile:
        size = self.tile_size
        table, (first, second) = jax.tree.map(
            lambda column: run_of_rows(column, number * size, size), (self.table, self.rows)
        )
        return Tile(first, second, xp.ones((), bool), table)


@pytree
class FirstRows(TileSource):
    """The first `count` rows of the data. On a CPU its kernels run in NumPy."""

    count: Array
    most: int = static()  # a bound on `count`
    plan: Plan = static()

    @property
    def max_tiles(self) -> int:
        return -(-self.most // self.tile_size)

    @property
    def tile_size(self) -> int:
        return self.plan.tile_size

    def tile(self, number: Array) -> Tile:
        start = number * self.tile_size
        size = self.tile_size if is_tracing() else min(self.tile_size, int(self.count - start))
        rows = start + xp.arange(size, dtype=np.int32)
        within = xp.minimum(rows, xp.maximum(self.count - 1, 0))
        return Tile(within, within, rows < self.count)


def chunks_of(n_rows: int, most: int) -> Array:
    """Cut the numbers of padded rows into `(chunks, size)`. `most` is a power of two."""
    return xp.arange(n_rows, dtype=np.int32).reshape(-1, math.gcd(n_rows, most))
