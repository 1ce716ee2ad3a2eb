"""Adjusting within matches.

A kernel pairs rows whose matched variables M still differ a little. If M moves with the step's own
regressors Z, its effect is credited to them. So the comparison becomes

    sgn((Z_i - Z_m)'b + b_1 l'(M_i - M_m)),

where l is the effect of M relative to that of the first regressor, from a linear regression of
the outcome on Z and M. The added term vanishes with the bandwidth, so any l leaves the estimator
consistent, and a roughly right one removes most of the bias.
"""

import jax
import jax.numpy as jnp
from jax import Array

from .._numerics import matmul, take
from ..data.container import Data
from .steps import Step

# The adjustment sets in over this range of the share of Z's variance that M explains...
_DEPENDENCE = (0.3, 0.35)
# ...and over this range of the t ratio of the first regressor, which l is relative to.
_STRENGTH = (2.0, 3.0)
_RIDGE = 1e-4


def _ramp(value: Array, ends: tuple[float, float]) -> Array:
    return jnp.clip((value - ends[0]) / (ends[1] - ends[0]), 0, 1)


def adjustment(data: Data, step: Step, loadings: Array, continuous: Array) -> Array:
    """`(slots, columns)` weights on the raw regressors that give l'M.

    Args:
        loadings: `(columns, variables + 1)` from the raw regressors to the variables.
        continuous: `(variables + 1,)`.
    """
    moments, size = data.moments, step.size
    count = moments.n_comparisons
    scaled = loadings * moments.size[:, None]
    spread = jnp.sqrt(jnp.maximum((scaled * matmul(moments.products, scaled)).sum(0), 0))
    per_spread = jnp.where(spread > 0, 1 / spread, 0)
    masks = jnp.array(data.layout.index_masks, jnp.int32)

    def of_slot(own: Array, matched: Array, mask: Array) -> Array:
        variables = jnp.concatenate([own, matched])
        basis = (scaled * per_spread[None])[:, variables]
        gram = matmul(basis.T, matmul(moments.products, basis))
        inverse = jnp.linalg.inv(gram + _RIDGE * jnp.eye(len(gram), dtype=gram.dtype))
        index = (masks == mask).argmax()
        effects = matmul(inverse, matmul(moments.responses[:, index], basis))
        loose = take(continuous, matched).astype(gram.dtype)
        cross = gram[size:, :size] * loose[:, None]
        among = gram[size:, size:] * jnp.outer(loose, loose) + _RIDGE * jnp.eye(
            len(loose), dtype=gram.dtype
        )
        explained = (cross * jnp.linalg.solve(among, cross)).sum(0).max() - loose.sum() / count
        strength = jnp.abs(effects[0]) * jnp.sqrt(count / inverse[0, 0])
        share = _ramp(explained, _DEPENDENCE) * _ramp(strength, _STRENGTH)
        relative = loose * effects[size:] * take(per_spread, matched) * spread[own[0]] / effects[0]
        applies = (share > 0) & (mask > 0) & continuous[own[0]]
        return jnp.where(applies, share * matmul(loadings[:, matched], relative), 0)

    if size == 1:
        return jnp.zeros((len(step.masks), len(loadings)), loadings.dtype)
    return jax.vmap(of_slot)(step.own, step.matched, step.masks)
