"""What the estimators that maximise a list of scores share, and above all their refits."""

import dataclasses
import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..._numerics import matmul, take
from ..._tracing import put_window, pytree, static, xp
from ...data.container import Data, deviations
from ...execution.plan import Plan, Tile
from ...execution.replicates import Batches, in_groups, over_devices, side_by_side
from ...model.coefficients import Model
from ...pairs import kernels
from ...pairs.sources import minus, rows_of, with_room
from ...search.breakpoints import whole_space
from ...search.criterion import PairTerms, gains_along
from ...search.local import Neighbourhood, gather, search_nearby
from ...search.maximise import Search, find_maximum, is_swept
from ...search.space import Optimum, blank_optimum
from ...search.sweep import sweep_replicates
from ..base.fit import Fit
from ..base.interface import (
    Batch,
    Refit,
    Replicates,
    Weighting,
    as_replicates,
    local_capacity,
    local_key,
    pair_room,
    typical_radius,
    usual_radius,
)
from ..base.pairwise import PairEstimator
from ..base.settings import Settings
from .score import RankTable
from .solving import RankScore, Score, place
from .unit_scores import own_share

# Up to this many pairs of agents, the exact sweep for all the replicates takes seconds.
CHEAP_SWEEP = 5 * 10**6
_LOCAL_STEPS = 16
# For each pair of a local search: a gain, and the factors that it is made from.
_LOCAL_NUMBERS = 2
# The more coefficients an exact maximum score has, the more of its distant peaks a pilot misses.
# This power of their number, from simulations, makes up for that.
_ROUGH_WIDENING = 0.55


class FittedScore(NamedTuple):
    """The part of a fit's score that is the same in every resample."""

    score: Score
    point: Array  # (k,) its maximum
    known: Array  # (n,) the estimates that it matched on
    hessian: Array | None = None  # (k, k) minus the population's, for the reshaped bootstrap
    near: Neighbourhood | None = None  # for a local search


class ScoreEstimator(PairEstimator):
    keeps_light_pairs = False  # see `gather`

    def max_pairs(self, data: Data) -> int:
        raise NotImplementedError

    def final_scores(self, fit: Fit, data: Data, plan: Plan) -> Iterator[Score]:
        """The scores that the fit's coefficients maximise."""
        raise NotImplementedError

    def fitted_scores(self, fit: Fit, data: Data, plan: Plan) -> Iterator[FittedScore]:
        """All the scores that a replicate maximises, in turn."""
        raise NotImplementedError

    def prepares_on_device(self, data: Data) -> bool:
        """Whether an accelerator should make the scores' tables, which takes one more program."""
        return False

    def global_refit(self, fit: Fit, data: Data, batches: Batches) -> Refit:
        placed = batches.plan.on_accelerator(data)
        read = placed if self.prepares_on_device(data) else data

        def refit(batch: Batch) -> Replicates:
            # One step's tables at a time, since all of them together may exceed the budget.
            scores = self.fitted_scores(fit, read, batches.plan.local())
            *_, last = _refit_in_turn(fit, placed, scores, batch, batches)
            return as_replicates(fit.coef, last.optimum, unsettled=last.unsettled)

        return refit

    def local_refit(self, fit: Fit, data: Data, batches: Batches, pilot: Batch) -> Refit:
        alone = batches._replace(plan=batches.plan.local())
        bare = self.fitted_scores(fit, data, alone.plan)
        rough = [self._with_neighbourhood(fit, data, one, usual_radius(data)) for one in bare]
        scores = [
            self._with_neighbourhood(fit, data, one, _radius(fit, one, moved.optimum.point))
            if one.near
            else one
            for one, moved in zip(
                rough, _refit_in_turn(fit, data, rough, pilot, alone), strict=True
            )
        ]

        placed, near = batches.plan.on_accelerator((data, [one.near for one in scores]))
        scores = [one._replace(near=own) for one, own in zip(scores, near, strict=True)]

        def refit(batch: Batch) -> Replicates:
            *_, last = _refit_in_turn(fit, placed, scores, batch, batches)
            optima = self.in_coefficients(fit, scores[-1], last.optimum)
            return as_replicates(fit.coef, optima, unsettled=last.unsettled)

        return refit

    def in_coefficients(self, fit: Fit, fitted: FittedScore, optima: Optimum) -> Optimum:
        """Local optima in the fit's own coefficients, where the score has another basis."""
        return optima

    def _with_neighbourhood(
        self, fit: Fit, data: Data, fitted: FittedScore, radius: Array
    ) -> FittedScore:
        """With the terms near the estimate, except where the exact sweep serves instead."""
        score = fitted.score
        step = score.step
        is_cheap = not score.is_between_units or score.objective.max_pairs <= CHEAP_SWEEP
        has_sweep = is_swept(fit._settings.optimizer, step.size - 1) and fitted.hessian is None
        if step.size == 1 or (has_sweep and is_cheap):
            return fitted
        near = gather(
            score.objective,
            Resampler(data, score, step.matched_indices(data.layout)).envelope(fitted.known),
            score.space,
            fitted.point,
            radius,
            local_capacity(data, score.objective.max_pairs),
            local_key(fit._settings.key_data, step.number),
            keeps_light=self.keeps_light_pairs,
        )
        return fitted._replace(near=dataclasses.replace(near, information=fitted.hessian))

    def variance_share(self, fit: Fit, data: Data, coefs: Array | None, plan: Plan) -> Array:
        shares = xp.ones_like(fit.coef)
        if coefs is None or data.is_panel:
            return shares
        for score in self.final_scores(fit, data, plan):
            if score.is_between_units and score.step.size > 1:
                shares = put_window(
                    shares, score.step.offset + 1, own_share(score, data, fit, coefs)
                )
        return shares

    def swept_pairs(self, data: Data, settings: Settings) -> int:
        blocks = settings.layout.block_positions
        is_all_swept = all(is_swept(settings.optimizer, len(places) - 1) for places in blocks)
        return max(self.max_pairs(data), 1) if is_all_swept else 0

    def kept_numbers(self, data: Data) -> int:
        return _LOCAL_NUMBERS * pair_room(data, self.max_pairs(data))

    def profiles(
        self, fit: Fit, data: Data, grids: dict[int, Array], plan: Plan
    ) -> dict[int, Array]:
        values = {}
        for score in self.final_scores(fit, data, plan):
            block = int(score.step.block)
            places = data.layout.block_positions[block]
            for at in grids.keys() & places:
                gains = gains_along(score.objective, score.own(fit.coef), at - places[0], grids[at])
                values[at] = fit.criterion[block] + score.objective.paper_scale * gains
        return values


