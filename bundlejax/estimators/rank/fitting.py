"""A rank estimate, step by step."""

import dataclasses
import functools

from jax import Array

from ..._namespace import cond, stacked, stop_gradient, xp
from ...data.container import Data
from ...execution.plan import Plan
from ...search.constants import TWO_ROUND_EFFORT
from ...search.maximise import Found
from ...search.space import blank_optimum
from ..base.fit import Fit
from ..base.pairwise import pairwise_fit
from ..base.settings import Settings
from ..base.status import Status
from .bias import is_biased
from .solving import place, prepare, solve
from .steps import Step, schedule
from .tuning import StepTuning, trend_factor

# The fields of `Tuning` that a refit on other rows keeps, if the user gave them.
GIVEN_TUNING = ("order", "bandwidth", "epsilon")


def estimate_ranks(data: Data, settings: Settings, plan: Plan) -> Fit:
    size = len(settings.names)
    real = data.high.dtype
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
        score = prepare(data, settings, step, known, plan)
        is_sampled = settings.pairs is not None
        found, outcome = solve(score, settings.key_data, search=search, is_sampled=is_sampled)
        optimum, region = place(
            (so_far.optimum, so_far.region), (found.optimum, found.region), step
        )
        so_far = found._replace(optimum=optimum, region=region)
        if step.number >= len(steps) - n_blocks:
            biased = biased | _is_biased(
                data, settings, step, score.tuning, (known, so_far.optimum.point), plan
            )
        tunings.append(score.tuning)
        outcomes.append(outcome)
        points.append(so_far.optimum.point)
        del score  # Its tables need not stand beside the next step's.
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
