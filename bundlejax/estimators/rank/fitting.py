"""A rank estimate, step by step."""

import dataclasses
import functools

from jax import Array

from ..._tracing import cond, stacked, stop_gradient, xp
from ...data.container import Data
from ...execution.plan import Plan
from ...search.constants import TWO_ROUND_EFFORT
from ...search.space import blank_optimum
from ..base.fit import Fit
from ..base.pairwise import pairwise_fit
from ..base.settings import Settings
from ..base.status import Status
from .bias import is_biased
from .solving import maximise_score, place, prepare
from .steps import Step, schedule
from .tuning import StepTuning, trend_factor

# The fields of `Tuning` that a refit on other rows keeps, if the user gave them.
GIVEN_TUNING = ("order", "bandwidth", "epsilon")


def estimate_ranks(data: Data, settings: Settings, plan: Plan) -> Fit:
    """Maximise each step's score in turn, matching on the estimates so far."""
    steps = schedule(data.layout, data.is_panel, settings.tuning.rounds)
    n_blocks = len(data.layout.block_indices)
    search = settings.search
    if settings.tuning.rounds == 2:
        search = search._replace(effort=TWO_ROUND_EFFORT)
    optimum = blank_optimum((len(settings.names),), data.dtype)
    region = xp.stack([optimum.point, optimum.point])
    is_any_biased = xp.zeros((), bool)
    tunings = []
    outcomes = []
    for step in steps:
        known = optimum.point
        score = prepare(data, settings, step, known, plan)
        found, outcome = maximise_score(
            score, settings.key_data, search=search, is_sampled=bool(settings.pairs)
        )
        optimum, region = place((optimum, region), (found.optimum, found.region), step)
        tunings.append(score.tuning)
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
