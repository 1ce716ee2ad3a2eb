"""Maximising a user's own score."""

import dataclasses
from typing import Any

import numpy as np
from jax import Array
from jax.sharding import Mesh

from ..._namespace import stacked, stage, xp
from ..._numerics import matmul
from ...data.container import Data
from ...data.sample import Sample
from ...execution.entry import entry_point
from ...execution.plan import Memory, Plan, Resources
from ...execution.replicates import Batches
from ...search.criterion import gains_along, value_at
from ...search.maximise import maximise as search_for_maximum
from ..base.fit import Fit
from ..base.interface import Description, Keywords
from ..base.pairwise import (
    PairEstimator,
    has_own_bounds,
    other_keys,
    outcome_of,
    pairwise_fit,
    search_facts,
)
from ..base.refits import (
    Batch,
    Refit,
    pair_room,
)
from ..base.settings import Bounds, Settings, Sign
from .calibration import own_share
from .refits import CHEAP_SWEEP
from .user_problem import (
    CUBE_ROOT,
    ROOT_N,
    as_searched,
    has_sweep,
    is_reshaped,
    rounding_gap,
    user_problem,
    with_moments_of,
)
from .user_refits import global_refit, local_refit
from .user_score import Score
from .user_terms import (
    centring_of,
    is_between_units,
    max_user_pairs,
    user_objective,
    user_plan,
)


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
        score._data, sign=sign, bounds=bounds, optimizer=optimizer, key=key
    )
    return estimator.fit(score._data, settings, Resources(memory, mesh, progress))


def method_for(data: Data) -> str:
    return ROOT_N if is_between_units(data) else CUBE_ROOT


class UserEstimator(PairEstimator):
    def __init__(self, name: str) -> None:
        self.name = name
        self.title = "Your own rank score" if name == ROOT_N else "Your own maximum score"

    def settings(self, data: Data, /, **options: Any) -> Settings:
        if unknown := options.keys() - {"sign", "bounds", "optimizer", "key"}:
            raise TypeError(
                f"A score takes sign, bounds, optimizer and key, not {sorted(unknown)}."
            )
        return super().settings(data, **options)

    def plan(
        self, data: Data, settings: Settings, resources: Resources, numbers_per_row: int = 0
    ) -> Plan:
        return user_plan(data, resources.memory, resources.mesh, numbers_per_row)

    def estimate(self, data: Data, settings: Settings, plan: Plan) -> Fit:
        return _fit(data, settings, plan=plan)

    def refits(self, data: Data, settings: Settings) -> tuple[str, ...]:
        if not (is_between_units(data) or all(settings.normalised)):
            return ("local",)
        is_cheap = has_sweep(settings) and max_user_pairs(data) <= CHEAP_SWEEP
        return ("global", "local") if is_cheap else ("local", "global")

    def global_refit(self, fit: Fit, data: Data, batches: Batches) -> Refit:
        return global_refit(fit, data, batches)

    def local_refit(self, fit: Fit, data: Data, batches: Batches, pilot: Batch) -> Refit:
        return local_refit(fit, data, batches, pilot)

    def variance_share(self, fit: Fit, data: Data, coefs: Array | None, plan: Plan) -> Array:
        if coefs is None or not is_between_units(data) or len(fit.coef) == 1:
            return xp.ones_like(fit.coef)
        spread = abs(coefs - fit.coef).mean(0)
        share = own_share(user_objective(data, plan), data.unit, data, fit.coef, spread)
        return xp.pad(share, (1, 0), constant_values=1)

    def swept_pairs(self, data: Data, settings: Settings) -> int:
        return max_user_pairs(data) * has_sweep(settings)

    def kept_numbers(self, data: Data) -> int:
        return 2 * pair_room(data, max_user_pairs(data))

    def describe(self, fit: Fit, sample: Sample) -> Description:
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

    def profiles(
        self, fit: Fit, data: Data, grids: dict[int, Array], plan: Plan
    ) -> dict[int, Array]:
        score = user_objective(data, plan)
        return {
            at: fit.criterion[0] + gains_along(score, fit.coef, at, grid)
            for at, grid in grids.items()
        }


@stage
def _fit(data: Data, settings: Settings, *, plan: Plan) -> Fit:
    basis, identity = centring_of(data, plan), xp.eye(len(settings.names), dtype=data.high.dtype)
    if basis is not None:  # Bounds that are given are on the constant as it stands.
        basis = xp.where(xp.isnan(settings.bounds).all(0)[:, None], basis, identity)
    problem = user_problem(data, settings, plan, basis=basis)
    found = search_for_maximum(problem, settings.search)
    found = found._replace(gap=found.gap + rounding_gap(problem))
    value = value_at(problem.objective, found.optimum.point)
    outcome = outcome_of(problem, found, value, is_sampled=False)
    if basis is None:
        return pairwise_fit(data, settings, found, stacked([outcome]), {})
    bounds = xp.stack([problem.space.lower, problem.space.upper])
    optimum = found.optimum._replace(point=matmul(basis, found.optimum.point))
    return pairwise_fit(
        with_moments_of(data, problem.objective.criterion),
        dataclasses.replace(
            settings,
            bounds=_hull(
                basis, xp.where(problem.space.is_sign, xp.array([[-1], [1]], bounds.dtype), bounds)
            ),
        ),
        found._replace(optimum=optimum, region=_hull(basis, found.region)),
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
    rising, falling = xp.maximum(basis, 0).T, xp.minimum(basis, 0).T
    return matmul(corners, rising) + matmul(corners[::-1], falling)
