"""The one loop over terms, which alone splits a pass over threads, devices and short calls.

`total` adds up what a kernel gives for each of a source's tiles, and `collect` keeps some of the
terms. Shapes are static and trip counts are not, so new data do not recompile.
"""

import dataclasses
import functools
import itertools
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec

from .._numerics import take, true_positions
from .._tracing import is_tracing, jit, on_host, pytree, scan, static, xp
from .plan import Backend, FirstRows, Stored, Tile, TileSource, unless_idle
from .runtime import in_order, report_pairs

# A plain call's pass is cut into runs of a fraction of a second, and enough to share among cores.
_FEWEST_RUNS = 16
_MOST_TERMS_PER_RUN = 2**25
_MOST_NUMPY_TILES_PER_RUN = 16
_ACCELERATOR_SPEED = 32
# With fewer terms, a run would not repay its call.
_FEWEST_TERMS_PER_RUN = 2**20
# The host picks from this many terms at a time, which stay in a CPU's cache.
_TERMS_PER_PICK = 2**16
# NumPy runs a light kernel on so few tiles and terms about as quickly as a program is called.
_FEW_TILES = 8
_FEW_TERMS = 2**15
# Plain sums of up to this many tiles are accurate enough.
_MOST_PLAINLY_ADDED = 256


@pytree
class At:
    """A part of a kernel's result that adds `values` `(m, ...)` to these `rows` of a table."""

    rows: Array
    values: Array
    size: int = static()  # of the table
    is_run: bool = static(default=False)  # the rows are consecutive


@dataclasses.dataclass(frozen=True)
class ByGroup:
    """A kernel from a function that gives rows of a table of this `size`, and values for them."""

    function: Callable
    size: int

    def __call__(self, tile: Tile, *args: Any) -> At:
        return At(*self.function(tile, *args), size=self.size)  # type: ignore[misc]


def total(
    kernel: Callable,
    source: TileSource,
    *args: Any,
    differentiable: bool = False,
    is_light: bool = False,
) -> Any:
    """Add up the pytrees `kernel(tile, *args)`. A plain call returns the sum in NumPy's doubles.

    Outside a trace the kernel must be hashable and close over no arrays, so that its compiled
    code is reused. A pass that is `differentiable` in reverse mode steps through idle tiles too.
    A kernel that `is_light` needs only `xp`, and is not compiled for a few terms on a CPU.
    """
    is_long = not isinstance(source, Stored) and source.max_tiles > _MOST_PLAINLY_ADDED
    summing = _Sum(is_compensated=is_long, is_reversible=differentiable)
    if is_tracing():
        return _fold(summing, kernel, source, args, jnp.int32(0), source.n_tiles)
    plan = source.plan
    length = _run_length(source)
    if plan.is_on_host and (isinstance(source, FirstRows) or (is_light and _is_small(source))):
        # The rows that a tile gives by group wait to be added, so few may be under way.
        length = 1 if isinstance(kernel, ByGroup) else length
        on_run = functools.partial(_sum_in_numpy, kernel, source, args)
        return _sum_on_host(_map_runs(on_run, source, length, held_bytes=0))
    inputs = (_without_budget(source), args)
    if plan.mesh is not None or source.n_tiles > length:
        inputs = plan.on_devices(inputs)
    on_run = functools.partial(_compiled_fold, summing, kernel, *inputs)
    # A run holds its sums twice, and they may be as large as the tables.
    return _sum_on_host(_map_runs(on_run, source, length, held_bytes=plan.footprint))


class Collected(NamedTuple):
    """Kept terms. Zeros may follow them, up to the capacity."""

    first: Array
    second: Array
    extras: Any
    n_terms: Array
    overflows: Array  # more would have been kept


