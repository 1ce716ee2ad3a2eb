"""The sieve's refits."""

import dataclasses
import functools

import numpy as np
from jax import Array

from ..._numerics import matmul
from ..._tracing import AnyArray, is_tracing, xp
from ...data.container import Data
from ...execution.plan import Plan
from ...execution.replicates import Batches, over_devices, side_by_side
from ..base.fit import Fit
from ..base.ratios import normalised_coefficients
from ..base.refits import Batch, Replicates, replicate_normals
from ..base.status import Status, flags
from .constants import SEARCH
from .control_function import with_refitted_stage
from .estimate import maximise_nearby
from .fitting import fitted_sieve, likelihood_of
from .likelihood import Likelihood
from .peaks import find_peaks


def refit_sieve(
    fit: Fit, data: Data, batches: Batches, batch: Batch, *, is_local: bool
) -> Replicates:
    root = fitted_sieve(fit)[1].gradient_root
    linear_terms = matmul(replicate_normals(batch.key_data, batch.numbers, root), root.T)
    static = {"is_local": is_local, "plan": batches.plan.local(), "group_size": batches.group_size}
    return over_devices(_refits, batches.plan, (fit, data), (batch.weights, linear_terms), static)


def _refits(
    shared: tuple[Fit, Data],
    split: tuple[Array, Array],
    is_local: bool,
    plan: Plan,
    group_size: int,
) -> Replicates:
    fit, data = shared
    weights, linear_terms = split
    family, estimate = fitted_sieve(fit)
    whole = likelihood_of(data, family, plan, estimate.scaling)
    # The search runs in the precision of these terms, which in NumPy is double.
    linear_terms = linear_terms if is_tracing() else linear_terms.astype(float)
    return side_by_side(
        functools.partial(_refit, fit, whole, is_local), (weights, linear_terms), group_size
    )


def _refit(
    fit: Fit, whole: Likelihood, is_local: bool, resample: tuple[AnyArray, AnyArray]
) -> Replicates:
    """One replicate, from its units' counts and a random linear term. That term adds the variance
    of the penalty's centre, and that of clusters which cut across the units.
    """
    counts, linear_term = resample
    family, estimate = fitted_sieve(fit)
    likelihood = with_refitted_stage(dataclasses.replace(whole, multiplier=counts))
    top = (
        maximise_nearby(likelihood, linear_term, estimate)
        if is_local
        else find_peaks(likelihood, linear_term).best
    )
    coef = normalised_coefficients(fit._settings, family.coefficients(top.point, estimate.scaling))
    status = flags({Status.NOT_CONVERGED: ~(top.remaining <= SEARCH.replicate_tolerance)})
    return Replicates(xp.where(xp.isnan(fit.coef), np.nan, coef), status, top.point)
