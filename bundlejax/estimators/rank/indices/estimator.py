"""`match="indices"` behind the estimator interface: its settings, plan, fit and refits."""

import dataclasses
import math
from typing import Any

import numpy as np
from jax import Array

from ...._errors import DataError
from ...._numerics import is_unresolved, matmul, padded_size, take
from ...._tracing import is_traced, jit_or_numpy, map_rows, stop_gradient, xp
from ....data.choice_sets import require_plain_choices
from ....data.container import Data
from ....data.design import SampleSummary, max_units
from ....execution.plan import Plan, Resources, make_plan
from ....execution.replicates import Batches, over_devices
from ....model.coefficients import model_of
from ...base.fit import Fit, Status, flags, has_other_groups, make_fit
from ...base.interface import Batch, Description, Estimator, Keywords, Linear, Refit, Replicates
from ...base.pairwise import separated_coefficients
from ...base.scales import jacobian_of_ratios, normalised_coefficients, ratios_of
from ...base.settings import Settings, Sign, make_settings
from .rounds import (
    SETTLED,
    anchored_rate,
    as_solution,
    covariance_factor,
    distance_from_zero,
    gauss_newton_step,
    index_loadings,
    least_squares_start,
    match,
    refit_working,
    settle,
    solved,
    tree_shape,
)
from .sums import (
    Matching,
    basis_of,
    blank_weights,
    cell_sums,
    cluster_outer,
    outcome_sets,
    unit_sums,
)

METHOD = "mrc:indices"
# The start and the working model use about this many rows.
_SUBSAMPLE = 12_000
# Standard errors from zero that a normalised coefficient needs.
_STRONG = 3.0
_SAMPLED_PAIRS = 20_000_000
_PROFILE_POINTS = 14
# Distinct rows in a cell, for each term of its line. With fewer, the line leaves next to nothing.
_ROWS_PER_TERM = 2
_ASSUMES_S = (
    "Matching on indices assumes that S shifts each good's index linearly and enters nowhere else. "
    "The default, which matches on S itself, does not."
)
# Below this many rows, cells are too wide and too few.
_FEWEST_ROWS = 5000


def indices_plan(
    data: Data, settings: Settings, resources: Resources, numbers_per_row: int = 0
) -> Plan:
    """A plan whose tiles are regions."""
    model = settings.model
    size = data.dtype.itemsize
    _, cells, rows = tree_shape(data.n_rows)
    sets = len(outcome_sets(model))
    entries = len(model.table)
    numbers = data.n_rows * (2 * len(model.indices) + 8 + numbers_per_row)
    numbers += max_units(data) * entries if data.clustered else 0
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


