"""The settings, the plan and the fit of `match="indices"`."""

import dataclasses
import math
from typing import Any

import numpy as np

from ...._namespace import stage, xp
from ...._numerics import matmul, take
from ....data.choice_sets import require_plain_choices
from ....data.container import Data, with_padded_sizes
from ....data.padding import padded_size
from ....execution.plan import Plan, Resources, make_plan
from ....model.coefficients import Model, model_of
from ...base.fit import Fit, make_fit
from ...base.pairwise import separated_coefficients
from ...base.ratios import normalised_coefficients, ratios_of
from ...base.run import run
from ...base.settings import Defaults, Settings, Sign, make_settings
from ...base.status import Status, flags
from .cells import tree_shape
from .rounds import SETTLED, covariance_root, least_squares_start, match, settle
from .sums import cluster_outer
from .working import blank_weights, outcome_sets

METHOD = "mrc:indices"
# The start and the working model use about this many rows.
_SUBSAMPLE = 12_000
# Standard errors from zero that a normalised coefficient needs.
_STRONG = 3.0


def indices_settings(
    data: Data, defaults: Defaults, *, sign: Sign = "auto", **others: Any
) -> Settings:
    unused = {"bounds": None, "tuning": "auto", "optimizer": "auto", "key": None, "pairs": None}
    for name, value in others.items():
        if name not in unused or not (
            value is None
            or value is unused[name]
            or (isinstance(value, str) and value == unused[name])
        ):
            raise ValueError(f'match="indices" has no kernel and no search, so leave out {name}=.')
    require_plain_choices(data, "mrc")
    return make_settings(data, METHOD, defaults, model_of(data.layout, "goods"), sign=sign)


def indices_plan(data: Data, model: Model, resources: Resources, numbers_per_row: int = 0) -> Plan:
    """A plan whose tiles are regions."""
    size, (_, cells, rows) = data.high.dtype.itemsize, tree_shape(data.n_rows)
    sets, entries = len(outcome_sets(model)), len(model.table)
    numbers = data.n_rows * (2 * len(model.indices) + 8 + numbers_per_row)
    numbers += data.n_agents * entries if data.clustered else 0
    per_row = 6 * entries + 3 * sets * (sets + len(model.indices)) + 2 * data.layout.n_choices
    numbers += 2 * min(_SUBSAMPLE, data.n_rows) * per_row
    plan = make_plan(
        pairs=data.n_rows,
        table_bytes=numbers * size,
        bytes_per_pair=per_row * size,
        memory=resources.memory,
        mesh=resources.mesh,
        cpu_sides=(64, 128),
    )
    regions = max(min(plan.tile_size // (cells * rows), tree_shape(data.n_rows)[0]), 1)
    return dataclasses.replace(
        plan, side=math.isqrt(regions), pair_bytes=plan.pair_bytes * cells * rows
    )


def fit_indices(data: Data, settings: Settings, resources: Resources, /) -> Fit:
    data = with_padded_sizes(data)
    plan = indices_plan(data, settings.model, resources)
    return run(_estimate, data, settings, plan, progress=False)


def _estimate(data: Data, settings: Settings, plan: Plan) -> Fit:
    return _fit(data if plan.is_on_host else plan.on_devices(data), settings, plan=plan)


@stage
def _fit(data: Data, settings: Settings, *, plan: Plan) -> Fit:
    model, few = settings.model, few_rows(data)
    coef, working = (
        least_squares_start(few, model),
        xp.asarray(blank_weights(model), data.high.dtype),
    )
    if few is not data:
        coef, working, *_ = settle(few, few, model, coef, working, plan)
    last = settle(data, few, model, coef, working, plan)
    outer = last.sums.outer
    if data.clustered:
        outer = cluster_outer(match(data, model, last.coef, last.working), plan)
    root = covariance_root(model, last.coef, last.sums.rate, outer, tree_shape(data.n_rows)[2])

    # An index raises the demand for its goods.
    blocks = (
        np.array(model.normalisers)[:, None]
        == np.array([index[0].coefficient for index in model.indices])[None]
    )
    rises = xp.where(matmul(blocks.astype(root.dtype), last.sums.own_slopes) < 0, -1, 1).astype(
        root.dtype
    )
    coef, root = rises * last.coef, rises[:, None] * root
    ratios = normalised_coefficients(settings, ratios_of(model, coef, data.moments.size))
    weak = np.array(settings.normalised) & ~(coef * ratios > _STRONG * xp.linalg.norm(root, axis=1))
    firsts = np.array([index[0].column for index in model.indices])
    cautions = {
        Status.NOT_CONVERGED: ~(last.change < SETTLED),
        Status.WEAK_SCALE: weak.any(),
        Status.DISCRETE_SCALE: data.discrete[firsts].any(),
        Status.SEPARATION: separated_coefficients(data, model).any(),
    }
    pairs = data.moments.n_agents * (tree_shape(data.n_rows)[2] - 1) / 2
    return make_fit(
        data,
        settings,
        coef=xp.where(data.faulty, np.nan, ratios),
        criterion=(data.moments.mean_weight * last.sums.squares)[None],
        status=xp.where(data.faulty, flags({Status.BAD_DATA: data.faulty}), flags(cautions)),
        found={"raw": coef, "root": root, "sizes": data.moments.size, "rounds": last.number},
        effective_pairs=pairs[None],
        separated=separated_coefficients(data, model),
        weak=weak,
    )


def few_rows(data: Data) -> Data:
    """Evenly spaced rows of a large sample."""
    if data.n_rows <= 2 * _SUBSAMPLE:
        return data
    size = padded_size(_SUBSAMPLE)
    spots = xp.arange(size, dtype=data.high.dtype) * (data.moments.n_agents / size)
    fields = ("choice", "high", "low", "weight", "unit")
    return dataclasses.replace(
        data, **{name: take(getattr(data, name), spots.astype(np.int32)) for name in fields}
    )
