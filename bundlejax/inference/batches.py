"""How many replicates fit the memory budget at a time."""

import dataclasses
from typing import NamedTuple

from ..estimators.base.refits import Workload
from ..execution.plan import Plan
from ..search.exact.replicated import group_size_for

# Sweeps share one sort across a batch, so theirs are large. Heuristic searches share nothing.
_SWEPT_BATCH, _SEARCHED_BATCH = 1024, 16
# Between batches a run saves, shows progress and can be stopped, so long runs get smaller ones.
_WATCHED_BATCH = 256
# With less than this, a thread would spend its time on extra passes over the pairs.
_BYTES_PER_THREAD = 250 * 10**6
_SEARCHED_SIDE, _LARGEST_GROUP = 512, 256


class Batches(NamedTuple):
    plan: Plan  # for one search
    size: int  # replicates in a batch
    group_size: int  # heuristic searches that run side by side in it
    threads: int  # batches under way at once


def plan_batches(
    work: Workload, replicates: int, *, batch_size: int | None, saving: bool, eager: bool
) -> Batches:
    if batch_size is not None and batch_size < 1:
        raise ValueError(f"batch_size must be positive, not {batch_size}.")
    plan, waiting, running = work.plan, work.waiting_bytes, work.running_bytes

    if plan.accelerator and not work.is_shared:
        # Searches side by side fill the device between them, so each needs only small tiles.
        plan = plan.narrowed(_SEARCHED_SIDE)
    # A share does not depend on whether threads are used, so neither do the draws. Half of it
    # goes to the replicates' rows, and half to sorted pairs or samples.
    shares = plan.threads(max(_BYTES_PER_THREAD, (work.group_size or 0) * running) + plan.footprint)
    share = (plan.spare + plan.footprint) // shares - plan.footprint
    plan = dataclasses.replace(plan, spare=share // 2)
    affordable = max(
        plan.spare // (waiting + running),
        (plan.spare - running * group_size_for(plan)) // waiting,
    )
    affordable = 8 + affordable // 8 * 8
    group_size = 1
    if work.group_size:
        # Whole groups of local searches, so that a pilot and the batches compile once.
        size = min(work.group_size, -(-(batch_size or 2**31) // plan.n_devices))
        return Batches(plan, size * plan.n_devices, work.group_size, shares if eager else 1)
    if work.is_shared:
        usual = _SWEPT_BATCH
        if saving or (work.is_long and not plan.accelerator):
            usual = _WATCHED_BATCH
    elif plan.accelerator:
        # The number does not depend on the batch, and so neither does a replicate's rounding.
        group_size = usual = 2 ** (
            min(max(plan.spare // plan.footprint, 1), _LARGEST_GROUP).bit_length() - 1
        )
    else:
        usual = _SEARCHED_BATCH
    threads = shares if eager else 1
    wanted = usual if batch_size is None else -(-batch_size // plan.n_devices)
    # Equal batches compile once and waste the least on padding.
    runners = threads * plan.n_devices
    rounds = -(-replicates // (runners * min(wanted, affordable)))
    each = -(-replicates // (runners * rounds))
    plan = dataclasses.replace(plan, spare=plan.spare // group_size)
    return Batches(plan, each * plan.n_devices, group_size, threads)
