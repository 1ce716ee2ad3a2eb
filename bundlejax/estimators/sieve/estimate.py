"""The search for the highest peak of the penalised likelihood, and for its rival."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._numerics import eigh, matmul, solve_positive
from ..._tracing import AnyArray, cond, select, xp
from ...execution.replicates import side_by_side
from ...search.solver import Newton, NewtonState, Quadratic, solve
from ..base.scales import jacobian_of_ratios
from .likelihood import Likelihood, quadratic, value_and_gradient
from .link import SEARCH, hermite_terms
from .mixture import linearised, pair_summaries
from .parameters import Scaling, Sieve
from .symmetric_link import SymmetricLink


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


class Peaks(NamedTuple):
    best: NewtonState  # with the steps of its whole climb
    second: AnyArray  # (size,) which may be the same peak
    shortfall: AnyArray  # () of that one's penalised log likelihood; infinite if it is far lower


def find_peaks(likelihood: Likelihood, linear_term: AnyArray, threads: int = 1) -> Peaks:
    """Maximise the penalised likelihood plus `linear_term @ point`, in that term's precision.

    Each start climbs with few nodes, on some of the rows. Its peak is judged with all the nodes
    and rows, and the best two are finished with them.
    """
    starts = _starts(likelihood, linear_term.dtype)
    rough = _cheaper(likelihood)
    few = subsample(likelihood)

    def rough_peak(start: AnyArray) -> NewtonState:
        top = climb(
            rough,
            linear_term / rough.stride,
            start,
            damping=SEARCH.first_damping,
            tolerance=SEARCH.rough_tolerance,
        )
        turned = _turned(likelihood.sieve, top.point)
        # What the climb learned of the curvature holds for the same rows, and nearly the same z.
        holds = (abs(turned - top.point).max() < SEARCH.longest_step) & (rough.stride == 1)
        return top._replace(point=turned, correction=xp.where(holds, top.correction, 0))

    def finished(begun: NewtonState) -> NewtonState:
        top = climb(likelihood, linear_term, begun.point, correction=begun.correction)
        return top._replace(steps=begun.steps + top.steps)

    if len(starts) == 1 and rough is likelihood:
        top = climb(likelihood, linear_term, starts[0], damping=SEARCH.first_damping)
        return Peaks(top, top.point, xp.full((), np.inf, linear_term.dtype))
    if len(starts) == 1:
        top = finished(rough_peak(starts[0]))
        return Peaks(top, top.point, xp.full((), np.inf, linear_term.dtype))

    tops = side_by_side(rough_peak, starts, 1, threads)
    heights = side_by_side(
        functools.partial(_height_near, few or likelihood, linear_term), tops.point, 1, threads
    )
    heights = heights * (1 if few is None else few.stride)
    behind = xp.nan_to_num(xp.nanmax(heights) - heights, nan=np.inf)
    # Starts that end at one height have found one peak.
    others = xp.where(behind > SEARCH.same_height, behind, np.inf)
    first = behind.argmin()
    second = others.argmin()
    contends = others.min() < SEARCH.contending

    one = finished(jax.tree.map(lambda part: part[first], tops))
    other = cond(
        contends, lambda: finished(jax.tree.map(lambda part: part[second], tops)), lambda: one
    )
    lead = one.quadratic.value - other.quadratic.value
    best, beaten = select(lead < 0, (other, one), (one, other))
    return Peaks(best, beaten.point, xp.where(contends, abs(lead), np.inf))


def _turned(sieve: Sieve, point: AnyArray) -> AnyArray:
    """The same model, with z turned or mirrored so that L is nearest the centre of its penalty.

    A search would take many short steps around that curve, and could not pass to a mirror image.
    """
    link = sieve.link
    shape = sieve.shape(point)
    real = point.dtype
    if isinstance(link, SymmetricLink) or link.factors or not shape.root.size:
        return point
    root = shape.root.reshape(link.n_goods, -1)
    centre = link.penalty[0].root.reshape(link.n_goods, -1)
    left, _, right = xp.linalg.svd(xp.nan_to_num(matmul(root.T, centre.astype(real))))
    turn = matmul(left, right)
    terms = hermite_terms(matmul(link.fresh_grid.nodes.astype(real), turn.T), link.degree)
    in_own_terms = matmul(terms, np.linalg.pinv(link.hermite_basis[0]).astype(real))
    turned = shape._replace(
        root=matmul(root, turn),
        hermite=matmul(shape.hermite, in_own_terms),
        scale=matmul(shape.scale, turn),
    )
    return xp.concatenate([point[: sieve.shape_start], *map(xp.ravel, turned)])


def _cheaper(likelihood: Likelihood) -> Likelihood:
    """With fewer nodes, and in a large sample on some of the rows."""
    sieve = likelihood.sieve
    link = likelihood.sieve.link
    data = likelihood.data
    wanted = max(SEARCH.searched_choices // data.layout.n_choices, SEARCH.fewest_searched)
    # Lasting tastes need whole histories. A prime stride keeps to no panel's period.
    most = 0 if link.lasting else data.n_rows // wanted
    primes = (
        n for n in range(most, 2, -1) if all(n % factor for factor in range(2, math.isqrt(n) + 1))
    )
    stride = next(primes, 1)
    points = max(link.points // SEARCH.coarser, SEARCH.fewest_points)
    if points < link.points and not isinstance(link, SymmetricLink):
        sieve = dataclasses.replace(sieve, link=dataclasses.replace(link, points=points))
    elif stride == 1:
        return likelihood
    return dataclasses.replace(likelihood, sieve=sieve, stride=stride)


def _height_near(likelihood: Likelihood, linear_term: AnyArray, point: AnyArray) -> AnyArray:
    """The value that a Newton step from `point` expects."""
    at = penalised(likelihood, linear_term, point, quadratic(likelihood, point))
    return at.value + expected_gain(at)


def _starts(likelihood: Likelihood, real: np.dtype) -> AnyArray:
    """`(starts, size)` where no regressor matters.

    Tastes are normal or skewed either way; with factors, the second one is each of a few contrasts.
    They treat all the goods alike, so that their order does not matter.
    """
    sieve = likelihood.sieve
    link = likelihood.sieve.link
    centre = xp.asarray(sieve.penalty[0], real)
    if isinstance(link, SymmetricLink):
        return centre[None]
    usual = sieve.shape(centre)
    shapes = [usual]
    if link.factors and usual.root.size:
        second = _contrasts(likelihood).astype(real)[..., None] * xp.array([[[1, -1]]], real)
        shapes = [usual._replace(root=usual.root + loadings.ravel()) for loadings in second]
    elif usual.hermite.size:
        z, weights = (xp.asarray(part, real) for part in link.fresh_grid)
        own = matmul(usual.root.reshape(link.n_goods, -1), z.T)
        square = (own**2 / matmul(own**2, weights)[:, None] - 1) / 2**0.5
        skew = matmul(square * weights[None], xp.asarray(link.hermite_basis[0].T, real))
        shapes = [usual._replace(hermite=size * skew) for size in SEARCH.skews]
    return xp.stack(
        [xp.concatenate([centre[: sieve.shape_start], *map(xp.ravel, shape)]) for shape in shapes]
    )


def _contrasts(likelihood: Likelihood) -> AnyArray:
    """`(starts, J)` the principal contrasts between the purchases, as loadings on a factor."""
    data = likelihood.data
    count = likelihood.sieve.link.n_goods
    bought = (data.choice[:, None] >> xp.arange(count, dtype=np.int32)[None] & 1).astype(
        data.weight.dtype
    )
    share = data.weight / data.weight.sum()
    bought = bought - matmul(share, bought)[None]
    bought = bought / xp.sqrt(matmul(share, bought**2) + np.finfo(share.dtype).eps)[None]
    contrasts = bought - bought.mean(1, keepdims=True)
    return (
        eigh(matmul(contrasts.T * share[None], contrasts))[1].T[::-1][: len(SEARCH.skews)]
        * count**0.5
        / 2
    )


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
