"""LAD behind the estimator interface."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from ...data.container import Data
from ...data.resampling import unit_multipliers
from ...execution.plan import Memory
from ...pairs.planning import lad_plan
from ...search.objective import gains_along
from ..base.fit import Fit
from ..base.interface import (
    Estimator,
    Facts,
    Job,
    Replicates,
    Sample,
    Workload,
    as_replicates,
    local_workload,
    resampling_workload,
    search_facts,
)
from ..base.local import Nearby, after_pilot, pilot_numbers, typical_radius
from ..base.settings import search_options
from . import refits as lad_refit
from .first_stage.kernel import KernelRegression
from .first_stage.mlp import MLP
from .fitting import lad, predict_choices
from .loss import lad_gain, max_lad_pairs
from .patterns import can_escape, predictions
from .shortfall import stretch, stretched

_FIRST_STAGES = {
    "KernelRegression": "kernel regression",
    "MLP": "neural network",
    "Probabilities": "given",
}
_POOR_FIRST_STAGE = 0.02
_NUMBERS_PER_ROW = 2
# A resample's loss has the sample's roughness as well as its own, so replicates vary too much, and
# most where an agent has a single pair. These shares of their variance are from simulations.
_OWN_SHARE, _ROUGH_SHARE = 2 / 3, 1 / 3


class _Ground(NamedTuple):
    """What local replicates share."""

    fitted: lad_refit.Fitted
    nearby: Nearby
    stretch: Array  # (n,)


class Lad(Estimator):
    name, title, fit = "lad", "Multi-index least absolute deviations", staticmethod(lad)
    criterion_name = "loss"

    def refits(self, fit: Fit, data: Data) -> tuple[str, ...]:
        # The loss is flat to first order at the truth, so there is no linear representation. And
        # whether a replicate escapes is a question about the whole space.
        return ("global",) if can_escape(fit.model) else ("local", "global")

    def check_budget(self, data: Data, memory: Memory, mesh: Mesh | None, **options: Any) -> None:
        resampling_workload(lad_plan, data, memory, mesh, _NUMBERS_PER_ROW)

    def workload(
        self, fit: Fit, data: Data, refit: str, memory: Memory, mesh: Mesh | None
    ) -> Workload:
        plan = functools.partial(lad_plan, pairs=fit._settings.pairs)
        work = resampling_workload(plan, data, memory, mesh, _NUMBERS_PER_ROW)
        if refit == "global":
            return work
        per_pair = len(predictions(fit.model)) + 2 * 2**fit.layout.n_goods
        return local_workload(work, data, max_lad_pairs(data), per_pair)

    def groundwork(self, fit: Fit, data: Data, job: Job) -> Any:
        if job.refit == "global":
            return None
        at = lad_refit.fitted(fit, data, job.plan)

        def pilot(nearby: Nearby, numbers: Array) -> tuple[Array, Array]:
            multipliers = _multipliers(fit, data, numbers, job)
            inputs = (
                data,
                fit._settings,
                (at, nearby),
                multipliers,
                job.plan.local(),
                job.group_size,
            )
            return multipliers, lad_refit.near_estimate(*inputs)[0].point

        def radius(nearby: Nearby, numbers: Array) -> Array:
            return typical_radius(at.space, nearby, pilot(nearby, numbers)[1])

        gather_nearby = functools.partial(lad_refit.with_nearby, fit, data, at)
        nearby = after_pilot(data, job.group_size, gather_nearby, radius)
        searched = pilot(nearby, pilot_numbers(job.group_size))
        return _Ground(at, nearby, stretch(fit, data, at, *searched, job.plan.local()))

    def replicates(self, fit: Fit, data: Data, numbers: Array, job: Job) -> Replicates:
        inputs = (_multipliers(fit, data, numbers, job), job.plan, job.group_size)
        if job.refit == "global":
            return as_replicates(fit.coef, *lad_refit.afresh(data, fit._settings, *inputs))
        at, nearby, factors = job.ground
        optima, unsettled = lad_refit.near_estimate(data, fit._settings, (at, nearby), *inputs)
        points = stretched(at.space, fit.coef, optima.point, factors)
        return as_replicates(fit.coef, optima._replace(point=points), unsettled=unsettled)

    def variance_share(self, fit: Fit, data: Data, coefs: Array, job: Job) -> Array:
        settings, whole = fit._settings, super().variance_share(fit, data, coefs, job)
        is_simulated = isinstance(settings.first_stage, MLP) and not can_escape(fit.model)
        if not is_simulated or settings.edition == 1:
            return whole
        if not (data.is_panel and settings.search.is_exact):
            return _OWN_SHARE * whole
        roughness = jnp.minimum(data.moments.n_agents / data.unpadded_pairs.astype(whole.dtype), 1)
        return (_OWN_SHARE - roughness * (_OWN_SHARE - _ROUGH_SHARE)) * whole

    def facts(self, fit: Fit, sample: Sample) -> Facts:
        assert fit.informative_share is not None and fit.first_stage_score is not None
        stage = _FIRST_STAGES[type(fit._settings.first_stage).__name__]
        yield "First stage", f"{stage}, out-of-sample R-squared {float(fit.first_stage_score):.3f}"
        informative = f"{float(fit.informative_share):.0%} of all pairs are informative"
        yield "Effective pairs", f"{float(fit.effective_pairs[0]):,.0f}; {informative}"
        yield from search_facts(fit, sample)

    def advice(self, fit: Fit, sample: Sample, has_draws: bool) -> Iterator[str]:
        assert fit.first_stage_score is not None
        if float(fit.first_stage_score) < _POOR_FIRST_STAGE:
            yield (
                "The first stage hardly predicts choices out of sample, so LAD rests on noise. Try "
                "another first_stage, or stronger regressors."
            )
        if has_draws:
            yield (
                "The paper has no theory for LAD's bootstrap, so its intervals rest on simulations."
            )

    def profiles(
        self, fit: Fit, data: Data, grids: dict[int, Array], memory: Memory
    ) -> dict[int, Array]:
        settings, plan = fit._settings, lad_plan(data, memory, None)
        first = predict_choices(data, settings.first_stage, settings.key_data, None, plan=plan)
        gain = jax.jit(lad_gain, static_argnames=("model", "plan"))(
            data, fit.model, first.probabilities, plan
        )
        along = {at: gains_along(gain, fit.coef, at, grid) for at, grid in grids.items()}
        return {at: fit.criterion[0] - gain.paper_scale * gains for at, gains in along.items()}

    def at_bandwidth(self, fit: Fit, data: Data, factor: float, memory: Memory) -> Fit:
        stage = fit._settings.first_stage
        if not isinstance(stage, KernelRegression):
            raise ValueError(
                "This LAD fit has no bandwidth to vary: its first stage is not a kernel."
            )
        return lad(
            data,
            first_stage=dataclasses.replace(stage, factor=stage.factor * factor),
            s_enters=[fit.model.index_goods[index] for index in fit.model.s_enters],
            memory=memory,
            **search_options(fit._settings),
        )


def _multipliers(fit: Fit, data: Data, numbers: Array, job: Job) -> Array:
    return unit_multipliers(job.key_data, numbers, data, np.ones((), fit.coef.dtype))
