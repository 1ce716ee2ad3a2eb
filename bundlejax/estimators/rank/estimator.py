"""Localized maximum rank correlation and panel maximum score: one method on two kinds of pair."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from jax import Array
from jax.sharding import Mesh

from ..._errors import DataError, warn
from ..._tracing import cond, is_tracing, on_host, stacked, stop_gradient, xp
from ...data.container import Data, require_data
from ...data.design import SampleSummary
from ...execution.entry import entry_point
from ...execution.plan import Memory, Plan, Resources
from ...search.constants import TWO_ROUND_EFFORT
from ...search.space import blank_optimum
from ..base.fit import MIN_EFFECTIVE_PAIRS, Fit, Status
from ..base.interface import Description, Keywords, Linear
from ..base.pairwise import other_keys, pairwise_fit, search_facts
from ..base.settings import Bounds, Settings, Sign, Tuning
from .indices.estimator import IndexMatching
from .influence import influence, is_biased
from .refits import CHEAP_SWEEP, FittedScore, ScoreEstimator
from .score import max_rank_pairs
from .solving import around_step, final_scores, maximise_score, place, prepare, rank_plan
from .steps import Step, schedule
from .tuning import LINEAR, StepTuning, trend_factor
from .unit_scores import overfit_share

_MOST_NAMES = 12
_LARGE = 2**17
_LARGE_PANEL = 2**18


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
    settings = Mrc().settings(require_data(data), pairs=pairs, match=match, **options)
    estimator = IndexMatching() if match == "indices" else Mrc()
    return estimator.fit(data, settings, Resources(memory, mesh, progress))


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

    The criteria are those of `mrc`, as are the arguments but `pairs` and `match`. A pair is two
    periods of one agent, which removes the fixed effects. By default a second round then matches
    on the estimated indices. `tuning="paper"` runs only the paper's one round.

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
    settings = MaxScore().settings(require_data(data), **options)
    return MaxScore().fit(data, settings, Resources(memory, mesh, progress))


class _Rank(ScoreEstimator):
    max_pairs = staticmethod(max_rank_pairs)
    final_scores = staticmethod(final_scores)

    def plan(
        self, data: Data, settings: Settings, resources: Resources, numbers_per_row: int = 0
    ) -> Plan:
        return rank_plan(data, resources.memory, resources.mesh, numbers_per_row, settings.pairs)

    def prepares_on_device(self, data: Data) -> bool:
        # In a cross-section the pairs take far longer than the rows do.
        return data.is_panel and data.n_rows >= _LARGE_PANEL

    def estimate(self, data: Data, settings: Settings, plan: Plan) -> Fit:
        """Maximise each step's score in turn, matching on the estimates so far."""
        steps = schedule(data.layout, data.is_panel, settings.tuning.rounds)
        n_blocks = len(data.layout.block_indices)
        search = settings.search
        if settings.tuning.rounds == 2:
            search = search._replace(effort=TWO_ROUND_EFFORT)
        optimum = blank_optimum((len(settings.names),), data.dtype)
        region = xp.stack([optimum.point, optimum.point])
        is_any_biased = xp.zeros((), bool)
        # Any other search would then compile all of its stages, and not only those that it needs.
        stays = self.prepares_on_device(data) and self.swept_pairs(data, settings)
        read = plan.on_accelerator(data) if stays else data
        tunings = []
        outcomes = []
        for step in steps:
            known = optimum.point
            score = prepare(read, settings, step, known, plan)
            is_sampled = bool(settings.pairs)
            found, outcome = on_host(
                maximise_score(score, settings.key_data, search=search, is_sampled=is_sampled)
            )
            optimum, region = place((optimum, region), (found.optimum, found.region), step)
            tunings.append(on_host(score.tuning))
            outcomes.append(outcome)
            del score  # Its tables need not stand beside the next step's.
            if step.number == n_blocks - 1:
                first_round = optimum.point
            if step.number >= len(steps) - n_blocks:
                is_any_biased |= _is_biased(
                    data, settings, step, tunings[-1], (known, optimum.point), plan
                )
        tuning = dataclasses.replace(
            settings.tuning,
            order=xp.stack([used.order for used in tunings]),
            bandwidth=xp.stack([used.bandwidth for used in tunings]),
            spread=xp.stack([used.spread for used in tunings]),
            epsilon=_epsilon(data, settings, tunings[0]) if data.is_panel else None,
        )
        is_given = [getattr(settings.tuning, name) is not None for name in GIVEN_TUNING]
        return pairwise_fit(
            data,
            dataclasses.replace(settings, tuning=tuning),
            optimum,
            region,
            stacked(outcomes),
            {Status.BIASED: is_any_biased},
            {"has_own_tuning": xp.asarray(is_given)},
            first_round=first_round,
        )

    def describe(self, fit: Fit, sample: SampleSummary) -> Description:
        return Description(
            facts=[*_matching_facts(fit, sample), *search_facts(fit, sample)],
            scheme="numerical" if is_numerical(fit._settings) else "plain",
            skip_bootstrap=_nothing_to_estimate(fit),
        )

    def refits(self, data: Data, settings: Settings) -> tuple[str, ...]:
        fast = ("local",) if is_numerical(settings) else ("linear", "local")
        swept = self.swept_pairs(data, settings)
        is_cheap = swept and (data.is_panel or swept <= CHEAP_SWEEP)
        return ("global", *fast) if is_cheap or all(settings.normalised) else (*fast, "global")

    def fitted_scores(self, fit: Fit, data: Data, plan: Plan) -> Iterator[FittedScore]:
        for step in schedule(data.layout, data.is_panel, fit.tuning.rounds):
            known, estimate = around_step(fit, step)
            shared_part = step.without_estimated(data.layout)
            score = prepare(data, fit._settings, shared_part, known, plan)
            yield FittedScore(replace(score, step=step), score.own(estimate), known)

    def linear(self, fit: Fit, data: Data, plan: Plan) -> Linear:
        found = influence(fit, data, plan)
        is_fixed = np.logical_or.outer(fit.normalised, fit.normalised)
        irregular = Status.ON_BOUND | Status.FLAT | Status.DISCRETE_SCALE | Status.SEPARATION
        return Linear(
            root=xp.where(is_fixed, 0, found.covariance_root).T,
            is_doubtful=found.doubtful | (fit.status & int(irregular) > 0),
            is_second_best=found.scale_strength < LINEAR.plainly_strong,
        )

    def perturbation(self, fit: Fit, data: Data) -> Array | None:
        return data.moments.n_agents * fit.tuning.epsilon if is_numerical(fit._settings) else None

    def keywords(self, fit: Fit) -> Keywords:
        # Older files do not say what was given, and keep their kernels.
        is_given = np.asarray(fit._state.found.get("has_own_tuning", (True, True, False)))
        by_rule: dict = dict.fromkeys(itertools.compress(GIVEN_TUNING, ~is_given))
        return super().keywords(fit) | {"tuning": replace(fit.tuning, spread=None, **by_rule)}

    def alternatives(self, fit: Fit) -> dict[str, Keywords]:
        tuning = on_host(replace(fit.tuning, spread=None, epsilon=None))
        found = {
            f"bandwidth x {k:g}": replace(tuning, bandwidth=k * tuning.bandwidth) for k in (0.5, 2)
        }
        found |= {
            f"kernel of order {order}": replace(tuning, order=order, bandwidth=None)
            for order in (2, 4)
            if (tuning.order != order).any()
        }
        return {label: {"tuning": one} for label, one in found.items()} | (
            {} if fit.certified else other_keys(fit)
        )

    def influences(self, fit: Fit, data: Data, plan: Plan) -> Array:
        return influence(fit, data, plan).by_unit

    def with_bandwidth(self, settings: Settings, factor: float) -> Settings:
        bandwidth = np.asarray(settings.tuning.bandwidth) * factor
        return replace(settings, tuning=replace(settings.tuning, bandwidth=bandwidth))


