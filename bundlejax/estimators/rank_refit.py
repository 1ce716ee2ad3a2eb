"""Re-estimating a rank fit on a batch of resamples, with the fit's own criterion and search."""

import functools

import jax
from jax import Array
from jax.sharding import Mesh

from ..criteria.matching import rank_score
from ..criteria.reweighting import ReplicateWeights
from ..criteria.steps import Step, schedule
from ..criteria.tuning import requests_of
from ..data.container import Data
from ..execution.devices import over_devices, side_by_side
from ..execution.plan import Plan
from ..search.line import whole_space
from ..search.maximise import Optimizer, is_swept
from ..search.replicated import sweep_replicates
from ..search.space import Optimum, blank_optimum
from .fit import Fit
from .rank_steps import Prepared, place, prepare, search_step


def refit(fit: Fit, data: Data, multipliers: Array, plan: Plan, lanes: int) -> Optimum:
    """Re-estimate every stage under each row of `multipliers` `(batch, agents)`, by unit.

    The batch is split over the plan's devices, and each runs `lanes` heuristic searches at a
    time. Returns `(batch, n)` optima.
    """
    settings, batch = fit._settings, len(multipliers)
    requests = requests_of(fit.tuning, data)
    so_far = blank_optimum((batch, len(fit.names)), fit.coef.dtype)
    for step in schedule(data.layout, data.is_panel, fit.tuning.rounds):
        fixed_part = step.without_estimated(data.layout)
        prepared = prepare(data, settings, requests, fixed_part, fit.coef, plan.local())
        shared = (data, prepared, step, fit._tolerance, settings.key_data)
        so_far = _refit_step(shared, (so_far, multipliers), settings.optimizer, plan.mesh, lanes)
    return so_far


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
            best = side_by_side(search, (so_far.point, multipliers), lanes)
        return place(so_far, best, step)

    return over_devices(on_one_device, mesh, shared, split)
