"""Multi-index least absolute deviations, for cross-sections and panels."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jax.sharding import Mesh

from ..._keys import fold_in, mixed
from ..._namespace import on_device, put, select, stacked, stage, stop_gradient, xp
from ...data.choice_sets import require_plain_choices
from ...data.container import Data, require_data, with_padded_sizes
from ...execution.entry import entry_point
from ...execution.plan import Memory, Plan, Resources
from ...model.coefficients import SEnters, model_of
from ...search.criterion import weight_sums
from ...search.maximise import Found, Problem, Search, maximise
from ...search.solver import solve
from ...search.space import Space, blank_optimum, make_space
from ..base.bounds import coefficient_box
from ..base.fit import Fit
from ..base.pairwise import outcome_of, pairwise_fit
from ..base.run import run
from ..base.settings import (
    Bounds,
    Settings,
    Sign,
    Tuning,
    as_tuning,
    default_smoothing,
    make_settings,
)
from ..base.status import Status
from .first_stage.kernel import KernelRegression
from .first_stage.mlp import MLP
from .first_stage.probabilities import Probabilities, as_given
from .first_stage.training import Prediction, skill, training_of
from .loss import assess, lad_gain, lad_plan, with_reward
from .patterns import can_escape

FirstStageMethod = KernelRegression | MLP | Probabilities

_RATIO_ROUNDS = 4
# An estimate has escaped if it predicts for less than this share of the pairs that it would
# predict for without S.
_LEAST_INFORMATIVE = 0.5


@entry_point
def lad(
    data: Data,
    *,
    first_stage: Any = None,
    s_enters: SEnters = "goods",
    sign: Sign = "auto",
    bounds: Bounds = None,
    tuning: str | Tuning = "auto",
    optimizer: Any = "auto",
    key: Array | None = None,
    pairs: int | None = None,
    memory: Memory = None,
    mesh: Mesh | None = None,
    progress: bool = True,
) -> Fit:
    """Estimate beta, gamma and rho together by minimising `criteria.lad_loss`.

    A first stage estimates each choice's probability. The estimate is the coefficients whose
    predictions of rises and falls in those probabilities are least contradicted.

    Parameters
    ----------
    data
        A cross-section or a panel.
    first_stage
        A `KernelRegression`, an `MLP`, or `Probabilities` (or just their array). By default an MLP.
    s_enters
        The indices that S enters: "goods", "all", or a list of goods and of tuples of goods, by
        name or position. `rho` has a row for each, in that order. With S in every index the loss is
        minimised per prediction, or it would pay to predict nothing.
    sign
        As for `mrc`.
    bounds
        As for `mrc`.
    tuning
        "auto" or "paper", which makes the default first stage the paper's: a kernel regression for
        a cross-section, and a 3 by 3 network for a panel.
    optimizer
        As for `mrc`.
    key
        As for `mrc`.
    pairs
        As for `mrc`.
    memory
        Budget for the working arrays, in bytes or as text such as "2GB".
    mesh
        Devices that share the work.
    progress
        Show a bar on long runs.

    Returns
    -------
    Fit
        The estimate. Check its `status`.

    Examples
    --------
    >>> import jax, bundlejax as bj
    >>> lad(bj.simulate(jax.random.key(0), design=1, n=120)).rho.shape
    (2, 1)
    """
    options = {"sign": sign, "bounds": bounds, "optimizer": optimizer, "key": key, "pairs": pairs}
    settings = lad_settings(
        require_data(data),
        first_stage=first_stage,
        s_enters=s_enters,
        tuning=tuning,
        **options,
    )
    return fit_lad(data, settings, Resources(memory, mesh, progress))


def lad_settings(
    data: Data,
    /,
    *,
    first_stage: Any = None,
    s_enters: SEnters = "goods",
    tuning: str | Tuning = "auto",
    **options: Any,
) -> Settings:
    if isinstance(tuning, Tuning) and (tuning.order is not None or tuning.bandwidth is not None):
        raise ValueError(
            "lad matches nothing, so its only kernel is its first stage's. Pass "
            "first_stage=KernelRegression(order=..., bandwidth=...)."
        )
    require_plain_choices(data, "lad")
    tuning = as_tuning(tuning, is_panel=False)  # LAD has no second round.
    first_stage = _checked_first_stage(first_stage, data, tuning.rule)
    model = model_of(data.layout, s_enters, by_name=data.has_named_goods)
    settings = make_settings(data, "lad", model, first_stage, tuning=tuning, **options)
    return dataclasses.replace(settings, paper_scales=tuning.rule == "paper")


def fit_lad(data: Data, settings: Settings, resources: Resources, /) -> Fit:
    padded = with_padded_sizes(data)
    plan = lad_plan(padded, resources.memory, resources.mesh, pairs=settings.pairs)
    reason = settings.search.no_gradient
    if reason is None and (isinstance(settings.options, MLP) or can_escape(settings.model)):
        reason = (
            "LAD has no gradient through a network's training, or with S in every index. Use "
            "KernelRegression or Probabilities, and leave an index out of s_enters."
        )
    fit = run(_estimate, padded, settings, plan, resources.progress, no_gradient=reason)
    assert fit.probabilities is not None
    return dataclasses.replace(fit, probabilities=on_device(as_given(fit.probabilities, data)))


def _checked_first_stage(given: Any, data: Data, rule: str) -> FirstStageMethod:
    if given is None and rule == "paper":
        network = MLP(hidden=(3, 3, 3), linear=False, networks=1, weight_decay=1.0, polish=0)
        return network if data.is_panel else KernelRegression()
    given = MLP() if given is None else given
    if isinstance(given, KernelRegression | MLP):
        return given
    if isinstance(given, str) or callable(given):
        name = repr(given) if isinstance(given, str | type) else f"<a {type(given).__name__}>"
        raise ValueError(
            f"first_stage={name} is unknown. Use KernelRegression(), MLP() or Probabilities(p). "
            "For a network of your own, pass MLP(network=make), where make(n_features, n_outputs, "
            "rngs) returns a Flax NNX module."
        )
    return (given if isinstance(given, Probabilities) else Probabilities(given)).checked(data)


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
    return Prediction(given, skill(training.chosen, given, training.weight, training.shares))


def lad_problem(
    data: Data, settings: Settings, probabilities: Array, multiplier: Array | None, plan: Plan
) -> Problem:
    gain = lad_gain(data, settings.model, probabilities, plan, multiplier, settings.sample)
    salt = mixed(settings.key_data[0], settings.key_data[1])
    return Problem(
        gain, lad_space(data, settings), weight_sums(gain), default_smoothing(data), salt
    )


@stage
def second_stage(problem: Problem, *, search: Search) -> tuple[Found, Array]:
    """The optimum, and whether it has escaped."""
    gain = problem.objective
    model = gain.pairs.table.model
    if not can_escape(model):
        return maximise(problem, search), xp.zeros((), bool)
    # A proof for one reward would say nothing of the ratio's own minimum.
    search = search._replace(
        optimizer="auto" if search.optimizer == "certified" else search.optimizer,
        prove_if_cheap=False,
    )
    found, rho = solve(_LeastRatio(problem, search)).best, slice(model.layout.rho_start, None)
    optimum = found.optimum
    share, without_s = (
        assess(gain, at).informative_share for at in (optimum.point, put(optimum.point, rho, 0))
    )
    return found, (share < _LEAST_INFORMATIVE * without_s) | optimum.on_bound[rho].any()


class _RatioState(NamedTuple):
    rounds: Array
    best: Found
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
            xp.zeros((), np.int32), Found(blank, ratio, xp.stack([origin, origin]), ratio), ratio
        )

    def goes_on(self, state: _RatioState) -> Array:
        return state.rounds < _RATIO_ROUNDS

    def step(self, state: _RatioState) -> _RatioState:
        gain = self.problem.objective
        found = maximise(
            self.problem._replace(objective=with_reward(gain, state.ratio)), self.search
        )
        _, ratio, share = assess(gain, found.optimum.point)
        # Predicting nothing ties with any ratio, so only a strict gain counts.
        better = (state.rounds == 0) | ((ratio < state.ratio) & (share > 0))
        ended = state._replace(rounds=xp.full_like(state.rounds, _RATIO_ROUNDS))
        return select(better, _RatioState(state.rounds + 1, found, ratio), ended)


def _estimate(data: Data, settings: Settings, plan: Plan) -> Fit:
    first = predict_choices(data, settings.options, settings.key_data, None, plan)
    problem = lad_problem(data, settings, first.probabilities, None, plan)
    found, escaped = second_stage(problem, search=settings.search)
    assessed = assess(*stop_gradient((problem.objective, found.optimum.point)))
    return pairwise_fit(
        dataclasses.replace(data, faulty=data.faulty | xp.isnan(problem.counted.mass)),
        settings,
        found,
        stacked([outcome_of(problem, found, assessed.loss, is_sampled=settings.pairs is not None)]),
        {Status.ESCAPED: escaped},
        None if first.networks is None else {"networks": first.networks},
        informative_share=assessed.informative_share,
        first_stage_score=first.score,
        probabilities=first.probabilities,
    )