class Mrc(_Rank):
    name = "mrc"
    title = "Maximum rank correlation"

    def settings(self, data: Data, /, *, match: str = "regressors", **options: Any) -> Settings:
        if data.is_panel:
            raise DataError(
                "mrc is for cross-sections, and these data are a panel. Use max_score or lad."
            )
        if match not in ("regressors", "indices"):
            raise ValueError(f'match must be "regressors" or "indices", not {match!r}.')
        if match == "indices":
            return IndexMatching().settings(data, **options)
        return super().settings(data, **options)

    def check(self, data: Data, settings: Settings, resources: Resources) -> None:
        super().check(data, settings, resources)
        if settings.pairs is None and data.n_rows > _LARGE and resources.progress:
            warn(
                'mrc compares all pairs, which takes long with this many rows. match="indices" '
                "takes seconds, and its precision grows with the rows."
            )

    def variance_share(self, fit: Fit, data: Data, coefs: Array | None, plan: Plan) -> Array:
        return super().variance_share(fit, data, coefs, plan) * overfit_share(fit)


class MaxScore(_Rank):
    name = "max_score"
    title = "Panel maximum score"

    def settings(self, data: Data, /, **options: Any) -> Settings:
        if not data.is_panel:
            raise DataError(
                "max_score is for panels, and these data are a cross-section. Use mrc or lad, or "
                "give from_frame both id and time."
            )
        if "pairs" in options:
            raise TypeError("max_score uses all of an agent's pairs of periods. Leave out pairs.")
        return super().settings(data, **options)

    def check(self, data: Data, settings: Settings, resources: Resources) -> None:
        super().check(data, settings, resources)
        if not is_tracing():
            _require_periods_that_match(data)