def collect(
    select: Callable,
    capacity: int,
    source: TileSource,
    *args: Any,
    skip: Array | int = 0,
    is_light: bool = False,
) -> Collected:
    """Keep the terms for which `select(tile, *args)`, which returns `(keep, extras)`, holds.

    On one device, the first `skip` of them can be passed over.
    """
    kernel = _Selecting(select)
    inputs = (_without_budget(source), args)
    if not source.plan.is_on_host:
        collecting = _Collect(capacity, xp.asarray(skip, np.int32))
        placed = source.plan.on_devices((*inputs, np.int32(0), source.n_tiles))
        return on_host(_compiled_fold(collecting, kernel, *placed))
    stride = min(-(-_TERMS_PER_PICK // source.tile_size), source.max_tiles)
    if source.n_tiles > stride:
        inputs = jax.device_put(inputs)

    def on_run(begin: Any, end: Any) -> list:
        if is_light and _is_small(source):
            return [_picked(*part) for part in _in_numpy(kernel, source, args, begin, end)]
        starts = np.arange(begin, end, stride, dtype=np.int32)
        return [_picked(*_each_tile(kernel, stride, *inputs, end, start)) for start in starts]

    parts = []
    seen = -int(skip)
    runs = _map_runs(on_run, source, _run_length(source), held_bytes=0)
    for part in itertools.chain.from_iterable(runs):
        wanted = slice(max(-seen, 0), max(capacity - seen, 0))
        parts.append(jax.tree.map(operator.itemgetter(wanted), part))
        seen += len(part[0])
        if seen > capacity:
            break
    first, second, extras = jax.tree.map(lambda *columns: np.concatenate(columns), *parts)
    count = xp.asarray(len(first), np.int32)
    return Collected(first, second, extras, count, xp.asarray(seen > capacity))


def map_spans(function: Callable[[range], Any], count: int, size: int, threads: int) -> Iterator:
    """Apply `function` to consecutive ranges of `size` of `count` numbers, in order."""
    spans = [range(start, min(start + size, count)) for start in range(0, count, size)]
    return in_order(function, spans, min(threads, max(len(spans), 1)))


def _is_small(source: TileSource) -> bool:
    return bool(source.n_tiles <= min(_FEW_TILES, _FEW_TERMS // source.tile_size))


def _in_numpy(
    kernel: Callable, source: TileSource, args: tuple, begin: Array, end: Array
) -> Iterator:
    return (kernel(source.tile(xp.asarray(at, np.int32)), *args) for at in range(begin, end))


def _sum_in_numpy(
    kernel: Callable, source: TileSource, args: tuple, begin: Array, end: Array
) -> Any:
    parts = _in_numpy(kernel, source, args, begin, end)
    # As in JAX, the branch that a `where` discards may hold anything.
    with np.errstate(all="ignore"):
        return next(parts) if end == begin + 1 else _sum_on_host(parts)


def _run_length(source: TileSource) -> int:
    """Count a run's tiles. The count ignores the threads, and so a sum's rounding does too."""
    plan = source.plan
    even = max(-(-int(source.n_tiles) // _FEWEST_RUNS), 1)
    if plan.is_on_host and isinstance(source, FirstRows):
        return (
            _MOST_NUMPY_TILES_PER_RUN if source.is_quick else min(even, _MOST_NUMPY_TILES_PER_RUN)
        )
    speed = (_ACCELERATOR_SPEED if plan.accelerator else 1) * plan.n_devices
    least = -(-speed * _FEWEST_TERMS_PER_RUN // source.tile_size)
    most = -(-speed * _MOST_TERMS_PER_RUN // source.tile_size)
    return min(max(even, least), most)


def _map_runs(function: Callable, source: TileSource, length: int, held_bytes: int) -> Iterator:
    """Yield `function(begin, end)` for each run of `length` tiles, on the cores, with progress."""
    plan = source.plan
    count = max(int(source.n_tiles), 1)
    if count <= length:
        yield function(np.int32(0), np.int32(count))
        return

    def on_run(run: range) -> tuple[range, Any]:
        return run, function(np.int32(run.start), np.int32(run.stop))

    threads = plan.threads(held_bytes + plan.tile_size * plan.pair_bytes + 1)
    for run, result in map_spans(on_run, count, length, threads):
        report_pairs(len(run) * source.tile_size, run.stop / count)
        yield result


def _without_budget(source: TileSource) -> TileSource:
    """Keep only what a program depends on, so that more callers share it."""
    if isinstance(source, FirstRows):  # Its plan sets the size of its tiles.
        return source
    return dataclasses.replace(source, plan=source.plan.backend())  # type: ignore[type-var]


def _is_at(part: object) -> bool:
    return isinstance(part, At)


def _sum_on_host(parts: Iterable[Any]) -> Any:
    def add(sums: np.ndarray | None, part: Any) -> np.ndarray:
        if not _is_at(part):
            return np.asarray(part, float) + (0 if sums is None else sums)
        if sums is None:
            sums = np.zeros((part.size, *part.values.shape[1:]), part.values.dtype)
        order = np.argsort(part.rows, kind="stable")
        present, starts = np.unique(part.rows[order], return_index=True)
        sums[present] += np.add.reduceat(part.values[order], starts)
        return sums

    sums: list = []
    for part in parts:
        leaves, structure = jax.tree.flatten(part, _is_at)
        sums = list(map(add, sums or [None] * len(leaves), leaves))
    return jax.tree.unflatten(structure, sums)


def _picked(keep: Array, columns: Any) -> Any:
    positions = np.flatnonzero(np.asarray(keep))
    return jax.tree.map(lambda column: np.asarray(column).take(positions), columns)


@jax.custom_batching.custom_vmap
def largest_in_batch(count: Array) -> Array:
    """Return `count`, or under `vmap` its maximum over the batch.

    A loop whose trip count differs within a batch copies its whole state at every step.
    """
    return count


@largest_in_batch.def_vmap
def _batch_maximum(size: int, batched: list[bool], count: Array) -> tuple[Array, bool]:
    return largest_in_batch(count.max(0) if batched[0] else count), False


def _on_tile(kernel: Callable, source: TileSource, args: tuple, end: Array, at: Array) -> Any:
    tile = source.tile(at)
    is_fenced = not (source.plan.accelerator or isinstance(source, Stored))
    running = at + end >= 0 if is_fenced else None
    return kernel(tile._replace(valid=tile.valid & (at < end), running=running), *args)


@jit(static_argnames=("kernel", "count"), is_hot=True)
def _each_tile(
    kernel: Callable, count: int, source: TileSource, args: tuple, end: Array, at: Array
) -> Any:
    numbers = at + jnp.arange(count, dtype=np.int32)
    return jax.lax.map(functools.partial(_on_tile, kernel, source, args, end), numbers)


def _fold(
    reduction: "_Sum | _Collect",
    kernel: Callable,
    source: TileSource,
    args: tuple,
    begin: Array,
    end: Array,
) -> Any:
    """Run the compiled loop over the tiles from `begin` to `end`."""
    plan = source.plan
    if plan.mesh is not None:
        on_share = functools.partial(_fold_share, reduction, kernel)
        whole = PartitionSpec()
        sharded = jax.shard_map(
            on_share, mesh=plan.mesh, in_specs=whole, out_specs=whole, check_vma=False
        )
        return sharded(source, args, begin, end)

    at_once = source.tiles_at_once
    on_tile = functools.partial(_on_tile, kernel, source, args, end)

    @jax.jit
    def on_step(step: Array) -> Any:
        if at_once == 1:
            return on_tile(begin + step)
        numbers = begin + at_once * step + jnp.arange(at_once, dtype=np.int32)
        return reduction.merged(jax.vmap(on_tile)(numbers))

    state = reduction.empty(on_step.eval_shape(begin))
    trips = largest_in_batch(end - begin if at_once == 1 else -((begin - end) // at_once))
    most = -(-source.max_tiles // at_once)

    def add_step(step: Array, state: Any) -> Any:
        return reduction.add(state, on_step(step), plan)

    if not reduction.is_reversible:
        state = plan.repeat(trips, most, at_once * source.tile_size, add_step, state)
        return reduction.result(state)
    # Reverse mode needs a loop of known length, whose tiles are made again and not stored.
    lazily = jax.checkpoint(lambda step: unless_idle(step < trips, lambda: on_step(step)))
    steps = jnp.arange(most, dtype=np.int32)
    state = scan(lambda so_far, step: reduction.add(so_far, lazily(step), plan), state, steps)
    return reduction.result(state)


def _fold_share(
    reduction: "_Sum | _Collect",
    kernel: Callable,
    source: Any,
    args: tuple,
    begin: Array,
    end: Array,
) -> Any:
    """Fold one device's share of the tiles, and join all the devices' results."""
    axes = source.plan.mesh.axis_names
    share = -((begin - end) // source.plan.n_devices)
    start = begin + share * jax.lax.axis_index(axes)
    local = dataclasses.replace(source, plan=source.plan.local())
    own = _fold(reduction, kernel, local, args, start, jnp.minimum(start + share, end))
    return reduction.joined(jax.lax.all_gather(own, axes))


_compiled_fold = jit(_fold, static_argnames="kernel", is_hot=True)


class _Running(NamedTuple):
    sum: Array
    lost: Array | None  # what the additions rounded away


@pytree
class _Sum:
    is_compensated: bool = static()  # by Kahan's method, so that the error does not grow
    is_reversible: bool = static()

    def empty(self, shapes: Any) -> Any:
        def zeros(part: Any) -> _Running:
            if _is_at(part):
                return _Running(
                    jnp.zeros((part.size, *part.values.shape[1:]), part.values.dtype), None
                )
            blank = jnp.zeros(part.shape, part.dtype)
            return _Running(blank, blank if self.is_compensated else None)

        return jax.tree.map(zeros, shapes, is_leaf=_is_at)

    def add(self, state: Any, parts: Any, plan: Backend) -> Any:
        def added(part: Any, old: _Running) -> _Running:
            if _is_at(part) and part.is_run:
                values = part.values + jax.lax.dynamic_slice_in_dim(
                    old.sum, part.rows[0], len(part.rows)
                )
                return _Running(
                    jax.lax.dynamic_update_slice_in_dim(old.sum, values, part.rows[0], 0), None
                )
            if _is_at(part):
                return _Running(plan.add_at(old.sum, part.rows, part.values), None)
            if old.lost is None:
                return _Running(old.sum + part, None)
            term = part + old.lost
            new = old.sum + term
            return _Running(new, term - (new - old.sum))

        return jax.tree.map(added, parts, state, is_leaf=_is_at)

    def merged(self, by_tile: Any) -> Any:
        """Turn several tiles' results, along a first axis, into one."""

        def merge(part: Any) -> Any:
            if not _is_at(part):
                return part.sum(0)
            return At(part.rows.ravel(), jax.lax.collapse(part.values, 0, 2), part.size)

        return jax.tree.map(merge, by_tile, is_leaf=_is_at)

    def result(self, state: Any) -> Any:
        return jax.tree.map(
            lambda leaf: leaf.sum, state, is_leaf=lambda leaf: isinstance(leaf, _Running)
        )

    def joined(self, by_device: Any) -> Any:
        return jax.tree.map(lambda sums: sums.sum(0), by_device)


@dataclasses.dataclass(frozen=True)
class _Selecting:
    select: Callable

    def __call__(self, tile: Tile, *args: Any) -> tuple[Array, Any]:
        keep, extras = tile.computed(functools.partial(self.select, tile, *args))
        keep = keep & tile.valid
        columns = (tile.first, tile.second, extras)
        return keep, jax.tree.map(lambda column: xp.broadcast_to(column, keep.shape), columns)


@pytree
class _Collect:
    """Its columns have a tile's room at each end, for what comes before `skip` or does not fit."""

    capacity: int = static()
    skip: Array
    is_reversible: ClassVar[bool] = False

    def empty(self, shapes: Any) -> tuple[Any, Array]:
        size = self.capacity + 2 * shapes[0].size
        return jax.tree.map(lambda column: jnp.zeros(size, column.dtype), shapes[1]), -self.skip

    def add(
        self, state: tuple[Any, Array], part: tuple[Array, Any], plan: Backend
    ) -> tuple[Any, Array]:
        columns, seen = state
        keep, new = part
        positions, found = true_positions(keep.ravel())
        start = (jnp.clip(seen, -keep.size, self.capacity) + keep.size,)

        def append(column: Array, values: Array) -> Array:
            return jax.lax.dynamic_update_slice(column, take(values.ravel(), positions), start)

        return jax.tree.map(append, columns, new), jnp.minimum(seen + found, self.capacity + 1)

    def merged(self, by_tile: Any) -> Any:
        """A tile may have any shape."""
        return by_tile

    def result(self, state: tuple[Any, Array]) -> Collected:
        columns, seen = state
        margin = (len(jax.tree.leaves(columns)[0]) - self.capacity) // 2
        return self._packed(jax.tree.map(lambda column: column[margin:-margin], columns), seen)

    def joined(self, by_device: Collected) -> Collected:
        ends = jnp.cumsum(by_device.n_terms)
        places = jnp.arange(self.capacity)
        device = (places[:, None] >= ends[:-1]).sum(1)
        own = places - (ends - by_device.n_terms)[device]
        columns = jax.tree.map(
            lambda columns: columns[device, own],
            (by_device.first, by_device.second, by_device.extras),
        )
        return self._packed(columns, ends[-1] + by_device.overflows.any() * self.capacity)

    def _packed(self, columns: Any, seen: Array) -> Collected:
        is_kept = jnp.arange(self.capacity) < seen
        first, second, extras = jax.tree.map(lambda column: jnp.where(is_kept, column, 0), columns)
        count = jnp.clip(seen, 0, self.capacity).astype(np.int32)
        return Collected(first, second, extras, count, seen > self.capacity)
