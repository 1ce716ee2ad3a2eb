"""The sieve behind the estimator interface."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._numerics import AnyArray, matmul
from ...data.container import Data
from ...data.resampling import unit_counts
from ...data.sample import Sample
from ...execution.devices import over_devices, side_by_side
from ...execution.plan import Memory, Plan, Resources
from ...model.coefficients import Model
from ...model.probabilities import ChoiceModel
from ..base.fit import Fit
from ..base.interface import Description
from ..base.linear import normal_moves
from ..base.refits import Job, Refit, Replicates, Resampling, Workload, resampling_workload
from ..base.settings import Settings
from ..base.status import Status, flags
from . import estimate as estimates
from .features import agent_means
from .fitting import (
    fit_sieve,
    fitted_sieve,
    normalised_coefficients,
    sieve_plan,
    sieve_settings,
)
from .link import Link
from .parameters import Sieve
from .sums import Likelihood, value_at
from .tastes import noise

_LINKS = {
    "flexible": "flexible",
    "normal": "normal (a mixed logit with correlated tastes)",
    "logit": "logit (no correlation of tastes)",
}


class SieveLikelihood:
    name, title, criterion_name = "sieve", "Sieve maximum likelihood", "log likelihood"
    settings = staticmethod(sieve_settings)
    fit = staticmethod(fit_sieve)

    def refits(self, data: Data, settings: Settings, /) -> dict[str, Refit]:
        return {
            kind: Refit(functools.partial(_workload, kind), functools.partial(_start, kind))
            for kind in ("linear", "local", "global")
        }

    def describe(self, fit: Fit, sample: Sample, /) -> Description:
        family, estimate = fitted_sieve(fit)
        link, advice = family.link, []
        size = f", with {link.knots} knots, Hermite degree {link.degree} and {link.points} nodes"
        steps = f"{family.size} parameters, {int(estimate.steps)} steps"
        facts = [
            ("Link", _LINKS[link.kind] + (size if link.knots else "")),
            ("Log likelihood", f"{float(fit.criterion[0]):,.1f}; {steps}"),
        ]
        if sample.is_panel:
            advice.append(
                "The sieve assumes that the fixed effects depend on the regressors only through "
                "each agent's means. max_score does not need that assumption."
            )
        if link.kind == "logit":
            advice.append(
                "The logit link has no correlation of tastes, and reads any as an interaction. Use "
                "the flexible link to judge whether goods are complements."
            )
        return Description(facts, advice)

    def choice_model(self, fit: Fit, data: Data) -> ChoiceModel:
        raise NotImplementedError

    def encode_options(self, options: Sieve) -> tuple[dict[str, Any], dict[str, AnyArray]]:
        link = {name: getattr(options.link, name) for name in ("kind", "points", "degree", "knots")}
        return {"link": link, "is_panel": options.is_panel}, {}

    def decode_options(
        self, header: dict[str, Any], arrays: Mapping[str, Array], model: Model
    ) -> Sieve:
        return Sieve(Link(model, **header["link"]), header["is_panel"])

    def profiles(
        self, fit: Fit, data: Data, grids: dict[int, Array], memory: Memory
    ) -> dict[int, Array]:
        plan = sieve_plan(data, fitted_sieve(fit)[0], memory, None)
        return {at: _profile(fit, data, at, values, plan) for at, values in grids.items()}


def _workload(kind: str, data: Data, settings: Settings, resources: Resources) -> Workload:
    plan = functools.partial(sieve_plan, data, settings.options, resources.memory, resources.mesh)
    if kind == "linear":
        each = 4 * settings.options.size * data.high.dtype.itemsize
        return Workload(plan(), each, each, is_shared=True)
    return resampling_workload(plan, data, 0)


def _start(kind: str, fit: Fit, data: Data, job: Job) -> Resampling:
    def replicates(numbers: Array) -> Replicates:
        if kind == "linear":
            return _linear(fit, job.key_data, numbers)
        return _refitted(fit, data, job.key_data, numbers, kind, job.plan, job.group_size)

    return Resampling(
        replicates,
        variance_share=None if data.two_way is None else lambda _: _two_way_share(fit) ** 2,
    )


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
