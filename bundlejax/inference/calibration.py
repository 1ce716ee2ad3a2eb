"""How much the plain bootstrap overstates the variance of MRC.

The score is a U-statistic, with variance V1 + V2 from single agents and from pairs. Under
narrow kernels V2 is not small, and resampling counts it three times. The units' summed scores
have squares A = V1 + 2 V2, so the true share of the bootstrap's variance is (A - V2) / (A + V2).
"""

import jax.numpy as jnp
from jax import Array

from ..criteria.rank import rank_score
from ..criteria.steps import schedule
from ..criteria.tuning import step_tuning
from ..data.container import Data
from ..estimators.fit import Fit
from ..execution.plan import Plan
from .resampling import n_units
from .scores import unit_scores


def variance_share(fit: Fit, data: Data, coefs: Array, plan: Plan) -> Array:
    """`(n,)` that share, for the score's change over the spread of `coefs` `(replicates, n)`."""
    steps = schedule(data.layout, data.is_panel, fit.tuning.rounds)
    reach = jnp.abs(coefs - fit.coef[None]).mean(0)
    shares = jnp.ones_like(fit.coef)
    for at in range(len(steps) - len(data.layout.block_indices), len(steps)):
        step = steps[at]
        point, moves = fit.coef[step.positions], jnp.diag(reach[step.positions])[1:]
        if not len(moves):
            continue
        score = rank_score(
            data, step, step_tuning(data, fit.tuning, steps, at, fit.coef), fit.coef, plan
        )
        ends = point[None, None] + jnp.stack([moves, -moves], 1)
        sums, pairs = unit_scores(score, data, ends, by_cluster=data.clustered)
        units = (sums**2).sum(1) - sums.sum(1) ** 2 / n_units(data).astype(sums.dtype)
        share = jnp.where(pairs > 0, (units - pairs) / (units + pairs), 1)
        shares = shares.at[step.positions.start + 1 : step.positions.stop].set(
            jnp.clip(share, 1 / 3, 1)
        )
    return shares
