"""What an estimated first stage adds to the variance, and the test of exogeneity."""

import dataclasses

import numpy as np
from scipy.special import fdtrc

from ..._linalg import solve_positive
from ..._namespace import AnyArray, map_rows, xp
from ..._numerics import matmul, sum_in_groups
from ...data.container import Data, resampled_weight
from .estimate import Estimate, subsample
from .likelihood import Likelihood, value_and_gradient
from .parameters import Sieve

# Of a difference, in standard deviations of the residuals.
_STEP = 0.02


def with_residuals(likelihood: Likelihood, residuals: AnyArray) -> Likelihood:
    stage = likelihood.data.first_stage
    assert stage is not None
    moved = stage._replace(residuals=residuals.astype(stage.residuals.dtype))
    return dataclasses.replace(
        likelihood, data=dataclasses.replace(likelihood.data, first_stage=moved)
    )


def refitted(likelihood: Likelihood) -> Likelihood:
    """A resample's likelihood, with the first stage estimated on it too."""
    data, stage = likelihood.data, likelihood.data.first_stage
    if stage is None:
        return likelihood
    weighted = stage.design.T * resampled_weight(data, likelihood.multiplier)[None]
    # A resample may lack a rare dummy.
    gram = matmul(weighted, stage.design) + 1e-5 * xp.eye(len(weighted), dtype=weighted.dtype)
    change = matmul(stage.design, solve_positive(gram, matmul(weighted, stage.residuals)))
    return with_residuals(likelihood, stage.residuals - change)


def first_stage_slopes(likelihood: Likelihood, point: AnyArray) -> AnyArray | None:
    """G, `(k * terms, size)`: the gradient's derivatives in the first stage's coefficients."""
    stage, few = likelihood.data.first_stage, subsample(likelihood) or likelihood
    if stage is None:
        return None
    (rows, width), terms = stage.design.shape, stage.residuals.shape[1]
    step, start = _STEP * rows**0.5, value_and_gradient(few, point)[1]

    def slope(direction: AnyArray) -> AnyArray:
        moved = stage.residuals - step * matmul(stage.design, direction.reshape(width, terms))
        return (
            (value_and_gradient(with_residuals(few, moved), point)[1] - start) * few.stride / step
        )

    return map_rows(slope, xp.eye(width * terms, dtype=stage.design.dtype))


def first_stage_scores(data: Data, slopes: AnyArray, group: AnyArray, max_groups: int) -> AnyArray:
    """`(max_groups, size)` each group's sum of G (Z'Z)^-1 z r. The design is orthonormal."""
    assert data.first_stage is not None
    design, residuals, _ = data.first_stage
    by_term = slopes.reshape(design.shape[1], residuals.shape[1], -1).astype(design.dtype)
    rows: AnyArray = sum(
        matmul(xp.asarray(design * (data.weight * residuals[:, term])[:, None]), by_term[:, term])
        for term in range(residuals.shape[1])
    )
    return sum_in_groups(xp.asarray(group), rows, max_groups)


def exogeneity_p_values(family: Sieve, estimate: Estimate, clusters: int | None) -> np.ndarray:
    """`(terms,)` of Wald's test that a term's residual is in no index."""
    found = []
    for places in family.residual_places.T:
        values = estimate.parameters[places].astype(float)
        root = estimate.root[places].astype(float)
        statistic = values @ np.linalg.solve(root @ root.T, values)
        found.append(
            fdtrc(len(places), max((clusters or 10**6) - len(places), 1), statistic / len(places))
        )
    return np.array(found)
