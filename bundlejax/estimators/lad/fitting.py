"""LAD's two stages."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jax import Array

from ..._keys import derived_seed, fold_in
from ..._tracing import jit_or_numpy, put, select, stacked, stop_gradient, xp
from ...data.container import Data
from ...execution.plan import Plan
from ...search.criterion import weight_sums
from ...search.evolution import Evolution
from ...search.maximise import Problem, Search, SearchResult, find_maximum
from ...search.solver import solve
from ...search.space import Space, blank_optimum, make_space
from ..base.fit import Fit, Status
from ..base.pairwise import outcome_of, pairwise_fit
from ..base.scales import coefficient_box
from ..base.settings import Settings, default_smoothing
from .first_stage.kernel import KernelRegression
from .first_stage.mlp import MLP
from .first_stage.training import Prediction, Probabilities, brier_skill, training_of
from .loss import assess, can_escape, lad_gain, with_reward

FirstStageMethod = KernelRegression | MLP | Probabilities

_RATIO_ROUNDS = 4
# An estimate has escaped if it predicts for less than this share of the pairs that it would
# predict for without S.
_LEAST_INFORMATIVE = 0.5


def lad_space(data: Data, settings: Settings) -> Space:
    return make_space(
        coefficient_box(data, settings.bounds, settings.model), settings.coefficient_signs
    )


def first_stage_key(key_data: Array) -> Array:
    return fold_in(key_data, 2**21)


def predict_choices(
    data: Data, method: FirstStageMethod, key_data: Array, multiplier: Array | None, plan: Plan
) -> Prediction:
    """The first stage, on the sample or on the resample with this `multiplier` for each unit."""
    training = training_of(data, multiplier)
    if not isinstance(method, Probabilities):
        return method.predict(first_stage_key(key_data), training, plan)
    given = method.by_occasion(data)
    return Prediction(given, brier_skill(training.chosen, given, training.weight, training.shares))


def lad_problem(
    data: Data, settings: Settings, probabilities: Array, multiplier: Array | None, plan: Plan
) -> Problem:
    gain = lad_gain(data, settings.model, probabilities, plan, multiplier, settings.sample)
    seed = derived_seed(settings.key_data[0], settings.key_data[1])
    return Problem(
        gain, lad_space(data, settings), weight_sums(gain), default_smoothing(data), seed
    )


@jit_or_numpy
def second_stage(problem: Problem, *, search: Search) -> tuple[SearchResult, Array]:
    """The optimum, and whether it has escaped."""
    gain = problem.objective
    model = gain.pairs.table.model
    if not can_escape(model):
        return find_maximum(problem, search), xp.zeros((), bool)
    # A proof for one reward would say nothing of the ratio's own minimum.
    if isinstance(search.optimizer, str):
        search = search._replace(optimizer=Evolution())
    found = solve(_LeastRatio(problem, search)).best
    rho = slice(model.layout.rho_start, None)
    optimum = found.optimum
    share = assess(gain, optimum.point).informative_share
    without_s = assess(gain, put(optimum.point, rho, 0)).informative_share
    return found, (share < _LEAST_INFORMATIVE * without_s) | optimum.on_bound[rho].any()


class _RatioState(NamedTuple):
    rounds: Array
    best: SearchResult
    ratio: Array


@dataclasses.dataclass(frozen=True)
class _LeastRatio:
    """The least loss per prediction, by Dinkelbach's method.

    Each round rewards a prediction at the loss per prediction so far, and solves again.
    """

    problem: Problem
    search: Search

    def init(self) -> _RatioState:
        blank = blank_optimum(self.problem.space.lower.shape, self.problem.objective.real)
        origin = self.problem.space.from_cube(blank.point)
        ratio = assess(self.problem.objective, origin).per_prediction
        return _RatioState(
            xp.zeros((), np.int32),
            SearchResult(blank, ratio, xp.stack([origin, origin]), ratio),
            ratio,
        )

    def goes_on(self, state: _RatioState) -> Array:
        return state.rounds < _RATIO_ROUNDS

    def step(self, state: _RatioState) -> _RatioState:
        gain = self.problem.objective
        found = find_maximum(
            self.problem._replace(objective=with_reward(gain, state.ratio)), self.search
        )
        _, ratio, share = assess(gain, found.optimum.point)
        # Predicting nothing ties with any ratio, so only a strict gain counts.
        better = (state.rounds == 0) | ((ratio < state.ratio) & (share > 0))
        ended = state._replace(rounds=xp.full_like(state.rounds, _RATIO_ROUNDS))
        return select(better, _RatioState(state.rounds + 1, found, ratio), ended)


def estimate_lad(data: Data, settings: Settings, plan: Plan) -> Fit:
    first = predict_choices(data, settings.options, settings.key_data, None, plan)
    problem = lad_problem(data, settings, first.probabilities, None, plan)
    found, escaped = second_stage(problem, search=settings.search)
    assessed = assess(*stop_gradient((problem.objective, found.optimum.point)))
    return pairwise_fit(
        dataclasses.replace(data, faulty=data.faulty | xp.isnan(problem.counted.mass)),
        settings,
        found.optimum,
        found.region,
        stacked([outcome_of(problem, found, assessed.loss, is_sampled=settings.pairs is not None)]),
        {Status.ESCAPED: escaped},
        None if first.networks is None else {"networks": first.networks},
        informative_share=assessed.informative_share,
        first_stage_score=first.score,
        probabilities=first.probabilities,
    )
