"""What an estimated first stage adds to the variance, and the test of exogeneity."""

import dataclasses

import numpy as np

from ..._numerics import matmul, solve_positive, sum_in_groups
from ..._tracing import AnyArray, map_rows, xp
from ...data.container import Data, FirstStage, resampled_weight
from ...data.design import wald_p_value
from .estimate import Estimate, subsample
from .likelihood import Likelihood, value_and_gradient
from .parameters import Sieve

# A difference takes this step, in standard deviations of the residuals.
_STEP = 0.02


def with_residuals(likelihood: Likelihood, residuals: AnyArray) -> Likelihood:
    stage = likelihood.data.first_stage
    assert stage is not None
    moved = stage._replace(residuals=residuals.astype(stage.residuals.dtype))
    return dataclasses.replace(
        likelihood, data=dataclasses.replace(likelihood.data, first_stage=moved)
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
    few = subsample(likelihood) or likelihood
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
