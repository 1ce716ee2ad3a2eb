"""LAD behind the estimator interface."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from ..criteria.lad import lad_gain
from ..criteria.sizes import lad_plan
from ..data.container import Data
from ..data.resampling import unit_multipliers
from ..execution.devices import over_devices, side_by_side
from ..execution.plan import Memory, Plan
from ..first_stage.kernel import KernelRegression
from ..search.objective import gains_along
from .fit import Fit
from .interface import (
    Estimator,
    Facts,
    Job,
    Replicates,
    Sample,
    Workload,
    as_replicates,
    resampling_workload,
    search_facts,
)
from .lad import lad, predict_choices, solve
from .settings import Settings, search_options

_FIRST_STAGES = {
    "KernelRegression": "kernel regression",
    "MLP": "neural network",
    "Probabilities": "given",
}
_POOR_FIRST_STAGE = 0.02
_NUMBERS_PER_ROW = 2


class Lad(Estimator):
    name, title, fit = "lad", "Multi-index least absolute deviations", staticmethod(lad)
    criterion_name = "loss"

    def check_budget(self, data: Data, memory: Memory, mesh: Mesh | None, **options: Any) -> None:
        resampling_workload(lad_plan, data, memory, mesh, _NUMBERS_PER_ROW)

    def workload(
        self, fit: Fit, data: Data, refit: str, memory: Memory, mesh: Mesh | None
    ) -> Workload:
        return resampling_workload(lad_plan, data, memory, mesh, _NUMBERS_PER_ROW)

    def replicates(self, fit: Fit, data: Data, numbers: Array, job: Job) -> Replicates:
        multipliers = unit_multipliers(job.key_data, numbers, data, jnp.ones((), fit.coef.dtype))
        return as_replicates(
            fit.coef, *_refit(data, fit._settings, multipliers, job.plan, job.lanes)
        )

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
                "The paper has no theory for LAD's bootstrap. In simulations its 95% intervals "
                "covered 94% to 100% of the time, so they tend to be wide."
            )

    def profiles(
        self, fit: Fit, data: Data, grids: dict[int, Array], memory: Memory
    ) -> dict[int, Array]:
        settings, plan = fit._settings, lad_plan(data, memory, None)
        first = predict_choices(data, settings.first_stage, settings.key_data, None, plan=plan)
        gain = jax.jit(lad_gain, static_argnums=(1, 3))(data, fit.model, first.probabilities, plan)
        along = {at: gains_along(gain, fit.coef, at, grid) for at, grid in grids.items()}
        return {at: fit.criterion[0] - gain.unit * gains for at, gains in along.items()}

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


@functools.partial(jax.jit, static_argnums=(3, 4))
def _refit(data: Data, settings: Settings, multipliers: Array, plan: Plan, lanes: int) -> Any:
    """Both stages on each resample: the optima, and whether they escaped."""

    def on_one_device(shared: tuple[Data, Settings], multipliers: Array) -> Any:
        solve_one = functools.partial(solve, *shared, plan.local())
        solutions = side_by_side(solve_one, multipliers, lanes)
        return solutions.optimum, solutions.escaped

    return over_devices(on_one_device, plan.mesh, (data, settings), multipliers)
