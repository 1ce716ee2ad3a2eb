"""The variance of the estimate."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._linalg import solve_positive, square_root
from ..._namespace import AnyArray, cond, xp
from ..._numerics import matmul
from ...data.design import as_independent, most_units, n_observations
from ...search.solver import solve
from .constants import VARIANCE
from .control_function import first_stage_scores, first_stage_slopes
from .estimate import Estimate, penalty_like, subsample
from .likelihood import (
    Likelihood,
    group_products,
    group_scores,
    information,
    quadratic,
    row_products,
)


def with_variance(likelihood: Likelihood, point: AnyArray, steps: AnyArray) -> Estimate:
    """The sandwich H^-1 (S + penalty) H^-1, where S is the variance of the gradient."""
    data = likelihood.data
    precision = penalty_like(likelihood, point)[1]
    curvature, penalty = _information(likelihood, point) + xp.diag(precision), xp.diag(precision)
    # Fitted scores are too small, by the share of the rows that the parameters use up.
    rows = xp.asarray(n_observations(data), point.dtype)
    used_up = len(penalty) - xp.trace(solve_positive(curvature, penalty))
    by_group = functools.partial(
        _by_group, likelihood, point, first_stage_slopes(likelihood, point)
    )
    if data.is_panel or data.clustered or data.first_stage is not None:
        is_cluster = data.clustered and data.two_way is None
        by_unit = by_group(data.unit, most_units(data), is_cluster=is_cluster)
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
    found = (
        information(likelihood, point)
        if subsample(likelihood) is None
        else quadratic(likelihood, point).curvature
    )
    if likelihood.data.counts is None:
        return found
    # Over a billion agents, rounding outweighs the penalty, and could leave a negative curvature.
    root = square_root(found)
    return matmul(root, root.T)


def scores_by_group(
    likelihood: Likelihood,
    point: AnyArray,
    slopes: AnyArray | None,
    group: AnyArray,
    max_groups: int,
) -> AnyArray:
    """`(max_groups, size)` whose outer products add up to the variance of the gradient.

    `slopes` are those of `first_stage_slopes`.
    """
    scores = group_scores(likelihood, point, group, max_groups)
    if slopes is not None:
        scores = scores + first_stage_scores(likelihood.data, slopes, group, max_groups)
    return as_independent(likelihood.data, scores, group)


def _by_group(
    likelihood: Likelihood,
    point: AnyArray,
    slopes: AnyArray | None,
    group: AnyArray,
    max_groups: int,
    *,
    is_cluster: bool,
) -> AnyArray:
    """`(size, size)` the variance of the gradient, with each `group` `(rows,)` independent."""
    scores = scores_by_group(likelihood, point, slopes, group, max_groups)
    count = xp.asarray(xp.asarray(group).max() + 1, point.dtype)

    def plain() -> AnyArray:
        is_counted = likelihood.data.counts is not None and not likelihood.data.clustered
        allowance = 1 if is_counted else count / xp.maximum(count - 1, 1)
        return matmul(scores.T, scores).astype(point.dtype) * allowance

    def jackknife() -> AnyArray:
        """Leave out one cluster at a time, to first order (MacKinnon, Nielsen and Webb's CV3)."""
        few, right = (
            subsample(likelihood) or likelihood,
            scores[: VARIANCE.few_clusters].astype(point.dtype),
        )
        whole = few.stride * row_products(few, point) + xp.diag(penalty_like(likelihood, point)[1])
        own = functools.partial(group_products, few, point, xp.minimum(group, len(right) - 1))
        moves = solve(_WithoutEach(whole, lambda moves: few.stride * own(moves), right)).moves
        rescaled = matmul(moves, whole)
        return matmul(rescaled.T, rescaled) * (count - 1) / count

    return cond(count <= VARIANCE.few_clusters, jackknife, plain) if is_cluster else plain()


class _Solving(NamedTuple):
    moves: AnyArray  # (clusters, size)
    residuals: AnyArray
    directions: AnyArray
    lengths: AnyArray  # (clusters, 1) of the residuals, squared
    steps: AnyArray


@dataclasses.dataclass(frozen=True)
class _WithoutEach:
    """Solves (H - H_g) m_g = s_g for all clusters at once, by conjugate gradients.

    A step is one pass over the rows, and no cluster's own curvature H_g is ever formed.
    """

    whole: AnyArray  # H
    own: Callable[[AnyArray], AnyArray]  # each H_g times its m_g
    scores: AnyArray

    @functools.cached_property
    def _inverse(self) -> AnyArray:
        return solve_positive(self.whole, xp.eye(len(self.whole), dtype=self.whole.dtype))

    def init(self) -> _Solving:
        guess = matmul(self.scores, self._inverse)
        return _Solving(
            0 * guess, self.scores, guess, _dots(guess, self.scores), xp.zeros((), np.int32)
        )

    def goes_on(self, state: _Solving) -> AnyArray:
        first = _dots(matmul(self.scores, self._inverse), self.scores).sum()
        return (state.lengths.sum() > VARIANCE.tolerance**2 * first) & (
            state.steps < VARIANCE.most_steps
        )

    def step(self, state: _Solving) -> _Solving:
        moves, residuals, directions, lengths, steps = state
        image = matmul(directions, self.whole) - VARIANCE.most_leverage * self.own(directions)
        rate = _share(lengths, _dots(directions, image))
        residuals = residuals - rate * image
        guess = matmul(residuals, self._inverse)
        new = _dots(guess, residuals)
        return _Solving(
            moves + rate * directions,
            residuals,
            guess + _share(new, lengths) * directions,
            new,
            steps + 1,
        )


def _dots(one: AnyArray, other: AnyArray) -> AnyArray:
    return (one * other).sum(1, keepdims=True)


def _share(part: AnyArray, whole: AnyArray) -> AnyArray:
    return xp.where(whole > 0, part / xp.where(whole > 0, whole, 1), 0)
