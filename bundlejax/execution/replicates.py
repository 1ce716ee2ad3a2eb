"""Replicates in batches that fit the memory budget, in groups side by side, and over devices."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from .._numerics import take
from .._tracing import is_tracing, jit, map_rows, on_host, stacked, xp
from .plan import Plan
from .runtime import in_order


class _Sizes(NamedTuple):
    swept_batch: int = 1024  # sweeps share one sort across a batch, so theirs are large
    searched_batch: int = 16  # heuristic searches share nothing
    watched_batch: int = 256  # between batches, a long run saves, shows progress and can be stopped
    bytes_per_thread: int = 250 * 10**6  # with less, extra passes over the pairs take its time
    searched_side: int = 512  # of a tile: searches side by side fill a device between them
    # Replicates side by side, which fill a CPU's cache, or an accelerator.
    cpu_group: int = 64
    accelerator_sweeps: int = 1024
    accelerator_searches: int = 256
    fewest_local: int = 16  # a pilot needs this many


SIZES = _Sizes()


class Workload(NamedTuple):
    """The size of a bootstrap's work."""

    plan: Plan  # with room for the smallest batch
    waiting_bytes: int  # of a replicate in a batch
    running_bytes: int  # more, while it is computed
    is_shared: bool = False  # the replicates of a batch share most of their work
    is_long: bool = False  # even so, a batch takes long
    group_size: int | None = None  # replicates side by side, if that must not depend on the batch


class Batches(NamedTuple):
    plan: Plan  # for one search
    size: int  # replicates in a batch
    group_size: int  # heuristic searches that run side by side in it
    threads: int  # batches under way at once


def plan_batches(
    work: Workload, replicates: int, *, batch_size: int | None, saving: bool
) -> Batches:
    if batch_size is not None and batch_size < 1:
        raise ValueError(f"batch_size must be positive, not {batch_size}.")
    plan, shares = _share_of_a_thread(work)
    threads = 1 if is_tracing() else shares
    devices = plan.n_devices
    asked = batch_size and -(-batch_size // devices)
    if work.group_size:
        # Whole groups of local searches, so that a pilot and the batches compile once.
        return Batches(
            plan, min(work.group_size, asked or 2**31) * devices, work.group_size, threads
        )
    group_size = 1
    usual = SIZES.searched_batch
    if work.is_shared:
        is_watched = saving or (work.is_long and not plan.accelerator)
        usual = SIZES.watched_batch if is_watched else SIZES.swept_batch
    elif plan.accelerator:
        # The number does not depend on the batch, and so neither does a replicate's rounding.
        fitting = min(max(plan.spare // plan.footprint, 1), SIZES.accelerator_searches)
        group_size = usual = 2 ** (fitting.bit_length() - 1)
    # Equal batches compile once and waste the least on padding.
    runners = threads * devices
    rounds = -(-replicates // (runners * min(asked or usual, _affordable(work, plan))))
    size = -(-replicates // (runners * rounds)) * devices
    return Batches(
        dataclasses.replace(plan, spare=plan.spare // group_size), size, group_size, threads
    )


def _share_of_a_thread(work: Workload) -> tuple[Plan, int]:
    """Each thread's plan, and how many fit. Neither depends on whether threads are used.

    Half of a share goes to the replicates' rows, and half to sorted pairs or samples.
    """
    plan = work.plan
    if plan.accelerator and not work.is_shared:
        plan = plan.narrowed(SIZES.searched_side)
    least = max(SIZES.bytes_per_thread, (work.group_size or 0) * work.running_bytes)
    shares = plan.threads(least + plan.footprint)
    share = (plan.spare + plan.footprint) // shares - plan.footprint
    return dataclasses.replace(plan, spare=share // 2), shares


def _affordable(work: Workload, plan: Plan) -> int:
    """The replicates of a batch, if all run at once or if a group does while the others wait."""
    all_running = plan.spare // (work.waiting_bytes + work.running_bytes)
    in_groups = (plan.spare - work.running_bytes * sweeps_side_by_side(plan)) // work.waiting_bytes
    return 8 + max(all_running, in_groups) // 8 * 8


def sweeps_side_by_side(plan: Plan) -> int:
    return SIZES.accelerator_sweeps if plan.accelerator else SIZES.cpu_group


def local_searches_side_by_side(plan: Plan, bytes_each: int) -> int:
    """It does not depend on the size of a batch."""
    group_size = SIZES.accelerator_searches if plan.accelerator else SIZES.cpu_group
    while group_size > SIZES.fewest_local and 4 * group_size * bytes_each > plan.spare:
        group_size //= 2
    return group_size


def resamples_at_once(plan: Plan, replicates: int, bytes_each: int) -> int:
    """The size of equal batches, for resamples that are only scored."""
    most = SIZES.accelerator_searches if plan.accelerator else SIZES.cpu_group
    affordable = min(max(plan.spare // (2 * bytes_each), 1), most)
    return -(-replicates // -(-replicates // affordable))


def over_devices(
    function: Callable,
    plan: Plan,
    shared: Any,
    split: Any,
    static: dict[str, Any],
    *,
    compiled: bool = False,
) -> Any:
    """`function(shared, split, **static)`, sharded on the first axis of `split` and the result.

    It is one program, except on the host of a CPU, unless `compiled` asks for that there too.
    """
    if plan.is_on_host and not compiled:
        return function(shared, split, **static)
    inputs = plan.on_devices((shared, split))
    return on_host(_sharded(function, tuple(static.items()), plan.mesh, *inputs))


@jit(static_argnames=("function", "static", "mesh"), is_hot=True)
def _sharded(function: Callable, static: tuple, mesh: Mesh | None, shared: Any, split: Any) -> Any:
    if mesh is None:
        return function(shared, split, **dict(static))
    return jax.shard_map(
        lambda *inputs: jax.lax.all_gather(
            function(*inputs, **dict(static)), mesh.axis_names, tiled=True
        ),
        mesh=mesh,
        in_specs=(PartitionSpec(), PartitionSpec(mesh.axis_names)),
        out_specs=PartitionSpec(),
        check_vma=False,
    )(shared, split)


def side_by_side(function: Callable, inputs: Any, group_size: int, threads: int = 1) -> Any:
    """Map `function` over the first axis of `inputs`: `group_size` at a time, or on `threads`."""
    if not is_tracing():
        leaves, structure = jax.tree.flatten(inputs)
        rows = (jax.tree.unflatten(structure, row) for row in zip(*leaves, strict=True))
        return stacked(list(in_order(function, rows, threads)))
    if group_size == 1:
        return jax.lax.map(function, inputs)
    return in_groups(jax.vmap(function), inputs, group_size)


def in_groups(function: Callable, replicates: Any, group_size: int) -> Any:
    """`function` of exactly `group_size` of the `replicates` at a time, along their first axis."""
    count = len(jax.tree.leaves(replicates)[0])
    if count == group_size:
        return function(replicates)

    def group(number: Array) -> Any:
        members = xp.minimum(number * group_size + xp.arange(group_size), count - 1)
        return function(jax.tree.map(lambda array: take(array, members), replicates))

    results = map_rows(group, xp.arange(-(-count // group_size)))
    return jax.tree.map(
        lambda array: array.reshape(len(array) * group_size, *array.shape[2:])[:count], results
    )
