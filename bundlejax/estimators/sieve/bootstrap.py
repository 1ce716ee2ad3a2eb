"""The sieve's refits."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
from jax import Array

from ..._namespace import AnyArray, on_host, xp
from ..._numerics import matmul
from ..._pytree import is_tracing
from ...data.container import Data
from ...data.resampling import single_counted, unit_counts
from ...execution.plan import Plan, Resources
from ...execution.replicates import Workload, over_devices, side_by_side
from ..base.fit import Fit
from ..base.ratios import normalised_coefficients
from ..base.refits import Job, Refit, Replicates, Resampling, normal_moves, resampling_workload
from ..base.settings import Settings
from ..base.status import Status, flags
from .constants import SEARCH
from .control_function import refitted
from .estimate import maximise_nearby, ratio_jacobian, root_given_tastes
from .fitting import fitted_sieve, likelihood_of, sieve_plan, with_clusters_of
from .likelihood import Likelihood
from .peaks import maximise
from .tastes import linearised, noise


def sieve_refits(data: Data, settings: Settings) -> dict[str, Refit]:
    return {
        "linear": Refit(_linear_workload, _start_linear),
        "local": Refit(_search_workload, functools.partial(_start_search, is_local=True)),
        "global": Refit(_search_workload, functools.partial(_start_search, is_local=False)),
    }


def _linear_workload(data: Data, settings: Settings, resources: Resources) -> Workload:
    plan = sieve_plan(data, settings.options, resources.memory, resources.mesh)
    each = 4 * settings.options.size * data.high.dtype.itemsize
    return Workload(plan, each, each, is_shared=True)


def _search_workload(data: Data, settings: Settings, resources: Resources) -> Workload:
    plan = functools.partial(sieve_plan, data, settings.options, resources.memory, resources.mesh)
    return resampling_workload(plan, data, 0)


def _start_linear(fit: Fit, data: Data, job: Job) -> Resampling:
    fit = on_host(with_clusters_of(fit, data, job.plan))
    family, estimate = fitted_sieve(fit)
    at, slopes = estimate.parameters, ratio_jacobian(family, estimate)
    scale, by_parameter = linearised(noise, family, at)

    direction = xp.sign(fit.model.largest_by_coefficient(estimate.scaling.scale))

    def replicates(numbers: Array) -> Replicates:
        moves = normal_moves(job.key_data, numbers, estimate.root)
        parameters = at[None] + moves
        ratios = fit.coef[None] + matmul(moves, slopes.T)
        # A normalised coefficient's sign flips only with its size against the noise.
        signed = parameters - matmul(moves, by_parameter / scale)[:, None] * at[None]
        ratios = xp.where(
            xp.asarray(fit.weak)[None],
            matmul(signed, family.to_standardised(estimate.scaling).T) * direction[None],
            ratios,
        )
        coef = xp.where(xp.isnan(ratios), np.nan, normalised_coefficients(fit._settings, ratios))
        return Replicates(coef.astype(at.dtype), xp.zeros(len(coef), np.int32), parameters)

    below = family.to_standardised(estimate.scaling)[np.array(fit.model.normalisers)]
    relative = root_given_tastes(family, estimate, below / matmul(below, at)[:, None])
    return _resampling(replicates, fit, data)._replace(
        root=matmul(slopes, estimate.root).T, scale_root=relative.T
    )


def _start_search(fit: Fit, data: Data, job: Job, *, is_local: bool) -> Resampling:
    fit = with_clusters_of(fit, data, job.plan)

    def replicates(numbers: Array) -> Replicates:
        static = {"is_local": is_local, "plan": job.plan.local(), "group_size": job.group_size}
        return over_devices(_refits, job.plan, (fit, data, job.key_data), numbers, static)

    return _resampling(replicates, fit, data)


def _refits(
    shared: tuple[Fit, Data, Array], numbers: Array, is_local: bool, plan: Plan, group_size: int
) -> Replicates:
    fit, data, key_data = shared
    family, estimate = fitted_sieve(fit)
    whole = likelihood_of(data, family, plan, estimate.scaling)
    # The search runs in the precision of its tilts, which in NumPy is double.
    tilts = normal_moves(key_data, numbers, estimate.tilt_root).astype(
        estimate.tilt_root.dtype if is_tracing() else float
    )
    refit = functools.partial(_refit, fit, whole, is_local)
    return side_by_side(refit, (unit_counts(key_data, numbers, data), tilts), group_size)


def _refit(
    fit: Fit, whole: Likelihood, is_local: bool, resample: tuple[AnyArray, AnyArray]
) -> Replicates:
    """One replicate, from its units' counts and a random linear term. That term adds the variance
    of the penalty's centre, and that of clusters which cut across the units.
    """
    (counts, tilt), (family, estimate) = resample, fitted_sieve(fit)
    likelihood = refitted(dataclasses.replace(whole, multiplier=counts))
    top = (
        maximise_nearby(likelihood, tilt, estimate) if is_local else maximise(likelihood, tilt).best
    )
    coef = normalised_coefficients(fit._settings, family.coefficients(top.point, estimate.scaling))
    status = flags({Status.NOT_CONVERGED: ~(top.remaining <= SEARCH.replicate_tolerance)})
    return Replicates(xp.where(xp.isnan(fit.coef), np.nan, coef), status, top.point)


def _resampling(replicates: Callable[[Array], Replicates], fit: Fit, data: Data) -> Resampling:
    def variance_share(_: Array) -> Array:
        family, estimate = on_host(fitted_sieve(fit))
        slopes = ratio_jacobian(family, estimate)
        moves = matmul(slopes, estimate.root).T
        share = single_counted(moves, matmul(slopes, estimate.overlap_root).T)
        if estimate.rival is not None:
            own, other = (
                family.coefficients(at, estimate.scaling)
                for at in (estimate.parameters, estimate.rival)
            )
            variance = (moves**2).sum(0)
            share = share + estimate.rival_weight * (other - own) ** 2 / xp.where(
                variance > 0, variance, np.inf
            )
        # Intervals change by the fourth root of this, and a normal error by the square root.
        return xp.nan_to_num(share, nan=1) ** 2

    return Resampling(replicates, variance_share=variance_share)
