"""Re-estimating a rank fit on a batch of resamples, with the fit's own criterion."""

import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from jax import Array

from ..._namespace import window, xp
from ..._numerics import matmul, take
from ..._pytree import pytree, static
from ...data.container import Data, deviations
from ...execution.fold import Tile
from ...execution.plan import Plan
from ...execution.replicates import in_groups, over_devices, side_by_side
from ...model.coefficients import Model
from ...pairs import kernels
from ...pairs.sources import minus, rows_of, with_room
from ...search.criterion import Resamples, Terms
from ...search.line import whole_space
from ...search.local import Neighbourhood, search_nearby
from ...search.maximise import Search, is_swept
from ...search.space import Optimum, blank_optimum
from ...search.sweep import sweep_replicates
from ..base.fit import Fit
from ..base.refits import neighbourhood, typical_radius
from .bandwidths import requests_of
from .cells import max_rank_pairs
from .score import RankTable, rank_score
from .solving import Prepared, around_step, place, prepare, search_step
from .steps import Step, schedule

# Up to this many pairs of agents, the exact sweep for all the replicates takes seconds.
_CHEAP_SWEEP = 5 * 10**6
_STEPS = 16
# The more coefficients an exact maximum score has, the more of its distant peaks a pilot misses.
# This power of their number, from simulations, makes up for that.
_ROUGH_WIDENING = 0.55


class Refitted(NamedTuple):
    optimum: Optimum  # (batch, n)
    unsettled: Array  # (batch,) a local search was still travelling


@pytree
class RankResamples(Resamples):
    """The units' multipliers, and then the estimated indices that each replicate matches anew."""

    polynomial: Array
    is_panel: bool = static()

    def reweighted(
        self, gains: Sequence[Array], first: Sequence[Array], second: Sequence[Array]
    ) -> tuple[Array, ...]:
        multiplier = first[0] if self.is_panel else first[0] * second[0]
        kernel = kernels.product_kernel(minus(first[1:], second[1:]), self.polynomial)
        return (gains[0] * multiplier * kernel,)


class Resampler:
    """Tables for a step's score that leaves out its `n_estimated` indices.

    A replicate is `(multipliers, coef)`: `(agents,)` factors on the units' weights, and its own
    `(n,)` estimates so far.
    """

    def __init__(self, data: Data, step: Step, prepared: Prepared, n_estimated: int) -> None:
        score, tuning = prepared.score, prepared.tuning
        self._data, self._values, self._table = data, deviations(data), score.pairs.table
        self._widths = tuning.bandwidth * tuning.spread[self._values.shape[1] :]
        slot, row = xp.divmod(score.origin, data.n_rows)
        # An empty slot has no pairs, so any index serves for it.
        matched = xp.minimum(step.estimated.T[:n_estimated], len(self._widths) - 1)
        self._units, self._moving = (
            score.units(data),
            tuple(row * len(self._widths) + take(one, slot) for one in matched),
        )

    def __call__(self, replicates: tuple[Array, Array]) -> RankResamples:
        multipliers, coefs = replicates
        tables = (multipliers.T, self._indices(coefs)) if self._moving else (multipliers.T,)
        entries = ((self._units,), self._moving)[: len(tables)]
        return RankResamples(tables, entries, self._table.polynomial, self._data.is_panel)

    def _indices(self, coefs: Array) -> Array:
        """`(rows * indices, group)` in bandwidths."""
        loadings = Model(self._data.layout).loadings(coefs.T)[:, :-1] / self._widths[:, None]
        return matmul(self._values, loadings.reshape(len(loadings), -1)).reshape(-1, len(coefs))

    def envelope(self, coef: Array, plan: Plan) -> "_Envelope":
        """For replicates whose estimates so far are near `coef`."""
        indices = tuple(take(self._indices(coef[None])[:, 0], at) for at in self._moving)
        return _Envelope(self._table, with_room(indices, plan))


class _Envelope(NamedTuple):
    """A score with a wide Gaussian kernel on some indices, which covers any replicate's kernel."""

    table: RankTable
    indices: tuple[Array, ...]  # (rows,) in bandwidths

    def terms(self, tile: Tile) -> Terms:
        terms, gaps = self.table.terms(tile), minus(*rows_of(self.indices, tile))
        return terms._replace(gains=(terms.gains[0] * xp.exp(-sum(gap**2 for gap in gaps) / 3),))


def is_sweep_cheap(data: Data) -> bool:
    return data.is_panel or max_rank_pairs(data) <= _CHEAP_SWEEP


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
            envelope = Resampler(data, step, prepared, int(step.n_estimated)).envelope(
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
        found.append(near and wider * typical_radius(near, points))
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
                "n_estimated": 0 if is_afresh else int(refit.step.n_estimated),
            },
            compiled=is_afresh,
        )
        yield so_far


def _refit_step(
    shared: tuple[Data, RefitStep, Array, Array],
    split: tuple[Refitted, Array],
    search: Search,
    group_size: int,
    n_estimated: int,
) -> Refitted:
    (data, (step, prepared, near), tolerance, key_data), (so_far, multipliers) = shared, split
    score, resampler = prepared.score, Resampler(data, step, prepared, n_estimated)
    replicates, unsettled = (multipliers, so_far.optimum.point), so_far.unsettled

    def search_afresh(replicate: tuple[Array, Array]) -> Optimum:
        own = rank_score(data, step, prepared.tuning, replicate[1], score.plan, replicate[0])
        return search_step(prepared._replace(score=own), step, key_data, search)[0]

    if near is not None:
        smoothing = None if search.is_exact else search.smoothing(prepared.smoothing)
        walk = functools.partial(search_nearby, near, smoothing=smoothing, steps=_STEPS + step.size)
        best, travelling = in_groups(lambda group: walk(resampler(group)), replicates, group_size)
        unsettled = unsettled | travelling
    elif is_swept(search.optimizer, step.size - 1):
        best = sweep_replicates(
            score, whole_space(prepared.space), tolerance, resampler, replicates
        )
    else:
        best = side_by_side(search_afresh, replicates, group_size)
    return Refitted(place(so_far.optimum, best, step), unsettled)
