"""Maximising a user's own score, and the bootstrap that suits its rate.

A sum over pairs of different agents converges at root N, and takes the plain bootstrap (Sherman).
A sum over rows, or within agents, converges at the cube root, where that fails. It takes the
reshaped bootstrap of Cattaneo, Jansson and Nagasawa: a replicate maximises the resample's score,
less the sample's, less a quadratic that stands for the population's score near its peak.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
from jax import Array
from jax.sharding import Mesh

from ..._errors import DataError
from ..._numerics import matmul
from ..._tracing import is_tracing, jit_or_numpy, pytree, stacked, stop_gradient, xp
from ...data.container import Data
from ...data.design import SampleSummary
from ...execution.entry import entry_point
from ...execution.plan import Memory, Plan, Resources, Tile
from ...search.criterion import (
    Criterion,
    Objective,
    WeightSums,
    terms_of,
    value_at,
    weight_sums,
)
from ...search.curvature import population_hessian
from ...search.space import Optimum, make_space
from ..base.fit import Fit
from ..base.interface import Description, Keywords
from ..base.pairwise import (
    has_own_bounds,
    other_keys,
    pairwise_fit,
    search_facts,
)
from ..base.scales import coefficient_box
from ..base.settings import Bounds, Settings, Sign
from .refits import CHEAP_SWEEP, FittedScore, ScoreEstimator
from .solving import Score, maximise_score
from .steps import schedule
from .user_score import UserScore
from .user_terms import (
    centring_of,
    is_between_units,
    max_user_pairs,
    user_objective,
    user_plan,
    whitening,
)

ROOT_N = "maximise:pairs"
CUBE_ROOT = "maximise:rows"
# A weight is light below this share of a typical one. A proof must tell apart values that differ
# by that share of a typical light one.
_LIGHT = 1 / 16
_RESOLVED = 0.1


@entry_point
def maximise(
    score: UserScore,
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
    if not isinstance(score, UserScore):
        raise TypeError(
            f"Expected a score, and got {type(score).__name__}. Use sum_over_rows or "
            "sum_over_pairs."
        )
    estimator = UserEstimator(method_for(score._data))
    settings = estimator.settings(
        score._data, sign=sign, bounds=bounds, optimizer=optimizer, key=key
    )
    return estimator.fit(score._data, settings, Resources(memory, mesh, progress))


def method_for(data: Data) -> str:
    return ROOT_N if is_between_units(data) else CUBE_ROOT


class UserEstimator(ScoreEstimator):
    has_goods = False
    keeps_light_pairs = True
    max_pairs = staticmethod(max_user_pairs)

    def __init__(self, name: str) -> None:
        self.name = name
        self.title = "Your own rank score" if name == ROOT_N else "Your own maximum score"

    def settings(self, data: Data, /, **options: Any) -> Settings:
        if unknown := options.keys() - {"sign", "bounds", "optimizer", "key"}:
            raise TypeError(
                f"A score takes sign, bounds, optimizer and key, not {sorted(unknown)}."
            )
        return super().settings(data, **options)

    def check(self, data: Data, settings: Settings, resources: Resources) -> None:
        """A score's terms were checked as it was built."""

    def plan(
        self, data: Data, settings: Settings, resources: Resources, numbers_per_row: int = 0
    ) -> Plan:
        return user_plan(data, resources.memory, resources.mesh, numbers_per_row)

    def estimate(self, data: Data, settings: Settings, plan: Plan) -> Fit:
        return _fit(data, settings, plan=plan)

    def refits(self, data: Data, settings: Settings) -> tuple[str, ...]:
        if not (is_between_units(data) or all(settings.normalised)):
            return ("local",)
        is_cheap = 0 < self.swept_pairs(data, settings) <= CHEAP_SWEEP
        return ("global", "local") if is_cheap else ("local", "global")

    def final_scores(self, fit: Fit, data: Data, plan: Plan) -> Iterator[Score]:
        yield _score(data, fit._settings, plan)

    def for_bootstrap(self, fit: Fit, data: Data, plan: Plan) -> Fit:
        """The rows are known to be the fit's. Only its value can show that the term is too."""
        if not is_tracing():
            basis, point, _ = as_searched(fit)
            objective = user_objective(data, plan.local(), basis=basis)
            if (
                abs(value_at(objective, point) - fit.criterion[0])
                > 1e-4 * weight_sums(objective).mass
            ):
                raise DataError(
                    "The fit comes from a score with another term. Pass the score that it was "
                    "fitted to."
                )
        return fit

    def fitted_scores(self, fit: Fit, data: Data, plan: Plan) -> Iterator[FittedScore]:
        basis, point, settings = as_searched(fit)
        if is_reshaped(settings):
            score, point = _whitened(fit, data, plan)
            hessian = population_hessian(score.problem(settings.key_data), point)
            yield FittedScore(score, point, point, hessian)
        else:
            yield FittedScore(_score(data, settings, plan, basis), point, point)

    def in_coefficients(self, fit: Fit, fitted: FittedScore, optima: Optimum) -> Optimum:
        basis = fitted.score.objective.pairs.table.basis
        if basis is None:
            return optima
        is_sign = fitted.score.space.is_sign
        free = fit.coef[None] + matmul(optima.point - fitted.point[None], basis.T)
        free = xp.where(is_sign, optima.point, free)
        held = xp.where(is_sign, free, xp.clip(free, *fit.bounds))
        return optima._replace(point=held, on_bound=optima.on_bound | (held != free))

    def describe(self, fit: Fit, sample: SampleSummary) -> Description:
        facts = [
            ("Effective terms", f"{float(fit.effective_pairs[0]):,.0f}"),
            *search_facts(fit, sample._replace(is_panel=False)),
        ]
        only_a_sign = "x has one entry, whose coefficient is only a sign. No bootstrap was run."
        return Description(
            facts,
            scheme="reshaped" if is_reshaped(fit._settings) else "plain",
            skip_bootstrap=only_a_sign if all(fit.normalised) else None,
        )

    def keywords(self, fit: Fit) -> Keywords:
        # Bounds on a constant beside centred regressors are only a hull of those searched.
        basis = as_searched(fit)[0]
        is_plain = basis is None or np.array_equal(basis, np.eye(len(basis)))
        return super().keywords(fit) | ({} if is_plain else {"bounds": None})

    def alternatives(self, fit: Fit) -> dict[str, Keywords]:
        other = {"smoothed": "smoothed"} if fit._settings.search.is_exact else {"exact": "auto"}
        return {label: {"optimizer": one} for label, one in other.items()} | (
            {} if fit.certified else other_keys(fit)
        )


