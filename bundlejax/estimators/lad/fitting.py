"""Multi-index least absolute deviations, for cross-sections and panels."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from ..._keys import as_key
from ..._numerics import matmul, scramble, take
from ..._programs import jit
from ...data.choice_sets import require_plain_choices
from ...data.container import Data, deviations, require_data, resampled_weight, with_padded_sizes
from ...execution.contexts import entry_point
from ...execution.plan import Memory, Plan, Resources, jit_unless_eager
from ...model.coefficients import SEnters, model_of
from ...pairs.planning import eager_if_long
from ...search.maximise import maximise
from ...search.objective import WeightSums, weight_sums
from ...search.space import Optimum, Space, make_space
from ..base.defaults import LATEST, Defaults
from ..base.fit import Fit
from ..base.pairwise import pairwise_fit
from ..base.run import run
from ..base.settings import Bounds, Settings, Sign, coefficient_box, make_settings
from ..base.tuning import Tuning, as_tuning, default_smoothing
from .first_stage.kernel import KernelRegression
from .first_stage.mlp import MLP
from .first_stage.probabilities import Probabilities
from .first_stage.training import Prediction, Training, skill
from .loss import LadGain, assess, lad_gain, lad_plan, max_lad_pairs, occasions, unpadded_occasions
from .patterns import can_escape

FirstStageMethod = KernelRegression | MLP | Probabilities

_RATIO_ROUNDS = 4
# In limits of a heavy tail: how far a first stage's input is the regressor itself.
_LINEAR_RANGE = 3
_FEWEST_ROWS, _DRAWS_PER_ROW = 2**14, 2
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
        LATEST,
        first_stage=first_stage,
        s_enters=s_enters,
        tuning=tuning,
        **options,
    )
    return fit_lad(data, settings, Resources(memory, mesh, progress))


def lad_settings(
    data: Data,
    defaults: Defaults,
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
    first_stage = _checked_first_stage(first_stage, data, tuning.rule, defaults)
    model = model_of(data.layout, s_enters)
    settings = make_settings(data, "lad", defaults, model, first_stage, tuning=tuning, **options)
    return dataclasses.replace(settings, paper_scales=tuning.rule == "paper")


def fit_lad(data: Data, settings: Settings, resources: Resources, /) -> Fit:
    data = with_padded_sizes(data)
    plan = eager_if_long(
        lad_plan(data, resources.memory, resources.mesh, pairs=settings.pairs),
        max_lad_pairs(data),
        settings.pairs,
        is_swept=False,
        inputs=(data, settings),
    )
    return run(_estimate, data, settings, plan, resources.progress)


def _checked_first_stage(given: Any, data: Data, rule: str, defaults: Defaults) -> FirstStageMethod:
    if given is None and rule == "paper":
        network = MLP(hidden=(3, 3, 3), linear=False, networks=1, weight_decay=1.0, polish=0)
        return network if data.is_panel else KernelRegression()
    given = MLP() if given is None else given
    if isinstance(given, MLP) and not defaults.polish:
        return dataclasses.replace(given, polish=0)
    if isinstance(given, KernelRegression | MLP):
        return given
    if isinstance(given, str | type):
        raise ValueError(
            f"first_stage={given!r} is unknown. Use KernelRegression(), MLP() or Probabilities(p)."
        )
    return (given if isinstance(given, Probabilities) else Probabilities(given)).checked(data)


class Solution(NamedTuple):
    optimum: Optimum
    loss: Array
    informative_share: Array
    escaped: Array
    first_stage_score: Array
    counted: WeightSums


def solve(data: Data, settings: Settings, plan: Plan, multiplier: Array | None = None) -> Solution:
    """Both stages, on the sample or on the resample with this `multiplier` for each unit."""
    prediction = predict_choices(data, settings.options, settings.key_data, multiplier, plan=plan)
    return second_stage(data, settings, prediction, multiplier, plan)


def second_stage(
    data: Data, settings: Settings, prediction: Prediction, multiplier: Array | None, plan: Plan
) -> Solution:
    # The search does not depend on how the probabilities came about, nor need its compiled code.
    searching = dataclasses.replace(settings, options=None, tuning=Tuning(), paper_scales=False)
    return _second_stage(data, searching, prediction, multiplier, plan=plan)


@jit_unless_eager("plan")
def _second_stage(
    data: Data, settings: Settings, prediction: Prediction, multiplier: Array | None, *, plan: Plan
) -> Solution:
    model, search_key = settings.model, as_key(settings.key_data)
    gain = lad_gain(data, model, prediction.probabilities, plan, multiplier, settings.sample)
    box = coefficient_box(data, settings.bounds, model)
    space, counted = make_space(box, settings.coefficient_signs), weight_sums(gain)

    def search(gain: LadGain) -> Optimum:
        return maximise(search_key, gain, space, settings.search, counted, default_smoothing(data))

    optimum = _least_ratio(search, gain, space) if can_escape(model) else search(gain)
    loss, _, share = assess(gain, optimum.point)
    escaped = jnp.bool_(False)
    if can_escape(model):
        rho = slice(data.layout.rho_start, None)
        share_without_s = assess(gain, optimum.point.at[rho].set(0))[2]
        escaped = (share < _LEAST_INFORMATIVE * share_without_s) | optimum.on_bound[rho].any()
    return Solution(optimum, loss, share, escaped, prediction.score, counted)


def _least_ratio(search: Callable[[LadGain], Optimum], gain: LadGain, space: Space) -> Optimum:
    """The least loss per prediction, by Dinkelbach's method.

    Each round rewards a prediction at the loss per prediction so far, and solves again.
    """

    def improve(state: tuple[Array, Optimum, Array]) -> tuple[Array, Optimum, Array]:
        rounds, best, ratio = state
        found = search(dataclasses.replace(gain, reward=ratio))
        _, new_ratio, share = assess(gain, found.point)
        # Predicting nothing ties with any ratio, so only a strict gain counts.
        better = (rounds == 0) | ((new_ratio < ratio) & (share > 0))
        keep = functools.partial(jnp.where, better)
        best, ratio = jax.tree.map(keep, (found, new_ratio), (best, ratio))
        return jnp.where(better, rounds + 1, _RATIO_ROUNDS), best, ratio

    origin, unflagged = space.from_cube(jnp.zeros_like(space.lower)), jnp.zeros_like(space.is_sign)
    start = (jnp.int32(0), Optimum(origin, unflagged, unflagged), assess(gain, origin)[1])
    return gain.pairs.plan.loop(lambda state: state[0] < _RATIO_ROUNDS, improve, start)[1]


@jit_unless_eager("plan")
def predict_choices(
    data: Data, method: FirstStageMethod, key_data: Array, multiplier: Array | None, *, plan: Plan
) -> Prediction:
    training = training_of(data, multiplier)
    if not isinstance(method, Probabilities):
        return method.predict(first_stage_key(key_data), training, plan)
    given = take(method.by_row(data), occasions(data)[0])
    return Prediction(given, skill(training.chosen, given, training.weight, training.shares))


def first_stage_key(key_data: Array) -> Array:
    return jax.random.fold_in(as_key(key_data), 2**21)


def training_of(data: Data, multiplier: Array | None) -> Training:
    rows, partners, real = occasions(data)
    weight = resampled_weight(data, multiplier)
    features, discrete = _standardised(data), data.discrete
    if partners is not None:
        features, discrete = jnp.hstack([features[rows], features[partners]]), jnp.tile(discrete, 2)
    number = unpadded_occasions(data).number(jnp.arange(len(rows), dtype=jnp.int32))
    # A long panel repeats each choice in many pairs, and a few of those tell nearly as much.
    order = jnp.argsort(jnp.where(real, scramble(number.astype(jnp.uint32) + 1) >> 1, 2**31 - 1))
    sample = order[: max(_FEWEST_ROWS, _DRAWS_PER_ROW * data.n_rows)]
    most = jnp.maximum(_FEWEST_ROWS, _DRAWS_PER_ROW * data.unpadded_rows)
    return Training(
        features=features,
        discrete=discrete,
        chosen=jax.nn.one_hot(take(data.choice, rows), data.layout.n_choices, dtype=weight.dtype),
        weight=jnp.where(real, take(weight, rows), 0),
        group=take(data.unit, rows),
        number=number,
        size=data.moments.n_comparisons * (2 if data.is_panel else 1),
        sample=sample,
        in_sample=jnp.arange(len(sample), dtype=jnp.int32) < most,
    )


def _standardised(data: Data) -> Array:
    """The regressors' levels, which in a panel also say something about the fixed effects.

    Heavy tails do not count toward the scale, and far out they grow only as a logarithm.
    """
    share, tails = data.weight / data.weight.sum(), data.moments.tails
    is_heavy = jnp.isfinite(tails.limit)[None]
    values = jnp.where(
        is_heavy, data.high - tails.centre[None], deviations(data, within_agents=False)
    )
    body = jnp.clip(values, -tails.limit[None], tails.limit[None])
    centre = matmul(share, body)[None]
    variance = matmul(share, (body - centre) ** 2)
    limit = _LINEAR_RANGE * tails.limit[None]
    values = jnp.where(
        abs(values) > limit, jnp.sign(values) * limit * (1 + jnp.log(abs(values) / limit)), values
    )
    return (values - centre) / jnp.sqrt(jnp.where(variance > 0, variance, 1))[None]


def _estimate(data: Data, settings: Settings, plan: Plan) -> Fit:
    return _gather(data, settings, solve(data, settings, plan))


@jit
def _gather(data: Data, settings: Settings, solution: Solution) -> Fit:
    return pairwise_fit(
        dataclasses.replace(data, faulty=data.faulty | jnp.isnan(solution.counted.mass)),
        settings,
        solution.optimum,
        solution.loss[None],
        jax.tree.map(lambda total: total[None], solution.counted),
        first_round=solution.optimum.point,
        certified=False,
        escaped=solution.escaped,
        informative_share=solution.informative_share,
        first_stage_score=solution.first_stage_score,
    )
