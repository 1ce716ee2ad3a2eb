"""A rank estimator's linear representation, and the check of its bias.

With G the gradient of a step's smoothed score and H minus its Hessian, the step's error is

    H^-1 (G + C (the errors of the coefficients that it matches on)),

where C is the derivative of G in those. G splits into a part for each agent or cluster, so the
error does too. The variance of G is V1 + V2, from single units and from pairs, and V2 is in
inverse proportion to the smoothing. An exact score acts as if it were smoothed over the distance
by which its estimate errs.

The estimate leans toward each unit, which hides part of that unit's error. That matters when few
units carry G, as with rare purchases. So each part is divided by 1 less the unit's leverage, as the
jackknife does in a regression.

The bias from loose matching falls with the bandwidth. So if it matters, the score under a narrower
bandwidth still has a gradient at the estimate, beyond what the two scores' noise explains.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array
from scipy.special import chdtri

from ..._numerics import cholesky, eigh, matmul, solve_lower, solve_positive, square_root
from ..._tracing import cond, jit_or_numpy, map_rows, put, put_window, window, xp
from ...data.container import Data
from ...execution.plan import Plan
from ...pairs.sources import PairSample
from ...search.maximise import Search, is_swept
from ...search.smooth import direction_jacobians, directions, quadratic_at
from ...search.solver import Quadratic
from ..base.fit import Fit
from .score import RankObjective, max_rank_pairs, rank_objective
from .solving import RankScore, around_step, prepare
from .steps import Step, schedule
from .tuning import BIAS_CHECK, LINEAR, StepTuning
from .unit_scores import UnitGradients, unit_gradients


class Influence(NamedTuple):
    by_unit: Array  # (agents, n) parts of the error, whose outer products sum to its covariance
    doubtful: Array  # ()
    scale_strength: Array  # () the least of the normalised coefficients, in standard errors

    @property
    def sizes(self) -> Array:
        """`(n,)` to divide by before squaring, since a coefficient may be tiny in its units."""
        return xp.maximum(abs(self.by_unit).max(0), np.finfo(self.by_unit.dtype).tiny)

    @property
    def covariance_root(self) -> Array:
        parts = self.by_unit / self.sizes
        return self.sizes[:, None] * square_root(matmul(parts.T, parts))


def large_sample_pairs(data: Data, key_data: Array) -> PairSample | None:
    """A sample of a large cross-section's pairs that serves for smooth sums."""
    enough = max(LINEAR.enough_pairs, LINEAR.enough_per_row * data.n_rows)
    is_large = not data.is_panel and max_rank_pairs(data) > 4 * enough
    return PairSample(key_data, enough) if is_large else None


def influence(fit: Fit, data: Data, plan: Plan) -> Influence:
    settings = fit._settings
    sample = None if settings.pairs else large_sample_pairs(data, settings.key_data)
    subsampled = sample is not None
    so_far = Influence(
        xp.zeros((data.n_agents, len(fit.names)), fit.coef.dtype),
        xp.zeros((), bool),
        xp.full((), np.inf, fit.coef.dtype),
    )
    for step in schedule(data.layout, data.is_panel, fit.tuning.rounds):
        if step.size > 1:
            known, estimate = around_step(fit, step)
            prepared = prepare(data, settings, step, known, plan, sample)
            inputs = (
                data,
                prepared,
                known,
                prepared.own(estimate),
                fit.effective_pairs[step.block],
                fit._state.found["tolerance"][step.number],
            )
            so_far = _with_step(so_far, *inputs, search=settings.search, subsampled=subsampled)
            del prepared, inputs  # Its tables need not stand beside the next step's.
    return so_far


@jit_or_numpy
def _with_step(
    so_far: Influence,
    data: Data,
    prepared: RankScore,
    known: Array,
    point: Array,
    effective_pairs: Array,
    tolerance: Array,
    *,
    search: Search,
    subsampled: bool,
) -> Influence:
    """Coordinates are in their natural sizes, so that the matrices are well conditioned."""
    score = prepared.objective
    space = prepared.space
    step = prepared.step
    own = xp.zeros((), point.dtype) if search.is_exact else search.smoothing(prepared.smoothing)
    wide = LINEAR.hessian_width * (effective_pairs / LINEAR.usual_pairs) ** (-1 / 10)
    wide = xp.maximum(xp.minimum(wide, 2 * LINEAR.hessian_width), own)
    width = LINEAR.slope_share * wide if search.is_exact else own

    def quadratic_of(score: RankObjective) -> Quadratic:
        # On stored terms, a plain call reuses the program of the fit's own search.
        if score.plan.is_on_host and not is_swept(search.optimizer, step.size - 1):
            score = score.with_stored_terms(tolerance)
        return quadratic_at(score, point, wide, space.scale)

    def gradient_given(coef: Array) -> Array:
        return quadratic_of(rank_objective(data, step, prepared.tuning, coef, score.plan)).gradient

    quadratic = quadratic_of(score)
    parts = unit_gradients(score, data, point, width, space.scale)
    hessian = quadratic.information[1:, 1:]

    kept = score.sampled_share if subsampled and score.sampled_share is not None else 1
    split = _Decomposition.of(parts.by_unit, parts.outer, hessian)
    variance, error = split.variance(
        parts.outer / parts.squares, width, own, kept, units_per_pair=1 if data.is_panel else 2
    )
    standard = split.standardised(parts.by_unit)
    leverage = xp.minimum((standard**2).sum(1, keepdims=True), LINEAR.most_leverage)
    errors = matmul(standard / (1 - leverage) * xp.sqrt(variance), split.basis.T)
    passed_on = _passed_on(so_far, data, step, known, quadratic.gradient, gradient_given)
    errors = errors + solve_positive(hessian, passed_on[:, 1:].T).T

    # The same score under wide smoothing should peak within the noise of the estimate.
    gradient_in_errors = split.standardised(quadratic.gradient[None, 1:])[0]
    strength = _scale_strength(prepared, point, errors)
    is_sound = (
        (error < LINEAR.large_error)
        & (effective_pairs > LINEAR.pairs_per_coefficient * (step.size - 1))
        & ((gradient_in_errors**2 / xp.maximum(variance, 1)).mean() < LINEAR.clear**2)
        & (strength > LINEAR.clear)
        & _is_interior(prepared, point, errors)
    )
    by_unit = put_window(so_far.by_unit, step.offset + 1, errors * space.scale[1:])
    return Influence(
        by_unit, so_far.doubtful | ~is_sound, xp.minimum(so_far.scale_strength, strength)
    )


