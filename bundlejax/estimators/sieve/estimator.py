"""The sieve behind the estimator interface."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from ..._numerics import matmul
from ...data.container import Data
from ...data.resampling import unit_counts
from ...execution.devices import over_devices, side_by_side
from ...execution.plan import Memory, Plan
from ...model.coefficients import model_of
from ..base.fit import Fit
from ..base.interface import (
    Estimator,
    Facts,
    Job,
    Replicates,
    Sample,
    Workload,
    resampling_workload,
)
from ..base.linear import normal_moves
from ..base.status import Status, flags
from . import estimate as estimates
from .features import agent_means
from .fitting import fitted_sieve, normalised_coefficients, sieve, sieve_plan
from .link import Link
from .parameters import Sieve
from .sums import Likelihood, value_at
from .tastes import noise

_LINKS = {
    "flexible": "flexible",
    "normal": "normal (a mixed logit with correlated tastes)",
    "logit": "logit (no correlation of tastes)",
}


class SieveLikelihood(Estimator):
    name, title, fit = "sieve", "Sieve maximum likelihood", staticmethod(sieve)
    criterion_name = "log likelihood"
    predicts = True

    def refits(self, fit: Fit, data: Data) -> tuple[str, ...]:
        return ("linear", "local", "global")

    def check_budget(self, data: Data, memory: Memory, mesh: Mesh | None, **options: Any) -> None:
        model = model_of(data.layout, options.get("s_enters", "goods"), allow_bare=True)
        link = Link.for_rows(model, options.get("link", "flexible"), data.n_rows)
        sieve_plan(data, Sieve(link, data.is_panel), memory, mesh)

    def workload(
        self, fit: Fit, data: Data, refit: str, memory: Memory, mesh: Mesh | None
    ) -> Workload:
        family = fitted_sieve(fit)[0]
        if refit == "linear":
            each = 4 * family.size * fit.coef.dtype.itemsize
            return Workload(sieve_plan(data, family, memory, mesh), each, each, is_shared=True)
        plan = functools.partial(_plan, family)
        return resampling_workload(plan, data, memory, mesh, 0)

    def replicates(self, fit: Fit, data: Data, numbers: Array, job: Job) -> Replicates:
        if job.refit == "linear":
            return _linear(fit, job.key_data, numbers)
        return _refitted(fit, data, job.key_data, numbers, job.refit, job.plan, job.group_size)

    def n_parameters(self, fit: Fit) -> int:
        return fitted_sieve(fit)[0].size

    def variance_share(self, fit: Fit, data: Data, coefs: Array, job: Job) -> Array:
        if data.two_way is None:
            return super().variance_share(fit, data, coefs, job)
        # Intervals shrink by the fourth root of this, and a normal error by the square root.
        return _two_way_share(fit) ** 2

    def facts(self, fit: Fit, sample: Sample) -> Facts:
        family, estimate = fitted_sieve(fit)
        link = family.link
        size = f", with {link.knots} knots, Hermite degree {link.degree} and {link.points} nodes"
        yield "Link", _LINKS[link.kind] + size * bool(link.knots)
        steps = f"{family.size} parameters, {int(estimate.steps)} steps"
        yield "Log likelihood", f"{float(fit.criterion[0]):,.1f}; {steps}"

    def advice(self, fit: Fit, sample: Sample, has_draws: bool) -> Iterator[str]:
        if sample.is_panel:
            yield (
                "The sieve assumes that the fixed effects depend on the regressors only through "
                "each agent's means. max_score does not need that assumption."
            )
        if fitted_sieve(fit)[0].link.kind == "logit":
            yield (
                "The logit link has no correlation of tastes, and reads any as an interaction. Use "
                "the flexible link to judge whether goods are complements."
            )

    def profiles(
        self, fit: Fit, data: Data, grids: dict[int, Array], memory: Memory
    ) -> dict[int, Array]:
        plan = sieve_plan(data, fitted_sieve(fit)[0], memory, None)
        return {at: _profile(fit, data, at, values, plan) for at, values in grids.items()}


def _plan(family: Sieve, data: Data, *others: Any) -> Plan:
    return sieve_plan(data, family, *others)


def _likelihood(fit: Fit, data: Data, plan: Plan) -> Likelihood:
    family, estimate = fitted_sieve(fit)
    means = agent_means(data, estimate.scaling)
    return Likelihood(data, estimate.scaling, means, None, family, plan)


def _ratio_slopes(fit: Fit) -> Array:
    """`(n, size)` derivatives of the coefficients in the parameters."""
    family, estimate = fitted_sieve(fit)
    return jax.jacfwd(family.coefficients)(estimate.parameters, estimate.scaling)


@jax.jit
def _linear(fit: Fit, key_data: Array, numbers: Array) -> Replicates:
    family, estimate = fitted_sieve(fit)
    moves = normal_moves(key_data, numbers, estimate.root)
    parameters = estimate.parameters[None] + moves
    ratios = fit.coef[None] + matmul(moves, _ratio_slopes(fit).T)
    # A normalised coefficient's sign flips only with its size against the noise.
    growth = jax.grad(lambda at: jnp.log(noise(family, at)))(estimate.parameters)
    signed = parameters - matmul(moves, growth)[:, None] * estimate.parameters[None]
    assert fit.weak is not None
    ratios = jnp.where(fit.weak[None], signed[:, : family.n_coefficients], ratios)
    coef = jnp.where(jnp.isnan(ratios), jnp.nan, normalised_coefficients(fit._settings, ratios))
    return Replicates(coef, jnp.zeros(len(numbers), jnp.int32), parameters)


@jax.jit(static_argnames=("refit", "plan", "group_size"))
def _refitted(
    fit: Fit, data: Data, key_data: Array, numbers: Array, refit: str, plan: Plan, group_size: int
) -> Replicates:
    """Resample the units. A random linear term adds the variance of the penalty's centre, and
    that of clusters which cut across the units.
    """

    def on_one_device(shared: tuple[Fit, Data, Array], numbers: Array) -> Replicates:
        fit, data, key_data = shared
        (family, estimate), whole = fitted_sieve(fit), _likelihood(fit, data, plan.local())

        def one(resample: tuple[Array, Array]) -> Replicates:
            counts, tilt = resample
            likelihood = dataclasses.replace(whole, multiplier=counts)
            if refit == "local":
                top = estimates.maximise_nearby(likelihood, tilt, estimate)
            else:
                top = estimates.maximise(likelihood, tilt)
            ratios = family.coefficients(top.point, estimate.scaling)
            coef = normalised_coefficients(fit._settings, ratios)
            failed = ~(top.remaining <= estimates.REPLICATE_TOLERANCE)
            coef = jnp.where(jnp.isnan(fit.coef), jnp.nan, coef)
            return Replicates(coef, flags({Status.NOT_CONVERGED: failed}), top.point)

        tilts = normal_moves(key_data, numbers, estimate.tilt_root)
        return side_by_side(one, (unit_counts(key_data, numbers, data), tilts), group_size)

    return over_devices(on_one_device, plan.mesh, (fit, data, key_data), numbers)


@jax.jit
def _two_way_share(fit: Fit) -> Array:
    return estimates.single_counted(fitted_sieve(fit)[1], _ratio_slopes(fit))


@jax.jit(static_argnames="plan")
def _profile(fit: Fit, data: Data, place: int, values: Array, plan: Plan) -> Array:
    estimate, likelihood = fitted_sieve(fit)[1], _likelihood(fit, data, plan)
    moves = (values - fit.coef[place]) / _ratio_slopes(fit)[place, place]
    found = jax.lax.map(
        lambda move: value_at(likelihood, estimate.parameters.at[place].add(move)),
        moves.astype(fit.coef.dtype),
    )
    return data.moments.mean_weight * found
