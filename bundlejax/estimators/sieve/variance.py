"""The variance of the estimate."""

import functools

from ..._linalg import solve_positive, square_root
from ..._namespace import AnyArray, cond, xp
from ..._numerics import matmul
from ..._pytree import is_tracing
from .constants import VARIANCE
from .control_function import first_stage_scores, first_stage_slopes
from .estimate import Estimate, penalty_like, subsample
from .likelihood import (
    Likelihood,
    group_curvatures,
    group_scores,
    information,
    quadratic,
)


def with_variance(likelihood: Likelihood, point: AnyArray, steps: AnyArray) -> Estimate:
    """The sandwich H^-1 (S + penalty) H^-1, where S is the variance of the gradient."""
    data = likelihood.data
    precision = penalty_like(likelihood, point)[1]
    curvature, penalty = _information(likelihood, point) + xp.diag(precision), xp.diag(precision)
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


def _information(likelihood: Likelihood, point: AnyArray) -> AnyArray:
    """In a large sample the observed choices stand for all of them, which saves a pass for each."""
    return (
        information(likelihood, point)
        if subsample(likelihood) is None
        else quadratic(likelihood, point).curvature
    )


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
