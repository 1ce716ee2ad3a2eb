"""Re-estimating a rank fit on a batch of resamples, with the fit's own criterion."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from .._numerics import take
from ..criteria.cells import max_rank_pairs
from ..criteria.matching import rank_score
from ..criteria.reweighting import ReplicateWeights
from ..criteria.steps import Step, schedule
from ..criteria.tuning import requests_of
from ..data.container import Data
from ..execution.devices import in_groups, over_devices, side_by_side
from ..execution.plan import Plan
from ..search.line import whole_space
from ..search.local import search_nearby
from ..search.maximise import Search, is_swept
from ..search.replicated import sweep_replicates
from ..search.space import Optimum, blank_optimum
from .fit import Fit
from .nearby import Nearby, survey, survey_key, typical_reach
from .rank_steps import Prepared, around_step, place, prepare, search_step

# Up to this many pairs of agents, the exact sweep for all the replicates takes seconds.
_CHEAP_SWEEP = 5 * 10**6
_CANDIDATES, _STEPS = 512, 16


class Refitted(NamedTuple):
    optimum: Optimum  # (batch, n)
    unsettled: Array  # (batch,) a local search was still travelling


def is_sweep_cheap(data: Data) -> bool:
    return data.is_panel or max_rank_pairs(data) <= _CHEAP_SWEEP


def _steps(fit: Fit, data: Data, plan: Plan) -> Iterator[tuple[Step, Prepared]]:
    """Each step with the part of its score that is the same in every resample."""
    requests = requests_of(fit.tuning, data)
    for step in schedule(data.layout, data.is_panel, fit.tuning.rounds):
        fixed_part = step.without_estimated(data.layout)
        yield (
            step,
            prepare(
                data, fit._settings, requests, fixed_part, around_step(fit, step)[0], plan.local()
            ),
        )


def surveys(fit: Fit, data: Data, plan: Plan, reaches: Any) -> list[Nearby | None]:
    """For each step, what a local search needs; or None where the exact sweep serves instead."""
    found: list[Nearby | None] = []
    for number, (step, prepared) in enumerate(_steps(fit, data, plan)):
        swept = is_swept(fit._settings.optimizer, step.size - 1)
        if step.size == 1 or (swept and is_sweep_cheap(data)):
            found.append(None)
            continue
        reach = reaches[number] if isinstance(reaches, list) else reaches
        inputs = (*around_step(fit, step), reach, fit._settings.key_data)
        found.append(_survey(data, prepared, step, *inputs))
    return found


@jax.jit
def _survey(
    data: Data,
    prepared: Prepared,
    step: Step,
    known: Array,
    estimate: Array,
    reach: Array,
    key_data: Array,
) -> Nearby:
    weights = ReplicateWeights(data, step, prepared.tuning, prepared.score)
    envelope = weights.envelope(known)
    point = jax.lax.dynamic_slice_in_dim(estimate, step.offset, step.size)
    key = survey_key(key_data, step.number)
    return survey(prepared.score, envelope, prepared.space, point, reach, data, key, _CANDIDATES)


def reaches(
    fit: Fit, data: Data, multipliers: Array, plan: Plan, lanes: int, nearby: list[Nearby | None]
) -> list[Array | None]:
    """How far these replicates move in each step."""
    found = []
    for (step, prepared, after), own in zip(
        _refits(fit, data, multipliers, plan.local(), lanes, nearby), nearby, strict=True
    ):
        points = after.optimum.point[:, int(step.offset) :][:, : step.size]
        found.append(None if own is None else typical_reach(prepared.space, own, points))
    return found


def refit(
    fit: Fit,
    data: Data,
    multipliers: Array,
    plan: Plan,
    lanes: int,
    nearby: list[Nearby | None] | None,
) -> Refitted:
    """Re-estimate every stage under each row of `multipliers` `(batch, agents)`, by unit.

    The batch is split over the plan's devices, and each runs `lanes` heuristic searches at a
    time. They are global ones, except in the steps that have `nearby`.
    """
    return list(_refits(fit, data, multipliers, plan, lanes, nearby))[-1][2]


def _refits(
    fit: Fit, data: Data, multipliers: Array, plan: Plan, lanes: int, nearby: list | None
) -> Iterator[tuple[Step, Prepared, Refitted]]:
    settings, batch = fit._settings, len(multipliers)
    blank = blank_optimum((batch, len(fit.names)), fit.coef.dtype)
    so_far = Refitted(blank, jax.device_put(np.zeros(batch, bool)))
    for step, prepared in _steps(fit, data, plan):
        own = None if nearby is None else nearby[int(step.number)]
        shared = (data, prepared, step, fit._tolerance, settings.key_data, own)
        so_far = _refit_step(shared, (so_far, multipliers), settings.search, plan.mesh, lanes)
        yield step, prepared, so_far


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def _refit_step(
    shared: tuple[Data, Prepared, Step, Array, Array, Nearby | None],
    split: tuple[Refitted, Array],
    search: Search,
    mesh: Mesh | None,
    lanes: int,
) -> Refitted:
    def on_one_device(shared: tuple, split: tuple[Refitted, Array]) -> Refitted:
        (data, prepared, step, tolerances, key_data, nearby), (so_far, multipliers) = shared, split
        score, tuning, space = prepared.score, prepared.tuning, prepared.space
        weights = ReplicateWeights(data, step, tuning, score)
        replicates, unsettled = (multipliers, so_far.optimum.point), so_far.unsettled

        def search_all(replicate: tuple[Array, Array]) -> Optimum:
            own = rank_score(data, step, tuning, replicate[1], score.pairs.plan, replicate[0])
            return search_step(prepared._replace(score=own), step, key_data, search)[0]

        def search_near(group: tuple[Array, Array]) -> tuple[Optimum, Array]:
            near, tables = (
                nearby.near,
                list(zip(weights.tables(group), weights.entries, strict=True)),
            )
            rows = (
                [take(table, take(at, side)) for table, at in tables] for side in near.pairs[:2]
            )
            terms = score.terms(near.pairs)
            gains = (terms.gains[0] * near.boost)[:, None] * weights.factor(*rows)
            smoothing = None if search.is_exact else search.smoothing(prepared.smoothing)
            terms = terms._replace(gains=(gains,))
            return search_nearby(
                score, space, near, terms, nearby.starts, smoothing, _STEPS + step.size
            )

        if nearby is not None:
            best, travelling = in_groups(search_near, replicates, lanes)
            unsettled = unsettled | travelling
        elif is_swept(search.optimizer, step.size - 1):
            best = sweep_replicates(
                score, whole_space(space), weights, replicates, tolerances[step.number]
            )
        else:
            best = side_by_side(search_all, replicates, lanes)
        return Refitted(place(so_far.optimum, best, step), jnp.asarray(unsettled))

    return over_devices(on_one_device, mesh, shared, split)
