"""The plan, the flags and the facts of the estimators that search a sum over pairs."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jax.sharding import Mesh

from ..._errors import DataError
from ..._keys import as_key, fold_in
from ..._tracing import xp
from ...data.choice_sets import require_plain_choices
from ...data.container import Data, require_few_panel_pairs, traits_of
from ...data.design import SampleSummary
from ...execution.plan import Memory, Plan, make_plan
from ...model.coefficients import Model
from ...search.constants import PEAK
from ...search.criterion import WeightSums
from ...search.maximise import Problem, SearchResult
from ...search.space import Optimum
from .fit import MIN_EFFECTIVE_PAIRS, MIN_SWITCHERS, Fit, Status, flags, make_fit
from .interface import Estimator, Keywords
from .scales import MOST_INFLATION, coefficient_box, variance_inflation
from .settings import Settings


class PairEstimator(Estimator):
    """An estimator that searches a sum of signs over pairs."""

    compares_all_pairs = True
    profile_points = 240

    def no_gradient(self, settings: Settings) -> str | None:
        return settings.search.no_gradient

    def keywords(self, fit: Fit) -> Keywords:
        settings = fit._settings
        is_given = fit._has_own_bounds is None or fit._has_own_bounds  # Older files do not say.
        return {
            "sign": settings.sign,
            "bounds": tuple(np.asarray(fit.bounds)) if is_given else None,
            "optimizer": settings.optimizer,
            "key": as_key(settings.key_data),
        } | ({"pairs": settings.pairs} if settings.pairs else {})


def pair_plan(
    data: Data,
    pairs: int,
    numbers: int,
    per_pair: int,
    memory: Memory,
    mesh: Mesh | None,
    sampled: int | None,
) -> Plan:
    require_plain_choices(data, "An estimator that compares pairs")
    require_few_panel_pairs(data)
    if data.two_way is not None:
        raise DataError(
            "cluster changes within an agent. This estimator compares an agent's own periods, so "
            "give each agent one value; or use sieve, which clusters two ways."
        )
    size = data.dtype.itemsize
    own = data.n_rows * (6 * len(data.layout.column_names) + 12)
    # Sampled pairs lie in a band, which wide tiles would mostly miss.
    side = 256 if sampled is None or data.is_panel else min(max(sampled // data.n_rows, 32), 256)
    return make_plan(
        pairs=pairs,
        table_bytes=(numbers + own) * size,
        bytes_per_pair=per_pair * size,
        memory=memory,
        mesh=mesh,
        cpu_sides=(64 if data.is_panel else 16, side),
    )


def separated_coefficients(data: Data, model: Model) -> Array:
    """`(n,)` the coefficients that the pairs push one way only, where another one is beside it."""
    entries: Any = model.entries_by_coefficient
    up, down = data.moments.contradictions[:, entries.column, entries.index_number].any(-1)
    return (up != down) & np.array(
        [len(model.indices[index]) > 1 for index in entries.index_number[:, 0]]
    )


class Outcome(NamedTuple):
    """Of one step, or of several along a first axis."""

    value: Array  # of the paper's criterion
    counted: WeightSums
    gap: Array  # in the same units; NaN where the pairs are a sample
    is_disputed: Array  # another search found a distant point that does nearly as well
    is_wide: Array  # a region does as well, which is far wider than steps between pairs would be


def outcome_of(problem: Problem, found: SearchResult, value: Array, *, is_sampled: bool) -> Outcome:
    counted = problem.counted
    scale = problem.objective.paper_scale
    margin = xp.minimum(
        PEAK.rival_share * abs(value) / scale, PEAK.rival_noise * xp.sqrt(counted.squares)
    )
    width = xp.diff(problem.space.to_cube(found.region), axis=0)[0]
    width = xp.where(found.optimum.flat | found.optimum.on_bound, 0, width).max()
    is_wide = (width > 2 * PEAK.wide) & (width * counted.effective_pairs > PEAK.flagged_pairs)
    # LAD's loss is also level where it is zero, which says nothing of the normalised regressor.
    is_wide = is_wide & problem.is_sign_sum
    return Outcome(
        value,
        counted,
        scale * found.gap + (np.nan if is_sampled else 0),
        found.rival_shortfall < margin,
        is_wide,
    )


def pairwise_fit(
    data: Data,
    settings: Settings,
    optimum: Optimum,
    region: Array,
    steps: Outcome,
    cautions: dict[Status, Array],
    kept: dict[str, Array] | None = None,
    **attributes: Array,
) -> Fit:
    """The `optimum` and its `region` are over all the coefficients.

    `cautions` and `kept` are the estimator's own.
    """
    layout = data.layout
    switchers = data.moments.switchers
    coef, on_bound, flat = optimum
    effective_pairs = steps.counted.effective_pairs[-len(switchers) :]
    blocks = [layout.index_columns[indices[0]] for indices in layout.block_indices]
    scaled = [columns[0] for columns in blocks if len(columns) > 1 or settings.model.s_enters]
    no_pairs = ~((effective_pairs > 0) & (switchers > 0).all()).all()
    faulty = data.faulty | (data.user_terms is None and traits_of(data, settings.model).any())
    failed = no_pairs | faulty
    few = (effective_pairs < MIN_EFFECTIVE_PAIRS).any() | (switchers < MIN_SWITCHERS).any()
    separated = separated_coefficients(data, settings.model)
    collinear = variance_inflation(data, settings.model) > MOST_INFLATION
    cautions = cautions | {
        Status.ON_BOUND: on_bound.any(),
        Status.FLAT: flat.any(),
        Status.FEW_PAIRS: few,
        Status.SEPARATION: separated.any(),
        Status.DISCRETE_SCALE: data.discrete[np.array(scaled, int)].any() | steps.is_wide.any(),
        Status.SEARCHES_DISAGREE: steps.is_disputed.any(),
        Status.ROUNDING: collinear.any(),
    }
    failure = flags({Status.BAD_DATA: faulty, Status.NO_PAIRS: no_pairs & ~faulty})
    bounds = coefficient_box(data, settings.bounds, settings.model)[:2]
    gap = xp.where(failed, np.nan, steps.gap)
    return make_fit(
        data,
        dataclasses.replace(settings, bounds=bounds),
        coef=xp.where(failed, np.nan, coef),
        criterion=steps.value[-len(switchers) :],
        status=xp.where(failed, failure, flags(cautions)),
        # (steps,) below which the searches saw ties
        found={"tolerance": steps.counted.tolerance} | (kept or {}),
        certified=(gap == 0).all(),
        gap=gap,
        on_bound=on_bound,
        flat=flat,
        effective_pairs=effective_pairs,
        separated=separated,
        _collinear=collinear,
        _region=region,
        **{"first_round": coef, "_has_own_bounds": has_own_bounds(settings)} | attributes,
    )


def has_own_bounds(settings: Settings) -> Array:
    """Whether the user gave them. Default ones follow the data, and so differ on other rows."""
    return ~xp.isnan(settings.bounds).all()


def search_facts(fit: Fit, sample: SampleSummary) -> Iterator[tuple[str, str]]:
    """What the estimators that search a sum over pairs all report."""
    if sample.is_panel:
        counts = zip(fit.layout.block_labels, np.asarray(fit.switchers), strict=True)
        yield "Switchers", ", ".join(f"{label}: {count:,}" for label, count in counts)
    if fit._settings.pairs is not None:
        yield "Pairs", f"a random sample of at most about {fit._settings.pairs:,}"
    gaps = np.asarray(fit.gap)
    if bool(fit.certified):
        yield "Optimum", "certified global within the bounds"
    elif np.isnan(gaps).all():
        yield "Optimum", "not certified: the best that the search found"
    else:
        listed = (
            "no proof" if np.isnan(gap) else f"within {gap:.3g} of the best" if gap else "proved"
            for gap in gaps
        )
        yield "Optimum", f"not certified; by step: {', '.join(listed)}"
    if len(gaps) > 1 and not bool(fit.certified):
        yield (
            "Comparing runs",
            "later steps depend on earlier ones, so a higher fit.criterion need not be better",
        )


def other_keys(fit: Fit) -> dict[str, Keywords]:
    """Two more keys, as alternatives."""
    return {
        f"key {number}": {"key": as_key(fold_in(fit._settings.key_data, number))}
        for number in (1, 2)
    }
