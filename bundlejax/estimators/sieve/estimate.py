"""The penalised maximum of the likelihood, and its variance."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from ..._linalg import cholesky, eigh, solve_lower, solve_positive, square_root
from ..._namespace import AnyArray, map_rows, namespace
from ..._numerics import matmul
from ...search.smooth.newton import NewtonState, Quadratic, newton
from .features import Scaling
from .likelihood import Likelihood, information, quadratic, score_variance, value_and_gradient

# Squared standard errors from the maximum at which a fit stops, and a replicate.
TOLERANCE, REPLICATE_TOLERANCE = 1e-3, 0.6
_MAX_STEPS, _FIRST_DAMPING, _RESTART_DAMPING = 300, 30.0, 3.0
# A subsample has one row in so many, which is a prime and so keeps to no period of a panel.
_THINNING, _FEWEST_ROWS = 11, 8000
# In logits. With rare purchases a full step overshoots to where the likelihood is flat.
_LONGEST_STEP = 2.0
# A damped step moves a vaguely penalised parameter as if its penalty were this strong.
_LEAST_METRIC = 0.05
# The length of a difference, in standard errors; the least share of its expected value that a
# curvature is allowed, since by chance it can be near zero.
_STEP, _LEAST_CURVATURE = 0.05, 0.25
# Past this many rows, a subsample shows how the true curvature differs from the expected one.
_PROBED_ROWS = 2**18


class Estimate(NamedTuple):
    """All that predictions and draws need. Matrices are `(size, size)`."""

    parameters: AnyArray
    scaling: Scaling
    curvature: AnyArray  # minus the Hessian of the penalised log likelihood
    root: AnyArray  # of the parameters' covariance: that is `root @ root.T`
    overlap_root: AnyArray  # of the part of it that two-way clusters count twice
    tilt_root: AnyArray  # of the part of the gradient's variance that resampling agents misses
    steps: AnyArray


def _penalty(likelihood: Likelihood, like: AnyArray) -> tuple[AnyArray, AnyArray]:
    centre, precision = likelihood.sieve.penalty
    xp = namespace(like)
    return xp.asarray(centre, like.dtype), xp.asarray(precision, like.dtype)


def _penalised(
    plain: Quadratic, point: AnyArray, centre: AnyArray, precision: AnyArray, tilt: AnyArray
) -> Quadratic:
    """Add `tilt'point - sum(precision (point - centre)^2) / 2`."""
    pull = precision * (point - centre)
    return Quadratic(
        plain.value + matmul(tilt, point) - matmul(pull, point - centre) / 2,
        plain.gradient + tilt - pull,
        plain.curvature + namespace(point).diag(precision),
    )


def _search(
    likelihood: Likelihood,
    evaluate: Callable[[AnyArray], Quadratic],
    tilt: AnyArray,
    start: AnyArray | None,
    **options: Any,
) -> NewtonState:
    centre, precision = _penalty(likelihood, tilt)
    return newton(
        lambda point: _penalised(evaluate(point), point, centre, precision, tilt),
        centre if start is None else start,
        namespace(tilt).maximum(precision, _LEAST_METRIC),
        max_steps=_MAX_STEPS,
        longest=_LONGEST_STEP,
        **options,
    )


def maximise(likelihood: Likelihood, tilt: AnyArray) -> NewtonState:
    """It runs where `tilt` is. A large sample starts from the fit to a few of its rows."""
    evaluate, few = functools.partial(quadratic, likelihood), _subsample(likelihood)
    if few is None:
        # At the penalty's centre no regressor matters.
        return _search(
            likelihood, evaluate, tilt, None, damping=_FIRST_DAMPING, tolerance=TOLERANCE
        )
    start = maximise(few, tilt / _THINNING).point
    return _search(likelihood, evaluate, tilt, start, damping=_RESTART_DAMPING, tolerance=TOLERANCE)


def _subsample(likelihood: Likelihood) -> Likelihood | None:
    if likelihood.chunks.most < _THINNING * _FEWEST_ROWS:
        return None
    return dataclasses.replace(likelihood, stride=likelihood.stride * _THINNING)


def maximise_nearby(likelihood: Likelihood, tilt: AnyArray, estimate: Estimate) -> NewtonState:
    """From `estimate`, with its curvature, so that a step needs only the gradient."""
    curvature = estimate.curvature - namespace(tilt).diag(_penalty(likelihood, tilt)[1])

    def evaluate(point: AnyArray) -> Quadratic:
        return Quadratic(*value_and_gradient(likelihood, point), curvature)

    start = estimate.parameters.astype(tilt.dtype)
    return _search(likelihood, evaluate, tilt, start, damping=0.0, tolerance=REPLICATE_TOLERANCE)


def with_variance(likelihood: Likelihood, point: AnyArray, steps: AnyArray) -> Estimate:
    """The sandwich H^-1 (S + penalty) H^-1, where S is the variance of the gradient."""
    xp, data = namespace(point), likelihood.data
    precision = _penalty(likelihood, point)[1]
    curvature, penalty = _curvature(likelihood, point, precision), xp.diag(precision)
    group = data.unit if data.is_panel or data.clustered else None
    # Fitted scores are too small, by the share of the rows that the parameters use up.
    rows = xp.asarray(likelihood.chunks.count, point.dtype)
    used_up = len(penalty) - xp.trace(solve_positive(curvature, penalty))
    by_unit = score_variance(likelihood, point, group, data.n_agents)
    by_unit = by_unit * rows / xp.maximum(rows - used_up, rows / 4)
    missed, tilt_root, overlap_root = penalty, xp.sqrt(penalty), 0 * penalty
    if data.two_way is not None:
        across, both = data.two_way.T
        missed = penalty + score_variance(likelihood, point, across, data.max_two_way)
        overlap = score_variance(likelihood, point, both, data.n_rows)
        tilt_root, overlap_root = (
            square_root(missed),
            solve_positive(curvature, square_root(overlap)),
        )
    root = solve_positive(curvature, square_root(by_unit + missed))
    return Estimate(point, likelihood.scaling, curvature, root, overlap_root, tilt_root, steps)


def _curvature(likelihood: Likelihood, point: AnyArray, precision: AnyArray) -> AnyArray:
    """The expected curvature, with the true one measured along the link's parameters.

    The likelihood is far from quadratic in those, and there the expected one is too large. Each
    is measured by a step along which the coefficients stay at their best.
    """
    xp, start = namespace(point), likelihood.sieve.shape_start
    identity = xp.eye(len(point), dtype=point.dtype)
    expected = information(likelihood, point)
    lower = cholesky(expected + xp.diag(precision))
    steps = _STEP * xp.pad(solve_lower(lower, identity)[start:], ((1, 0), (0, 0)))
    few = _subsample(likelihood) if likelihood.chunks.most > _PROBED_ROWS else None
    probed, factor = (likelihood, 1) if few is None else (few, _THINNING)
    expected = expected if few is None else information(few, point)
    gradients = map_rows(lambda step: value_and_gradient(probed, point + step)[1], steps)
    excess = factor * (gradients[:1] - gradients[1:] - matmul(steps[1:], expected))
    measured = identity[:, start:] + solve_lower(lower, excess.T) / _STEP
    known = xp.vstack([identity[:start, :start], measured[:start].T])
    values, vectors = eigh(xp.hstack([known, measured]))
    root = matmul(lower, vectors)
    return matmul(root * xp.maximum(values, _LEAST_CURVATURE)[None], root.T)
