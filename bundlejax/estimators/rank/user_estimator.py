"""Maximising a user's own score, and the bootstrap that suits its rate.

A sum over pairs of different agents converges at root N, and takes the plain bootstrap (Sherman).
A sum over rows, or within agents, converges at the cube root, where that fails. It takes the
reshaped bootstrap of Cattaneo, Jansson and Nagasawa: a replicate maximises the resample's score,
less the sample's, less a quadratic that stands for the population's score near its peak.
"""

import dataclasses
import functools
from typing import Any

import numpy as np
from jax import Array
from jax.sharding import Mesh

from ..._errors import DataError
from ..._keys import mixed
from ..._namespace import on_host, stacked, stage, xp
from ..._numerics import matmul
from ..._pytree import is_tracing
from ...data.container import Data, with_padded_sizes
from ...data.resampling import unit_counts
from ...data.sample import Sample
from ...execution.entry import entry_point
from ...execution.plan import Memory, Plan, Resources
from ...execution.replicates import Workload, in_groups, over_devices, side_by_side
from ...search.criterion import gains_along, value_at, weight_sums
from ...search.curvature import population_curvature
from ...search.line import whole_space
from ...search.local import Neighbourhood, search_nearby
from ...search.maximise import Problem, Search, is_swept
from ...search.maximise import maximise as search_for_maximum
from ...search.space import Optimum, make_space
from ...search.sweep import sweep_replicates
from ..base.fit import Fit
from ..base.interface import Description, Keywords
from ..base.pairwise import other_keys, outcome_of, pairwise_fit, search_facts, search_keywords
from ..base.refits import (
    Job,
    Refit,
    Replicates,
    Resampling,
    after_pilot,
    as_replicates,
    local_workload,
    neighbourhood,
    resampling_workload,
    typical_radius,
)
from ..base.run import run
from ..base.settings import LATEST, Bounds, Defaults, Settings, Sign, coefficient_box, make_settings
from .calibration import own_share
from .refits import CHEAP_SWEEP, LOCAL_STEPS, RankResamples
from .user_basis import whitening
from .user_score import (
    Score,
    centring_of,
    is_between_units,
    max_user_pairs,
    user_objective,
    user_plan,
)

ROOT_N, CUBE_ROOT = "maximise:pairs", "maximise:rows"
_NUMBERS_PER_ROW = _NUMBERS_PER_PAIR = 2


@entry_point
def maximise(
    score: Score,
    *,
    sign: Sign = "auto",
    bounds: Bounds = None,
    optimizer: Any = "auto",
    key: Array | None = None,
    memory: Memory = None,
    mesh: Mesh | None = None,
    progress: bool = True,
) -> Fit:
    """Maximise your own score, with its first coefficient normalised to +1 or -1.

    Parameters
    ----------
    score
        From `sum_over_rows` or `sum_over_pairs`.
    sign
        As for `mrc`.
    bounds
        As for `mrc`.
    optimizer
        As for `mrc`.
    key
        As for `mrc`.
    memory
        Budget for the working arrays, in bytes or as text such as "2GB".
    mesh
        Devices that share the work.
    progress
        Show a bar on long runs.

    Returns
    -------
    Fit
        The estimate. `bootstrap` takes it with the score.

    Examples
    --------
    >>> import numpy as np, bundlejax as bj
    >>> x = np.random.default_rng(0).normal(size=(500, 2))
    >>> score = bj.sum_over_rows(lambda row: row, (np.sign(x @ [1, 2]), x))
    >>> fit = maximise(score)
    >>> round(float(fit.coef[1]), 1), bool(fit.certified)
    (2.0, True)
    """
    if not isinstance(score, Score):
        raise TypeError(
            f"Expected a score, and got {type(score).__name__}. Use sum_over_rows or "
            "sum_over_pairs."
        )
    estimator = UserEstimator(method_for(score._data))
    settings = estimator.settings(
        score._data, LATEST, sign=sign, bounds=bounds, optimizer=optimizer, key=key
    )
    return estimator.fit(score._data, settings, Resources(memory, mesh, progress))


def method_for(data: Data) -> str:
    return ROOT_N if is_between_units(data) else CUBE_ROOT


