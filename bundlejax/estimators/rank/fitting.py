"""Localized maximum rank correlation and panel maximum score: one method on two kinds of pair."""

import dataclasses
import functools
from typing import Any

import numpy as np
from jax import Array
from jax.sharding import Mesh

from ..._errors import DataError, warn
from ..._namespace import cond, stacked, stop_gradient, xp
from ..._pytree import is_traced
from ...data.container import Data, require_data, with_padded_sizes
from ...execution.entry import entry_point
from ...execution.plan import Memory, Plan, Resources
from ...search.constants import TWO_ROUND_EFFORT
from ...search.maximise import Found, is_swept
from ...search.space import blank_optimum
from ..base.fit import Fit
from ..base.pairwise import pairwise_fit
from ..base.run import run
from ..base.settings import Bounds, Settings, Sign, Tuning, make_settings
from ..base.status import Status
from .bias import is_biased
from .indices.estimator import fit_indices, indices_settings
from .solving import prepare, rank_plan, solve
from .steps import Step, schedule
from .tuning import StepTuning, requests_of, trend_factor

_LARGE = 2**17

# The fields of `Tuning` that a refit on other rows keeps, if the user gave them.
GIVEN_TUNING = ("order", "bandwidth", "epsilon")


@entry_point
def mrc(
    data: Data,
    *,
    sign: Sign = "auto",
    bounds: Bounds = None,
    tuning: str | Tuning = "auto",
    optimizer: Any = "auto",
    key: Array | None = None,
    pairs: int | None = None,
    match: str = "regressors",
    memory: Memory = None,
    mesh: Mesh | None = None,
    progress: bool = True,
) -> Fit:
    """Estimate beta and gamma in a cross-section by localized maximum rank correlation.

    Among agents alike in everything else, the one with the higher index for a good is likelier
    to buy it. Beta maximises `criteria.goods_score`, which counts such agreements, and then
    gamma maximises `criteria.bundle_score`. S is matched, so rho is not estimated.

    Parameters
    ----------
    data
        A cross-section.
    sign
        Of the normalised coefficients: "auto" lets the data choose. Give one value, a pair for beta
        and gamma, or one for each beta and each bundle.
    bounds
        `(lo, hi)` for the free coefficients, as numbers or arrays shaped like `coef`. By default a
        regressor may move its index 25 times as much as the normalised one, or more where other
        regressors can offset it.
    tuning
        "auto", "paper" or a `Tuning`.
    optimizer
        "auto" proves the optimum where that is cheap, and otherwise evolves. "certified" works at
        the proof for up to about half a minute a step; see `Fit.gap`. Also "evolution", "smoothed",
        "hybrid", an `Evolution`, a `Smoothed`, or an optax optimizer.
    key
        For the random searches. It is fixed by default, so that a call repeats.
    pairs
        Use a random sample of about this many informative pairs in each criterion, and not all of
        them. The intervals include the noise that this adds.
    match
        "indices" pairs only neighbours in the estimated indices, in near-linear time. It is not the
        paper's estimator, takes no option above but `sign`, and estimates rho.
    memory
        Budget for the working arrays, in bytes or as text such as "2GB".
    mesh
        Devices that share the pairs.
    progress
        Show a bar on long fits.

    Returns
    -------
    Fit
        The estimate. Check its `status`.

    Raises
    ------
    DataError
        If the data are a panel, have no informative pairs, or exceed `memory`.

    Examples
    --------
    >>> import jax, bundlejax as bj
    >>> fit = mrc(bj.simulate(jax.random.key(0), design=1, n=120))
    >>> fit.names, float(fit.beta[0]), bool(fit.certified)
    (('x1', 'x2', 'w1', 'w2'), 1.0, True)
    """
    options = {"sign": sign, "bounds": bounds, "tuning": tuning, "optimizer": optimizer, "key": key}
    settings = mrc_settings(require_data(data), pairs=pairs, match=match, **options)
    return (fit_indices if match == "indices" else fit_ranks)(
        data, settings, Resources(memory, mesh, progress)
    )


@entry_point
def max_score(
    data: Data,
    *,
    sign: Sign = "auto",
    bounds: Bounds = None,
    tuning: str | Tuning = "auto",
    optimizer: Any = "auto",
    key: Array | None = None,
    memory: Memory = None,
    mesh: Mesh | None = None,
    progress: bool = True,
) -> Fit:
    """Estimate beta and gamma in a panel with fixed effects by localized maximum score.

    The criteria are those of `mrc`, as are the arguments but `pairs`. A pair is two periods of one
    agent, which removes the fixed effects.

    Parameters
    ----------
    data
        A panel.
    sign
        As for `mrc`.
    bounds
        As for `mrc`.
    tuning
        As for `mrc`.
    optimizer
        As for `mrc`.
    key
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
    >>> fit = max_score(bj.simulate(jax.random.key(0), design=3, n=150, periods=3))
    >>> fit.beta.shape, bool(fit.certified)
    ((2,), True)
    """
    options = {"sign": sign, "bounds": bounds, "tuning": tuning, "optimizer": optimizer, "key": key}
    settings = max_score_settings(require_data(data), **options)
    return fit_ranks(data, settings, Resources(memory, mesh, progress))


