"""The stages of a rank estimator. Each compiles once, for all steps, resamples and tests."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
from jax import Array

from ..._keys import as_key
from ..._programs import jit
from ...data.container import Data
from ...execution.heap import return_freed_memory
from ...execution.plan import Plan, jit_unless_eager
from ...model.coefficients import Model
from ...search.maximise import Search, maximise
from ...search.objective import WeightSums, value_at, weight_sums
from ...search.space import Optimum, Space, make_space
from ..base.fit import Fit
from ..base.settings import Settings, coefficient_box
from ..base.tuning import default_smoothing
from .bandwidths import Requests, StepTuning, requests_of, step_tuning
from .matching import rank_score
from .score import RankScore
from .steps import Step, known_before, schedule


class Prepared(NamedTuple):
    score: RankScore
    tuning: StepTuning
    space: Space
    smoothing: Array


def prepare(
    data: Data, settings: Settings, requests: Requests, step: Step, coef: Array, plan: Plan
) -> Prepared:
    """A step's criterion and search space, given the estimates `coef` so far."""
    signs = (settings.signs[int(step.block)],) + ((),) * (step.size - 1)
    # Another estimator's rho plays no part.
    bounds = settings.bounds
    if len(coef) > data.layout.rho_start:
        coef, bounds = coef[: data.layout.rho_start], bounds[:, : data.layout.rho_start]
    requests = requests._replace(sample=requests.sample or settings.sample)
    return_freed_memory(plan)
    prepared = _prepare(data, requests, step, coef, bounds, signs, plan.tiling())
    return prepared._replace(score=with_plan(prepared.score, plan))


def around_step(fit: Fit, step: Step) -> tuple[Array, Array]:
    """The coefficients that a step of this fit matched on, and some that hold its own result."""
    if step.number < len(fit.layout.block_indices):
        return fit.first_round, fit.first_round
    return _known_before(step, fit.first_round, fit.coef), fit.coef


_known_before = jit(known_before)


def final_scores(fit: Fit, data: Data, plan: Plan) -> Iterator[tuple[Step, RankScore]]:
    """The criteria that a fit's coefficients maximise."""
    steps = schedule(data.layout, data.is_panel, fit.tuning.rounds)
    requests = requests_of(fit.tuning, data)
    for step in steps[-len(data.layout.block_indices) :]:
        yield (
            step,
            prepare(data, fit._settings, requests, step, around_step(fit, step)[0], plan).score,
        )


def bundle_scores(fit: Fit, data: Sequence[Data], plan: Plan) -> list[RankScore]:
    """The first round's criterion for each bundle, each on its own version of the data."""
    # An adjustment would bring the matched variables' effects into W's.
    layout, requests = (
        fit.layout,
        requests_of(dataclasses.replace(fit.tuning, adjust=False), data[0]),
    )
    steps = schedule(layout, data[0].is_panel, fit.tuning.rounds)[layout.n_good_blocks :]
    return [
        prepare(own, fit._settings, requests, step, fit.coef, plan).score
        for own, step in zip(data, steps, strict=False)
    ]


def with_plan(score: RankScore, plan: Plan) -> RankScore:
    return dataclasses.replace(score, pairs=dataclasses.replace(score.pairs, plan=plan))


@jit(static_argnames=("signs", "plan"))
def _prepare(
    data: Data, requests: Requests, step: Step, coef: Array, bounds: Array, signs: tuple, plan: Plan
) -> Prepared:
    tuning = step_tuning(data, requests, step, coef)
    box = jax.lax.dynamic_slice_in_dim(
        coefficient_box(data, bounds, Model(data.layout)), step.offset, step.size, 1
    )
    score = rank_score(data, step, tuning, coef, plan)
    return Prepared(score, tuning, make_space(box, signs), default_smoothing(data))


class Solved(NamedTuple):
    optimum: Optimum  # over all the coefficients
    value: Array
    counted: WeightSums


def place(whole: Optimum, part: Optimum, step: Step) -> Optimum:
    """`whole` `(..., n)` with a step's block replaced by `part`."""
    update = functools.partial(
        jax.lax.dynamic_update_slice_in_dim, start_index=step.offset, axis=-1
    )
    return jax.tree.map(update, whole, part)


def search_step(
    prepared: Prepared, step: Step, key_data: Array, search: Search
) -> tuple[Optimum, WeightSums]:
    score, counted = prepared.score, weight_sums(prepared.score)
    key = jax.random.fold_in(as_key(key_data), step.number)
    return maximise(key, score, prepared.space, search, counted, prepared.smoothing), counted


@jit_unless_eager("search")
def solve(
    prepared: Prepared, step: Step, so_far: Optimum, key_data: Array, *, search: Search
) -> Solved:
    best, counted = search_step(prepared, step, key_data, search)
    value = prepared.score.paper_scale * value_at(prepared.score, best.point)
    return Solved(place(so_far, best, step), value, counted)
