"""The variance of the estimate."""

import functools

from ..._linalg import cholesky, eigh, solve_lower, solve_positive, square_root
from ..._namespace import AnyArray, cond, map_rows, xp
from ..._numerics import matmul
from ..._pytree import is_tracing
from ...model.choices import FEW_CHOICES
from .constants import SEARCH, VARIANCE
from .control_function import first_stage_scores, first_stage_slopes
from .estimate import Estimate, penalty_like, subsample
from .likelihood import (
    Likelihood,
    group_curvatures,
    group_scores,
    information,
    quadratic,
    value_and_gradient,
)


def with_variance(likelihood: Likelihood, point: AnyArray, steps: AnyArray) -> Estimate:
    """The sandwich H^-1 (S + penalty) H^-1, where S is the variance of the gradient."""
    data = likelihood.data
    precision = penalty_like(likelihood, point)[1]
    curvature, penalty = _curvature(likelihood, point, precision), xp.diag(precision)
    # Fitted scores are too small, by the share of the rows that the parameters use up.
    rows = xp.asarray(likelihood.chunks.count, point.dtype)
    used_up = len(penalty) - xp.trace(solve_positive(curvature, penalty))
    by_group = functools.partial(
        _by_group, likelihood, point, first_stage_slopes(likelihood, point)
    )
    if data.is_panel or data.clustered or data.first_stage is not None:
        is_cluster = data.clustered and data.two_way is None
        by_unit = by_group(data.unit, data.n_agents, is_cluster=is_cluster)
    else:
        by_unit = quadratic(likelihood, point, power=2).curvature
    by_unit = by_unit * rows / xp.maximum(rows - used_up, rows / 4)
    missed, tilt_root, overlap_root = penalty, xp.sqrt(penalty), 0 * penalty
    if data.two_way is not None:
        across, both = data.two_way.T
        missed = penalty + by_group(across, data.max_two_way, is_cluster=True)
        overlap = by_group(both, data.n_rows, is_cluster=False)
        tilt_root = square_root(missed)
        overlap_root = solve_positive(curvature, square_root(overlap))
    root = solve_positive(curvature, square_root(by_unit + missed))
    return Estimate(point, likelihood.scaling, curvature, root, overlap_root, tilt_root, steps)


def _curvature(likelihood: Likelihood, point: AnyArray, precision: AnyArray) -> AnyArray:
    """The expected curvature, with the true one measured along the link's parameters.

    The likelihood is far from quadratic in those, and there the expected one is too large. Each
    is measured by a step along which the coefficients stay at their best.
    """
    start = likelihood.sieve.shape_start
    identity = xp.eye(len(point), dtype=point.dtype)
    expected = information(likelihood, point)
    if likelihood.data.layout.n_choices > FEW_CHOICES:  # It would take hundreds of passes.
        return expected + xp.diag(precision)
    lower = cholesky(expected + xp.diag(precision))
    steps = VARIANCE.step * xp.pad(solve_lower(lower, identity)[start:], ((1, 0), (0, 0)))
    few = subsample(likelihood) if likelihood.chunks.most > VARIANCE.probed_rows else None
    probed, factor = (likelihood, 1) if few is None else (few, SEARCH.thinning)
    expected = expected if few is None else information(few, point)
    gradients = map_rows(lambda step: value_and_gradient(probed, point + step)[1], steps)
    excess = factor * (gradients[:1] - gradients[1:] - matmul(steps[1:], expected))
    measured = identity[:, start:] + solve_lower(lower, excess.T) / VARIANCE.step
    known = xp.vstack([identity[:start, :start], measured[:start].T])
    values, vectors = eigh(xp.hstack([known, measured]))
    root = matmul(lower, vectors)
    return matmul(root * xp.maximum(values, VARIANCE.least_curvature)[None], root.T)


def _by_group(
    likelihood: Likelihood,
    point: AnyArray,
    slopes: AnyArray | None,
    group: AnyArray,
    max_groups: int,
    *,
    is_cluster: bool,
) -> AnyArray:
    """`(size, size)` the variance of the gradient, with each `group` `(rows,)` independent.

    `slopes` are those of `first_stage_slopes`.
    """
    scores = group_scores(likelihood, point, group, max_groups)
    if slopes is not None:
        scores = scores + first_stage_scores(likelihood.data, slopes, group, max_groups)
    count = xp.asarray(xp.asarray(group).max() + 1, point.dtype)

    def plain() -> AnyArray:
        return matmul(scores.T, scores).astype(point.dtype) * count / xp.maximum(count - 1, 1)

    def jackknife() -> AnyArray:
        """Leave out one cluster at a time, to first order (MacKinnon, Nielsen and Webb's CV3)."""
        most, few = min(VARIANCE.few_clusters, max_groups), subsample(likelihood) or likelihood
        own = few.stride * group_curvatures(few, point, group, most if is_tracing() else int(count))
        whole = own.sum(0) + xp.diag(penalty_like(likelihood, point)[1])
        moves = xp.linalg.solve(
            whole[None] - VARIANCE.most_leverage * own, scores[: len(own), :, None]
        )
        rescaled = matmul(moves[..., 0], whole)
        return matmul(rescaled.T, rescaled) * (count - 1) / count

    return cond(count <= VARIANCE.few_clusters, jackknife, plain) if is_cluster else plain()