def mrc_settings(data: Data, /, *, match: str = "regressors", **options: Any) -> Settings:
    if data.is_panel:
        raise DataError(
            "mrc is for cross-sections, and these data are a panel. Use max_score or lad."
        )
    if match not in ("regressors", "indices"):
        raise ValueError(f'match must be "regressors" or "indices", not {match!r}.')
    if match == "indices":
        return indices_settings(data, **options)
    return make_settings(data, "mrc", **options)


def max_score_settings(data: Data, /, **options: Any) -> Settings:
    if not data.is_panel:
        raise DataError(
            "max_score is for panels, and these data are a cross-section. Use mrc or lad, or "
            "give from_frame both id and time."
        )
    if "pairs" in options:
        raise TypeError("max_score uses all of an agent's pairs of periods. Leave out pairs.")
    return make_settings(data, "max_score", **options)


def _check_periods_can_match(data: Data) -> None:
    """Name the cause of a failure, if it is an S that differs between all of an agent's periods."""
    columns = [c for c in data.layout.s_columns if np.asarray(data.discrete)[c]]
    if not columns:
        return
    rows = np.flatnonzero(np.asarray(data.weight) != 0)
    table = np.c_[np.asarray(data.history_start)[rows], np.asarray(data.high)[:, columns][rows]]
    table = table[np.lexsort(table.T)]
    if (table[1:] != table[:-1]).any(1).all():
        names = dict.fromkeys(data.layout.column_names[c].split("[")[0] for c in columns)
        raise DataError(
            f"max_score matches {', '.join(names)} exactly, and no agent has two periods that "
            "agree in that, as happens with period dummies or a trend. So there are no "
            'informative pairs. Use method="sieve", which allows period effects, or remove '
            "them from s."
        ) from None


def is_all_swept(settings: Settings) -> bool:
    """Whether every step is one exact sweep."""
    blocks = settings.layout.block_positions
    return all(is_swept(settings.optimizer, len(places) - 1) for places in blocks)


def fit_ranks(data: Data, settings: Settings, resources: Resources, /) -> Fit:
    data = with_padded_sizes(data)
    plan = rank_plan(data, resources.memory, resources.mesh, pairs=settings.pairs)
    if not data.is_panel and settings.pairs is None and data.n_rows > _LARGE and resources.progress:
        warn(
            'mrc compares all pairs, which takes long with this many rows. match="indices" takes '
            "seconds, and its precision grows with the rows."
        )
    try:
        return run(
            _estimate,
            data,
            settings,
            plan,
            resources.progress,
            no_gradient=settings.search.no_gradient,
        )
    except DataError:
        if data.is_panel and not is_traced(data):
            _check_periods_can_match(data)
        raise


def _estimate(data: Data, settings: Settings, plan: Plan) -> Fit:
    requests, size, real = requests_of(settings.tuning, data), len(settings.names), data.high.dtype
    so_far = Found(
        blank_optimum((size,), real),
        xp.zeros((), real),
        xp.zeros((2, size), real),
        xp.zeros((), real),
    )
    steps = schedule(data.layout, data.is_panel, settings.tuning.rounds)
    n_blocks = len(data.layout.block_indices)
    search = settings.search
    if settings.tuning.rounds == 2:
        search = search._replace(effort=TWO_ROUND_EFFORT)
    tunings, outcomes, points, biased = [], [], [], xp.zeros((), bool)
    for step in steps:
        known = so_far.optimum.point
        prepared = prepare(data, settings, requests, step, known, plan)
        so_far, outcome = solve(prepared, step, so_far, settings.key_data, search=search)
        if step.number >= len(steps) - n_blocks:
            biased = biased | _is_biased(
                data, settings, step, prepared.tuning, (known, so_far.optimum.point), plan
            )
        tunings.append(prepared.tuning)
        outcomes.append(outcome)
        points.append(so_far.optimum.point)
        del prepared  # Its tables need not stand beside the next step's.
    epsilon = _epsilon(data, settings, tunings[0]) if data.is_panel else None
    tuning = dataclasses.replace(
        settings.tuning,
        order=xp.stack([used.order for used in tunings]),
        bandwidth=xp.stack([used.bandwidth for used in tunings]),
        spread=xp.stack([used.spread for used in tunings]),
        epsilon=epsilon,
    )
    is_given = [getattr(settings.tuning, name) is not None for name in GIVEN_TUNING]
    return pairwise_fit(
        data,
        dataclasses.replace(settings, tuning=tuning),
        so_far,
        stacked(outcomes),
        {Status.BIASED: biased},
        {"has_own_tuning": xp.asarray(is_given)},
        first_round=points[n_blocks - 1],
    )


def _is_biased(
    data: Data,
    settings: Settings,
    step: Step,
    tuning: StepTuning,
    points: tuple[Array, Array],
    plan: Plan,
) -> Array:
    """Only a step that needed adjusting is checked, since that takes two more passes."""
    inputs = stop_gradient((data, step, tuning, *points, settings.key_data))
    check = functools.partial(is_biased, *inputs, plan=plan)
    if step.size == 1 or not settings.tuning.adjust or settings.tuning.rule == "paper":
        return xp.zeros((), bool)
    return cond((tuning.adjustment != 0).any(), check, lambda: xp.zeros((), bool))


def _epsilon(data: Data, settings: Settings, first: StepTuning) -> Array:
    if settings.tuning.rule == "auto" and settings.tuning.epsilon is None:
        return first.epsilon * trend_factor(data)
    return first.epsilon
