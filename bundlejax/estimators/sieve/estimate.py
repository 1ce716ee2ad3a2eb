"""The penalised maximum of the likelihood, its variance, and its resamples."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from ..._numerics import matmul, square_root
from ..._pytree import is_eager
from ...execution.plan import python_loop
from ...search.smooth.newton import NewtonState, Quadratic, cholesky, newton, solve_positive
from . import sums
from .features import Scaling
from .sums import Likelihood

# Squared standard errors from the maximum at which a fit stops, and a replicate.
TOLERANCE, REPLICATE_TOLERANCE = 1e-3, 0.6
_MAX_STEPS, _FIRST_DAMPING = 300, 30.0
# In logits. With rare purchases a full step overshoots to where the likelihood is flat.
_LONGEST_STEP = 2.0
# A damped step moves a vaguely penalised parameter as if its penalty were this strong.
_LEAST_METRIC = 0.05
# The length of a difference, in standard errors; the least share of its expected value that a
# curvature is allowed, since by chance it can be near zero.
_STEP, _LEAST_CURVATURE = 0.05, 0.25


class Estimate(NamedTuple):
    """All that predictions and draws need. Matrices are `(size, size)`."""

    parameters: Array
    scaling: Scaling
    curvature: Array  # minus the Hessian of the penalised log likelihood
    root: Array  # of the parameters' covariance: that is `root @ root.T`
    overlap_root: Array  # of the part of it that two-way clusters count twice
    tilt_root: Array  # of the part of the gradient's variance that resampling agents misses
    steps: Array


def _penalty(likelihood: Likelihood) -> tuple[Array, Array]:
    centre, precision = likelihood.sieve.penalty
    real = likelihood.data.high.dtype
    return jax.device_put((centre.astype(real), precision.astype(real)))


@jax.jit
def _penalised(
    slope: Quadratic, point: Array, centre: Array, precision: Array, tilt: Array
) -> Quadratic:
    """Add `tilt'point - sum(precision (point - centre)^2) / 2`."""
    pull = precision * (point - centre)
    return Quadratic(
        slope.value + matmul(tilt, point) - matmul(pull, point - centre) / 2,
        slope.gradient + tilt - pull,
        slope.curvature + jnp.diag(precision),
    )


def maximise(likelihood: Likelihood, tilt: Any) -> NewtonState:
    """NewtonState from the penalty's centre, where no regressor matters."""
    centre, precision = _penalty(likelihood)

    def evaluate(point: Array) -> Quadratic:
        return _penalised(
            Quadratic(*sums.evaluate(likelihood, point)), point, centre, precision, tilt
        )

    return newton(
        evaluate,
        centre,
        jnp.maximum(precision, _LEAST_METRIC),
        damping=_FIRST_DAMPING,
        tolerance=TOLERANCE,
        max_steps=_MAX_STEPS,
        longest=_LONGEST_STEP,
        # From Python, the pass over the rows compiles once for the search and the variance.
        loop=python_loop if is_eager((likelihood, tilt)) else jax.lax.while_loop,
    )


def maximise_nearby(likelihood: Likelihood, tilt: Array, estimate: Estimate) -> NewtonState:
    """NewtonState from `estimate`, with its curvature, so that a step needs only the gradient."""
    centre, precision = _penalty(likelihood)
    curvature = estimate.curvature - jnp.diag(precision)

    def evaluate(point: Array) -> Quadratic:
        slope = Quadratic(*sums.value_and_gradient(likelihood, point), curvature)
        return _penalised(slope, point, centre, precision, tilt)

    return newton(
        evaluate,
        estimate.parameters,
        jnp.maximum(precision, _LEAST_METRIC),
        damping=0.0,
        tolerance=REPLICATE_TOLERANCE,
        max_steps=_MAX_STEPS,
        longest=_LONGEST_STEP,
    )


def with_variance(likelihood: Likelihood, top: NewtonState) -> Estimate:
    """The sandwich H^-1 (S + penalty) H^-1, where S is the variance of the gradient."""
    data = likelihood.data
    groups = [(data.unit if data.is_panel or data.clustered else None, data.n_agents)]
    if data.two_way is not None:
        groups += zip(data.two_way.T, (data.max_two_way, data.n_rows), strict=True)
    variances = [sums.score_variance(likelihood, top.point, *group) for group in groups]
    precision = _penalty(likelihood)[1]
    information = sums.information(likelihood, top.point)
    lower, points = _probes(information, precision, top.point, likelihood.sieve.shape_start)
    curvature = _observed(lower, precision, points, sums.gradients(likelihood, points))
    return _sandwich(top, data.weight, likelihood.scaling, precision, curvature, *variances)


@jax.jit(static_argnames="start")
def _probes(information: Array, precision: Array, point: Array, start: int) -> tuple[Array, Array]:
    """The Cholesky factor of the expected curvature; and `point`, then a step from it for each of
    the link's parameters, along which the coefficients stay at their best.
    """
    lower = cholesky(information + jnp.diag(precision))
    steps = solve_triangular(lower, jnp.eye(len(point), dtype=point.dtype), lower=True)[start:]
    return lower, point[None] + _STEP * jnp.pad(steps, ((1, 0), (0, 0)))


@jax.jit
def _observed(lower: Array, precision: Array, points: Array, gradients: Array) -> Array:
    """The expected curvature, with the true one measured along the link's parameters.

    The likelihood is far from quadratic in those, and there the expected one is too large.
    """
    changes = precision[None] * (points[1:] - points[:1]) - (gradients[1:] - gradients[:1])
    measured = solve_triangular(lower, changes.T, lower=True) / _STEP
    start = len(lower) - len(changes)
    relative = jnp.eye(len(lower), dtype=lower.dtype).at[:, start:].set(measured)
    values, vectors = jnp.linalg.eigh(relative.at[start:, :start].set(measured[:start].T))
    factor = matmul(lower, vectors)
    return matmul(factor * jnp.maximum(values, _LEAST_CURVATURE)[None], factor.T)


@jax.jit
def _sandwich(
    top: NewtonState,
    weight: Array,
    scaling: Scaling,
    precision: Array,
    curvature: Array,
    by_unit: Array,
    across: Array | None = None,
    by_both: Array | None = None,
) -> Estimate:
    penalty = jnp.diag(precision)
    # Fitted scores are too small, by the share of the rows that the parameters use up.
    rows = (weight != 0).sum().astype(weight.dtype)
    used_up = len(penalty) - jnp.trace(solve_positive(curvature, penalty))
    by_unit = by_unit * rows / jnp.maximum(rows - used_up, rows / 4)
    missed = penalty if across is None else penalty + across
    return Estimate(
        parameters=top.point,
        scaling=scaling,
        curvature=curvature,
        root=solve_positive(curvature, square_root(by_unit + missed)),
        overlap_root=0 * penalty
        if by_both is None
        else solve_positive(curvature, square_root(by_both)),
        tilt_root=jnp.sqrt(penalty) if across is None else square_root(missed),
        steps=top.steps,
    )


def single_counted(estimate: Estimate, slopes: Array) -> Array:
    """The share of its draws' variance that a quantity with `slopes` `(..., size)` really has.

    With two-way clusters, draws add the variances by agent and by cluster, and each of those
    includes that of the rows which share both.
    """
    both, overlap = (
        (matmul(slopes, root) ** 2).sum(-1) for root in (estimate.root, estimate.overlap_root)
    )
    return jnp.clip(1 - overlap / jnp.where(both > 0, both, 1), 0.5, 1)
