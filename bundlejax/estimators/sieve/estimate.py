"""The penalised maximum of the likelihood."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._numerics import matmul, solve_positive
from ..._tracing import AnyArray, xp
from ...search.solver import Newton, NewtonState, Quadratic, solve
from ..base.ratios import jacobian_of_ratios
from .constants import SEARCH
from .features import Scaling
from .likelihood import Likelihood, quadratic, value_and_gradient
from .parameters import Sieve


class Estimate(NamedTuple):
    """It holds all that predictions and draws need. Matrices are `(size, size)`."""

    parameters: AnyArray
    scaling: Scaling
    information: AnyArray  # minus the Hessian of the penalised log likelihood
    root: AnyArray  # a factor of the parameters' covariance, which is `root @ root.T`
    overlap_root: AnyArray  # a factor of the part of it that two-way clusters count twice
    gradient_root: AnyArray  # a factor of the gradient's variance that resampling agents misses
    steps: AnyArray
    # A rival peak fits nearly as well and disagrees. Its weight is its relative likelihood, or 0.
    rival: AnyArray | None = None
    rival_weight: AnyArray | None = None


def ratio_jacobian(family: Sieve, estimate: Estimate) -> AnyArray:
    """Differentiate the coefficients in the parameters, `(n, size)`."""
    mapping = family.to_standardised(estimate.scaling)
    sizes = estimate.scaling.scale
    return matmul(
        jacobian_of_ratios(family.link.model, matmul(mapping, estimate.parameters), sizes), mapping
    )


def factor_given_tastes(family: Sieve, estimate: Estimate, jacobian: AnyArray) -> AnyArray:
    """Give a factor `(k, size)` of some quantities' covariance, given the fitted tastes.

    Whether a coefficient is zero does not depend on the overall scale, which the tastes set and
    which is ill determined.
    """
    link = family.link
    tastes = estimate.root[
        family.shape_start + len(link.sets) : family.size - len(link.sensitivity)
    ]
    own = matmul(jacobian, estimate.root)
    if not len(tastes):
        return own
    return own - matmul(matmul(own, tastes.T), solve_positive(matmul(tastes, tastes.T), tastes))


def penalty_arrays(likelihood: Likelihood, like: AnyArray) -> tuple[AnyArray, AnyArray]:
    centre, precision = likelihood.sieve.penalty
    return xp.asarray(centre, like.dtype), xp.asarray(precision, like.dtype)


def penalised(
    likelihood: Likelihood, linear_term: AnyArray, point: AnyArray, plain: Quadratic
) -> Quadratic:
    """Add `linear_term'point - sum(precision (point - centre)^2) / 2`."""
    centre, precision = penalty_arrays(likelihood, linear_term)
    pull = precision * (point - centre)
    return Quadratic(
        plain.value + matmul(linear_term, point) - matmul(pull, point - centre) / 2,
        plain.gradient + linear_term - pull,
        plain.information + xp.diag(precision),
    )


def climb(
    likelihood: Likelihood,
    linear_term: AnyArray,
    start: AnyArray,
    evaluate: Callable[[AnyArray], Quadratic] | None = None,
    **options: Any,
) -> NewtonState:
    """Climb to the peak above `start`, with these `options` of `Newton`.

    The objective gains `linear_term @ point`, and the search runs in that term's precision.
    """
    plain = evaluate or functools.partial(quadratic, likelihood)
    usual: dict[str, Any] = {
        "damping": SEARCH.restart_damping,
        "tolerance": SEARCH.tolerance,
        "most_damping": SEARCH.most_damping,
        "learns_from_rejected": True,
    }
    solver = Newton(
        lambda point: penalised(likelihood, linear_term, point, plain(point)),
        start,
        xp.maximum(penalty_arrays(likelihood, linear_term)[1], SEARCH.least_metric),
        max_steps=SEARCH.max_steps,
        longest=SEARCH.longest_step,
        rounding=float(np.finfo(likelihood.data.dtype).eps),
        **usual | options,
    )
    return solve(solver)


def expected_gain(at: Quadratic) -> AnyArray:
    """Give what a Newton step expects to gain."""
    return matmul(at.gradient, solve_positive(at.information, at.gradient)) / 2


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


def maximise_nearby(
    likelihood: Likelihood, linear_term: AnyArray, estimate: Estimate
) -> NewtonState:
    """Climb from `estimate` with its Hessian, so that a step needs only the gradient."""
    hessian = estimate.information - xp.diag(penalty_arrays(likelihood, linear_term)[1])

    def evaluate(point: AnyArray) -> Quadratic:
        return Quadratic(*value_and_gradient(likelihood, point), hessian)

    start = estimate.parameters.astype(linear_term.dtype)
    return climb(
        likelihood,
        linear_term,
        start,
        evaluate,
        damping=0.0,
        tolerance=SEARCH.replicate_tolerance,
        learns_from_rejected=False,
    )
