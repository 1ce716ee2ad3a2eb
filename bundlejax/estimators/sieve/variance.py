"""The variance of the sieve's parameters, with what a first stage adds."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from ..._numerics import cholesky, matmul, solve_lower, solve_positive, square_root, sum_in_groups
from ..._tracing import AnyArray, cond, map_rows, xp
from ...data.container import Data, FirstStage, resampled_weight
from ...data.design import as_independent, max_units, n_observations, wald_p_value
from ...search.solver import iterate
from .climbing import penalty_arrays, thinned
from .estimate import Estimate
from .likelihood import (
    Likelihood,
    group_products,
    group_scores,
    information,
    quadratic,
    row_products,
    value_and_gradient,
)
from .link import VARIANCE
from .parameters import Sieve

# A difference takes this step, in standard deviations of the residuals.
_STEP = 0.02


def _few(likelihood: Likelihood) -> Likelihood:
    """Give rows enough for a Hessian."""
    return thinned(likelihood, VARIANCE.hessian_rows)


def with_residuals(likelihood: Likelihood, residuals: AnyArray) -> Likelihood:
    """Replace the first stage's residuals, which are the last features."""
    features = likelihood.features
    residuals = xp.where(likelihood.data.weight[:, None] != 0, residuals, 0).astype(features.dtype)
    return dataclasses.replace(
        likelihood, features=xp.hstack([features[:, : -residuals.shape[1]], residuals])
    )


def with_refitted_stage(likelihood: Likelihood) -> Likelihood:
    """Estimate the first stage on a resample too, and give that resample's likelihood."""
    data = likelihood.data
    stage = likelihood.data.first_stage
    if stage is None:
        return likelihood
    weight = resampled_weight(data, likelihood.multiplier)
    changes = [
        matmul(stage.design, _regressed(stage, weight, at, matmul(weight * left, stage.design)))
        for at, left in enumerate(stage.residuals.T)
    ]
    return with_residuals(likelihood, stage.residuals - stage.counted * xp.stack(changes, 1))


def _regressed(stage: FirstStage, weight: AnyArray, variable: int, right: AnyArray) -> AnyArray:
    """Give (Z'Z)^-1 times `right`, over the rows where a variable counts."""
    gram = matmul(stage.design.T * (weight * stage.counted[:, variable])[None], stage.design)
    # Those rows, or a resample, may lack a rare dummy.
    return solve_positive(gram + 1e-5 * xp.eye(len(gram), dtype=gram.dtype), right)


def first_stage_jacobian(likelihood: Likelihood, point: AnyArray) -> AnyArray | None:
    """Give G `(k * terms, size)`, the gradient's Jacobian in the first stage's coefficients."""
    stage = likelihood.data.first_stage
    few = _few(likelihood)
    if stage is None:
        return None
    width = stage.design.shape[1]
    terms = stage.residuals.shape[1]
    step = _STEP * likelihood.data.weight.sum() ** 0.5
    start = value_and_gradient(few, point)[1]

    def derivative(direction: AnyArray) -> AnyArray:
        moved = stage.residuals - step * stage.counted * matmul(
            stage.design, direction.reshape(width, terms)
        )
        return (
            (value_and_gradient(with_residuals(few, moved), point)[1] - start) * few.stride / step
        )

    return map_rows(derivative, xp.eye(width * terms, dtype=stage.design.dtype))


def first_stage_scores(
    data: Data, jacobian: AnyArray, group: AnyArray, max_groups: int
) -> AnyArray:
    """Give each group's sum of G (Z'Z)^-1 z r, `(max_groups, size)`."""
    stage = data.first_stage
    weight = data.weight
    assert stage is not None
    by_variable = jacobian.reshape(stage.design.shape[1], stage.residuals.shape[1], -1).astype(
        weight.dtype
    )
    rows: AnyArray = sum(
        matmul(
            xp.asarray(stage.design * (weight * left)[:, None]),
            _regressed(stage, weight, at, by_variable[:, at]),
        )
        for at, left in enumerate(stage.residuals.T)
    )
    return sum_in_groups(xp.asarray(group), rows, max_groups)


def exogeneity_p_values(family: Sieve, estimate: Estimate, clusters: int | None) -> np.ndarray:
    """Test for each term, by Wald's statistic, that its residual is in no index."""
    found = []
    for places in family.residual_places.T:
        values = estimate.parameters[places].astype(float)
        factor = estimate.root[places].astype(float)
        statistic = values @ np.linalg.solve(factor @ factor.T, values)
        found.append(wald_p_value(statistic, len(places), clusters))
    return np.array(found)


def with_variance(likelihood: Likelihood, point: AnyArray, steps: AnyArray) -> Estimate:
    """Compute the sandwich H^-1 (S + penalty) H^-1, where S is the variance of the gradient."""
    data = likelihood.data
    penalty = xp.diag(penalty_arrays(likelihood, point)[1])
    hessian = _information(likelihood, point) + penalty
    # Fitted scores are too small, by the share of the rows that the parameters use up.
    rows = xp.asarray(n_observations(data), point.dtype)
    used_up = len(penalty) - xp.trace(solve_positive(hessian, penalty))
    by_group = functools.partial(
        _by_group, likelihood, point, first_stage_jacobian(likelihood, point)
    )
    if data.is_panel or data.clustered or data.first_stage is not None:
        is_cluster = data.clustered and data.two_way is None
        by_unit = by_group(data.unit, max_units(data), is_cluster=is_cluster)
    else:
        by_unit = quadratic(likelihood, point, power=2).information
    by_unit = by_unit * rows / xp.maximum(rows - used_up, rows / 4)
    missed = penalty
    missed_factor = xp.sqrt(penalty)
    overlap_factor = 0 * penalty
    if data.two_way is not None:
        across, both = data.two_way.T
        missed = penalty + by_group(across, data.max_two_way, is_cluster=True)
        overlap = by_group(both, data.n_rows, is_cluster=False)
        missed_factor = square_root(missed)
        overlap_factor = solve_positive(hessian, square_root(overlap))
    factor = solve_positive(hessian, square_root(by_unit + missed))
    return Estimate(
        point, likelihood.scaling, hessian, factor, overlap_factor, missed_factor, steps
    )


