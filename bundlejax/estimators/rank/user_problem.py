"""A user's own score as a problem for the searches."""

import dataclasses

from jax import Array

from ..._keys import mixed
from ..._namespace import stop_gradient, xp
from ...data.container import Data
from ...execution.plan import Plan
from ...execution.tiles import Tile
from ...search.criterion import Criterion, terms_of, weight_sums
from ...search.maximise import Problem, is_swept
from ...search.space import make_space
from ..base.bounds import coefficient_box
from ..base.fit import Fit
from ..base.settings import Settings
from .user_terms import (
    user_objective,
)

ROOT_N, CUBE_ROOT = "maximise:pairs", "maximise:rows"
# A weight is light below this share of a typical one. A proof must tell apart values that differ
# by that share of a typical light one.
_LIGHT = 1 / 16
_RESOLVED = 0.1


def is_reshaped(settings: Settings) -> bool:
    return (
        settings.method == CUBE_ROOT and settings.search.is_exact and not all(settings.normalised)
    )


def has_sweep(settings: Settings) -> bool:
    return is_swept(settings.optimizer, len(settings.names) - 1)


def with_moments_of(data: Data, criterion: Criterion) -> Data:
    """The data with the sizes and products of the regressors in the basis of this criterion."""
    moments = data.moments._replace(size=criterion.sizes, products=criterion.products)
    return dataclasses.replace(data, moments=moments)


def user_problem(
    data: Data,
    settings: Settings,
    plan: Plan,
    multiplier: Array | None = None,
    basis: Array | None = None,
) -> Problem:
    """With a `basis`, the settings' bounds are on its coefficients."""
    score = user_objective(data, plan, multiplier, basis)
    sized = with_moments_of(data, score.criterion)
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


def _light_sums(tile: Tile, _: Criterion, limit: Array) -> Array:
    weight = abs(terms_of(tile).gains[0])
    weight = xp.where(weight < limit, weight, 0)
    return xp.stack([weight.sum(), (weight**2).sum()])


def rounding_gap(problem: Problem) -> Array:
    """`()` what a search may have missed, where a few huge weights round the others away."""
    counted = problem.counted
    typical = counted.mass / xp.maximum(counted.effective_pairs, 1)
    mass, squares = stop_gradient(problem.objective).total(
        _light_sums, _LIGHT * typical, is_light=True
    )
    is_lost = counted.tolerance * mass > _RESOLVED * squares
    return xp.where(is_lost, counted.tolerance, 0)


def as_searched(fit: Fit) -> tuple[Array | None, Array, Settings]:
    """The basis of the fit's search, and in it the estimate and the settings."""
    found = fit._state.found
    if "basis" not in found:
        return None, fit.coef, fit._settings
    settings = dataclasses.replace(fit._settings, bounds=found["searched_bounds"])
    return found["basis"], found["searched_coef"], settings
