"""Multi-index least absolute deviations, for cross-sections and panels."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from .._numerics import take
from ..criteria.lad import LadGain, LadModel, SEnters, assess, lad_gain, lad_model, occasions
from ..criteria.moments import centred, deviations, n_comparisons, relative_weights, spreads
from ..criteria.tuning import Tuning, default_smoothing
from ..data.container import Data
from ..execution.plan import Memory, Plan
from ..first_stage.given import Probabilities
from ..first_stage.kernel import KernelRegression
from ..first_stage.mlp import MLP
from ..first_stage.training import Prediction, Training, skill
from ..search.maximise import maximise
from ..search.objective import Census, census
from ..search.space import Optimum
from .fit import Fit, make_fit
from .run import run
from .settings import (
    Bounds,
    Settings,
    Sign,
    make_settings,
    require_data,
    resolved_bounds,
    search_space,
)

_RATIO_ROUNDS = 4
# An estimate has escaped if it predicts for less than this share of the pairs that it would
# predict for without S.
_LEAST_INFORMATIVE = 0.5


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
    memory: Memory = None,
    mesh: Mesh | None = None,
    progress: bool = True,
) -> Fit:
    """Estimate beta, gamma and rho together by minimising `criteria.lad_loss`.

    A first stage estimates each choice's probability. The estimate is the coefficients whose
    predictions of rises and falls in those probabilities are least contradicted.

    Args:
        data: A cross-section or a panel.
        first_stage: A `KernelRegression`, an `MLP`, or `Probabilities` (or just their array).
            By default a kernel regression for a cross-section and an MLP for a panel.
        s_enters: The indices that S enters: "goods", "all", or a list of goods and of tuples
            of goods, by name or position. `rho` has a row for each, in that order. With S in
            every index the loss is minimised per prediction, or it would pay to predict nothing.
        tuning: "auto" or "paper", which picks the paper's first stage as the default.

    The other arguments are those of `mrc`.

    >>> import bundlejax as bj
    >>> lad(bj.simulate(jax.random.key(0), design=1, n=200)).rho.shape
    (2, 1)
    """
    require_data(data)
    if isinstance(tuning, Tuning) and (tuning.order is not None or tuning.bandwidth is not None):
        raise ValueError(
            "lad matches nothing, so its only kernel is its first stage's. Pass "
            "first_stage=KernelRegression(order=..., bandwidth=...)."
        )
    rule = tuning.rule if isinstance(tuning, Tuning) else tuning
    options = {"sign": sign, "bounds": bounds, "tuning": tuning, "optimizer": optimizer, "key": key}
    settings = make_settings(
        data,
        "lad",
        s_enters=lad_model(data.layout, s_enters).s_enters,
        first_stage=_checked_first_stage(first_stage, data, rule),
        **options,
    )
    return run(_estimate, data, settings, memory=memory, mesh=mesh, progress=progress)


def _checked_first_stage(stage: Any, data: Data, rule: str) -> Any:
    if stage is None and rule == "paper":
        return MLP(hidden=(3, 3, 3)) if data.is_panel else KernelRegression()
    if stage is None:
        return MLP() if data.is_panel else KernelRegression()
    if isinstance(stage, KernelRegression | MLP):
        return stage
    if isinstance(stage, str | type):
        raise ValueError(
            f"first_stage={stage!r} is unknown. Use KernelRegression(), MLP() or Probabilities(p)."
        )
    return (stage if isinstance(stage, Probabilities) else Probabilities(stage)).checked(data)


class Solution(NamedTuple):
    optimum: Optimum
    loss: Array
    informative_share: Array
    escaped: Array
    first_stage_score: Array
    counted: Census


def solve(data: Data, settings: Settings, plan: Plan, multiplier: Array | None = None) -> Solution:
    """Both stages, on the sample or on the resample with these `(rows,)` multipliers."""
    model, (stage_key, search_key) = (
        LadModel(data.layout, settings.s_enters),
        jax.random.split(settings.key),
    )
    prediction = _first_stage(stage_key, data, settings.first_stage, plan, multiplier)
    gain = lad_gain(data, model, prediction.probabilities, plan, multiplier)
    space, counted = search_space(data, settings), census(gain)

    def search(gain: LadGain) -> Optimum:
        return maximise(
            search_key, gain, space, settings.optimizer, counted, default_smoothing(data)
        )

    if not model.can_escape:
        optimum = search(gain)
        loss, _, share = assess(gain, optimum.point)
        return Solution(optimum, loss, share, jnp.bool_(False), prediction.score, counted)

    # Dinkelbach's method minimises a ratio: reward each prediction at the current loss per
    # prediction, and solve again.
    def improve(state: tuple[Array, Optimum]) -> tuple[Array, Optimum]:
        reward = assess(gain, state[1].point)[1]
        return state[0] + 1, search(dataclasses.replace(gain, reward=reward))

    unflagged = jnp.zeros(len(space.signs), bool)
    start = Optimum(space.from_unit(jnp.zeros_like(space.lower)), unflagged, unflagged)
    _, optimum = plan.loop(lambda state: state[0] < _RATIO_ROUNDS, improve, (jnp.int32(0), start))
    loss, _, share = assess(gain, optimum.point)
    rho = slice(data.layout.block_positions[-1][-1] + 1, None)
    share_without_s = assess(gain, optimum.point.at[rho].set(0))[2]
    escaped = (share < _LEAST_INFORMATIVE * share_without_s) | optimum.on_bound[rho].any()
    return Solution(optimum, loss, share, escaped, prediction.score, counted)


def _first_stage(
    key: Array, data: Data, stage: Any, plan: Plan, multiplier: Array | None
) -> Prediction:
    rows, partners, real = occasions(data)
    weight = relative_weights(data)[0] * (1 if multiplier is None else multiplier)
    features, discrete = _standardised(data), data.discrete
    if partners is not None:
        features, discrete = jnp.hstack([features[rows], features[partners]]), jnp.tile(discrete, 2)
    training = Training(
        features=features,
        discrete=discrete,
        chosen=jax.nn.one_hot(take(data.choice, rows), 2**data.layout.n_goods, dtype=weight.dtype),
        weight=jnp.where(real, take(weight, rows), 0),
        group=take(data.unit, rows),
        size=n_comparisons(data) * (2 if data.is_panel else 1),
    )
    if not isinstance(stage, Probabilities):
        return stage.predict(key, training, plan)
    given = take(stage.by_row(data), rows)
    return Prediction(given, skill(training.chosen, given, training.weight, training.shares))


def _standardised(data: Data) -> Array:
    """The regressors' levels, which in a panel also say something about the fixed effects."""
    pooled = dataclasses.replace(data, n_periods=None)
    values = deviations(pooled)
    spread = spreads(pooled, values)
    return centred(pooled, values / jnp.where(spread > 0, spread, 1)[None])


def _estimate(data: Data, settings: Settings, plan: Plan) -> Fit:
    solution = solve(data, settings, plan)
    return make_fit(
        dataclasses.replace(data, faulty=data.faulty | jnp.isnan(solution.counted.mass)),
        dataclasses.replace(settings, bounds=resolved_bounds(data, settings)),
        coef=solution.optimum.point,
        on_bound=solution.optimum.on_bound,
        flat=solution.optimum.flat,
        criterion=solution.loss[None],
        effective_pairs=solution.counted.effective_pairs[None],
        tolerance=solution.counted.tolerance[None],
        certified=False,
        escaped=solution.escaped,
        informative_share=solution.informative_share,
        first_stage_score=solution.first_stage_score,
    )