@jit_or_numpy
def _fit(moving: Data, settings: Settings, *, plan: Plan) -> Fit:
    data = stop_gradient(moving)
    model = settings.model
    few = few_rows(data)
    coef = least_squares_start(few, model)
    working = xp.asarray(blank_weights(model), data.dtype)
    if few is not data:
        rough = settle(few, few, model, coef, working, plan)
        coef = rough.coef
        working = rough.working
    last = settle(data, few, model, coef, working, plan)
    outer = last.sums.outer
    if data.clustered:
        outer = cluster_outer(match(data, model, last.coef, last.working), plan)
    cell = tree_shape(data.n_rows)[2]
    # Rows are ordered by their values, so those that share their regressors stand together.
    is_new = (data.regressors[1:] != data.regressors[:-1]).any(1) & (data.weight[1:] != 0)
    distinct = cell * (1 + is_new.sum(dtype=outer.dtype)) / data.moments.n_agents
    root = covariance_factor(
        model, last.coef, last.sums.rate, outer, distinct if data.clustered else cell
    )

    # An index raises the demand for its goods.
    blocks = (
        np.array(model.normalisers)[:, None]
        == np.array([index[0].coefficient for index in model.indices])[None]
    )
    rises = xp.where(
        matmul(blocks.astype(root.dtype), last.sums.own_derivatives) < 0, -1, 1
    ).astype(root.dtype)
    mapping = rises[:, None] * basis_of(data, model).to_standardised(model)
    coef = matmul(mapping, as_solution(moving, model, last, plan))
    root = matmul(mapping, root)
    ratios = normalised_coefficients(settings, ratios_of(model, coef, moving.moments.size))
    slopes = matmul(jacobian_of_ratios(model, coef, data.moments.size), mapping)
    weak = np.array(settings.normalised) & ~(coef * ratios > _STRONG * xp.linalg.norm(root, axis=1))
    firsts = np.array([index[0].column for index in model.indices])
    cautions = {
        Status.NOT_CONVERGED: ~(last.change < SETTLED),
        Status.WEAK_SCALE: weak.any(),
        Status.FEW_PAIRS: distinct < _ROWS_PER_TERM * (1 + len(model.indices)),
        Status.ROUNDING: is_unresolved(
            anchored_rate(model, last.coef, last.sums.working_rate), slopes, data.dtype
        ),
        Status.DISCRETE_SCALE: data.discrete[firsts].any(),
        Status.SEPARATION: separated_coefficients(data, model).any(),
    }
    pairs = data.moments.n_agents * (cell - 1) / 2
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
    spots = xp.arange(size, dtype=data.dtype) * (data.moments.n_agents / size)
    fields = ("choice", "regressors", "rounding", "weight", "unit")
    return dataclasses.replace(
        data, **{name: take(getattr(data, name), spots.astype(np.int32)) for name in fields}
    )


