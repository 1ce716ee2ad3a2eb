"""Sums over chunks of rows, which keep the work in a CPU's cache."""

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
from .passes import Tile, accumulate, add, largest_in_batch, total
from .plan import Plan, jit_unless_eager
from .progress import report_pairs
from .threads import in_order

# A thread takes at most this many chunks at a time.
_LONGEST_RUN = 16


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

    def tile(self, number: Array) -> Tile:
        rows = number * self.plan.tile_size + jnp.arange(self.plan.tile_size, dtype=jnp.int32)
        within = jnp.minimum(rows, jnp.maximum(self.count - 1, 0))
        return Tile(within, within, rows < self.count)


def sum_over_chunks(function: Callable, chunks: Chunks, *args: Any) -> Any:
    """The sum of the pytrees `function(tile, *args)`: in NumPy for rows on the host."""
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
    def of_rows(span: slice) -> Any:
        rows: AnyArray = np.arange(span.start, span.stop)
        return function(Tile(rows, rows, rows >= 0), *args)

    plan = chunks.plan
    threads = plan.threads(plan.tile_size * plan.pair_bytes)
    return map_spans(of_rows, int(chunks.count), plan.tile_size, threads)


def map_spans(
    function: Callable[[slice], Any], count: int, size: int, threads: int
) -> Iterator[Any]:
    """`function` of spans of `size` of `count` rows, in order.

    The spans do not depend on the threads, so neither does a sum's rounding.
    """

    def run(spans: list[slice]) -> list[Any]:
        with np.errstate(all="ignore"):
            return list(map(function, spans))

    spans = [slice(start, min(start + size, count)) for start in range(0, count, size)]
    length = min(-(-len(spans) // threads), _LONGEST_RUN)
    runs = [spans[start : start + length] for start in range(0, len(spans), length)]
    for done, results in zip(runs, in_order(run, runs, min(threads, len(runs))), strict=True):
        yield from results
        report_pairs(done[-1].stop - done[0].start, done[-1].stop, max(count, 1))


def sum_over_stored(
    function: Callable, stored: Any, size: int, count: Array | None = None, plan: Plan | None = None
) -> Any:
    """The sum of `function` over chunks of `size` rows of the arrays `stored`, inside a trace.

    Rows past `count` may be skipped, and must add nothing. With a `plan` the loop is its `repeat`.
    """
    stored = jax.tree.map(
        lambda part: jnp.pad(part, [(0, -len(part) % size)] + [(0, 0)] * (part.ndim - 1)), stored
    )
    most = len(jax.tree.leaves(stored)[0]) // size

    def on_chunk(number: Array) -> Any:
        def part(whole: Array) -> Array:
            return jax.lax.dynamic_slice_in_dim(
                whole, number * size, size, allow_negative_indices=False
            )

        return function(jax.tree.map(part, stored))

    def step(number: Array, sums: Any) -> Any:
        return add(sums, on_chunk(number))

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(on_chunk, jnp.int32(0)))
    trips = jnp.int32(most) if count is None else largest_in_batch(-(-count // size))
    if plan is None:
        return jax.lax.fori_loop(np.int32(0), trips, step, zeros)
    return plan.repeat(trips, most, size * jax.tree.leaves(zeros)[0].size, step, zeros)