def _scale_strength(prepared: RankScore, point: Array, errors: Array) -> Array:
    """`()` how many standard errors the normalised coefficient is from zero."""
    criterion = prepared.objective.criterion
    (direction,) = directions(criterion, point)
    (slopes,) = direction_jacobians(criterion, point, prepared.space.scale)
    return abs(direction[0]) / xp.linalg.norm(matmul(errors, slopes[0, 1:]))


def _is_interior(prepared: RankScore, point: Array, errors: Array) -> Array:
    """Whether the bounds are clear of the errors."""
    space = prepared.space
    room = (xp.minimum(point - space.lower, space.upper - point) / space.scale)[1:]
    return (room > LINEAR.clear * xp.linalg.norm(errors, axis=0)).all()


class _Decomposition(NamedTuple):
    """Directions in which the units' outer products of G are 1, and the pairs' are diagonal."""

    cholesky_factor: Array  # the Cholesky factor of the units' outer products
    rotation: Array  # to those directions, after whitening by `cholesky_factor`
    pair_share: Array  # that diagonal
    basis: Array  # H^-1 times each direction

    @staticmethod
    def of(by_unit: Array, of_pairs: Array, hessian: Array) -> "_Decomposition":
        cholesky_factor = cholesky(matmul(by_unit.T, by_unit))
        pair_share, rotation = eigh(
            solve_lower(cholesky_factor, solve_lower(cholesky_factor, of_pairs).T)
        )
        return _Decomposition(
            cholesky_factor,
            rotation,
            pair_share,
            solve_positive(hessian, matmul(cholesky_factor, rotation)),
        )

    def standardised(self, gradients: Array) -> Array:
        """Rows of `gradients` in these directions."""
        return matmul(solve_lower(self.cholesky_factor, gradients.T).T, self.rotation)

    def variance(
        self, metric: Array, width: Array, smoothing: Array, kept: Array | int, units_per_pair: int
    ) -> tuple[Array, Array]:
        """V1 + V2 in each direction, and the estimate's error in `metric`. Each sets the other.

        G was measured under the smoothing `width`, on the share `kept` of the pairs, and the
        estimate has its own `smoothing`.
        """
        from_units = xp.maximum(1 - units_per_pair * self.pair_share, 0)
        lengths = (self.basis * matmul(metric, self.basis)).sum(0)
        error = width
        for _ in range(8):
            effective = xp.hypot(smoothing, LINEAR.roughness * error)
            variance = from_units + self.pair_share * kept * width / effective
            error = xp.sqrt(matmul(lengths, variance))
        return variance, error


def _passed_on(
    so_far: Influence,
    data: Data,
    step: Step,
    known: Array,
    gradient: Array,
    gradient_given: Callable[[Array], Array],
) -> Array:
    """`(agents, k)` C times the errors so far, with C from differences of a standard error."""
    std_error = so_far.sizes * xp.linalg.norm(so_far.by_unit / so_far.sizes, axis=0)

    def difference(place: Array) -> Array:
        return gradient_given(put(known, place, known[place] + std_error[place])) - gradient

    def derivative(place: Array) -> Array:
        is_own = (place >= step.offset) & (place < step.offset + step.size)
        # A shared beta is matched on for the other goods.
        is_matched = ~is_own | (step.is_beta & data.layout.shared)
        matters = (step.n_estimated > 0) & (std_error[place] > 0) & is_matched
        return cond(matters, lambda: difference(place), lambda: 0 * gradient)

    standard = so_far.by_unit / xp.where(std_error > 0, std_error, 1)
    return matmul(standard, map_rows(derivative, xp.arange(len(known), dtype=np.int32)))


@jit_or_numpy
def is_biased(
    data: Data,
    step: Step,
    tuning: StepTuning,
    known: Array,
    coef: Array,
    key_data: Array,
    *,
    plan: Plan,
) -> Array:
    point = window(coef, step.offset, step.size)
    tuning = tuning._replace(sample=tuning.sample or large_sample_pairs(data, key_data))

    def gradients(factor: Array) -> UnitGradients:
        score = rank_objective(
            data, step, tuning._replace(bandwidth=factor * tuning.bandwidth), known, plan
        )
        return unit_gradients(score, data, point, BIAS_CHECK.smoothing, 1 / score.criterion.sizes)

    both = map_rows(gradients, xp.array([1, BIAS_CHECK.narrower], point.dtype))
    totals = both.total
    usual, narrow = both.by_unit
    shared = solve_positive(matmul(usual.T, usual), matmul(usual.T, narrow))
    gap = totals[1] - matmul(totals[0], shared)

    def squared_size(parts: Array) -> Array:
        return matmul(gap, solve_positive(matmul(parts.T, parts), gap))

    critical = chdtri(step.size - 1, BIAS_CHECK.false_alarms)
    is_real = squared_size(narrow - matmul(usual, shared)) > critical
    return is_real & (squared_size(narrow) > BIAS_CHECK.material**2)