@dataclasses.dataclass(frozen=True)
class UserEstimator:
    name: str
    criterion_name = "score"

    @property
    def title(self) -> str:
        return "Your own rank score" if self.name == ROOT_N else "Your own maximum score"

    def settings(self, data: Data, defaults: Defaults, /, **options: Any) -> Settings:
        if unknown := options.keys() - {"sign", "bounds", "optimizer", "key"}:
            raise TypeError(
                f"A score takes sign, bounds, optimizer and key, not {sorted(unknown)}."
            )
        return make_settings(data, self.name, defaults, **options)

    def fit(self, data: Data, settings: Settings, resources: Resources, /) -> Fit:
        plan = user_plan(with_padded_sizes(data), resources.memory, resources.mesh)
        return run(
            lambda data, settings, plan: _fit(data, settings, plan=plan),
            data,
            settings,
            plan,
            resources.progress,
            no_gradient=settings.search.no_gradient,
        )

    def refits(self, data: Data, settings: Settings, /) -> dict[str, Refit]:
        local = {"local": Refit(_local_workload, _start_local)}
        whole = {"global": Refit(_global_workload, _start_global)}
        if not (is_between_units(data) or all(settings.normalised)):
            return local
        return (
            whole | local
            if _is_swept(settings) and max_user_pairs(data) <= CHEAP_SWEEP
            else local | whole
        )

    def describe(self, fit: Fit, sample: Sample, /) -> Description:
        facts = [
            ("Effective terms", f"{float(fit.effective_pairs[0]):,.0f}"),
            *search_facts(fit, sample._replace(is_panel=False)),
        ]
        only_a_sign = "x has one entry, whose coefficient is only a sign. No bootstrap was run."
        return Description(
            facts,
            scheme="reshaped" if _is_reshaped(fit._settings) else "plain",
            skip_bootstrap=only_a_sign if all(fit.normalised) else None,
        )

    def keywords(self, fit: Fit, /) -> Keywords:
        # Bounds on a constant beside centred regressors are only a hull of those searched.
        basis = _as_searched(fit)[0]
        is_plain = basis is None or np.array_equal(basis, np.eye(len(basis)))
        return search_keywords(fit) | ({} if is_plain else {"bounds": None})

    def alternatives(self, fit: Fit, /) -> dict[str, Keywords]:
        other = {"smoothed": "smoothed"} if fit._settings.search.is_exact else {"exact": "auto"}
        return {label: {"optimizer": one} for label, one in other.items()} | other_keys(fit)

    def profiles(
        self, fit: Fit, data: Data, grids: dict[int, Array], memory: Memory
    ) -> dict[int, Array]:
        fit, data = on_host((fit, data))
        score = user_objective(data, user_plan(data, memory, None))
        return {
            at: fit.criterion[0] + gains_along(score, fit.coef, at, grid)
            for at, grid in grids.items()
        }


def _is_reshaped(settings: Settings) -> bool:
    return (
        settings.method == CUBE_ROOT and settings.search.is_exact and not all(settings.normalised)
    )


def _is_swept(settings: Settings) -> bool:
    return is_swept(settings.optimizer, len(settings.names) - 1)


def _problem(
    data: Data,
    settings: Settings,
    plan: Plan,
    multiplier: Array | None = None,
    basis: Array | None = None,
) -> Problem:
    """With a `basis`, the settings' bounds are on its coefficients."""
    score = user_objective(data, plan, multiplier, basis)
    sized = dataclasses.replace(data, moments=data.moments._replace(size=score.criterion.sizes))
    space = make_space(
        coefficient_box(sized, settings.bounds, settings.model), settings.coefficient_signs
    )
    # As in `default_smoothing`, its bias vanishes faster than the estimate's noise.
    smoothing = data.moments.n_comparisons ** (-1 / 3 if settings.method == ROOT_N else -1 / 5)
    return Problem(
        score,
        space,
        weight_sums(score),
        smoothing,
        mixed(settings.key_data[0], settings.key_data[1]),
    )


@stage
def _fit(data: Data, settings: Settings, *, plan: Plan) -> Fit:
    basis, identity = centring_of(data, plan), xp.eye(len(settings.names), dtype=data.high.dtype)
    if basis is not None:  # Bounds that are given are on the constant as it stands.
        basis = xp.where(xp.isnan(settings.bounds).all(0)[:, None], basis, identity)
    problem = _problem(data, settings, plan, basis=basis)
    found = search_for_maximum(problem, settings.search)
    value = value_at(problem.objective, found.optimum.point)
    outcome = outcome_of(problem, found, value, is_sampled=False)
    if basis is None:
        return pairwise_fit(data, settings, found, stacked([outcome]), {})
    bounds = xp.stack([problem.space.lower, problem.space.upper])
    optimum = found.optimum._replace(point=matmul(basis, found.optimum.point))
    return pairwise_fit(
        data,
        dataclasses.replace(
            settings,
            bounds=_hull(
                basis, xp.where(problem.space.is_sign, xp.array([[-1], [1]], bounds.dtype), bounds)
            ),
        ),
        found._replace(optimum=optimum, region=_hull(basis, found.region)),
        stacked([outcome]),
        {},
        {"basis": basis, "searched_coef": found.optimum.point, "searched_bounds": bounds},
    )


def _hull(basis: Array, corners: Array) -> Array:
    """`(2, k)` the least box that holds the coefficients of a box in the basis."""
    rising, falling = xp.maximum(basis, 0).T, xp.minimum(basis, 0).T
    return matmul(corners, rising) + matmul(corners[::-1], falling)


def _global_workload(data: Data, settings: Settings, resources: Resources) -> Workload:
    plan = functools.partial(user_plan, data, resources.memory, resources.mesh)
    return resampling_workload(plan, data, _NUMBERS_PER_ROW)._replace(
        is_shared=_is_swept(settings), is_long=max_user_pairs(data) > CHEAP_SWEEP
    )


