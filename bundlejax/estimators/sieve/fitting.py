"""The sieve's plan, its fit and its refits."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from ..._derivatives import as_root, with_derivatives
from ..._numerics import matmul
from ..._tracing import AnyArray, in_precision, is_tracing, jit, on_host, stop_gradient, xp
from ...data.basis import Basis
from ...data.container import Data
from ...data.design import max_units
from ...execution.plan import Memory, Plan, make_plan
from ...execution.replicates import Batches, over_devices, side_by_side
from ...execution.runtime import on_host_cores
from ...model.layout import as_bits, good_pairs
from ..base.fit import Fit, Status, flags, has_other_groups, make_fit
from ..base.interface import Batch, Replicates, no_probabilities, replicate_normals
from ..base.scales import normalised_coefficients
from ..base.settings import Settings
from .climbing import climb_nearby, tabulated
from .density import log_prior, penalised_gradient, weighted_log_likelihood
from .diagnostics import diagnose
from .estimate import Estimate, ratio_jacobian, toward_no_logistic_errors, with_rival
from .likelihood import Likelihood
from .link import SEARCH
from .parameters import SAMPLED_ROWS, Scaling, Sieve, features_of, find_scaling
from .peaks import find_peaks
from .score_table import table_side
from .spread import may_spread, spread_bias
from .variance import with_refitted_stage, with_variance

_CPU_SIDE = 64
# With more agents, rounding in single precision outweighs the gradient along a ridge.
_MOST_IN_SINGLE_PRECISION = 2**22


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


def hidden_pairs(fit: Fit) -> np.ndarray:
    """Tell `(pairs,)` which pairs of goods have an interaction that the menus cannot show."""
    layout = fit.layout
    hidden = (
        [] if fit._hidden is None else layout.choices[np.asarray(fit._hidden)[len(fit.names) :]]
    )
    return np.isin(list(map(as_bits, good_pairs(layout.n_goods))), hidden)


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
    side = table_side(data, link, data.n_rows, SEARCH.fine_table)
    numbers += 3 * data.layout.n_choices * side ** len(link.model.indices) * link.size
    per_row = (
        7 * local
        + len(link.grid.weights) * 3 * (data.layout.n_choices if link.n_scaled else link.n_goods)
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
    features = features_of(seen, scaling)
    if not plan.is_on_host:
        seen, features = plan.on_devices((seen, features))
    return Likelihood(seen, scaling, features, None, family, plan)


def estimate_sieve(data: Data, settings: Settings, plan: Plan) -> Fit:
    if is_tracing():
        return _compiled_fit(data, settings, plan)
    has_ridges = settings.options.link.points > 1
    if not (plan.is_on_host and has_ridges and data.n_counted > _MOST_IN_SINGLE_PRECISION):
        return _fit(data, settings, plan)
    with jax.enable_x64(True):
        fit = _fit(in_precision(on_host(data), np.dtype(float)), settings, plan)
        return in_precision(fit, data.dtype)


def _fit(data: Data, settings: Settings, plan: Plan) -> Fit:
    family = settings.options
    moving = likelihood_of(data, family, plan)
    likelihood = stop_gradient(moving)
    # The search runs in the precision of its linear term, which in NumPy is double.
    no_linear_term = xp.zeros(family.size, data.dtype if is_tracing() else float)
    peaks = find_peaks(likelihood, no_linear_term, plan.threads(plan.footprint))
    top = peaks.best
    data = on_host(data)
    if not is_tracing() and peaks.is_table_close:
        likelihood = tabulated(likelihood, SEARCH.fine_table)
    estimate = with_variance(likelihood, top.point, top.steps)
    estimate = with_rival(estimate, family, peaks, ratio_jacobian(family, estimate))
    if may_spread(family.link):
        estimate = estimate._replace(spread_bias=spread_bias(likelihood, top.point))
    if family.link.money and family.link.kind == "flexible":
        estimate = estimate._replace(logistic_move=toward_no_logistic_errors(family, estimate))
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
        climb_nearby(likelihood, linear_term, estimate.parameters, estimate.information)
        if is_local
        else find_peaks(likelihood, linear_term).best
    )
    coef = normalised_coefficients(fit._settings, family.coefficients(top.point, estimate.scaling))
    status = flags({Status.NOT_CONVERGED: ~(top.remaining <= SEARCH.replicate_tolerance)})
    return Replicates(xp.where(xp.isnan(fit.coef), np.nan, coef), status, top.point)
