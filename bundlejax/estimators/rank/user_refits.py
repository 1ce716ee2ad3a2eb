"""The bootstrap that suits the rate of a user's own score.

A sum over pairs of different agents converges at root N, and takes the plain bootstrap (Sherman).
A sum over rows, or within agents, converges at the cube root, where that fails. It takes the
reshaped bootstrap of Cattaneo, Jansson and Nagasawa: a replicate maximises the resample's score,
less the sample's, less a quadratic that stands for the population's score near its peak.
"""

import dataclasses
import functools

import numpy as np
from jax import Array

from ..._errors import DataError
from ..._namespace import xp
from ..._numerics import matmul
from ..._pytree import is_tracing
from ...data.container import Data
from ...execution.plan import Plan
from ...execution.replicates import Batches, in_groups, over_devices, side_by_side
from ...search.criterion import value_at
from ...search.curvature import population_curvature
from ...search.line import whole_space
from ...search.local import Neighbourhood, search_nearby
from ...search.maximise import Problem, Search
from ...search.maximise import maximise as search_for_maximum
from ...search.space import Optimum, make_space
from ...search.sweep import sweep_replicates
from ..base.fit import Fit
from ..base.refits import (
    Batch,
    Refit,
    Replicates,
    as_replicates,
    neighbourhood,
    typical_radius,
    usual_radius,
)
from ..base.settings import Settings
from .refits import LOCAL_STEPS, RankResamples
from .user_basis import whitening
from .user_problem import as_searched, has_sweep, is_reshaped, user_problem
from .user_terms import (
    centring_of,
    is_between_units,
    user_objective,
)


def _fitted_problem(fit: Fit, data: Data, plan: Plan) -> Problem:
    """The rows are known to be the fit's. Only its value can show that the term is too."""
    basis, point, settings = as_searched(fit)
    problem = user_problem(data, settings, plan.local(), basis=basis)
    if (
        not is_tracing()
        and abs(value_at(problem.objective, point) - fit.criterion[0]) > 1e-4 * problem.counted.mass
    ):
        raise DataError(
            "The fit comes from a score with another term. Pass the score that it was fitted to."
        )
    return problem


def _resamples(data: Data, factors: Array) -> RankResamples:
    """From `(group, agents)` factors on the units."""
    return RankResamples(
        factors.T.copy(), data.unit, None, xp.zeros(0, factors.dtype), not is_between_units(data)
    )


def global_refit(fit: Fit, data: Data, job: Batches) -> Refit:
    problem = _fitted_problem(fit, data, job.plan)

    def replicates(batch: Batch) -> Replicates:
        inputs = (data, fit._settings, problem), batch.weights
        optima = over_devices(
            _afresh,
            job.plan,
            *inputs,
            {"group_size": job.group_size},
            compiled=not has_sweep(fit._settings),
        )
        return as_replicates(fit.coef, optima)

    return replicates


def _afresh(shared: tuple[Data, Settings, Problem], counts: Array, group_size: int) -> Optimum:
    data, settings, (score, space, counted, *_) = shared
    if has_sweep(settings):
        return sweep_replicates(
            score,
            whole_space(space),
            counted.tolerance,
            functools.partial(_resamples, data),
            counts,
        )
    return side_by_side(
        lambda one: (
            search_for_maximum(
                user_problem(data, settings, score.plan, one), settings.search
            ).optimum
        ),
        counts,
        group_size,
    )


def _whitened(fit: Fit, data: Data, plan: Plan) -> tuple[Array, Problem, Array]:
    """A basis in which smoothing is in proportion to the index's spread; the problem and the
    estimate in it. Its bounds are the default ones, wherever the estimate lies within those.
    """
    (searched, point, settings), centred = as_searched(fit), centring_of(data, plan)
    assert searched is not None and centred is not None
    turn = whitening(user_objective(data, plan, basis=centred))
    # A centring is undone by its mirror image, and the two mostly cancel exactly.
    undone = matmul(2 * xp.eye(len(point), dtype=point.dtype) - centred, searched)
    basis, point = matmul(centred, turn), xp.linalg.solve(turn, matmul(undone, point))
    unbounded = dataclasses.replace(settings, bounds=xp.full_like(settings.bounds, np.nan))
    problem = user_problem(data, unbounded, plan, basis=basis)
    reach = xp.maximum(problem.space.upper, 2 * abs(point))
    space = make_space(xp.stack([-reach, reach, problem.space.scale]), settings.coefficient_signs)
    return basis, problem._replace(space=space), space.snap(point)


def local_refit(fit: Fit, data: Data, job: Batches, pilot: Batch) -> Refit:
    settings, problem = fit._settings, _fitted_problem(fit, data, job.plan)
    (basis, point, _), curvature = as_searched(fit), None
    if is_reshaped(settings):
        basis, problem, point = _whitened(fit, data, problem.objective.plan)
        curvature = population_curvature(problem, point)
    score, space = problem[:2]

    def gathered(radius: Array) -> Neighbourhood:
        near = neighbourhood(
            data,
            score,
            score.pairs.table,
            space,
            point,
            radius,
            settings.key_data,
            keeps_light=True,
        )
        return dataclasses.replace(near, curvature=curvature)

    def search(near: Neighbourhood, batch: Batch, plan: Plan) -> tuple[Optimum, Array]:
        static = {"search": settings.search, "group_size": job.group_size}
        return over_devices(
            _nearby,
            plan,
            (data, near, problem.smoothing),
            batch.weights,
            static,
        )

    near = gathered(usual_radius(data))
    near = gathered(typical_radius(near, search(near, pilot, job.plan.local())[0].point))

    def replicates(batch: Batch) -> Replicates:
        optima, unsettled = search(near, batch, job.plan)
        if basis is not None:
            free = fit.coef[None] + matmul(optima.point - point[None], basis.T)
            free = xp.where(space.is_sign, optima.point, free)
            held = xp.where(space.is_sign, free, xp.clip(free, *fit.bounds))
            optima = optima._replace(point=held, on_bound=optima.on_bound | (held != free))
        return as_replicates(fit.coef, optima, unsettled=unsettled)

    return replicates


def _nearby(
    shared: tuple[Data, Neighbourhood, Array], counts: Array, search: Search, group_size: int
) -> tuple[Optimum, Array]:
    data, near, smoothing = shared
    factors = counts if near.curvature is None else counts - 1
    width = None if search.is_exact else search.smoothing(smoothing)
    return in_groups(
        lambda group: search_nearby(
            near, _resamples(data, group), width, LOCAL_STEPS + len(near.root)
        ),
        factors,
        group_size,
    )
