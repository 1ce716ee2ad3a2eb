"""The refits of LAD."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

from jax import Array

from ..._namespace import xp
from ...data.container import Data
from ...data.resampling import unit_counts
from ...execution.plan import Plan, Resources
from ...execution.replicates import SIZES, Workload, over_devices
from ...search.space import Optimum
from ..base.fit import Fit
from ..base.refits import (
    Job,
    Refit,
    Replicates,
    Resampling,
    as_replicates,
    local_workload,
    pilot_numbers,
    resampling_workload,
)
from ..base.settings import Settings
from . import refits as searches
from .first_stage.mlp import MLP
from .local import gather_nearby, near_estimate
from .loss import lad_plan, max_lad_pairs
from .patterns import can_escape

# A pilot's searches of the whole space. With many coefficients each costs more, and says more.
_MOST_SEARCHES, _FEWEST_SEARCHES, _MANY_COEFFICIENTS = 16, 8, 8
_NUMBERS_PER_ROW = 2
# A resample's loss has the sample's roughness as well as its own, so replicates vary too much, and
# most where an agent has a single pair. These shares of their variance are from simulations.
_OWN_SHARE, _ROUGH_SHARE = 2 / 3, 1 / 3


def lad_refits(data: Data, settings: Settings) -> dict[str, Refit]:
    # The loss is flat to first order at the truth, so there is no linear representation. And
    # whether a replicate escapes is a question about the whole space.
    afresh = Refit(_global_workload, _start_global)
    if can_escape(settings.model):
        return {"global": afresh}
    if _has_plateau(data):
        return {"local": Refit(_global_workload, _start_on_plateau), "global": afresh}
    return {"local": Refit(_local_workload, _start_local), "global": afresh}


def _has_plateau(data: Data) -> bool:
    """Whether the loss is apt to be zero over a wide region, where short searches end alike.

    A panel has few pairs. Beyond two goods few of those predict, and they hardly ever err.
    """
    return data.is_panel and data.layout.n_goods > 2


def _global_workload(data: Data, settings: Settings, resources: Resources) -> Workload:
    plan = functools.partial(lad_plan, data, resources.memory, resources.mesh, pairs=settings.pairs)
    return resampling_workload(plan, data, _NUMBERS_PER_ROW)


def _local_workload(data: Data, settings: Settings, resources: Resources) -> Workload:
    per_pair = 2 + data.layout.n_choices
    work = _global_workload(data, settings, resources)
    return local_workload(work, data, max_lad_pairs(data), per_pair)


def _search(
    function: Callable, shared: Any, split: Any, plan: Plan, group_size: int, compiled: bool = False
) -> Any:
    static = {"plan": plan.local(), "group_size": group_size}
    return over_devices(function, plan, shared, split, static, compiled=compiled)


def _start_global(fit: Fit, data: Data, job: Job) -> Resampling:
    def replicates(numbers: Array) -> Replicates:
        counts = unit_counts(job.key_data, numbers, data)
        return as_replicates(
            fit.coef,
            *_search(
                searches.afresh,
                (data, fit._settings),
                counts,
                job.plan,
                job.group_size,
                compiled=True,
            ),
        )

    return Resampling(replicates, variance_share=lambda _: _variance_share(fit, data))


def _start_on_plateau(fit: Fit, data: Data, job: Job) -> Resampling:
    at = searches.fitted(fit, data, searches.first_stage_of(fit, data, job.plan.local())[1])

    def replicates(numbers: Array) -> Replicates:
        resamples = (unit_counts(job.key_data, numbers, data), None)
        return as_replicates(
            fit.coef, _search(searches.in_whole_space, at, resamples, job.plan, job.group_size)
        )

    return Resampling(replicates, variance_share=lambda _: _variance_share(fit, data))


def _start_local(fit: Fit, data: Data, job: Job) -> Resampling:
    alone = job.plan.local()
    predicted, networks = searches.first_stage_of(fit, data, alone)
    at = searches.fitted(fit, data, networks)
    nearby = gather_nearby(fit, data, predicted, alone)

    def search(numbers: Array, plan: Plan) -> tuple[Optimum, Array]:
        return _search(
            near_estimate,
            (at, nearby),
            unit_counts(job.key_data, numbers, data),
            plan,
            job.group_size,
        )

    space, pilot = nearby.near.space, pilot_numbers(job.group_size)
    # A short search falls short, so a pilot is searched both ways, and deviations are stretched.
    count = _FEWEST_SEARCHES if len(space.free) > _MANY_COEFFICIENTS else _MOST_SEARCHES
    thorough = _thorough(at, unit_counts(job.key_data, pilot, data), count, job)
    factors = searches.spread_ratios(fit, space, thorough, search(pilot, alone)[0].point[:count])

    def replicates(numbers: Array) -> Replicates:
        optima, unsettled = search(numbers, job.plan)
        points = searches.stretched(space, fit.coef, optima.point, factors)
        return as_replicates(fit.coef, optima._replace(point=points), unsettled=unsettled)

    return Resampling(replicates, variance_share=lambda _: _variance_share(fit, data))


def _thorough(at: searches.Fitted, counts: Array, number: int, job: Job) -> Array:
    """`(number, n)` optima of the whole space, on the first stages that local replicates use."""
    plan = job.plan.local()
    resamples = (
        counts[:number],
        at.resampled(counts if at.networks else counts[:number], plan)[:number],
    )
    group_size = number if plan.accelerator else 1
    each = plan.narrowed(SIZES.searched_side)
    static = {
        "plan": dataclasses.replace(each, spare=each.spare // group_size),
        "group_size": group_size,
        "threads": job.threads,
    }
    return over_devices(searches.in_whole_space, plan, at, resamples, static).point


def _variance_share(fit: Fit, data: Data) -> Array:
    settings, whole = fit._settings, xp.ones(len(fit.names), fit.coef.dtype)
    if not isinstance(settings.options, MLP) or can_escape(fit.model):
        return whole
    if not (data.is_panel and settings.search.is_exact):
        return _OWN_SHARE * whole
    roughness = xp.minimum(data.moments.n_agents / data.unpadded_pairs.astype(whole.dtype), 1)
    return (_OWN_SHARE - roughness * (_OWN_SHARE - _ROUGH_SHARE)) * whole
