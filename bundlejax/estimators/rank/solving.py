"""The stages of a rank estimator, which its fit, its refits and its test share."""

from collections.abc import Iterator

import jax
from jax import Array
from jax.sharding import Mesh

from ..._keys import derived_seed
from ..._tracing import Tree, jit_or_numpy, put_window, pytree, static, window
from ...data.container import Data
from ...execution.plan import Memory, Plan
from ...execution.runtime import return_freed_memory
from ...model.coefficients import Model
from ...pairs.sources import PairSample
from ...search.criterion import Objective, value_at, weight_sums
from ...search.maximise import Problem, Search, SearchResult, find_maximum
from ...search.space import Space, make_space
from ..base.fit import Fit
from ..base.pairwise import Outcome, outcome_of, pair_plan
from ..base.scales import coefficient_box
from ..base.settings import Settings, Tuning, default_smoothing
from .score import RankObjective, max_rank_pairs, rank_objective
from .steps import Step, known_before, schedule
from .tuning import StepTuning, step_tuning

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


@pytree
class Score:
    """A sum of signs in one block of coefficients.

    `mrc` and `max_score` maximise a list of these, one after another, and `maximise` a list of one.
    """

    objective: Objective  # the terms and their pairs
    units: Array  # (rows,) the agent or cluster of each of the objective's rows
    space: Space
    smoothing: Array  # () the default, for the searches that smooth
    step: Step
    # Terms are then pairs of agents, and the estimate converges at root N, not at the cube root.
    is_between_units: bool = static()

    def under(self, data: Data, coef: Array, weights: Array) -> Objective:
        """The objective of a resample, with these `weights` on the units and estimates so far."""
        raise NotImplementedError

    def problem(self, key_data: Array) -> Problem:
        seed = derived_seed(derived_seed(key_data[0], key_data[1]), self.step.number)
        return Problem(
            self.objective, self.space, weight_sums(self.objective), self.smoothing, seed
        )

    def own(self, coef: Array) -> Array:
        """This block of `coef` `(..., n)`."""
        return window(coef, self.step.offset, self.step.size)


@pytree
class RankScore(Score):
    """One of the paper's."""

    objective: RankObjective
    tuning: StepTuning

    def under(self, data: Data, coef: Array, weights: Array) -> Objective:
        return rank_objective(data, self.step, self.tuning, coef, self.objective.plan, weights)


def prepare(
    data: Data,
    settings: Settings,
    step: Step,
    coef: Array,
    plan: Plan,
    sample: PairSample | None = None,
) -> RankScore:
    """A step's score, given the estimates `coef` so far, on the settings' pairs or a `sample`."""
    size = data.layout.rho_start  # Another estimator's rho plays no part.
    if plan.footprint > _WORTH_RETURNING:
        return_freed_memory()
    return _prepare(
        data,
        settings.tuning,
        step,
        coef[:size],
        settings.bounds[:, :size],
        sample or settings.sample,
        signs=(settings.signs[int(step.block)],) + ((),) * (step.size - 1),
        plan=plan,
    )


@jit_or_numpy
def _prepare(
    data: Data,
    given: Tuning,
    step: Step,
    coef: Array,
    bounds: Array,
    sample: PairSample | None,
    *,
    signs: tuple,
    plan: Plan,
) -> RankScore:
    tuning = step_tuning(data, given, step, coef, sample)
    box = window(coefficient_box(data, bounds, Model(data.layout)), step.offset, step.size)
    objective = rank_objective(data, step, tuning, coef, plan)
    return RankScore(
        objective=objective,
        units=objective.units(data),
        space=make_space(box, signs),
        smoothing=default_smoothing(data),
        step=step,
        is_between_units=not data.is_panel,
        tuning=tuning,
    )


def around_step(fit: Fit, step: Step) -> tuple[Array, Array]:
    """The coefficients that a step of this fit matched on, and some that hold its own result."""
    if step.number < len(fit.layout.block_indices):
        return fit.first_round, fit.first_round
    return known_before(step, fit.first_round, fit.coef), fit.coef


def final_scores(fit: Fit, data: Data, plan: Plan) -> Iterator[RankScore]:
    """The scores that a fit's coefficients maximise."""
    steps = schedule(data.layout, data.is_panel, fit.tuning.rounds)
    for step in steps[-len(data.layout.block_indices) :]:
        yield prepare(data, fit._settings, step, around_step(fit, step)[0], plan)


def place(whole: Tree, part: Tree, step: Step) -> Tree:
    """Arrays `(..., n)` with a step's block replaced by `part`."""
    return jax.tree.map(lambda old, new: put_window(old, step.offset, new), whole, part)


@jit_or_numpy
def maximise_score(
    score: Score, key_data: Array, *, search: Search, is_sampled: bool
) -> tuple[SearchResult, Outcome]:
    problem = score.problem(key_data)
    found = find_maximum(problem, search)
    value = score.objective.paper_scale * value_at(score.objective, found.optimum.point)
    return found, outcome_of(problem, found, value, is_sampled=is_sampled)
