"""The stages of a rank estimator, which its fit, its refits and its test share."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
from jax import Array
from jax.sharding import Mesh

from ..._keys import mixed
from ..._namespace import Tree, put_window, stage, window
from ...data.container import Data
from ...execution.plan import Memory, Plan
from ...execution.runtime import return_freed_memory
from ...model.coefficients import Model
from ...search.criterion import value_at, weight_sums
from ...search.maximise import Found, Problem, Search, maximise
from ...search.space import Space, make_space
from ..base.bounds import coefficient_box
from ..base.fit import Fit
from ..base.pairwise import Outcome, outcome_of, pair_plan
from ..base.settings import Settings, default_smoothing
from .cells import max_rank_pairs
from .score import RankScore, rank_score
from .steps import Step, known_before, schedule
from .tuning import Requests, StepTuning, requests_of, step_tuning

# Bytes of tables that are worth returning to the system before the next are built.
_WORTH_RETURNING = 10**8


def rank_plan(
    data: Data,
    memory: Memory,
    mesh: Mesh | None,
    numbers_per_row: int = 0,
    pairs: int | None = None,
) -> Plan:
    """A plan for a rank score, with room for `numbers_per_row` more, or for a sample of
    `pairs` of its pairs.
    """
    n_goods = data.layout.n_goods
    columns = len(data.layout.column_names) - sum(len(group) - 1 for group in data.dummy_groups)
    numbers = data.n_rows * (numbers_per_row + n_goods * (3 * columns + 8))
    numbers += data.max_panel_pairs * (8 * n_goods + 4)
    return pair_plan(data, max_rank_pairs(data), numbers, 2 * columns + 12, memory, mesh, pairs)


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
    if plan.footprint > _WORTH_RETURNING:
        return_freed_memory()
    return _prepare(data, requests, step, coef, bounds, signs=signs, plan=plan)


@stage
def _prepare(
    data: Data,
    requests: Requests,
    step: Step,
    coef: Array,
    bounds: Array,
    *,
    signs: tuple,
    plan: Plan,
) -> Prepared:
    tuning = step_tuning(data, requests, step, coef)
    box = window(coefficient_box(data, bounds, Model(data.layout)), step.offset, step.size)
    score = rank_score(data, step, tuning, coef, plan)
    return Prepared(score, tuning, make_space(box, signs), default_smoothing(data))


def around_step(fit: Fit, step: Step) -> tuple[Array, Array]:
    """The coefficients that a step of this fit matched on, and some that hold its own result."""
    if step.number < len(fit.layout.block_indices):
        return fit.first_round, fit.first_round
    return known_before(step, fit.first_round, fit.coef), fit.coef


def final_scores(fit: Fit, data: Data, plan: Plan) -> Iterator[tuple[Step, RankScore]]:
    """The criteria that a fit's coefficients maximise."""
    steps = schedule(data.layout, data.is_panel, fit.tuning.rounds)
    requests = requests_of(fit.tuning, data)
    for step in steps[-len(data.layout.block_indices) :]:
        yield (
            step,
            prepare(data, fit._settings, requests, step, around_step(fit, step)[0], plan).score,
        )


def place(whole: Tree, part: Tree, step: Step) -> Tree:
    """Arrays `(..., n)` with a step's block replaced by `part`."""
    return jax.tree.map(lambda old, new: put_window(old, step.offset, new), whole, part)


def problem_of(prepared: Prepared, step: Step, key_data: Array) -> Problem:
    salt = mixed(mixed(key_data[0], key_data[1]), step.number)
    return Problem(
        prepared.score, prepared.space, weight_sums(prepared.score), prepared.smoothing, salt
    )


@stage
def solve(
    prepared: Prepared, step: Step, so_far: Found, key_data: Array, *, search: Search
) -> tuple[Found, Outcome]:
    """`so_far`, which is over all the coefficients, with this step's."""
    score, problem = prepared.score, problem_of(prepared, step, key_data)
    found = maximise(problem, search)
    value = score.paper_scale * value_at(score, found.optimum.point)
    optimum, region = place((so_far.optimum, so_far.region), (found.optimum, found.region), step)
    return found._replace(optimum=optimum, region=region), outcome_of(
        problem, found, value, is_sampled=prepared.tuning.sample is not None
    )
