"""Re-estimating a LAD fit on a batch of resamples: afresh, or from the fitted first stage.

The searches here are for `search_batch`: they take what the replicates share, and their
`multipliers` `(m, agents)`.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..._numerics import take
from ..._tracing import map_rows, on_host
from ...data.container import Data
from ...execution.plan import Plan
from ...execution.replicates import Batches, over_devices, side_by_side
from ...search.evolution import Evolution
from ...search.space import Optimum
from ..base.fit import Fit
from ..base.settings import Settings
from .first_stage import warm
from .first_stage.mlp import probabilities
from .first_stage.training import Training, training_of
from .fitting import lad_problem, predict_choices, second_stage
from .loss import max_lad_pairs

# A search of the whole space samples this many pairs, or this many a row if that is more.
_FEWEST_PAIRS = 2**17
_PAIRS_PER_ROW = 128


class Fitted(NamedTuple):
    """The first stage at the estimate."""

    data: Data
    settings: Settings
    training: Training
    networks: warm.Linearisation | None

    def resampled(self, multipliers: Array, plan: Plan, wanted: Array | None = None) -> Array:
        """`(m, wanted, choices)` each replicate's probabilities, by default on every occasion."""
        data, settings, training, networks = self
        if networks is not None:
            features = training.features if wanted is None else take(training.features, wanted)
            return on_host(
                warm.resampled(settings.options, networks, training, multipliers, features)
            )
        every = map_rows(
            lambda one: (
                predict_choices(data, settings.options, settings.key_data, one, plan).probabilities
            ),
            multipliers,
        )
        return every if wanted is None else every[:, wanted]


def first_stage_of(fit: Fit, data: Data, plan: Plan) -> tuple[Array, Array | None]:
    """A fit's probabilities `(occasions, choices)`, and its networks. Older files lack those."""
    settings = fit._settings
    networks = fit._state.found.get("networks")
    if networks is None:
        anew = predict_choices(data, settings.options, settings.key_data, None, plan)
        return anew.probabilities, anew.networks
    each = probabilities(
        settings.options, data.layout.n_choices, networks, training_of(data, None).features
    )
    return on_host(each).mean(0), networks


def fitted(fit: Fit, data: Data, networks: Array | None) -> Fitted:
    settings = fit._settings
    training = training_of(data, None)
    if networks is None or networks.shape[1] > warm.MOST_WEIGHTS:
        return Fitted(data, settings, training, None)
    return Fitted(
        data, settings, training, warm.linearise_networks(settings.options, networks, training)
    )


def search_batch(
    search: Callable, shared: Any, split: Any, batches: Batches, compiled: bool = False
) -> Any:
    static = {"plan": batches.plan.local(), "group_size": batches.group_size}
    return over_devices(search, batches.plan, shared, split, static, compiled=compiled)


def afresh(
    shared: tuple[Data, Settings], multipliers: Array, plan: Plan, group_size: int
) -> tuple[Optimum, Array]:
    """Both stages on each resample: the optima, and whether they escaped."""
    data, settings = shared

    def search(multiplier: Array) -> tuple[Optimum, Array]:
        first = predict_choices(data, settings.options, settings.key_data, multiplier, plan)
        found, escaped = second_stage(
            lad_problem(data, settings, first.probabilities, multiplier, plan),
            search=settings.search,
        )
        return found.optimum, escaped

    return side_by_side(search, multipliers, group_size)


def in_whole_space(
    at: Fitted, resamples: tuple[Array, Array | None], plan: Plan, group_size: int, threads: int = 1
) -> Optimum:
    """The optima anywhere within the bounds, on first stages that start from the fitted one.

    `resamples` are the multipliers, and those first stages if they are already known.
    """
    data = at.data
    settings = at.settings
    enough = max(_FEWEST_PAIRS, _PAIRS_PER_ROW * data.n_rows)
    if min(max_lad_pairs(data), settings.pairs or np.inf) > 2 * enough:
        settings = dataclasses.replace(settings, pairs=enough)
    if settings.optimizer in ("auto", "certified"):
        # The replicates' spread does not need each one's very best minimum.
        settings = dataclasses.replace(settings, optimizer=Evolution(runs=1))

    def search(resample: tuple[Array, Array | None]) -> Optimum:
        multiplier, predicted = resample
        predicted = at.resampled(multiplier[None], plan)[0] if predicted is None else predicted
        return second_stage(
            lad_problem(data, settings, predicted, multiplier, plan), search=settings.search
        )[0].optimum

    return side_by_side(search, resamples, group_size, threads)
