"""A fit's criterion along one coefficient, with the others held at their estimates."""

import jax
import jax.numpy as jnp
from jax import Array

from ..criteria.lad import LadModel, lad_gain
from ..criteria.sizes import plan_for
from ..data.container import Data
from ..execution.plan import Memory
from ..search.objective import Objective, gains_over
from .fit import Fit
from .lad import predict_choices
from .rank_steps import final_scores


def profiles(fit: Fit, data: Data, grids: dict[int, Array], memory: Memory) -> dict[int, Array]:
    """The paper's criterion on a grid of values for each of some coefficients' places."""
    settings, layout = fit._settings, data.layout
    plan = plan_for(data, is_lad=fit.method == "lad", memory=memory, mesh=None)
    if fit.method == "lad":
        first = predict_choices(data, settings.first_stage, settings.key_data, None, plan=plan)
        build = jax.jit(lad_gain, static_argnums=(1, 3))
        gain = build(data, LadModel(layout, settings.s_enters), first.probabilities, plan)
        along = {at: _along(gain, fit.coef, at, grid) for at, grid in grids.items()}
        return {at: fit.criterion[0] - gain.unit * gains for at, gains in along.items()}

    values = {}
    for step, score in final_scores(fit, data, plan):
        places = layout.block_positions[int(step.block)]
        for at in grids.keys() & places:
            gains = _along(score, fit.coef[places[0] : places[-1] + 1], at - places[0], grids[at])
            values[at] = fit.criterion[step.block] + score.unit * gains
    return values


@jax.jit
def _along(objective: Objective, base: Array, place: int, grid: Array) -> Array:
    """Gains over `base` on a grid whose length is a multiple of 8."""
    points = jnp.where((jnp.arange(len(base)) == place)[None], grid[:, None], base[None])
    batches = points.reshape(-1, 8, len(base))
    return jax.lax.map(lambda batch: gains_over(objective, batch, base), batches).ravel()
