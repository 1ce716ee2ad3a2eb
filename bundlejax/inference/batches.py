"""How many replicates fit the memory budget at a time."""

import dataclasses
from typing import NamedTuple

from jax.sharding import Mesh

from ..criteria.sizes import max_pairs, plan_for
from ..criteria.steps import schedule
from ..data.container import Data
from ..estimators.run import is_certifiable
from ..estimators.settings import Settings
from ..execution.plan import Memory, Plan
from ..search.replicated import lanes_for

# A replicate's counts exist as random bits, as picks, as multipliers and in a padded copy.
_COUNT_COPIES = 4
# Sweeps share one sort across a batch, so theirs are large. Heuristic searches share nothing.
_SWEPT_BATCH, _SEARCHED_BATCH = 1024, 16
# Between batches a run saves, shows progress and can be stopped, so long runs get smaller ones.
_WATCHED_BATCH, _LONG_SWEEP = 256, 10**7
# With less than this, a thread would spend its time on extra passes over the pairs.
_BYTES_PER_THREAD = 250 * 10**6


class Batches(NamedTuple):
    plan: Plan  # for one search
    size: int  # replicates in a batch
    lanes: int  # heuristic searches that run side by side in it
    threads: int  # batches under way at once


def plan_for_resamples(
    data: Data, method: str, rounds: int, memory: Memory, mesh: Mesh | None
) -> tuple[Plan, int]:
    """A plan with room for the smallest batch, and the bytes that a running replicate takes."""
    layout, is_lad = data.layout, method == "lad"
    moves = not is_lad and schedule(layout, data.is_panel, rounds)[0].estimated.size
    numbers = 2 + (len(layout.index_goods) + 1 if moves else 0)
    # Replicates are padded to groups of eight.
    plan = plan_for(
        data, is_lad=is_lad, memory=memory, mesh=mesh, numbers_per_row=8 * (numbers + _COUNT_COPIES)
    )
    return plan, numbers * data.n_rows * data.high.dtype.itemsize


def plan_bootstrap(
    data: Data,
    settings: Settings,
    replicates: int,
    *,
    batch_size: int | None,
    saving: bool,
    eager: bool,
    memory: Memory,
    mesh: Mesh | None,
) -> Batches:
    if batch_size is not None and batch_size < 1:
        raise ValueError(f"batch_size must be positive, not {batch_size}.")
    plan, running = plan_for_resamples(data, settings.method, settings.tuning.rounds, memory, mesh)

    # A share does not depend on whether threads are used, so neither do the draws. Half of it
    # goes to the replicates' rows, and half to sorted pairs or samples.
    shares = plan.threads(_BYTES_PER_THREAD + plan.footprint)
    share = (plan.spare + plan.footprint) // shares - plan.footprint
    plan = dataclasses.replace(plan, spare=share // 2)
    waiting = _COUNT_COPIES * data.n_agents * data.high.dtype.itemsize
    affordable = max(
        plan.spare // (waiting + running), (plan.spare - running * lanes_for(plan)) // waiting
    )
    affordable = 8 + affordable // 8 * 8
    lanes = 1
    if is_certifiable(settings):
        usual = _SWEPT_BATCH
        if saving or (max_pairs(data, is_lad=False) > _LONG_SWEEP and not plan.accelerator):
            usual = _WATCHED_BATCH
    elif plan.accelerator:
        lanes = usual = min(max(plan.spare // plan.footprint, 1), 256)
    else:
        usual = _SEARCHED_BATCH
    threads = shares if eager and mesh is None else 1
    wanted = usual if batch_size is None else -(-batch_size // plan.n_devices)
    # Equal batches compile once and waste the least on padding.
    runners = threads * plan.n_devices
    rounds = -(-replicates // (runners * min(wanted, affordable)))
    each = -(-replicates // (runners * rounds))
    lanes = min(lanes, each)
    plan = dataclasses.replace(plan, spare=plan.spare // lanes)
    return Batches(plan, each * plan.n_devices, lanes, threads)
