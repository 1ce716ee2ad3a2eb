"""MRC and maximum score behind the estimator interface."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from ..criteria.cells import max_rank_pairs
from ..criteria.sizes import rank_plan
from ..criteria.steps import schedule
from ..criteria.tuning import as_tuning
from ..data.container import Data
from ..data.resampling import unit_multipliers
from ..execution.plan import Memory
from ..search.objective import gains_along
from . import calibration, rank_refit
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
from .rank import is_certifiable, max_score, mrc
from .rank_steps import final_scores
from .settings import search_options
from .status import MIN_EFFECTIVE_PAIRS

_LONG_SWEEP = 10**7
_MOST_NAMES = 12


class _Rank(Estimator):
    def perturbation(self, fit: Fit, data: Data) -> Array:
        """The variance of a unit's multiplier, over that in the plain bootstrap."""
        return jax.device_put(np.ones((), fit.coef.dtype))

    def futile(self, fit: Fit) -> str | None:
        if all(fit.normalised):
            cause = "each index has one regressor, whose coefficient is only a sign"
        elif np.max(fit.effective_pairs) < MIN_EFFECTIVE_PAIRS:
            cause = f"matching leaves only {np.max(fit.effective_pairs):.0f} effective pairs"
        else:
            return None
        return (
            f"{self.name} has next to nothing to estimate here, since {cause}. No bootstrap was "
            'run. Use method="sieve", which matches nothing and gives effects and elasticities.'
        )

    def advice(self, fit: Fit, sample: Sample, has_draws: bool) -> Iterator[str]:
        if not has_draws and (reason := self.futile(fit)):
            yield reason

    def check_budget(self, data: Data, memory: Memory, mesh: Mesh | None, **options: Any) -> None:
        _workload(
            data, as_tuning(options.get("tuning", "auto"), data.is_panel).rounds, memory, mesh
        )

    def workload(
        self, fit: Fit, data: Data, refit: str, memory: Memory, mesh: Mesh | None
    ) -> Workload:
        return _workload(data, fit.tuning.rounds, memory, mesh)._replace(
            is_shared=is_certifiable(fit._settings), is_long=max_rank_pairs(data) > _LONG_SWEEP
        )

    def replicates(self, fit: Fit, data: Data, numbers: Array, job: Job) -> Replicates:
        multipliers = unit_multipliers(job.key_data, numbers, data, self.perturbation(fit, data))
        return as_replicates(
            fit.coef, rank_refit.refit(fit, data, multipliers, job.plan, job.lanes)
        )

    def facts(self, fit: Fit, sample: Sample) -> Facts:
        layout, labels = fit.layout, fit.layout.block_labels
        counts = zip(labels, np.asarray(fit.effective_pairs), strict=True)
        yield "Effective pairs", ", ".join(f"{label}: {count:,.0f}" for label, count in counts)
        last = (np.asarray(v)[-len(labels) :] for v in (fit.tuning.bandwidth, fit.tuning.order))
        kernels = zip(labels, *last, strict=True)
        yield "Bandwidths", ", ".join(f"{k}: {h:.3g} sd (order {order})" for k, h, order in kernels)
        discrete = zip(layout.column_names, sample.discrete, strict=True)
        exact = list(dict.fromkeys(name for name, is_discrete in discrete if is_discrete))
        more = [f"and {len(exact) - _MOST_NAMES} more"] * (len(exact) > _MOST_NAMES)
        yield "Matched exactly", ", ".join(exact[:_MOST_NAMES] + more) or "nothing"
        yield from search_facts(fit, sample)

    def profiles(
        self, fit: Fit, data: Data, grids: dict[int, Array], memory: Memory
    ) -> dict[int, Array]:
        values = {}
        for step, score in final_scores(fit, data, rank_plan(data, memory, None)):
            places = data.layout.block_positions[int(step.block)]
            point = fit.coef[places[0] : places[-1] + 1]
            for at in grids.keys() & places:
                gains = gains_along(score, point, at - places[0], grids[at])
                values[at] = fit.criterion[step.block] + score.unit * gains
        return values

    def at_bandwidth(self, fit: Fit, data: Data, factor: float, memory: Memory) -> Fit:
        tuning = dataclasses.replace(
            fit.tuning, bandwidth=np.asarray(fit.tuning.bandwidth) * factor
        )
        return self.fit(data, tuning=tuning, memory=memory, **search_options(fit._settings))


class Mrc(_Rank):
    name, title, fit = "mrc", "Maximum rank correlation", staticmethod(mrc)

    def variance_share(self, fit: Fit, data: Data, coefs: Array, job: Job) -> Array:
        return calibration.variance_share(fit, data, coefs, job.plan, job.progress)


class MaxScore(_Rank):
    name, title, fit = "max_score", "Panel maximum score", staticmethod(max_score)
    scheme = "numerical"

    def perturbation(self, fit: Fit, data: Data) -> Array:
        """N epsilon."""
        return data.moments.n_agents * fit.tuning.epsilon

    def deviation_scale(self, fit: Fit, data: Data) -> Array:
        return self.perturbation(fit, data) ** (-1 / 3)


def _workload(data: Data, rounds: int, memory: Memory, mesh: Mesh | None) -> Workload:
    matches_indices = schedule(data.layout, data.is_panel, rounds)[0].estimated.size
    per_row = 2 + (len(data.layout.index_goods) + 1 if matches_indices else 0)
    return resampling_workload(rank_plan, data, memory, mesh, per_row)
