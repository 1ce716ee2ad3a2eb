"""Re-estimating a rank fit on a batch of resamples, with the fit's own criterion."""

import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..._namespace import window, xp
from ..._numerics import matmul, take
from ..._pytree import pytree, static
from ...data.container import Data, deviations
from ...execution.plan import Plan
from ...execution.replicates import in_groups, over_devices, side_by_side
from ...execution.tiles import Tile
from ...model.coefficients import Model
from ...pairs import kernels
from ...pairs.sources import minus, rows_of, with_room
from ...search.criterion import Terms
from ...search.line import whole_space
from ...search.local import Neighbourhood, search_nearby
from ...search.maximise import Search, is_swept, maximise
from ...search.space import Optimum, blank_optimum
from ...search.sweep import sweep_replicates
from ..base.fit import Fit
from ..base.refits import neighbourhood, typical_radius
from .cells import max_rank_pairs
from .score import RankTable, rank_score
from .solving import Prepared, around_step, place, prepare, problem_of
from .steps import Step, schedule
from .tuning import requests_of

# Up to this many pairs of agents, the exact sweep for all the replicates takes seconds.
CHEAP_SWEEP = 5 * 10**6
LOCAL_STEPS = 16
# The more coefficients an exact maximum score has, the more of its distant peaks a pilot misses.
# This power of their number, from simulations, makes up for that.
_ROUGH_WIDENING = 0.55


class Refitted(NamedTuple):
    optimum: Optimum  # (batch, n)
    unsettled: Array  # (batch,) a local search was still travelling


class Matches(NamedTuple):
    """What a step's kernel needs to match the estimated indices anew in each replicate."""

    values: Array  # (rows, columns) the regressors, for each row of the score
    is_matched: Array  # (rows, indices) 1 or 0
    polynomial: Array

    def gaps(self, first: Array, second: Array, loadings: Array) -> list[Array]:
        """For each index, from `loadings` `(indices, ..., columns, members)` in bandwidths."""
        change = take(self.values, first) - take(self.values, second)
        is_matched = take(self.is_matched, first)
        return [matmul(change * is_matched[..., at, None], one) for at, one in enumerate(loadings)]


@pytree
class RankResamples:
    """Factors on a score that leaves out the estimated indices."""

    multipliers: Array  # (agents, group)
    units: Array  # (rows,)
    matches: Matches | None
    loadings: Array  # (indices, columns, group) under each replicate's own estimates
    is_panel: bool = static()

    def gains(self, gains: Sequence[Array], first: Array, second: Array) -> tuple[Array, ...]:
        sides = [take(self.multipliers, take(self.units, rows)) for rows in (first, second)]
        gaps = self.matches.gaps(first, second, self.loadings) if self.matches else []
        return (gains[0][:, None] * self._factor(sides, gaps),)

    def own_gains(self, gains: Array, first: Array, second: Array) -> Array:
        size = self.multipliers.shape[1]
        sides = [
            take(self.multipliers.ravel(), take(self.units, rows) * size + xp.arange(size)[:, None])
            for rows in (first, second)
        ]
        gaps = self.matches.gaps(first, second, self.loadings.mT[..., None]) if self.matches else []
        return gains * self._factor(sides, [gap[..., 0] for gap in gaps])

    def _factor(self, multipliers: list[Array], gaps: list[Array]) -> Array:
        multiplier = multipliers[0] if self.is_panel else multipliers[0] * multipliers[1]
        return (
            multiplier * kernels.product_kernel(gaps, self.matches.polynomial)
            if self.matches
            else multiplier
        )


class Resampler:
    """Makes the resamples of a step that matches these estimated `indices`.

    A replicate is `(multipliers, coef)`: `(agents,)` factors on the units' weights, and its own
    `(n,)` estimates so far.
    """

    def __init__(
        self, data: Data, step: Step, prepared: Prepared, indices: tuple[int, ...]
    ) -> None:
        score, tuning, self._indices = prepared.score, prepared.tuning, np.array(indices, int)
        self._data = data
        self._table = score.pairs.table
        self._units = score.units(data)
        self._matches = None
        self._widths = (
            tuning.bandwidth * tuning.spread[len(data.layout.column_names) + self._indices]
        )
        if indices:
            slot, row = xp.divmod(score.origin, data.n_rows)
            is_matched = (step.estimated[..., None] == self._indices).any(1).astype(score.real)
            self._matches = Matches(
                take(deviations(data), row), take(is_matched, slot), self._table.polynomial
            )

    def __call__(self, replicates: tuple[Array, Array]) -> RankResamples:
        multipliers, coefs = replicates
        by_unit = multipliers.T.copy()
        return RankResamples(
            by_unit, self._units, self._matches, self._loadings(coefs), self._data.is_panel
        )

    def _loadings(self, coefs: Array) -> Array:
        loadings = Model(self._data.layout).loadings(coefs.T).swapaxes(0, 1)
        return loadings[self._indices] / self._widths[:, None, None]

    def envelope(self, coef: Array, plan: Plan) -> "_Envelope":
        """For replicates whose estimates so far are near `coef`."""
        if self._matches is None:
            return _Envelope(self._table, ())
        values, is_matched, _ = self._matches
        indices = matmul(self._loadings(coef[None])[..., 0], values.T) * is_matched.T
        return _Envelope(self._table, with_room(tuple(indices), plan))


