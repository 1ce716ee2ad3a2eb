"""The penalised maximum of the likelihood."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._linalg import solve_positive
from ..._namespace import AnyArray, xp
from ..._numerics import matmul
from ...search.newton import Newton, NewtonState, Quadratic
from ...search.solver import solve
from ..base.ratios import ratio_slopes
from .constants import SEARCH
from .features import Scaling
from .likelihood import Likelihood, quadratic, value_and_gradient
from .parameters import Sieve


class Estimate(NamedTuple):
    """All that predictions and draws need. Matrices are `(size, size)`."""

    parameters: AnyArray
    scaling: Scaling
    curvature: AnyArray  # minus the Hessian of the penalised log likelihood
    root: AnyArray  # of the parameters' covariance: that is `root @ root.T`
    overlap_root: AnyArray  # of the part of it that two-way clusters count twice
    tilt_root: AnyArray  # of the part of the gradient's variance that resampling agents misses
    steps: AnyArray
    # Another peak that fits nearly as well and disagrees; its likelihood over the best's, or 0.
    rival: AnyArray | None = None
    rival_weight: AnyArray | None = None


def ratio_jacobian(family: Sieve, estimate: Estimate) -> AnyArray:
    """`(n, size)` derivatives of the coefficients in the parameters."""
    mapping, sizes = family.to_standardised(estimate.scaling), estimate.scaling.scale
    return matmul(
        ratio_slopes(family.link.model, matmul(mapping, estimate.parameters), sizes), mapping
    )


def root_given_tastes(family: Sieve, estimate: Estimate, slopes: AnyArray) -> AnyArray:
    """`(k, size)` a root of the covariance of quantities with these slopes, at the fitted tastes.

    Whether a coefficient is zero does not depend on the overall scale, which the tastes set and
    which is ill determined.
    """
    link = family.link
    tastes = estimate.root[
        family.shape_start + len(link.sets) : family.size - len(link.sensitivity)
    ]
    own = matmul(slopes, estimate.root)
    if not len(tastes):
        return own
    return own - matmul(matmul(own, tastes.T), solve_positive(matmul(tastes, tastes.T), tastes))


def penalty_like(likelihood: Likelihood, like: AnyArray) -> tuple[AnyArray, AnyArray]:
    centre, precision = likelihood.sieve.penalty
    return xp.asarray(centre, like.dtype), xp.asarray(precision, like.dtype)


def penalised(
    likelihood: Likelihood, tilt: AnyArray, point: AnyArray, plain: Quadratic
) -> Quadratic:
    """Add `tilt'point - sum(precision (point - centre)^2) / 2`."""
    centre, precision = penalty_like(likelihood, tilt)
    pull = precision * (point - centre)
    return Quadratic(
        plain.value + matmul(tilt, point) - matmul(pull, point - centre) / 2,
        plain.gradient + tilt - pull,
        plain.curvature + xp.diag(precision),
    )


def climb(
    likelihood: Likelihood,
    tilt: AnyArray,
    start: AnyArray,
    evaluate: Callable[[AnyArray], Quadratic] | None = None,
    **options: Any,
) -> NewtonState:
    """To the peak above `start`, with these `options` of `Newton`. It runs where `tilt` is."""
    plain = evaluate or functools.partial(quadratic, likelihood)
    usual: dict[str, Any] = {
        "damping": SEARCH.restart_damping,
        "tolerance": SEARCH.tolerance,
        "most_damping": SEARCH.most_damping,
        "learns_from_rejected": True,
    }
    solver = Newton(
        lambda point: penalised(likelihood, tilt, point, plain(point)),
        start,
        xp.maximum(penalty_like(likelihood, tilt)[1], SEARCH.least_metric),
        max_steps=SEARCH.max_steps,
        longest=SEARCH.longest_step,
        rounding=float(np.finfo(likelihood.data.high.dtype).eps),
        **usual | options,
    )
    return solve(solver)


def expected_gain(at: Quadratic) -> AnyArray:
    """From a Newton step."""
    return matmul(at.gradient, solve_positive(at.curvature, at.gradient)) / 2


def has_converged(top: NewtonState) -> AnyArray:
    """Rounding, or a kink where a level meets its limit, can stall a search just short."""
    has_stalled = (top.damping > SEARCH.most_damping) & (top.remaining <= SEARCH.stalled_tolerance)
    return (top.remaining <= SEARCH.tolerance) | has_stalled


def subsample(likelihood: Likelihood) -> Likelihood | None:
    # Lasting tastes need whole histories.
    if (
        likelihood.chunks.most < SEARCH.thinning * SEARCH.fewest_thinned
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
    return climb(
        likelihood,
        tilt,
        start,
        evaluate,
        damping=0.0,
        tolerance=SEARCH.replicate_tolerance,
        learns_from_rejected=False,
    )
