"""A fitted sieve's parameters, with their variance and their rival."""

from typing import NamedTuple

import numpy as np

from ..._numerics import matmul, solve_positive
from ..._tracing import AnyArray, xp
from ..base.scales import jacobian_of_ratios
from .link import FLAGS, SEARCH
from .parameters import Scaling, Sieve
from .peaks import Peaks
from .tastes import linearised, noise, pair_summaries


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
    spread_bias: AnyArray | None = None  # (size,) see `spread`
    logistic_move: AnyArray | None = None  # (size,) see `toward_no_logistic_errors`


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


def with_rival(estimate: Estimate, sieve: Sieve, peaks: Peaks, ratio_slopes: AnyArray) -> Estimate:
    """The estimate with the second peak, if that disagrees much for how well it fits."""
    at = estimate.parameters
    scaling = estimate.scaling

    def answers(point: AnyArray) -> AnyArray:
        summaries = pair_summaries(sieve.link, point[sieve.shape_start :])
        return xp.concatenate([sieve.coefficients(point, scaling), summaries.ravel()])

    slopes = xp.vstack(
        [ratio_slopes, linearised(pair_summaries, sieve, at)[1].reshape(-1, len(at))]
    )
    errors = xp.linalg.norm(matmul(slopes, estimate.root), axis=1)
    moves = abs(answers(peaks.second) - answers(at)) / xp.where(errors > 0, errors, np.inf)
    weight = xp.exp(-peaks.shortfall)
    counts = (moves * xp.sqrt(weight) > SEARCH.least_disagreement).any()
    return estimate._replace(
        rival=xp.where(counts, peaks.second, at), rival_weight=xp.where(counts, weight, 0)
    )


def toward_no_logistic_errors(sieve: Sieve, estimate: Estimate) -> AnyArray:
    """Give the move `(size,)` along the likelihood's ridge that would leave only the tastes.

    Each choice's logistic error acts as a taste for the bundle itself, on which the worth of a
    discount depends. Their share w of all the noise is often left to the penalty. To first order,
    taking w to 0 is raising the logarithm of the noise by a half.
    """
    value, gradient = linearised(noise, sieve, estimate.parameters)
    slopes = gradient / value
    covariances = solve_positive(estimate.information, slopes)
    variance = matmul(slopes, covariances)
    # The move fades once the data put that half many standard errors away.
    fading = xp.minimum(variance * (FLAGS.clear_noise / 0.5) ** 2, 1)
    return xp.nan_to_num(0.5 * fading * covariances / variance)
