"""The sieve's plan and its fit, and the parts of a fitted sieve."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from ..._derivatives import as_root, with_derivatives
from ..._tracing import AnyArray, in_precision, is_tracing, jit, on_host, stop_gradient, xp
from ...data.basis import Basis
from ...data.container import Data
from ...data.design import max_units
from ...execution.plan import Memory, Plan, make_plan
from ...execution.runtime import on_host_cores
from ..base.fit import Fit, has_other_groups, make_fit
from ..base.interface import no_probabilities
from ..base.ratios import normalised_coefficients
from ..base.settings import Settings
from ..base.status import Status, flags
from .density import log_prior, penalised_gradient, weighted_log_likelihood
from .diagnostics import diagnose
from .estimate import Estimate, ratio_jacobian
from .features import SAMPLED_ROWS, Scaling, agent_means, find_scaling
from .likelihood import Likelihood
from .parameters import Sieve
from .peaks import find_peaks, with_rival
from .variance import with_variance

_CPU_SIDE = 64


def fitted_sieve(fit: Fit, purpose: str = "This") -> tuple[Sieve, Estimate]:
    if not isinstance(fit._settings.options, Sieve):
        raise no_probabilities(fit, purpose)
    found: dict[str, Any] = fit._state.found
    basis = Basis(found["stretch"], found["mean"]) if "stretch" in found else None
    scaling = Scaling(
        found["centre"], found["scale"], found["covariance"], basis, found.get("traits")
    )
    fields: dict[str, Any] = {name: found.get(name) for name in Estimate._fields}
    return fit._settings.options, Estimate(**fields)._replace(scaling=scaling)


def at_own_coefficients(fit: Fit, purpose: str) -> tuple[Sieve, Estimate]:
    """Give the sieve of a fit whose `coef` a caller may have moved, or be differentiating in."""
    family, estimate = fitted_sieve(fit, purpose)
    moved = family.with_coefficients(*on_host((estimate.parameters, estimate.scaling, fit.coef)))
    return family, estimate._replace(parameters=moved)


def sieve_plan(
    data: Data, family: Sieve, memory: Memory, mesh: Mesh | None, numbers_per_row: int = 0
) -> Plan:
    """Make a plan whose tiles are chunks of rows, with room for `numbers_per_row` more."""
    link = family.link
    columns = len(data.layout.column_names)
    local = len(family.entries.column) + link.size
    groups = data.n_agents if data.is_panel or link.money else max_units(data) * data.clustered
    groups = data.n_rows if data.two_way is not None or family.n_residuals else groups
    # It holds each group's scores, the sample that sets the scales, and some matrices of doubles.
    numbers = 3 * groups * local + 10 * min(data.n_rows, SAMPLED_ROWS) * columns + 28 * local**2
    numbers += data.n_rows * ((5 if data.is_panel else 2) * columns + 8 + numbers_per_row)
    per_row = (
        7 * local
        + len(link.grid.weights)
        * 3
        * (link.n_goods if link.form == "additive" else data.layout.n_choices)
        + 8 * data.layout.n_choices
    )
    size = data.dtype.itemsize
    return make_plan(
        pairs=data.n_rows,
        table_bytes=numbers * size,
        bytes_per_pair=per_row * size,
        memory=memory,
        mesh=mesh,
        cpu_sides=(_CPU_SIDE, _CPU_SIDE) if data.n_rows > 512 else (16, 16),
    )


def likelihood_of(
    data: Data, family: Sieve, plan: Plan, scaling: Scaling | None = None
) -> Likelihood:
    """Place the likelihood's arrays. On one CPU they are NumPy's, unless this is a trace."""
    seen = on_host(data)
    scaling = find_scaling(seen, family.link) if scaling is None else on_host(scaling)
    means = agent_means(seen, scaling)
    likelihood = Likelihood(seen, scaling, means, None, family, plan)
    if plan.is_on_host:
        return likelihood
    return dataclasses.replace(likelihood, data=plan.on_devices(seen), means=plan.on_devices(means))


def estimate_sieve(data: Data, settings: Settings, plan: Plan) -> Fit:
    return (_compiled_fit if is_tracing() else _fit)(data, settings, plan)


def _fit(data: Data, settings: Settings, plan: Plan) -> Fit:
    family = settings.options
    moving = likelihood_of(data, family, plan)
    likelihood = stop_gradient(moving)
    # The search runs in the precision of its linear term, which in NumPy is double.
    no_linear_term = xp.zeros(family.size, data.dtype if is_tracing() else float)
    peaks = find_peaks(likelihood, no_linear_term, plan.threads(plan.footprint))
    top = peaks.best
    data = on_host(data)
    estimate = with_variance(likelihood, top.point, top.steps)
    estimate = with_rival(estimate, family, peaks, ratio_jacobian(family, estimate))
    point = as_root(top.point, penalised_gradient, moving, top.quadratic.information)
    coef = normalised_coefficients(settings, family.coefficients(point, moving.scaling))
    status, by_coefficient = diagnose(settings, likelihood, top, estimate, stop_gradient(coef))
    log_likelihood = with_derivatives(
        top.quadratic.value - log_prior(family, top.point),
        lambda inputs: weighted_log_likelihood(*inputs),
        (point, moving),
    )
    parameters = xp.where(data.faulty, np.nan, point)
    found = _by_name(estimate._replace(parameters=parameters, scaling=moving.scaling))
    found["mean_weight"] = data.moments.mean_weight
    if data.first_stage is not None:
        found["strength"] = data.first_stage.strength
        found["in_logs"] = data.first_stage.in_logs
    return make_fit(
        data,
        settings,
        coef=xp.where(data.faulty, np.nan, coef),
        criterion=data.moments.mean_weight * log_likelihood[None],
        status=xp.where(data.faulty, flags({Status.BAD_DATA: data.faulty}), status),
        found=found,
        **by_coefficient,
    )


_compiled_fit = jit(_fit, static_argnames="plan")


def with_clusters_of(fit: Fit, data: Data, plan: Plan) -> Fit:
    """Give the fit the variance that the data's clusters imply, if they are not its own."""
    differ = fit._state.grouping is None or has_other_groups(fit, data)[1]
    family, estimate = on_host(fitted_sieve(fit))
    if is_tracing():
        # Which they are is not known yet, and a wrong variance must not pass for a right one.
        unknown: dict[str, Any] = {
            name: jnp.where(has_other_groups(fit, data)[1], jnp.nan, getattr(estimate, name))
            for name in ("root", "gradient_root")
        }
        estimate = estimate._replace(**unknown)
    elif differ:
        with on_host_cores():
            likelihood = likelihood_of(data, family, plan, estimate.scaling)
            estimate = with_variance(likelihood, estimate.parameters.astype(float), estimate.steps)
        estimate = in_precision(estimate, fit.coef.dtype)
    else:
        return fit
    return dataclasses.replace(
        fit, _state=fit._state._replace(found=fit._state.found | _by_name(estimate))
    )


def _by_name(estimate: Estimate) -> dict[str, AnyArray]:
    found = estimate._asdict()
    scaling = found.pop("scaling")._asdict()
    basis = scaling.pop("basis")
    found = scaling | found | ({} if basis is None else basis._asdict())
    return {name: part for name, part in found.items() if part is not None}
