"""Re-estimating a fit on a batch of resamples, with the fit's own criterion and search."""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import PartitionSpec

from ..criteria.rank import rank_score, replicate_weights
from ..criteria.steps import schedule
from ..criteria.tuning import default_smoothing, step_tuning
from ..data.container import Data
from ..estimators import lad
from ..estimators.fit import Fit, Status, flags
from ..estimators.settings import search_space
from ..execution.plan import AXIS, Plan
from ..search.line import whole_space
from ..search.maximise import is_swept, maximise
from ..search.objective import census
from ..search.replicated import sweep_replicates
from ..search.space import Optimum
from .resampling import perturbation, row_multipliers


@functools.partial(jax.jit, static_argnums=(4, 5))
def replicate_batch(
    key_data: Array, numbers: Array, fit: Fit, data: Data, plan: Plan, lanes: int
) -> tuple[Array, Array]:
    """Coefficients `(batch, n)` and statuses `(batch,)` of the replicates `numbers`.

    The batch is split over the plan's devices. Each runs `lanes` heuristic searches at a time.
    """

    def on_one_device(key_data: Array, numbers: Array, fit: Fit, data: Data) -> tuple[Array, Array]:
        multipliers = row_multipliers(key_data, numbers, data, perturbation(fit, data))
        return refit(fit, data, multipliers, plan.local(), lanes)

    if plan.mesh is None:
        return on_one_device(key_data, numbers, fit, data)
    whole = PartitionSpec()
    return jax.shard_map(
        lambda *inputs: jax.lax.all_gather(on_one_device(*inputs), AXIS, tiled=True),
        mesh=plan.mesh,
        in_specs=(whole, PartitionSpec(AXIS), whole, whole),
        out_specs=whole,
        check_vma=False,
    )(key_data, numbers, fit, data)


def refit(fit: Fit, data: Data, multipliers: Array, plan: Plan, lanes: int) -> tuple[Array, Array]:
    """Re-estimate every stage under each column of `multipliers` `(rows, batch)`."""
    escaped = jnp.zeros(multipliers.shape[1], bool)
    if fit.method == "lad":
        solve = functools.partial(lad.solve, data, fit._settings, plan)
        solutions = jax.lax.map(solve, multipliers.T, batch_size=lanes if lanes > 1 else None)
        optimum, escaped = solutions.optimum, solutions.escaped
    else:
        optimum = _refit_steps(fit, data, multipliers, plan, lanes)
    raised = {
        Status.ON_BOUND: optimum.on_bound.any(1),
        Status.FLAT: optimum.flat.any(1),
        Status.ESCAPED: escaped,
    }
    return jnp.where(jnp.isnan(fit.coef)[None], jnp.nan, optimum.point), flags(raised)


def _refit_steps(fit: Fit, data: Data, multipliers: Array, plan: Plan, lanes: int) -> Optimum:
    shape = (multipliers.shape[1], len(fit.names))
    whole = Optimum(
        jnp.zeros(shape, fit.coef.dtype), jnp.zeros(shape, bool), jnp.zeros(shape, bool)
    )
    steps = schedule(data.layout, data.is_panel, fit.tuning.rounds)
    for at, step in enumerate(steps):
        part = _refit_step(fit, data, at, multipliers, whole.point, plan, lanes)
        whole = Optimum(*(a.at[:, step.positions].set(b) for a, b in zip(whole, part, strict=True)))
    return whole


def _refit_step(
    fit: Fit, data: Data, at: int, multipliers: Array, coefs: Array, plan: Plan, lanes: int
) -> Optimum:
    settings, steps = fit._settings, schedule(data.layout, data.is_panel, fit.tuning.rounds)
    step, tuning = steps[at], step_tuning(data, fit.tuning, steps, at, fit.coef)
    space = search_space(data, settings, step.positions)
    if is_swept(settings.optimizer, len(space.free)):
        score = rank_score(data, step, tuning, None, plan)
        weights = replicate_weights(data, step, tuning, score, multipliers, coefs.T)
        return sweep_replicates(score, whole_space(space), weights, fit._tolerance[at])

    def search(replicate: tuple[Array, Array]) -> Optimum:
        score = rank_score(data, step, tuning, replicate[0], plan, replicate[1])
        key = jax.random.fold_in(settings.key, at)
        return maximise(
            key, score, space, settings.optimizer, census(score), default_smoothing(data)
        )

    return jax.lax.map(search, (coefs, multipliers.T), batch_size=lanes if lanes > 1 else None)