def _local_workload(data: Data, settings: Settings, resources: Resources) -> Workload:
    return local_workload(
        _global_workload(data, settings, resources), data, max_user_pairs(data), _NUMBERS_PER_PAIR
    )


def _as_searched(fit: Fit) -> tuple[Array | None, Array, Settings]:
    """The basis of the fit's search, and in it the estimate and the settings."""
    found = fit._state.found
    if "basis" not in found:
        return None, fit.coef, fit._settings
    settings = dataclasses.replace(fit._settings, bounds=found["searched_bounds"])
    return found["basis"], found["searched_coef"], settings


def _fitted_problem(fit: Fit, data: Data, plan: Plan) -> Problem:
    """The rows are known to be the fit's. Only its value can show that the term is too."""
    basis, point, settings = _as_searched(fit)
    problem = _problem(data, settings, plan.local(), basis=basis)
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


def _resampling(fit: Fit, data: Data, problem: Problem, replicates: Any) -> Resampling:
    def variance_share(coefs: Array) -> Array:
        share = own_share(
            problem.objective, data.unit, data, fit.coef, abs(coefs - fit.coef).mean(0)
        )
        return xp.pad(share, (1, 0), constant_values=1)

    return Resampling(
        replicates,
        variance_share=variance_share if is_between_units(data) and len(fit.coef) > 1 else None,
    )


def _start_global(fit: Fit, data: Data, job: Job) -> Resampling:
    problem = _fitted_problem(fit, data, job.plan)

    def replicates(numbers: Array) -> Replicates:
        inputs = (data, fit._settings, problem), unit_counts(job.key_data, numbers, data)
        optima = over_devices(
            _afresh,
            job.plan,
            *inputs,
            {"group_size": job.group_size},
            compiled=not _is_swept(fit._settings),
        )
        return as_replicates(fit.coef, optima)

    return _resampling(fit, data, problem, replicates)


def _afresh(shared: tuple[Data, Settings, Problem], counts: Array, group_size: int) -> Optimum:
    data, settings, (score, space, counted, *_) = shared
    if _is_swept(settings):
        return sweep_replicates(
            score,
            whole_space(space),
            counted.tolerance,
            functools.partial(_resamples, data),
            counts,
        )
    return side_by_side(
        lambda one: (
            search_for_maximum(_problem(data, settings, score.plan, one), settings.search).optimum
        ),
        counts,
        group_size,
    )


def _whitened(fit: Fit, data: Data, plan: Plan) -> tuple[Array, Problem, Array]:
    """A basis in which smoothing is in proportion to the index's spread; the problem and the
    estimate in it. Its bounds are the default ones, wherever the estimate lies within those.
    """
    (searched, point, settings), centred = _as_searched(fit), centring_of(data, plan)
    assert searched is not None and centred is not None
    turn = whitening(user_objective(data, plan, basis=centred))
    # A centring is undone by its mirror image, and the two mostly cancel exactly.
    undone = matmul(2 * xp.eye(len(point), dtype=point.dtype) - centred, searched)
    basis, point = matmul(centred, turn), xp.linalg.solve(turn, matmul(undone, point))
    unbounded = dataclasses.replace(settings, bounds=xp.full_like(settings.bounds, np.nan))
    problem = _problem(data, unbounded, plan, basis=basis)
    reach = xp.maximum(problem.space.upper, 2 * abs(point))
    space = make_space(xp.stack([-reach, reach, problem.space.scale]), settings.coefficient_signs)
    return basis, problem._replace(space=space), space.snap(point)


def _start_local(fit: Fit, data: Data, job: Job) -> Resampling:
    settings, problem = fit._settings, _fitted_problem(fit, data, job.plan)
    (basis, point, _), curvature = _as_searched(fit), None
    if _is_reshaped(settings):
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

    def search(near: Neighbourhood, numbers: Array, plan: Plan) -> tuple[Optimum, Array]:
        static = {"search": settings.search, "group_size": job.group_size}
        return over_devices(
            _nearby,
            plan,
            (data, near, problem.smoothing),
            unit_counts(job.key_data, numbers, data),
            static,
        )

    near = after_pilot(
        data,
        job.group_size,
        gathered,
        lambda near, numbers: typical_radius(
            near, search(near, numbers, job.plan.local())[0].point
        ),
    )

    def replicates(numbers: Array) -> Replicates:
        optima, unsettled = search(near, numbers, job.plan)
        if basis is not None:
            free = fit.coef[None] + matmul(optima.point - point[None], basis.T)
            free = xp.where(space.is_sign, optima.point, free)
            held = xp.where(space.is_sign, free, xp.clip(free, *fit.bounds))
            optima = optima._replace(point=held, on_bound=optima.on_bound | (held != free))
        return as_replicates(fit.coef, optima, unsettled=unsettled)

    return _resampling(fit, data, problem, replicates)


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