def _information(likelihood: Likelihood, point: AnyArray) -> AnyArray:
    """In a large sample the observed choices stand for all of them, which saves a pass for each."""
    found = (
        information(likelihood, point)
        if likelihood.data.n_rows < VARIANCE.many_rows
        else quadratic(likelihood, point).information
    )
    if likelihood.data.counts is None:
        return found
    # Over a billion agents, rounding outweighs the penalty, and could leave a negative eigenvalue.
    factor = square_root(found)
    return matmul(factor, factor.T)


def scores_by_group(
    likelihood: Likelihood,
    point: AnyArray,
    jacobian: AnyArray | None,
    group: AnyArray,
    max_groups: int,
) -> AnyArray:
    """Give scores `(max_groups, size)` whose outer products add up to the gradient's variance.

    `jacobian` is that of `first_stage_jacobian`.
    """
    scores = group_scores(likelihood, point, group, max_groups)
    if jacobian is not None:
        scores = scores + first_stage_scores(likelihood.data, jacobian, group, max_groups)
    return as_independent(likelihood.data, scores, group)


def _by_group(
    likelihood: Likelihood,
    point: AnyArray,
    jacobian: AnyArray | None,
    group: AnyArray,
    max_groups: int,
    *,
    is_cluster: bool,
) -> AnyArray:
    """Give the variance `(size, size)` of the gradient, with each `group` `(rows,)` independent."""
    scores = scores_by_group(likelihood, point, jacobian, group, max_groups)
    count = xp.asarray(xp.asarray(group).max() + 1, point.dtype)

    def plain() -> AnyArray:
        is_counted = likelihood.data.counts is not None and not likelihood.data.clustered
        allowance = 1 if is_counted else count / xp.maximum(count - 1, 1)
        return matmul(scores.T, scores).astype(point.dtype) * allowance

    def jackknife() -> AnyArray:
        """Leave out one cluster at a time, to first order (MacKinnon, Nielsen and Webb's CV3)."""
        few = _few(likelihood)
        own = scores[: VARIANCE.few_clusters].astype(point.dtype)
        rescaled = _left_out_scores(few, point, xp.minimum(group, len(own) - 1), own)
        return matmul(rescaled.T, rescaled) * (count - 1) / count

    return cond(count <= VARIANCE.few_clusters, jackknife, plain) if is_cluster else plain()


class _Solving(NamedTuple):
    """This is the state of conjugate gradients, with a row `(size,)` for each cluster."""

    solutions: AnyArray
    residuals: AnyArray
    directions: AnyArray
    steps: AnyArray


def _left_out_scores(
    likelihood: Likelihood, point: AnyArray, group: AnyArray, scores: AnyArray
) -> AnyArray:
    """Give H (H - H_g)^-1 s_g for each cluster g, from its `scores` s_g, `(clusters, size)`.

    Conjugate gradients solve each cluster's system, in the basis where H is the identity. A step is
    one pass over the rows, and no cluster's own part H_g of the Hessian is ever formed. The
    libraries' `cg` would treat the systems as one, and so take more passes and compile two.
    """
    penalty = xp.diag(penalty_arrays(likelihood, point)[1])
    at = likelihood.at(point)
    factor = cholesky(likelihood.stride * row_products(likelihood, at) + penalty)
    inverse = solve_lower(factor, xp.eye(len(factor), dtype=factor.dtype))
    right = matmul(scores, inverse.T)

    def goes_on(state: _Solving) -> AnyArray:
        is_far = (state.residuals**2).sum() > VARIANCE.tolerance**2 * (right**2).sum()
        return is_far & (state.steps < VARIANCE.most_steps)

    def step(state: _Solving) -> _Solving:
        solutions, residuals, directions, steps = state
        own = group_products(likelihood, at, group, matmul(directions, inverse))
        image = directions - VARIANCE.most_leverage * likelihood.stride * matmul(own, inverse.T)
        rate = _ratio_of_dots(residuals**2, directions * image)
        new = residuals - rate * image
        turned = new + _ratio_of_dots(new**2, residuals**2) * directions
        return _Solving(solutions + rate * directions, new, turned, steps + 1)

    last = iterate(goes_on, step, _Solving(0 * right, right, right, xp.zeros((), np.int32)))
    return matmul(last.solutions, factor.T)


def _ratio_of_dots(top: AnyArray, bottom: AnyArray) -> AnyArray:
    """Divide the sums of each row's products. A cluster that is absent or solved gets 0."""
    below = bottom.sum(1, keepdims=True)
    return top.sum(1, keepdims=True) / xp.where(below > 0, below, np.inf)
