"""How many replicates fit the memory budget at a time."""

import dataclasses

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
    memory: Memory,
    mesh: Mesh | None,
) -> tuple[Plan, int, int]:
    """The plan, the replicates in a batch, and the heuristic searches that run side by side."""
    if batch_size is not None and batch_size < 1:
        raise ValueError(f"batch_size must be positive, not {batch_size}.")
    is_lad, rounds = settings.method == "lad", settings.tuning.rounds
    plan, running = plan_for_resamples(data, settings.method, rounds, memory, mesh)

    # Half of what is left goes to the replicates' rows, and half to sorted pairs or samples.
    plan = dataclasses.replace(plan, spare=plan.spare // 2)
    waiting = _COUNT_COPIES * data.n_agents * data.high.dtype.itemsize
    affordable = max(
        plan.spare // (waiting + running), (plan.spare - running * lanes_for(plan)) // waiting
    )
    affordable = 8 + affordable // 8 * 8
    lanes = 1
    if is_certifiable(settings):
        usual = _SWEPT_BATCH
        if saving or (max_pairs(data, is_lad) > _LONG_SWEEP and not plan.accelerator):
            usual = _WATCHED_BATCH
    elif plan.accelerator:
        lanes = usual = min(max(plan.spare // plan.footprint, 1), 256)
    else:
        usual = _SEARCHED_BATCH
    devices = 1 if mesh is None else mesh.size
    wanted = -(-min(batch_size or usual * devices, replicates) // devices)
    largest = min(wanted, affordable)
    # Equal batches compile once and waste the least on padding.
    each = -(-replicates // (devices * -(-replicates // (devices * largest))))
    lanes = min(lanes, each)
    return dataclasses.replace(plan, spare=plan.spare // lanes), each * devices, lanes