class _Envelope(NamedTuple):
    """A score with a wide Gaussian kernel on some indices, which covers any replicate's kernel."""

    table: RankTable
    indices: tuple[Array, ...]  # (rows,) in bandwidths

    def terms(self, tile: Tile) -> Terms:
        terms, gaps = self.table.terms(tile), minus(*rows_of(self.indices, tile))
        return terms._replace(gains=(terms.gains[0] * xp.exp(-sum(gap**2 for gap in gaps) / 3),))


def is_sweep_cheap(data: Data) -> bool:
    return data.is_panel or max_rank_pairs(data) <= CHEAP_SWEEP


class RefitStep(NamedTuple):
    """A step, with the part of its score that is the same in every resample."""

    step: Step
    prepared: Prepared
    near: Neighbourhood | None = None  # for a local search


def refit_steps(fit: Fit, data: Data, plan: Plan) -> Iterator[RefitStep]:
    requests = requests_of(fit.tuning, data)
    for step in schedule(data.layout, data.is_panel, fit.tuning.rounds):
        fixed_part, known = step.without_estimated(data.layout), around_step(fit, step)[0]
        yield RefitStep(
            step, prepare(data, fit._settings, requests, fixed_part, known, plan.local())
        )


def with_neighbourhoods(fit: Fit, data: Data, bare: list[RefitStep], radii: Any) -> list[RefitStep]:
    """With what a local search needs, except where the exact sweep serves instead."""
    found = []
    for step, prepared, near in bare:
        swept = is_swept(fit._settings.optimizer, step.size - 1) and is_sweep_cheap(data)
        if step.size > 1 and not swept:
            (known, estimate), score = around_step(fit, step), prepared.score
            envelope = Resampler(data, step, prepared, step.matched_indices(data.layout)).envelope(
                known, score.plan
            )
            around = (
                window(estimate, step.offset, step.size),
                radii[step.number] if isinstance(radii, list) else radii,
            )
            near = neighbourhood(
                data, score, envelope, prepared.space, *around, fit._settings.key_data, step.number
            )
        found.append(RefitStep(step, prepared, near))
    return found


def radii(
    fit: Fit, data: Data, multipliers: Array, plan: Plan, group_size: int, every: list[RefitStep]
) -> list[Array | None]:
    """How far these replicates move in each step."""
    found = []
    refitted = refits(fit, data, multipliers, plan.local(), group_size, every)
    for (step, _, near), after in zip(every, refitted, strict=True):
        points = window(after.optimum.point, step.offset, step.size)
        is_rough = data.is_panel and fit._settings.search.is_exact
        wider = max((step.size - 1) / 2, 1) ** _ROUGH_WIDENING if is_rough else 1
        found.append(None if near is None else wider * typical_radius(near, points))
    return found


def refits(
    fit: Fit,
    data: Data,
    multipliers: Array,
    plan: Plan,
    group_size: int,
    every: Iterable[RefitStep],
) -> Iterator[Refitted]:
    """The estimates after each step, under each row of `multipliers` `(batch, agents)`, by unit.

    The batch is split over the plan's devices, and each runs `group_size` heuristic searches at a
    time. They are global ones, except in the steps that have a neighbourhood.
    """
    settings, batch, tolerances = fit._settings, len(multipliers), fit._state.found["tolerance"]
    so_far = Refitted(blank_optimum((batch, len(fit.names)), fit.coef.dtype), xp.zeros(batch, bool))
    for refit in every:
        # Only a sweep or a local search shares enough work to be driven from Python.
        is_afresh = refit.near is None and not is_swept(settings.optimizer, refit.step.size - 1)
        so_far = over_devices(
            _refit_step,
            plan,
            (data, refit, tolerances[refit.step.number], settings.key_data),
            (so_far, multipliers),
            {
                "search": settings.search,
                "group_size": group_size,
                "indices": () if is_afresh else _matched_anew(fit, refit.step),
            },
            compiled=is_afresh,
        )
        yield so_far


def _matched_anew(fit: Fit, step: Step) -> tuple[int, ...]:
    """In a later round a step takes all the indices, so that the steps share one program."""
    layout = fit.layout
    is_later = step.number >= len(layout.block_indices)
    return tuple(range(len(layout.index_goods))) if is_later else step.matched_indices(layout)


def _refit_step(
    shared: tuple[Data, RefitStep, Array, Array],
    split: tuple[Refitted, Array],
    search: Search,
    group_size: int,
    indices: tuple[int, ...],
) -> Refitted:
    (data, (step, prepared, near), tolerance, key_data), (so_far, multipliers) = shared, split
    score, resampler = prepared.score, Resampler(data, step, prepared, indices)
    replicates, unsettled = (multipliers, so_far.optimum.point), so_far.unsettled

    def search_afresh(replicate: tuple[Array, Array]) -> Optimum:
        own = rank_score(data, step, prepared.tuning, replicate[1], score.plan, replicate[0])
        return maximise(problem_of(prepared._replace(score=own), step, key_data), search).optimum

    if near is not None:
        smoothing = None if search.is_exact else search.smoothing(prepared.smoothing)
        walk = functools.partial(
            search_nearby, near, smoothing=smoothing, steps=LOCAL_STEPS + step.size
        )
        best, travelling = in_groups(lambda group: walk(resampler(group)), replicates, group_size)
        unsettled = unsettled | travelling
    elif is_swept(search.optimizer, step.size - 1):
        best = sweep_replicates(
            score, whole_space(prepared.space), tolerance, resampler, replicates
        )
    else:
        best = side_by_side(search_afresh, replicates, group_size)
    return Refitted(place(so_far.optimum, best, step), unsettled)