@pytree
class _UsersScore(Score):
    def under(self, data: Data, coef: Array, weights: Array) -> Objective:
        return user_objective(data, self.objective.plan, weights)


def _score(data: Data, settings: Settings, plan: Plan, basis: Array | None = None) -> Score:
    """With a `basis`, the settings' bounds are on its coefficients."""
    objective = user_objective(data, plan, basis=basis)
    box = coefficient_box(
        with_moments_of(data, objective.criterion), settings.bounds, settings.model
    )
    is_root_n = is_between_units(data)
    return _UsersScore(
        objective=objective,
        units=data.unit,
        space=make_space(box, settings.coefficient_signs),
        # As in `default_smoothing`, its bias vanishes faster than the estimate's noise.
        smoothing=data.moments.n_comparisons ** (-1 / 3 if is_root_n else -1 / 5),
        step=schedule(data.layout, data.is_panel)[0],
        is_between_units=is_root_n,
    )


@jit_or_numpy
def _fit(data: Data, settings: Settings, *, plan: Plan) -> Fit:
    basis = centring_of(data, plan)
    identity = xp.eye(len(settings.names), dtype=data.dtype)
    if basis is not None:  # Bounds that are given are on the constant as it stands.
        basis = xp.where(xp.isnan(settings.bounds).all(0)[:, None], basis, identity)
    score = _score(data, settings, plan, basis)
    found, outcome = maximise_score(
        score, settings.key_data, search=settings.search, is_sampled=False
    )
    outcome = outcome._replace(gap=outcome.gap + rounding_gap(score.objective, outcome.counted))
    if basis is None:
        return pairwise_fit(data, settings, found.optimum, found.region, stacked([outcome]), {})
    bounds = xp.stack([score.space.lower, score.space.upper])
    optimum = found.optimum._replace(point=matmul(basis, found.optimum.point))
    return pairwise_fit(
        with_moments_of(data, score.objective.criterion),
        dataclasses.replace(
            settings,
            bounds=_hull(
                basis, xp.where(score.space.is_sign, xp.array([[-1], [1]], bounds.dtype), bounds)
            ),
        ),
        optimum,
        _hull(basis, found.region),
        stacked([outcome]),
        {},
        {
            "basis": basis,
            "searched_coef": found.optimum.point,
            "searched_bounds": bounds,
        },
        _has_own_bounds=has_own_bounds(settings),
    )


