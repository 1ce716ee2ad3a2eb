"""The penalised maximum of the likelihood."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._namespace import AnyArray, xp
from ..._numerics import matmul
from ...search.newton import Newton, NewtonState, Quadratic
from ...search.solver import solve
from .constants import LARGE_SAMPLE, SEARCH
from .features import Scaling
from .likelihood import Likelihood, quadratic, value_and_gradient


class Estimate(NamedTuple):
    """All that predictions and draws need. Matrices are `(size, size)`."""

    parameters: AnyArray
    scaling: Scaling
    curvature: AnyArray  # minus the Hessian of the penalised log likelihood
    root: AnyArray  # of the parameters' covariance: that is `root @ root.T`
    overlap_root: AnyArray  # of the part of it that two-way clusters count twice
    tilt_root: AnyArray  # of the part of the gradient's variance that resampling agents misses
    steps: AnyArray


def penalty_like(likelihood: Likelihood, like: AnyArray) -> tuple[AnyArray, AnyArray]:
    centre, precision = likelihood.sieve.penalty
    return xp.asarray(centre, like.dtype), xp.asarray(precision, like.dtype)


def _penalised(
    plain: Quadratic, point: AnyArray, centre: AnyArray, precision: AnyArray, tilt: AnyArray
) -> Quadratic:
    """Add `tilt'point - sum(precision (point - centre)^2) / 2`."""
    pull = precision * (point - centre)
    return Quadratic(
        plain.value + matmul(tilt, point) - matmul(pull, point - centre) / 2,
        plain.gradient + tilt - pull,
        plain.curvature + xp.diag(precision),
    )


def _search(
    likelihood: Likelihood,
    evaluate: Callable[[AnyArray], Quadratic],
    tilt: AnyArray,
    start: AnyArray | None,
    **options: Any,
) -> NewtonState:
    centre, precision = penalty_like(likelihood, tilt)
    solver = Newton(
        lambda point: _penalised(evaluate(point), point, centre, precision, tilt),
        centre if start is None else start,
        xp.maximum(precision, SEARCH.least_metric),
        max_steps=SEARCH.max_steps,
        longest=SEARCH.longest_step,
        rounding=float(np.finfo(likelihood.data.high.dtype).eps),
        **options,
    )
    return solve(solver)


def maximise(likelihood: Likelihood, tilt: AnyArray) -> NewtonState:
    """It runs where `tilt` is. A large sample starts from the fit to a few of its rows."""
    evaluate, few = functools.partial(quadratic, likelihood), subsample(likelihood)
    # At the penalty's centre no regressor matters.
    start = None if few is None else maximise(few, tilt / SEARCH.thinning).point
    return _search(
        likelihood,
        evaluate,
        tilt,
        start,
        damping=SEARCH.first_damping if few is None else SEARCH.restart_damping,
        tolerance=SEARCH.tolerance,
        most_damping=SEARCH.most_damping,
        # It can lead to a neighbouring peak, so only the long searches take that saving.
        learns_from_rejected=likelihood.data.n_rows > LARGE_SAMPLE
        or likelihood.sieve.link.n_goods > 3,
    )


def has_converged(top: NewtonState) -> AnyArray:
    """Rounding, or a kink where a level meets its limit, can stall a search just short."""
    has_stalled = (top.damping > SEARCH.most_damping) & (top.remaining <= SEARCH.stalled_tolerance)
    return (top.remaining <= SEARCH.tolerance) | has_stalled


def subsample(likelihood: Likelihood) -> Likelihood | None:
    # Lasting tastes need whole histories.
    if (
        likelihood.chunks.most < SEARCH.thinning * SEARCH.fewest_rows
        or likelihood.sieve.link.lasting
    ):
        return None
    return dataclasses.replace(likelihood, stride=likelihood.stride * SEARCH.thinning)


def maximise_nearby(likelihood: Likelihood, tilt: AnyArray, estimate: Estimate) -> NewtonState:
    """From `estimate`, with its curvature, so that a step needs only the gradient."""
    curvature = estimate.curvature - xp.diag(penalty_like(likelihood, tilt)[1])

    def evaluate(point: AnyArray) -> Quadratic:
        return Quadratic(*value_and_gradient(likelihood, point), curvature)

    start = estimate.parameters.astype(tilt.dtype)
    return _search(
        likelihood, evaluate, tilt, start, damping=0.0, tolerance=SEARCH.replicate_tolerance
    )