class IndexMatching(Estimator):
    name = METHOD
    title = "Pairs matched on their indices"
    criterion_name = "distance from its equations"
    label = "mrc (indices)"
    profile_points = 240
    progress_unit = None
    plan = staticmethod(indices_plan)

    def settings(self, data: Data, /, *, sign: Sign = "auto", **others: Any) -> Settings:
        unused = {"bounds": None, "tuning": "auto", "optimizer": "auto", "key": None, "pairs": None}
        for name, value in others.items():
            if name not in unused or not (
                value is None
                or value is unused[name]
                or (isinstance(value, str) and value == unused[name])
            ):
                raise ValueError(
                    f'match="indices" has no kernel and no search, so leave out {name}=.'
                )
        require_plain_choices(data, "mrc")
        return make_settings(data, METHOD, model_of(data.layout, "goods"), sign=sign)

    def estimate(self, data: Data, settings: Settings, plan: Plan) -> Fit:
        return _fit(data if plan.is_on_host else plan.on_devices(data), settings, plan=plan)

    def keywords(self, fit: Fit) -> Keywords:
        return {"sign": fit._settings.sign}

    def alternatives(self, fit: Fit) -> dict[str, Keywords]:
        """It has no bandwidth, so the paper's matching and the sieve stand in for one."""
        return {
            "match on regressors": {"method": "mrc", "pairs": _SAMPLED_PAIRS},
            "sieve": {"method": "sieve"},
        }

    def influences(self, fit: Fit, data: Data, plan: Plan) -> Array:
        model = fit.model
        mapping, raw, matching = _as_matched(fit, data)
        parts = solved(model, raw, cell_sums(matching, plan).rate, unit_sums(matching, plan).T)
        return matmul(
            jacobian_of_ratios(model, fit._state.found["raw"], data.moments.size),
            matmul(mapping, parts),
        ).T

    def profiles(
        self, fit: Fit, data: Data, grids: dict[int, Array], plan: Plan
    ) -> dict[int, Array]:
        """The estimating equations' squared length in their own standard errors, matching anew."""
        model = fit.model
        mapping, raw, matching = _as_matched(fit, data)
        slopes = xp.diag(jacobian_of_ratios(model, fit._state.found["raw"], data.moments.size))

        def distance(at: int, value: float) -> Array:
            moved = raw + xp.linalg.inv(mapping)[:, at] * (value - fit.coef[at]) / slopes[at]
            return distance_from_zero(
                model, cell_sums(match(data, model, moved, matching.working), plan)
            )

        def along(at: int, grid: Array) -> Array:
            few = np.union1d(np.linspace(grid[0], grid[-1], _PROFILE_POINTS), fit.coef[at])
            return xp.interp(grid, few, xp.array([distance(at, value) for value in few]))

        return {at: along(at, grid) for at, grid in grids.items()}

    def refits(self, data: Data, settings: Settings) -> tuple[str, ...]:
        return "linear", "local"

    def linear(self, fit: Fit, data: Data, plan: Plan) -> Linear:
        differ = has_other_groups(fit, data)[1]
        if not is_traced(differ) and differ:
            raise DataError(
                "These data have another cluster than the fitted ones, and linear draws follow the "
                'fit. Fit again, or use refit="local".'
            )
        found = fit._state.found
        root = xp.where(differ, np.nan, found["root"])
        return Linear(
            root=matmul(jacobian_of_ratios(fit.model, found["raw"], found["sizes"]), root).T,
            scale_root=(root / found["raw"][:, None])[np.array(fit.model.normalisers)].T,
        )

    def local_refit(self, fit: Fit, data: Data, batches: Batches, pilot: Batch) -> Refit:
        mapping, whitened, matching = _as_matched(fit, data)
        alone = batches.plan.local()
        centre = _refitted(matching, whitened, None, alone)
        raw = fit._state.found["raw"]
        jacobian = jacobian_of_ratios(fit.model, raw, fit._state.found["sizes"])

        def refit(batch: Batch) -> Replicates:
            shared = (matching, whitened)
            found = over_devices(_refits, batches.plan, shared, batch.weights, {"plan": alone})
            moves = matmul(found - centre, mapping.T)
            ratios = fit.coef[None] + matmul(moves, jacobian.T)
            ratios = xp.where(xp.asarray(fit.weak)[None], raw[None] + moves, ratios)
            coef = xp.where(
                xp.isnan(ratios), np.nan, normalised_coefficients(fit._settings, ratios)
            )
            return Replicates(coef, xp.zeros(len(coef), np.int32), coef[:, :0])

        return refit

    def describe(self, fit: Fit, sample: SampleSummary) -> Description:
        rounds = int(fit._state.found["rounds"])
        advice = [_ASSUMES_S] if fit.layout.s_names else []
        if sample.n_agents < _FEWEST_ROWS:
            advice.append(
                f"With fewer than {_FEWEST_ROWS:,} rows, prefer the default match, or the sieve."
            )
        pairs = f"{float(fit.effective_pairs[0]):,.0f} among neighbours, after {rounds} rounds"
        return Description([("Pairs", pairs)], advice)


def _as_matched(fit: Fit, data: Data) -> tuple[Array, Array, Matching]:
    """The map from whitened coefficients to standardised ones; the fit's, whitened;
    and its cells.
    """
    model = fit.model
    mapping = basis_of(data, fit.model).to_standardised(fit.model)
    raw = xp.linalg.solve(mapping, fit._state.found["raw"])
    blank = xp.asarray(blank_weights(model), raw.dtype)
    return mapping, raw, match(data, model, raw, refit_working(few_rows(data), model, raw, blank))


def _refits(shared: tuple[Matching, Array], counts: Array, plan: Plan) -> Array:
    return map_rows(lambda one: _refitted(*shared, one, plan), counts)


def _refitted(matching: Matching, raw: Array, counts: Array | None, plan: Plan) -> Array:
    """The coefficients after two steps under a resample's counts, in the fit's own cells."""
    model = matching.model
    coef = raw
    for _ in range(2):
        loadings = index_loadings(model, coef).astype(raw.dtype)
        sums = cell_sums(dataclasses.replace(matching, loadings=loadings, multiplier=counts), plan)
        coef = coef + gauss_newton_step(model, raw, sums)
    return coef
