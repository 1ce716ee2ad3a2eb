"""The plan, the flags and the facts of the estimators that search a sum over pairs."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
from jax import Array
from jax.sharding import Mesh

from ..._errors import DataError
from ..._namespace import xp
from ...data.choice_sets import require_plain_choices
from ...data.container import Data
from ...data.sample import Sample
from ...execution.plan import Memory, Plan, make_plan
from ...model.coefficients import Model
from ...search.criterion import WeightSums
from ...search.space import Optimum
from .fit import Fit, make_fit
from .settings import Settings, coefficient_box
from .status import MIN_EFFECTIVE_PAIRS, MIN_SWITCHERS, Status, flags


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
    if data.two_way is not None:
        raise DataError(
            "cluster changes within an agent. This estimator compares an agent's own periods, so "
            "give each agent one value; or use sieve, which clusters two ways."
        )
    size, own = data.high.dtype.itemsize, data.n_rows * (6 * len(data.layout.column_names) + 12)
    # Sampled pairs lie in a band, which wide tiles would mostly miss.
    side = 256 if sampled is None or data.is_panel else min(max(sampled // data.n_rows, 32), 256)
    return make_plan(
        pairs=pairs,
        table_bytes=(numbers + own) * size,
        bytes_per_pair=per_pair * size,
        memory=memory,
        mesh=mesh,
        cpu_sides=(16, side),
    )


def separated_coefficients(data: Data, model: Model) -> Array:
    """`(n,)` the coefficients that the pairs push one way only, where another one is beside it."""
    entries: Any = model.entries_by_coefficient
    up, down = data.moments.contradictions[:, entries.column, entries.index_number].any(-1)
    return (up != down) & np.array(
        [len(model.indices[index]) > 1 for index in entries.index_number[:, 0]]
    )


def pairwise_fit(
    data: Data,
    settings: Settings,
    optimum: Optimum,
    criterion: Array,
    counted: WeightSums,
    *,
    certified: bool,
    escaped: Array | bool = False,
    biased: Array | bool = False,
    found: dict[str, Array] | None = None,
    **attributes: Array,
) -> Fit:
    layout, switchers = data.layout, data.moments.switchers
    (coef, on_bound, flat), effective_pairs = optimum, counted.effective_pairs[-len(switchers) :]
    blocks = [layout.index_columns[indices[0]] for indices in layout.block_indices]
    scaled = [columns[0] for columns in blocks if len(columns) > 1 or settings.model.s_enters]
    no_pairs = ~((effective_pairs > 0) & (switchers > 0).all()).all()
    failed = no_pairs | data.faulty
    few = (effective_pairs < MIN_EFFECTIVE_PAIRS).any() | (switchers < MIN_SWITCHERS).any()
    separated = separated_coefficients(data, settings.model)
    cautions = {
        Status.ON_BOUND: on_bound.any(),
        Status.FLAT: flat.any(),
        Status.FEW_PAIRS: few,
        Status.ESCAPED: xp.asarray(escaped),
        Status.BIASED: xp.asarray(biased),
        Status.SEPARATION: separated.any(),
        Status.DISCRETE_SCALE: data.discrete[np.array(scaled, int)].any(),
    }
    failure = flags({Status.BAD_DATA: data.faulty, Status.NO_PAIRS: no_pairs & ~data.faulty})
    bounds = coefficient_box(data, settings.bounds, settings.model)[:2]
    return make_fit(
        data,
        dataclasses.replace(settings, bounds=bounds),
        coef=xp.where(failed, np.nan, coef),
        criterion=criterion[-len(switchers) :],
        status=xp.where(failed, failure, flags(cautions)),
        # (steps,) below which the searches saw ties
        found={"tolerance": counted.tolerance} | (found or {}),
        certified=~failed & certified,
        on_bound=on_bound,
        flat=flat,
        effective_pairs=effective_pairs,
        separated=separated,
        **attributes,
    )


def search_facts(fit: Fit, sample: Sample) -> Iterator[tuple[str, str]]:
    """What the estimators that search a sum over pairs all report."""
    if sample.is_panel:
        counts = zip(fit.layout.block_labels, np.asarray(fit.switchers), strict=True)
        yield "Switchers", ", ".join(f"{label}: {count:,}" for label, count in counts)
    if fit._settings.pairs is not None:
        yield "Pairs", f"a random sample of at most about {fit._settings.pairs:,}"
    if bool(fit.certified):
        yield "Optimum", "certified global within the bounds"
    else:
        yield "Optimum", "not certified: the best that the search found"
