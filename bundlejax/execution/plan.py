"""From a memory budget and a device to the sizes of the work, and its tiles.

A *streamed* source makes each tile's terms as it goes; see `pairs/`. A *stored* one holds them.
"""

import dataclasses
import functools
import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._errors import DataError
from .._numerics import add_at, add_in_any_order, ceil_to, padded
from .._tracing import is_tracing, pytree, repeat, run_of_rows, scan, static, varying, xp
from .runtime import usable_cores

State = TypeVar("State")
Memory = int | float | str | None


_CPU_BUDGET = 2 * 10**9
_SMALLEST_SIDE = 16
_IDLE_NUMBERS = 2**24
_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}


class Resources(NamedTuple):
    """What a call may use."""

    memory: Memory = None
    mesh: Mesh | None = None
    progress: bool = True


@dataclasses.dataclass(frozen=True, kw_only=True)
class Backend:
    """Where work runs. Of a plan, a compiled loop depends only on this."""

    accelerator: bool = False  # prefer few large steps to many that fit a cache
    mesh: Mesh | None = None  # devices that share the tiles, along all its axes

    @property
    def n_devices(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    @property
    def is_on_host(self) -> bool:
        """NumPy and the device share their arrays on one CPU, outside any trace."""
        return not self.accelerator and self.mesh is None and not is_tracing()

    def local(self) -> Self:
        """Keep the work on one device."""
        return dataclasses.replace(self, mesh=None)

    def backend(self) -> "Backend":
        """Give the bare `Backend`, with no budget, so that more callers share compiled code."""
        return Backend(accelerator=self.accelerator, mesh=self.mesh)

    def on_devices(self, tree: State) -> State:
        """Copy arrays to all the plan's devices. Every host must hold the same values."""
        if is_tracing():
            return tree
        if self.mesh is None:
            return jax.device_put(tree)
        everywhere = NamedSharding(self.mesh, PartitionSpec())

        def copy(leaf: Any) -> Array:
            values = np.asarray(leaf)
            values = values.astype(jax.dtypes.canonicalize_dtype(values.dtype))
            return jax.make_array_from_callback(values.shape, everywhere, lambda at: values[at])

        return jax.tree.map(copy, tree)

    def on_accelerator(self, tree: State) -> State:
        """Send arrays up once, where one accelerator would otherwise get them at every call."""
        return self.on_devices(tree) if self.accelerator and self.mesh is None else tree

    def add_at(self, table: Array, rows: Array, values: Array) -> Array:
        """This is `table.at[rows].add(values)`, with the same result in every run."""
        return (add_in_any_order if self.accelerator else add_at)(table, rows, values)

    def repeat(self, trips: Array, most: int, size: int, step: Callable, state: State) -> State:
        """Loop up to `trips`, for steps of `size` numbers that do nothing past that.

        The host waits at each test of a loop whose length it does not know. So where the spare
        steps cost an accelerator less than that wait, it runs all `most` of them.
        """
        if self.accelerator and (most == 1 or most * size <= _IDLE_NUMBERS):
            return scan(lambda s, at: step(at, s), state, np.arange(most, dtype=np.int32))
        return repeat(trips, step, state)


@dataclasses.dataclass(frozen=True)
class Plan(Backend):
    """The static sizes of a job on a backend."""

    footprint: int  # bytes of the tables of rows and of one tile
    spare: int  # bytes of the budget left after those
    side: int  # a tile of pairs has its square of entries
    pair_bytes: int = 0  # the part of `footprint` for each pair of a tile

    @property
    def tile_size(self) -> int:
        return self.side**2

    def threads(self, bytes_each: int) -> int:
        """Count the calls, each of which takes `bytes_each`, that a CPU can run at once."""
        # Hosts must plan alike, whatever their cores.
        if self.accelerator or self.mesh is not None:
            return 1
        return max(min(usable_cores(), self.spare // bytes_each), 1)

    def narrowed(self, side: int) -> "Plan":
        """Give the plan with tiles of at most this side."""
        side = min(side, self.side)
        freed = self.pair_bytes * (self.tile_size - side**2)
        return dataclasses.replace(
            self, side=side, footprint=self.footprint - freed, spare=self.spare + freed
        )


def make_plan(
    *,
    pairs: int,
    table_bytes: int,
    bytes_per_pair: int,
    memory: Memory,
    mesh: Mesh | None,
    cpu_sides: tuple[int, int] = (_SMALLEST_SIDE, 256),
) -> Plan:
    """Size the tiles for `pairs` pairs, or refuse a job whose tables exceed the budget.

    `cpu_sides` are the least side that is worth a step on a CPU, and the most that fits its cache.
    """
    device = default_device() if mesh is None else mesh.local_devices[0]
    accelerator = is_accelerator(device)
    budget = _default_budget(device) if memory is None else _parse_bytes(memory)
    require(table_bytes + 4 * _SMALLEST_SIDE**2 * bytes_per_pair, budget, "This job")

    # On a CPU, small tiles waste little on dead pairs and stay in the cache.
    largest, fewest_tiles = (4096, 1) if accelerator else (cpu_sides[1], 16)
    side = _SMALLEST_SIDE
    while (
        side < largest
        and (side < cpu_sides[0] or side**2 * fewest_tiles < pairs / 2)
        and 16 * side**2 * bytes_per_pair <= budget - table_bytes
    ):
        side *= 2
    footprint = table_bytes + side**2 * bytes_per_pair
    # The library lays out its own work, which explicit axes would forbid.
    automatic = None if mesh is None else Mesh(mesh.devices, mesh.axis_names)
    spare = budget - footprint
    return Plan(footprint, spare, side, bytes_per_pair, accelerator=accelerator, mesh=automatic)


def default_device() -> Any:
    chosen = jax.default_device.value
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def is_accelerator(device: jax.Device) -> bool:
    return bool(device.platform != "cpu")


def uses_accelerator() -> bool:
    return is_accelerator(default_device())


def require(needed: int, budget: int, what: str, remedy: str = "fewer rows or regressors") -> None:
    if needed > budget:
        megabytes = int(np.ceil(needed / 1e6))
        raise DataError(
            f"{what} needs {megabytes:,} MB, and the memory budget is {budget / 1e6:,.4g} MB. "
            f'Pass memory="{megabytes}MB" or more, or use {remedy}.'
        )


def _default_budget(device: jax.Device) -> int:
    limit = (device.memory_stats() or {}).get("bytes_limit") if is_accelerator(device) else None
    if not limit:
        return _CPU_BUDGET
    # JAX's pool is three quarters of a card by default, so this is half the card. Rounding keeps
    # hosts whose pools differ by a little to one plan.
    step = 2 ** max(int(limit).bit_length() - 6, 0)
    return 2 * int(limit) // 3 // step * step


def host_budget(memory: Memory) -> int:
    """Give the budget in bytes for work in NumPy."""
    return _CPU_BUDGET if memory is None else _parse_bytes(memory)


def _parse_bytes(memory: int | float | str) -> int:
    match = re.fullmatch(r"\s*([\d.]+(?:e\+?\d+)?)\s*([kmgt]?)(i?)b?\s*", str(memory).lower())
    if match is None:
        raise ValueError(f'memory={memory!r} is not a size. Give bytes, or text such as "2GB".')
    number, prefix, binary = match.groups()
    unit = 1024 ** list(_UNITS).index(prefix) if binary else _UNITS[prefix]
    return int(float(number) * unit)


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
    tiles_at_once: Any = 1  # in a step of a compiled loop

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
    is_quick: bool = static(default=False)  # so quick that only long runs repay a thread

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