def _require_periods_that_match(data: Data) -> None:
    """A discrete S that differs between all of each agent's periods leaves no pair."""
    columns = [c for c in data.layout.s_columns if np.asarray(data.discrete)[c]]
    if not columns:
        return
    rows = np.flatnonzero(np.asarray(data.weight) != 0)
    table = np.c_[
        np.asarray(data.history_start)[rows], np.asarray(data.regressors)[:, columns][rows]
    ]
    table = table[np.lexsort(table.T)]
    if (table[1:] != table[:-1]).any(1).all():
        names = dict.fromkeys(data.layout.column_names[c].split("[")[0] for c in columns)
        raise DataError(
            f"max_score matches {', '.join(names)} exactly, and no agent has two periods that "
            "agree in that, as happens with period dummies or a trend. So there are no "
            'informative pairs. Use method="sieve", which allows period effects, or remove '
            "them from s."
        )


def is_numerical(settings: Settings) -> bool:
    """Whether the estimator is not asymptotically normal, and needs the numerical bootstrap."""
    return settings.method == "max_score" and settings.search.is_exact


def _nothing_to_estimate(fit: Fit) -> str | None:
    if all(fit.normalised):
        cause = "each index has one regressor, whose coefficient is only a sign"
    elif (most := np.asarray(fit.effective_pairs).max()) < MIN_EFFECTIVE_PAIRS:
        cause = f"matching leaves only {most:.0f} effective pairs"
    else:
        return None
    return (
        f"{fit.method} has next to nothing to estimate here, since {cause}. No bootstrap was "
        'run. Use method="sieve", which matches nothing and gives effects and elasticities.'
    )


def _matching_facts(fit: Fit, sample: SampleSummary) -> Iterator[tuple[str, str]]:
    layout = fit.layout
    labels = fit.layout.block_labels
    counts = zip(labels, np.asarray(fit.effective_pairs), strict=True)
    yield "Effective pairs", ", ".join(f"{label}: {count:,.0f}" for label, count in counts)
    last = (np.asarray(v)[-len(labels) :] for v in (fit.tuning.bandwidth, fit.tuning.order))
    kernels = zip(labels, *last, strict=True)
    yield "Bandwidths", ", ".join(f"{k}: {h:.3g} sd (order {order})" for k, h, order in kernels)
    discrete = zip(layout.column_names, sample.discrete, strict=True)
    exact = list(dict.fromkeys(name for name, is_discrete in discrete if is_discrete))
    if len(exact) > _MOST_NAMES:
        exact[_MOST_NAMES:] = [f"and {len(exact) - _MOST_NAMES} more"]
    yield "Matched exactly", ", ".join(exact) or "nothing"


# The fields of `Tuning` that a refit on other rows keeps, if the user gave them.
GIVEN_TUNING = ("order", "bandwidth", "epsilon")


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
