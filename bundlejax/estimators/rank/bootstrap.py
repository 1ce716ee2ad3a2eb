"""The refits of MRC and maximum score."""

import functools
from collections.abc import Callable, Iterable

import numpy as np
from jax import Array

from ..._namespace import xp
from ...data.container import Data
from ...data.resampling import unit_multipliers
from ...execution.plan import Resources
from ...execution.replicates import Workload
from ..base.fit import Fit
from ..base.refits import (
    Job,
    Refit,
    Replicates,
    Resampling,
    after_pilot,
    as_replicates,
    local_workload,
    normal_moves,
    resampling_workload,
)
from ..base.settings import Settings
from ..base.status import Status, flags
from . import calibration
from . import refits as searches
from .cells import max_rank_pairs
from .constants import LINEAR
from .fitting import is_all_swept
from .influence import influence
from .solving import rank_plan

_LONG_SWEEP, _NUMBERS_PER_ROW = 10**7, 2
# For each pair of a local search: a gain, and the factors that it is made from.
_LOCAL_NUMBERS = 2


def is_numerical(settings: Settings) -> bool:
    """Whether the estimator is not asymptotically normal, and needs the numerical bootstrap."""
    return settings.method == "max_score" and settings.search.is_exact


def rank_refits(data: Data, settings: Settings) -> dict[str, Refit]:
    whole = {"global": Refit(_global_workload, _start_global)}
    fast = {} if is_numerical(settings) else {"linear": Refit(_linear_workload, _start_linear)}
    fast["local"] = Refit(_local_workload, _start_local)
    is_cheap = is_all_swept(settings) and searches.is_sweep_cheap(data)
    return whole | fast if is_cheap or all(settings.normalised) else fast | whole


def _global_workload(data: Data, settings: Settings, resources: Resources) -> Workload:
    plan = functools.partial(
        rank_plan, data, resources.memory, resources.mesh, pairs=settings.pairs
    )
    return resampling_workload(plan, data, _NUMBERS_PER_ROW)._replace(
        is_shared=is_all_swept(settings), is_long=max_rank_pairs(data) > _LONG_SWEEP
    )


def _local_workload(data: Data, settings: Settings, resources: Resources) -> Workload:
    work = _global_workload(data, settings, resources)
    return local_workload(work, data, max_rank_pairs(data), _LOCAL_NUMBERS)


def _linear_workload(data: Data, settings: Settings, resources: Resources) -> Workload:
    each = 4 * len(settings.names) * data.high.dtype.itemsize
    return Workload(_global_workload(data, settings, resources).plan, each, each, is_shared=True)


def _perturbation(fit: Fit, data: Data) -> Array:
    """The variance of a unit's multiplier, over that in the plain bootstrap: N epsilon, or 1."""
    if is_numerical(fit._settings):
        return data.moments.n_agents * fit.tuning.epsilon
    return xp.ones((), fit.coef.dtype)


def _start_global(fit: Fit, data: Data, job: Job) -> Resampling:
    # One step's tables at a time, since all of them together may exceed the budget.
    return _searched(fit, data, job, lambda: searches.refit_steps(fit, data, job.plan))


def _start_local(fit: Fit, data: Data, job: Job) -> Resampling:
    def radii(steps: list[searches.RefitStep], numbers: Array) -> list[Array | None]:
        multipliers = unit_multipliers(job.key_data, numbers, data, _perturbation(fit, data))
        return searches.radii(fit, data, multipliers, job.plan, job.group_size, steps)

    bare = list(searches.refit_steps(fit, data, job.plan))
    shared_at = functools.partial(searches.with_neighbourhoods, fit, data, bare)
    steps = after_pilot(data, job.group_size, shared_at, radii)
    return _searched(fit, data, job, lambda: steps)


def _searched(
    fit: Fit, data: Data, job: Job, steps: Callable[[], Iterable[searches.RefitStep]]
) -> Resampling:
    perturbation = _perturbation(fit, data)

    def replicates(numbers: Array) -> Replicates:
        multipliers = unit_multipliers(job.key_data, numbers, data, perturbation)
        *_, found = searches.refits(fit, data, multipliers, job.plan, job.group_size, steps())
        return as_replicates(fit.coef, found.optimum, unsettled=found.unsettled)

    def variance_share(coefs: Array) -> Array:
        return calibration.variance_share(fit, data, coefs, job.plan, job.progress)

    return Resampling(
        replicates,
        scale=perturbation ** (-1 / 3) if is_numerical(fit._settings) else None,
        variance_share=None if data.is_panel else variance_share,
        perturbation=perturbation if is_numerical(fit._settings) else None,
    )


def _start_linear(fit: Fit, data: Data, job: Job) -> Resampling:
    found = influence(fit, data, job.plan)
    is_fixed = np.logical_or.outer(fit.normalised, fit.normalised)
    root = xp.where(is_fixed, 0, found.covariance_root)
    irregular = Status.ON_BOUND | Status.FLAT | Status.DISCRETE_SCALE | Status.SEPARATION
    unreliable = found.doubtful | (fit.status & int(irregular) > 0)

    def replicates(numbers: Array) -> Replicates:
        coef = fit.coef[None] + normal_moves(job.key_data, numbers, root)
        status = flags({Status.WEAK_SCALE: xp.full(len(numbers), unreliable)})
        return Replicates(coef, status, coef[:, :0])

    return Resampling(
        replicates,
        unreliable,
        is_second_best=found.scale_strength < LINEAR.plainly_strong,
        variance_share=lambda _: calibration.overfit_share(fit),
        root=root.T,
    )
