"""How much the plain bootstrap misstates the variance of MRC.

The score is a U-statistic, with variance V1 + V2 from single agents and from pairs. Under
narrow kernels V2 is not small, and resampling counts it three times. The units' summed scores
have squares A = V1 + 2 V2, so the true share of the bootstrap's variance is (A - V2) / (A + V2).
"""

import numpy as np
from jax import Array

from ..._namespace import put_window, window, xp
from ...data.container import Data
from ...execution.plan import Plan
from ...search.criterion import Objective
from ..base.fit import Fit
from .constants import OVERFIT
from .solving import final_scores
from .unit_scores import unit_scores


def overfit_share(fit: Fit) -> Array:
    """`(n,)` a factor on the share, above 1 with many coefficients and few switchers.

    The estimate then sits on a peak that the noise has sharpened, and replicates stay too near it.
    Standard errors follow the fourth root of a share, so they are divided by `1 - excess`.
    """
    if fit.method != "mrc":
        return xp.ones(len(fit.names), fit.coef.dtype)
    sizes, real = np.array(list(map(len, fit.layout.block_positions))), fit.coef.dtype
    ratio = (sizes - 1).astype(real) / xp.maximum(fit.switchers, 1).astype(real)
    excess = xp.clip(ratio, OVERFIT.few, OVERFIT.most) - OVERFIT.few
    return (1 - excess[np.repeat(np.arange(len(sizes)), sizes)]) ** -4


def variance_share(fit: Fit, data: Data, coefs: Array, plan: Plan) -> Array:
    """`(n,)` that share, for the score's change over the spread of `coefs` `(replicates, n)`."""
    shares, spread = xp.ones_like(fit.coef), abs(coefs - fit.coef).mean(0)
    for step, score in final_scores(fit, data, plan):
        if step.size > 1:
            point, half_width = (window(v, step.offset, step.size) for v in (fit.coef, spread))
            shares = put_window(
                shares,
                step.offset + 1,
                own_share(score, score.units(data), data, point, half_width),
            )
    return shares * overfit_share(fit)


def own_share(score: Objective, unit: Array, data: Data, point: Array, half_width: Array) -> Array:
    moves = xp.diag(half_width)[1:]
    sums, pairs = unit_scores(
        score, unit, data, point + xp.stack([moves, -moves], 1), by_cluster=data.clustered
    )
    units = (sums**2).sum(1) - sums.sum(1) ** 2 / data.moments.n_units.astype(sums.dtype)
    return xp.clip(xp.where(pairs > 0, (units - pairs) / (units + pairs), 1), 1 / 3, 1)
