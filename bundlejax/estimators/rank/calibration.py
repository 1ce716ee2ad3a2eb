"""How much the plain bootstrap misstates the variance of MRC.

The score is a U-statistic, with variance V1 + V2 from single agents and from pairs. Under
narrow kernels V2 is not small, and resampling counts it three times. The units' summed scores
have squares A = V1 + 2 V2, so the true share of the bootstrap's variance is (A - V2) / (A + V2).
"""

import numpy as np
from jax import Array

from ..._tracing import xp
from ...data.container import Data
from ..base.fit import Fit
from .constants import OVERFIT
from .solving import Score
from .unit_scores import unit_scores


def overfit_share(fit: Fit) -> Array:
    """`(n,)` a factor on the share, above 1 with many coefficients and few switchers.

    The estimate then sits on a peak that the noise has sharpened, and replicates stay too near it.
    Standard errors follow the fourth root of a share, so they are divided by `1 - excess`.
    """
    sizes = np.array(list(map(len, fit.layout.block_positions)))
    real = fit.coef.dtype
    ratio = (sizes - 1).astype(real) / xp.maximum(fit.switchers, 1).astype(real)
    excess = xp.clip(ratio, OVERFIT.few, OVERFIT.most) - OVERFIT.few
    return (1 - excess[np.repeat(np.arange(len(sizes)), sizes)]) ** -4


def own_share(score: Score, data: Data, fit: Fit, coefs: Array) -> Array:
    """`(k - 1,)` that share for the score's change over the spread of `coefs` `(replicates, n)`."""
    moves = xp.diag(score.own(abs(coefs - fit.coef).mean(0)))[1:]
    ends = score.own(fit.coef) + xp.stack([moves, -moves], 1)
    sums, pairs = unit_scores(score.objective, score.units, data, ends, by_cluster=data.clustered)
    units = (sums**2).sum(1) - sums.sum(1) ** 2 / data.moments.n_units.astype(sums.dtype)
    return xp.clip(xp.where(pairs > 0, (units - pairs) / (units + pairs), 1), 1 / 3, 1)