def _radius(fit: Fit, fitted: FittedScore, coefs: Array) -> Array:
    """How far a pilot's estimates `coefs` `(m, n)` move in this score."""
    score = fitted.score
    assert fitted.near is not None
    is_numerical = (
        fit._settings.search.is_exact and not score.is_between_units and fitted.hessian is None
    )
    wider = max((score.step.size - 1) / 2, 1) ** _ROUGH_WIDENING if is_numerical else 1
    return wider * typical_radius(fitted.near, score.own(coefs))


class _SoFar(NamedTuple):
    optimum: Optimum  # (batch, n)
    unsettled: Array  # (batch,) a local search was still travelling


class _Shared(NamedTuple):
    data: Data
    fitted: FittedScore
    weighting: Weighting
    tolerance: Array
    key_data: Array


def _refit_in_turn(
    fit: Fit, data: Data, scores: Iterable[FittedScore], batch: Batch, batches: Batches
) -> Iterator[_SoFar]:
    """The batch's estimates after each score."""
    settings = fit._settings
    layout = fit.layout
    size = len(batch.counts)
    so_far = _SoFar(blank_optimum((size, len(fit.names)), fit.coef.dtype), xp.zeros(size, bool))
    for fitted in scores:
        step = fitted.score.step
        # Only a sweep or a local search shares enough work to be driven from Python.
        is_afresh = fitted.near is None and not is_swept(settings.optimizer, step.size - 1)
        indices = step.matched_indices(layout)
        if step.number >= len(layout.block_indices):
            # In a later round a step takes all the indices, so that the steps share one program.
            indices = tuple(range(len(layout.index_goods)))
        tolerance = fit._state.found["tolerance"][step.number]
        so_far = over_devices(
            _refit_score,
            batches.plan,
            _Shared(data, fitted, batch.weighting, tolerance, settings.key_data),
            (so_far, batch.counts),
            {
                "search": settings.search,
                "group_size": batches.group_size,
                "indices": () if is_afresh else indices,
            },
            compiled=is_afresh,
        )
        yield so_far


