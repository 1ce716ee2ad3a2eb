"""Re-estimating a fit on a batch of resamples, with the fit's own criterion and search."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from ..criteria.rank import rank_score
from ..criteria.reweighting import ReplicateWeights
from ..criteria.steps import Step, schedule
from ..criteria.tuning import wishes_of
from ..data.container import Data
from ..estimators import lad
from ..estimators.fit import Fit
from ..estimators.rank_steps import Prepared, place, prepare, search_step
from ..estimators.settings import Settings
from ..execution.plan import AXIS, Plan
from ..search.line import whole_space
from ..search.maximise import Optimizer, is_swept
from ..search.replicated import sweep_replicates
from ..search.space import Optimum, blank_optimum


def refit(
    fit: Fit, data: Data, multipliers: Array, plan: Plan, lanes: int
) -> tuple[Optimum, Array]:
    """Re-estimate every stage under each row of `multipliers` `(batch, agents)`, by unit.

    The batch is split over the plan's devices, and each runs `lanes` heuristic searches at a
    time. Returns `(batch, n)` optima, and `(batch,)` whether LAD escaped.
    """
    settings, batch = fit._settings, len(multipliers)
    if fit.method == "lad":
        return _refit_lad(data, settings, multipliers, plan, lanes)
    wishes = wishes_of(fit.tuning, data)
    so_far = blank_optimum((batch, len(fit.names)), fit.coef.dtype)
    for step in schedule(data.layout, data.is_panel, fit.tuning.rounds):
        fixed_part = step.without_estimated(data.layout)
        prepared = prepare(data, settings, wishes, fixed_part, fit.coef, plan.local())
        shared = (data, prepared, step, fit._tolerance, settings.key_data)
        so_far = _refit_step(shared, (so_far, multipliers), settings.optimizer, plan.mesh, lanes)
    return so_far, np.zeros(batch, bool)  # type: ignore[return-value]


def _over_devices(function: Callable, mesh: Mesh | None, shared: Any, split: Any) -> Any:
    """`function(shared, split)`, with the first axis of `split` and of the result sharded."""
    if mesh is None:
        return function(shared, split)
    return jax.shard_map(
        lambda *inputs: jax.lax.all_gather(function(*inputs), AXIS, tiled=True),
        mesh=mesh,
        in_specs=(PartitionSpec(), PartitionSpec(AXIS)),
        out_specs=PartitionSpec(),
        check_vma=False,
    )(shared, split)


def _map(function: Callable, inputs: Any, lanes: int) -> Any:
    return jax.lax.map(function, inputs, batch_size=lanes if lanes > 1 else None)


@functools.partial(jax.jit, static_argnums=(3, 4))
def _refit_lad(
    data: Data, settings: Settings, multipliers: Array, plan: Plan, lanes: int
) -> tuple[Optimum, Array]:
    def on_one_device(shared: tuple[Data, Settings], multipliers: Array) -> tuple[Optimum, Array]:
        solutions = _map(functools.partial(lad.solve, *shared, plan.local()), multipliers, lanes)
        return solutions.optimum, solutions.escaped

    return _over_devices(on_one_device, plan.mesh, (data, settings), multipliers)


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def _refit_step(
    shared: tuple[Data, Prepared, Step, Array, Array],
    split: tuple[Optimum, Array],
    optimizer: Optimizer,
    mesh: Mesh | None,
    lanes: int,
) -> Optimum:
    def on_one_device(shared: tuple, split: tuple[Optimum, Array]) -> Optimum:
        (data, prepared, step, tolerances, key_data), (so_far, multipliers) = shared, split
        score, tuning = prepared.score, prepared.tuning

        def search(replicate: tuple[Array, Array]) -> Optimum:
            own = rank_score(data, step, tuning, replicate[0], score.pairs.plan, replicate[1])
            return search_step(prepared._replace(score=own), step, key_data, optimizer)[0]

        if is_swept(optimizer, step.size - 1):
            weights, line = ReplicateWeights(data, step, tuning, score), whole_space(prepared.space)
            replicates = (multipliers, so_far.point)
            best = sweep_replicates(score, line, weights, replicates, tolerances[step.number])
        else:
            best = _map(search, (so_far.point, multipliers), lanes)
        return place(so_far, best, step)

    return _over_devices(on_one_device, mesh, shared, split)