def _hull(basis: Array, corners: Array) -> Array:
    """`(2, k)` the least box that holds the coefficients of a box in the basis."""
    rising = xp.maximum(basis, 0).T
    falling = xp.minimum(basis, 0).T
    return matmul(corners, rising) + matmul(corners[::-1], falling)


def with_moments_of(data: Data, criterion: Criterion) -> Data:
    """The data with the sizes and products of the regressors in the basis of this criterion."""
    moments = data.moments._replace(size=criterion.sizes, products=criterion.products)
    return dataclasses.replace(data, moments=moments)


def is_reshaped(settings: Settings) -> bool:
    return (
        settings.method == CUBE_ROOT and settings.search.is_exact and not all(settings.normalised)
    )


def as_searched(fit: Fit) -> tuple[Array | None, Array, Settings]:
    """The basis of the fit's search, and in it the estimate and the settings."""
    found = fit._state.found
    if "basis" not in found:
        return None, fit.coef, fit._settings
    settings = dataclasses.replace(fit._settings, bounds=found["searched_bounds"])
    return found["basis"], found["searched_coef"], settings


def _light_sums(tile: Tile, _: Criterion, limit: Array) -> Array:
    weight = abs(terms_of(tile).gains[0])
    weight = xp.where(weight < limit, weight, 0)
    return xp.stack([weight.sum(), (weight**2).sum()])


def rounding_gap(objective: Objective, counted: WeightSums) -> Array:
    """`()` what a search may have missed, where a few huge weights round the others away."""
    typical = counted.mass / xp.maximum(counted.effective_pairs, 1)
    mass, squares = stop_gradient(objective).total(_light_sums, _LIGHT * typical, is_light=True)
    is_lost = counted.tolerance * mass > _RESOLVED * squares
    return xp.where(is_lost, counted.tolerance, 0)


def _whitened(fit: Fit, data: Data, plan: Plan) -> tuple[Score, Array]:
    """The score and the estimate in a basis where smoothing is in proportion to the index's spread.

    Its bounds are the default ones, wherever the estimate lies within those.
    """
    searched, point, settings = as_searched(fit)
    centred = centring_of(data, plan)
    assert searched is not None and centred is not None
    turn = whitening(user_objective(data, plan, basis=centred))
    # A centring is undone by its mirror image, and the two mostly cancel exactly.
    undone = matmul(2 * xp.eye(len(point), dtype=point.dtype) - centred, searched)
    point = xp.linalg.solve(turn, matmul(undone, point))
    unbounded = dataclasses.replace(settings, bounds=xp.full_like(settings.bounds, np.nan))
    score = _score(data, unbounded, plan, matmul(centred, turn))
    reach = xp.maximum(score.space.upper, 2 * abs(point))
    space = make_space(xp.stack([-reach, reach, score.space.scale]), settings.coefficient_signs)
    return dataclasses.replace(score, space=space), space.snap(point)