def _refit_score(
    shared: _Shared,
    split: tuple[_SoFar, Array],
    search: Search,
    group_size: int,
    indices: tuple[int, ...],
) -> _SoFar:
    """Maximise one score under each resample: near the estimate, by the sweep, or afresh."""
    data, fitted, weighting, tolerance, key_data = shared
    so_far, counts = split
    score = fitted.score
    resampler = functools.partial(Resampler(data, score, indices), weighting)
    # The reshaped bootstrap maximises the resample's score less the sample's.
    replicates = (counts if fitted.hessian is None else counts - 1, so_far.optimum.point)
    unsettled = so_far.unsettled

    def search_afresh(replicate: tuple[Array, Array]) -> Optimum:
        own_counts, coef = replicate
        objective = score.under(data, coef, weighting.weights(own_counts))
        own = dataclasses.replace(score, objective=objective)
        return find_maximum(own.problem(key_data), search).optimum

    if fitted.near is not None:
        smoothing = None if search.is_exact else search.smoothing(score.smoothing)
        walk = functools.partial(
            search_nearby, fitted.near, smoothing=smoothing, steps=_LOCAL_STEPS + score.step.size
        )
        best, travelling = in_groups(lambda group: walk(resampler(group)), replicates, group_size)
        unsettled = unsettled | travelling
    elif is_swept(search.optimizer, score.step.size - 1):
        line = whole_space(score.space)
        best = sweep_replicates(score.objective, line, tolerance, resampler, replicates)
    else:
        best = side_by_side(search_afresh, replicates, group_size)
    return _SoFar(place(so_far.optimum, best, score.step), unsettled)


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

    counts: Array  # (agents, group)
    weighting: Weighting
    units: Array  # (rows,)
    matches: Matches | None
    loadings: Any  # (indices, columns, group) under each replicate's own estimates
    is_within_units: bool = static()

    def gains(self, gains: Sequence[Array], first: Array, second: Array) -> tuple[Array, ...]:
        sides = [take(self.counts, take(self.units, rows)) for rows in (first, second)]
        gaps = self.matches.gaps(first, second, self.loadings) if self.matches else []
        return (gains[0][:, None] * self._factor(sides, gaps),)

    def own_gains(self, gains: Array, first: Array, second: Array) -> Array:
        size = self.counts.shape[1]
        sides = [
            take(self.counts.ravel(), take(self.units, rows) * size + xp.arange(size)[:, None])
            for rows in (first, second)
        ]
        gaps = self.matches.gaps(first, second, self.loadings.mT[..., None]) if self.matches else []
        return gains * self._factor(sides, [gap[..., 0] for gap in gaps])

    def _factor(self, counts: list[Array], gaps: list[Array]) -> Array:
        multipliers = list(map(self.weighting.weights, counts))
        multiplier = multipliers[0] if self.is_within_units else multipliers[0] * multipliers[1]
        return (
            multiplier * kernels.product_kernel(gaps, self.matches.polynomial)
            if self.matches
            else multiplier
        )


class Resampler:
    """Makes the resamples of a score that matches these estimated `indices`, if any.

    A replicate is `(counts, coef)`: `(agents,)` how often each unit is drawn, and its own
    `(n,)` estimates so far.
    """

    def __init__(self, data: Data, score: Score, indices: tuple[int, ...]) -> None:
        self._score = score
        self._model = Model(data.layout)
        self._indices = np.array(indices, int)
        self._matches = None
        if indices:
            assert isinstance(score, RankScore)
            spread = score.tuning.spread[len(data.layout.column_names) + self._indices]
            self._widths = score.tuning.bandwidth * spread
            slot, row = xp.divmod(score.objective.origin, data.n_rows)
            is_matched = (score.step.estimated[..., None] == self._indices).any(1)
            self._matches = Matches(
                values=take(deviations(data), row),
                is_matched=take(is_matched.astype(score.objective.real), slot),
                polynomial=score.objective.pairs.table.polynomial,
            )

    def __call__(self, weighting: Weighting, replicates: tuple[Array, Array]) -> RankResamples:
        counts, coefs = replicates
        return RankResamples(
            counts=counts.T.copy(),
            weighting=weighting,
            units=self._score.units,
            matches=self._matches,
            loadings=self._loadings(coefs) if self._matches else None,
            is_within_units=not self._score.is_between_units,
        )

    def _loadings(self, coefs: Array) -> Array:
        loadings = self._model.loadings(coefs.T).swapaxes(0, 1)
        return loadings[self._indices] / self._widths[:, None, None]

    def envelope(self, coef: Array) -> Any:
        """A table of terms for replicates whose estimates so far are near `coef`."""
        objective = self._score.objective
        if self._matches is None:
            return objective.pairs.table
        indices = matmul(self._loadings(coef[None])[..., 0], self._matches.values.T)
        indices = indices * self._matches.is_matched.T
        return _Envelope(objective.pairs.table, with_room(tuple(indices), objective.plan))


class _Envelope(NamedTuple):
    """A score with a wide Gaussian kernel on some indices, which covers any replicate's kernel."""

    table: RankTable
    indices: tuple[Array, ...]  # (rows,) in bandwidths

    def terms(self, tile: Tile) -> PairTerms:
        terms = self.table.terms(tile)
        gaps = minus(*rows_of(self.indices, tile))
        return terms._replace(gains=(terms.gains[0] * xp.exp(-sum(gap**2 for gap in gaps) / 3),))
