"""The estimators' criteria, exact and smoothed: pure functions for use with any optimizer.

Each is the paper's sum over pairs. With `smoothing=h`, the sign of an index's difference z
becomes `tanh(z / (h * size))`, where `size` is the root mean square of such differences.
The result is then differentiable, and tends to the exact criterion as h falls to 0.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ._derivatives import without_gradient
from ._errors import DataError
from ._tracing import jit
from .data.container import Data, require_data, require_identified, with_padded_sizes
from .estimators.base.settings import Tuning, as_tuning
from .estimators.lad.first_stage.training import Probabilities
from .estimators.lad.loss import PatternSum, lad_gain, lad_plan, pair_losses
from .estimators.rank.score import rank_objective
from .estimators.rank.solving import rank_plan
from .estimators.rank.steps import known_before, schedule
from .estimators.rank.tuning import step_tuning
from .execution.entry import entry_point
from .execution.plan import Memory, Plan, Tile
from .model.coefficients import Model, SEnters, model_of
from .search.criterion import NEEDS_SMOOTHING, Smoothing, smoothed_sum

__all__ = ["bundle_score", "goods_score", "lad_loss"]


@entry_point
def goods_score(
    beta: ArrayLike,
    data: Data,
    *,
    tuning: str | Tuning = "auto",
    first_round: ArrayLike | None = None,
    smoothing: ArrayLike | None = None,
    memory: Memory = None,
) -> Array:
    """The first step's score: that of MRC in a cross-section, of maximum score in a panel.

        sum over pairs and goods j of  K_h(other X, W, S) 2 (y_ij - y_mj) sgn((X_ij - X_mj)'beta)

    Given `first_round`, a `Fit.first_round`, it is the second round's score, which matches the
    other indices as estimated. Own coefficients stand end to end in `beta`.

    Parameters
    ----------
    beta
        The goods' coefficients.
    data
        A cross-section or a panel.
    tuning
        As for `mrc`.
    first_round
        The estimate whose indices a second round matches on.
    smoothing
        The width of the smoothed signs; None keeps them exact.
    memory
        Budget for the working arrays, in bytes or as text such as "2GB".

    Returns
    -------
    Array
        `()`.

    Examples
    --------
    >>> import jax, bundlejax as bj
    >>> data = bj.simulate(jax.random.key(0), n=120)
    >>> bool(goods_score([1.0, 1.0], data) > goods_score([1.0, -3.0], data))
    True
    """
    data = with_padded_sizes(data)
    coef = _vector(beta, len(data.layout.x_names), "beta", data)
    coef = jnp.pad(coef, (0, sum(map(len, data.layout.w_names))))
    plan = rank_plan(data, memory, None)
    blocks = tuple(range(data.layout.n_good_blocks))
    coef, data = _checked(coef, data, smoothing)
    return _scores(coef, data, *_round(tuning, first_round, data), smoothing, blocks, plan)


@entry_point
def bundle_score(
    gamma: ArrayLike,
    data: Data,
    *,
    beta: ArrayLike | None = None,
    tuning: str | Tuning = "auto",
    first_round: ArrayLike | None = None,
    smoothing: ArrayLike | None = None,
    memory: Memory = None,
) -> Array:
    """The second step's score, where Y is 1 if the bundle is bought.

        sum over pairs of  K_h(X_1'beta, X_2'beta, S) (Y_i - Y_m) sgn((W_i - W_m)'gamma)

    A panel's first round matches X itself, and needs no `beta`; `first_round` is as for
    `goods_score`. With three or more goods, `gamma` holds the bundles' vectors end to end, and
    the result is the sum of their scores.

    Parameters
    ----------
    gamma
        The bundles' coefficients.
    data
        A cross-section or a panel.
    beta
        The goods' coefficients.
    tuning
        As for `mrc`.
    first_round
        The estimate whose indices a second round matches on.
    smoothing
        The width of the smoothed signs; None keeps them exact.
    memory
        Budget for the working arrays, in bytes or as text such as "2GB".

    Returns
    -------
    Array
        `()`.

    Examples
    --------
    >>> import jax, bundlejax as bj
    >>> data = bj.simulate(jax.random.key(0), n=120)
    >>> bundle_score([1.0, 1.0], data, beta=[1.0, 1.0]).shape
    ()
    """
    data = with_padded_sizes(data)
    layout = data.layout
    if not layout.bundles:
        raise DataError("The data have no w, and so no bundle score. Add w.")
    if beta is None and not (data.is_panel and first_round is None):
        raise ValueError("This score matches the goods' indices: pass beta=.")
    size = len(layout.x_names)
    beta = _vector(jnp.zeros(size) if beta is None else beta, size, "beta", data)
    coef = jnp.concatenate([beta, _vector(gamma, sum(map(len, layout.w_names)), "gamma", data)])
    plan = rank_plan(data, memory, None)
    blocks = tuple(range(layout.n_good_blocks, len(layout.block_indices)))
    coef, data = _checked(coef, data, smoothing)
    return _scores(coef, data, *_round(tuning, first_round, data), smoothing, blocks, plan)


@entry_point
def lad_loss(
    coef: ArrayLike,
    data: Data,
    probabilities: ArrayLike | Probabilities,
    *,
    s_enters: SEnters = "goods",
    smoothing: ArrayLike | None = None,
    memory: Memory = None,
) -> Array:
    """The debiased LAD loss, to be minimised, with `coef` ordered as `Fit.coef`.

        sum over pairs and choices d of  (|I+ - dp_d| + |I- + dp_d| - 1) (I+ + I-)

    I+ is 1 if every index inside d rises and every other falls, and I- is its mirror image.
    `probabilities` is as for `Probabilities`.

    Parameters
    ----------
    coef
        Beta, gamma and rho, flat.
    data
        A cross-section or a panel.
    probabilities
        Of the choices: a `Fit.probabilities`, or as for `Probabilities`.
    s_enters
        As for `lad`.
    smoothing
        The width of the smoothed signs; None keeps them exact.
    memory
        Budget for the working arrays, in bytes or as text such as "2GB".

    Returns
    -------
    Array
        `()`.

    Examples
    --------
    >>> import jax, bundlejax as bj
    >>> data = bj.simulate(jax.random.key(0), n=120)
    >>> lad_loss([1.0] * 6, data, [[0.25] * 4] * 120).shape
    ()
    """
    model = model_of(data.layout, s_enters, by_name=require_data(data).has_named_goods)
    given = (
        probabilities if isinstance(probabilities, Probabilities) else Probabilities(probabilities)
    )
    given = given.checked(data)
    data = with_padded_sizes(data)
    plan = lad_plan(data, memory, None)
    coef = _vector(coef, len(model.names), "coef", data)
    coef, data = _checked(coef, data, smoothing)
    return _loss(coef, data, given, smoothing, model, plan)


def _vector(values: Any, size: int, name: str, data: Data) -> Array:
    vector = jnp.asarray(values, data.dtype)
    if vector.shape != (size,):
        raise ValueError(
            f"{name} has shape {vector.shape}, and needs ({size},), normalised entries included."
        )
    return vector


def _checked(coef: Array, data: Data, smoothing: ArrayLike | None) -> tuple[Array, Data]:
    require_identified(data)
    if smoothing is not None:
        return coef, data
    coef, regressors = without_gradient((coef, data.regressors), NEEDS_SMOOTHING)
    return coef, dataclasses.replace(data, regressors=regressors)


def _round(tuning: str | Tuning, first_round: Any, data: Data) -> tuple[Tuning, Array | None]:
    checked = as_tuning(tuning, data.is_panel)
    if first_round is None:
        return checked, None
    if checked.rounds == 1:
        raise ValueError("first_round needs a tuning with rounds=2.")
    return checked, _vector(first_round, data.layout.rho_start, "first_round", data)


def _unless_faulty(value: Array, coef: Array, data: Data) -> Array:
    """A sign hides a NaN, so put it back."""
    return jnp.where(data.faulty | ~jnp.isfinite(coef).all(), jnp.nan, value)


@jit(static_argnames=("blocks", "plan"))
def _scores(
    coef: Array,
    data: Data,
    tuning: Tuning,
    first_round: Array | None,
    smoothing: Smoothing,
    blocks: tuple[int, ...],
    plan: Plan,
) -> Array:
    steps = schedule(data.layout, data.is_panel, tuning.rounds)
    value = jnp.zeros((), coef.dtype)
    for block in blocks:
        step = steps[block if first_round is None else len(steps) // 2 + block]
        known = coef if first_round is None else known_before(step, first_round, coef)
        score = rank_objective(data, step, step_tuning(data, tuning, step, known), known, plan)
        point = coef[int(step.offset) :][: step.size]
        total = score.total(smoothed_sum, point, smoothing, differentiable=True)
        value = value + score.paper_scale * total
    return _unless_faulty(value, coef, data)


def _loss_on_tile(tile: Tile, criterion: PatternSum, coef: Array, smoothing: Smoothing) -> Array:
    return pair_losses(tile, criterion, coef, smoothing).sum()


@jit(static_argnames=("model", "plan"))
def _loss(
    coef: Array, data: Data, given: Probabilities, smoothing: Smoothing, model: Model, plan: Plan
) -> Array:
    gain = lad_gain(data, model, given.by_occasion(data), plan)
    value = gain.paper_scale * gain.total(_loss_on_tile, coef, smoothing, differentiable=True)
    return _unless_faulty(value, coef, data)
