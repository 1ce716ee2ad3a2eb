"""MRC and maximum score behind the estimator interface."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from jax import Array

from ..._namespace import on_host
from ...data.container import Data
from ...data.sample import Sample
from ...execution.plan import Memory
from ...search.criterion import gains_along
from ..base.fit import Fit
from ..base.interface import Description, Keywords
from ..base.pairwise import other_keys, search_facts, search_keywords
from ..base.settings import Settings
from ..base.status import MIN_EFFECTIVE_PAIRS
from .bootstrap import is_numerical, rank_refits
from .fitting import GIVEN_TUNING, fit_ranks, max_score_settings, mrc_settings
from .influence import influence
from .solving import final_scores, rank_plan

_MOST_NAMES = 12


class _Rank:
    criterion_name, compares_all_pairs = "score", True
    profile_points = 240
    fit = staticmethod(fit_ranks)
    refits = staticmethod(rank_refits)

    def describe(self, fit: Fit, sample: Sample, /) -> Description:
        return Description(
            facts=[*_matching_facts(fit, sample), *search_facts(fit, sample)],
            scheme="numerical" if is_numerical(fit._settings) else "plain",
            skip_bootstrap=_nothing_to_estimate(fit),
        )

    def profiles(
        self, fit: Fit, data: Data, grids: dict[int, Array], memory: Memory
    ) -> dict[int, Array]:
        values, (fit, data) = {}, on_host((fit, data))
        for step, score in final_scores(fit, data, rank_plan(data, memory, None)):
            places = data.layout.block_positions[int(step.block)]
            point = fit.coef[places[0] : places[-1] + 1]
            for at in grids.keys() & places:
                gains = gains_along(score, point, at - places[0], grids[at])
                values[at] = fit.criterion[step.block] + score.paper_scale * gains
        return values

    def keywords(self, fit: Fit, /) -> Keywords:
        # Older files do not say what was given, and keep their kernels.
        is_given = np.asarray(fit._state.found.get("has_own_tuning", (True, True, False)))
        by_rule: dict = dict.fromkeys(itertools.compress(GIVEN_TUNING, ~is_given))
        return search_keywords(fit) | {"tuning": replace(fit.tuning, spread=None, **by_rule)}

    def alternatives(self, fit: Fit, /) -> dict[str, Keywords]:
        tuning = on_host(replace(fit.tuning, spread=None, epsilon=None))
        found = {
            f"bandwidth x {k:g}": replace(tuning, bandwidth=k * tuning.bandwidth) for k in (0.5, 2)
        }
        found |= {
            f"kernel of order {order}": replace(tuning, order=order, bandwidth=None)
            for order in (2, 4)
            if (tuning.order != order).any()
        }
        return {label: {"tuning": one} for label, one in found.items()} | other_keys(fit)

    def influences(self, fit: Fit, data: Data, memory: Memory, /) -> Array:
        plan = rank_plan(data, memory, None, pairs=fit._settings.pairs)
        return influence(fit, data, plan).by_unit

    def with_bandwidth(self, settings: Settings, factor: float) -> Settings:
        bandwidth = np.asarray(settings.tuning.bandwidth) * factor
        return replace(settings, tuning=replace(settings.tuning, bandwidth=bandwidth))


class Mrc(_Rank):
    name, title = "mrc", "Maximum rank correlation"
    settings = staticmethod(mrc_settings)


class MaxScore(_Rank):
    name, title = "max_score", "Panel maximum score"
    settings = staticmethod(max_score_settings)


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


def _matching_facts(fit: Fit, sample: Sample) -> Iterator[tuple[str, str]]:
    layout, labels = fit.layout, fit.layout.block_labels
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
