"""MRC and maximum score behind the estimator interface."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from ..._numerics import square_root
from ...data.container import Data
from ...data.resampling import unit_multipliers
from ...execution.plan import Memory
from ...pairs.planning import rank_plan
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
from ..base.linear import normal_moves
from ..base.local import after_pilot
from ..base.settings import search_options
from ..base.status import MIN_EFFECTIVE_PAIRS, Status, flags
from . import calibration
from . import influence as rank_influence
from . import refits as rank_refit
from .bandwidths import as_tuning
from .cells import max_rank_pairs
from .fitting import is_all_swept, max_score, mrc
from .solving import final_scores
from .steps import schedule

_LONG_SWEEP = 10**7
_MOST_NAMES = 12
# For each pair of a local search: a gain, and the factors that it is made from.
_LOCAL_NUMBERS = 2


class _Rank(Estimator):
    def perturbation(self, fit: Fit, data: Data) -> Array:
        """The variance of a unit's multiplier, over that in the plain bootstrap."""
        return jax.device_put(np.ones((), fit.coef.dtype))

    def refits(self, fit: Fit, data: Data) -> tuple[str, ...]:
        # The numerical bootstrap is for an estimator that is not asymptotically normal.
        fast = ("local",) if self.scheme(fit) == "numerical" else ("linear", "local")
        is_cheap = is_all_swept(fit._settings) and rank_refit.is_sweep_cheap(data)
        return ("global", *fast) if is_cheap or all(fit.normalised) else (*fast, "global")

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
        rounds = as_tuning(options.get("tuning", "auto"), data.is_panel).rounds
        _workload(data, rounds, memory, mesh, None)

    def workload(
        self, fit: Fit, data: Data, refit: str, memory: Memory, mesh: Mesh | None
    ) -> Workload:
        work = _workload(data, fit.tuning.rounds, memory, mesh, fit._settings.pairs)
        if refit == "linear":
            each = 4 * len(fit.names) * fit.coef.dtype.itemsize
            return Workload(work.plan, each, each, is_shared=True)
        if refit == "local":
            return local_workload(work, data, max_rank_pairs(data), _LOCAL_NUMBERS)
        return work._replace(
            is_shared=is_all_swept(fit._settings), is_long=max_rank_pairs(data) > _LONG_SWEEP
        )

    def groundwork(self, fit: Fit, data: Data, job: Job) -> Any:
        def radii(stages: list, numbers: Array) -> list:
            multipliers = unit_multipliers(
                job.key_data, numbers, data, self.perturbation(fit, data)
            )
            return rank_refit.radii(fit, data, multipliers, job.plan, job.group_size, stages)

        if job.refit == "local":
            bare = list(rank_refit.stages(fit, data, job.plan))
            return after_pilot(
                data,
                job.group_size,
                functools.partial(rank_refit.with_nearby, fit, data, bare),
                radii,
            )
        if job.refit == "linear":
            return _linear_ground(fit, rank_influence.influence(fit, data, job.plan))
        return None

    def doubts(self, fit: Fit, job: Job) -> Array | bool:
        return job.ground[1] if job.refit == "linear" else False

    def replicates(self, fit: Fit, data: Data, numbers: Array, job: Job) -> Replicates:
        if job.refit == "linear":
            return _linear(fit.coef, *job.ground, job.key_data, numbers)
        multipliers = unit_multipliers(job.key_data, numbers, data, self.perturbation(fit, data))
        stages = job.ground or rank_refit.stages(fit, data, job.plan)
        *_, found = rank_refit.refits(fit, data, multipliers, job.plan, job.group_size, stages)
        return as_replicates(fit.coef, found.optimum, unsettled=found.unsettled)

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
                values[at] = fit.criterion[step.block] + score.paper_scale * gains
        return values

    def at_bandwidth(self, fit: Fit, data: Data, factor: float, memory: Memory) -> Fit:
        tuning = dataclasses.replace(
            fit.tuning, bandwidth=np.asarray(fit.tuning.bandwidth) * factor
        )
        return self.fit(data, tuning=tuning, memory=memory, **search_options(fit._settings))


class Mrc(_Rank):
    name, title, fit = "mrc", "Maximum rank correlation", staticmethod(mrc)

    def variance_share(self, fit: Fit, data: Data, coefs: Array, job: Job) -> Array:
        if job.refit == "linear":
            return super().variance_share(fit, data, coefs, job)
        return calibration.variance_share(fit, data, coefs, job.plan, job.progress)


class MaxScore(_Rank):
    name, title, fit = "max_score", "Panel maximum score", staticmethod(max_score)

    def scheme(self, fit: Fit) -> str:
        is_rough = fit._settings.search.is_exact or fit._settings.edition == 1
        return "numerical" if is_rough else "plain"

    def perturbation(self, fit: Fit, data: Data) -> Array:
        """N epsilon."""
        if self.scheme(fit) == "plain":
            return super().perturbation(fit, data)
        return data.moments.n_agents * fit.tuning.epsilon

    def deviation_scale(self, fit: Fit, data: Data) -> Array:
        return self.perturbation(fit, data) ** (-1 / 3)


def _workload(
    data: Data, rounds: int, memory: Memory, mesh: Mesh | None, pairs: int | None
) -> Workload:
    matches_indices = schedule(data.layout, data.is_panel, rounds)[0].estimated.size
    per_row = 2 + (len(data.layout.index_goods) + 1 if matches_indices else 0)
    return resampling_workload(
        functools.partial(rank_plan, pairs=pairs), data, memory, mesh, per_row
    )


@jax.jit
def _linear_ground(fit: Fit, found: rank_influence.Influence) -> tuple[Array, Array]:
    """A root of the estimate's covariance, and whether to doubt it."""
    irregular = Status.ON_BOUND | Status.FLAT | Status.DISCRETE_SCALE | Status.SEPARATION
    is_fixed = np.logical_or.outer(fit.normalised, fit.normalised)
    root = jnp.where(is_fixed, 0, square_root(found.covariance))
    return root, found.doubtful | (fit.status & int(irregular) > 0)


@jax.jit
def _linear(
    estimate: Array, root: Array, doubtful: Array, key_data: Array, numbers: Array
) -> Replicates:
    coef = estimate[None] + normal_moves(key_data, numbers, root)
    status = flags({Status.WEAK_SCALE: jnp.full(len(numbers), doubtful)})
    return Replicates(coef, status, coef[:, :0])
