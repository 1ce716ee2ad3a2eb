"""Average predictions, at the estimate and at each draw. Every table is a function of these."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from .._numerics import scramble
from ..data.container import Data, with_padded_sizes
from ..data.design import Design, count_clusters
from ..data.source import Source
from ..estimators.sieve.choice_model import SieveModel, Situations
from ..estimators.sieve.symmetric_link import SymmetricLink
from ..execution.plan import Memory
from ..execution.runtime import on_host_cores
from ..inference.bootstrap import Draws
from .corrections import PROBE, Correction, Observed, index_dictionary, regressor_dictionary
from .groups import Groups, add_by_group
from .occasions import AS_OBSERVED, Offer, room_for, sampled, situations_of
from .uncertainty import Uncertainty

# Of a central difference, in standard deviations of the regressors.
_STEP = 0.004
_BUCKETS = 128
# Derivatives in the parameters only set the errors, so about this many probabilities serve.
_LINEARISED = 2**19
# More linear draws would not change a digit of a table.
MOST_LINEAR_DRAWS = 4999
# Occasions that set the scales of the corrections' terms.
_SAMPLED = 4096
# Of a table's versions, that exist at once.
_COPIES = 6


class Term(NamedTuple):
    """A part of an average: the outcomes at these regressors, times a factor."""

    regressors: np.ndarray  # (occasions, columns)
    factor: np.ndarray | float = 1.0  # (occasions, 1) or (occasions, m)


Terms = Callable[[Source], Iterable[Term]]  # of some occasions


def as_they_are(part: Source) -> list[Term]:
    return [Term(part.regressors())]


class _Quantity(NamedTuple):
    """What is averaged: `values(situations, parameters) @ outcomes.T`."""

    values: Callable[[Situations, np.ndarray | None], np.ndarray]
    slopes: Callable[[Situations], np.ndarray]  # (occasions, m, size)
    outcomes: np.ndarray
    is_corrected: bool


class Predictor:
    """A fitted sieve with its draws, and the `source` of the occasions that it was fitted to."""

    def __init__(
        self, model: SieveModel, draws: Draws | None, source: Source, memory: Memory
    ) -> None:
        self.model = model
        self.data = model.data
        self.source = source
        self.room = room_for(with_padded_sizes(self.data), model.family.size, memory)
        self._is_linear = draws is None or draws.refit == "linear"
        self._draws = self._probes = np.zeros((0, model.family.size))
        if draws is not None:
            most = MOST_LINEAR_DRAWS if self._is_linear else None
            self._draws = np.asarray(draws._parameters)[:most].astype(float)
        if self._is_linear:
            self._draws = _balanced(model, self._draws)
        if self.data.two_way is not None:
            self._probes = PROBE * np.hstack([model.estimate.root, model.estimate.overlap_root]).T

    def uncertainty(self, level: float, interval: str) -> Uncertainty:
        steps = tuple(len(correction.moves) for correction in self._corrections)
        counts = (len(self._draws), len(self._probes) // 2)
        return Uncertainty(
            *counts, level, interval, count_clusters(self.data), self._n_resamples, steps
        )

    @property
    def _n_resamples(self) -> int:
        return 1 + _BUCKETS * self.source.occasions.design.clusters.shape[1]

    @property
    def _n_versions(self) -> int:
        corrections = sum(len(one.moves) for one in self._corrections)
        return 1 + len(self._draws) + len(self._probes) + self._n_resamples + corrections

    def situations(
        self, source: Source, regressors: np.ndarray | None = None, offer: Offer = AS_OBSERVED
    ) -> Situations:
        return situations_of(self.data, source, regressors, offer)

    @functools.cached_property
    def _corrections(self) -> list[Correction]:
        """For the regressors, and then for the indices if the model has any."""
        source, data, model = self.source, self.data, self.model
        few, weight = self.sample(source, min(_SAMPLED, self.room.rows()))
        fitted, parts = self.situations(few), (part for _, part in self.room.chunks(source))
        dictionaries = [
            regressor_dictionary(data, fitted, weight, parts),
            index_dictionary(model, fitted, weight),
        ]
        found, size = [Correction(one, source.layout) for one in dictionaries], self.room.rows()
        with on_host_cores():
            for way, cluster in enumerate(source.occasions.design.clusters.T):
                order = np.argsort(cluster, kind="stable")
                for start in range(0, len(order), size):
                    seen = self._observed(source.take(order[start : start + size]))
                    for correction in found:
                        correction.add(seen, way)
            for correction in found:
                correction.finish()
        return found

    def _observed(self, part: Source) -> Observed:
        situations = self.situations(part)
        probabilities = self.model.probabilities(situations)
        return Observed(situations, probabilities, self.chosen(part), part.occasions.design)

    def chosen(self, fitted: Source) -> np.ndarray:
        """`(occasions,)` the places of the fitted choices among the feasible ones."""
        return self.data.layout.choice_numbers(self.data.choice[fitted.occasions.fitted])

    def sample(self, source: Source, count: int) -> tuple[Source, np.ndarray]:
        """All the occasions, or about `count` of more; with shares that add up to 1."""
        share = source.weight / source.weight.sum()
        if len(share) <= count:
            return source, share
        rows, factor = sampled(source, share, count)
        return source.take(rows), share[rows] * factor / (share[rows] @ factor)

    def probabilities(self, source: Source, *, history: bool = False) -> np.ndarray:
        """Predict `(occasions, choices)`, with `history` given each agent's fitted choices."""
        predict = self.model.probabilities_given_history if history else self.model.probabilities
        return np.vstack([predict(self.situations(part)) for _, part in self.room.chunks(source)])

    def shares(
        self,
        source: Source,
        groups: Groups,
        outcomes: np.ndarray,
        terms: Terms = as_they_are,
        offer: Offer = AS_OBSERVED,
    ) -> np.ndarray:
        """`(versions, groups, m)` means of `outcomes`, which have `(m, choices)` values."""
        gradient = functools.partial(self.model.outcome_gradient, outcomes=outcomes)
        quantity = _Quantity(self.model.probabilities, gradient, outcomes, True)
        return self._means(source, groups, quantity, terms, offer)

    def surplus(
        self, source: Source, groups: Groups, terms: Terms = as_they_are, offer: Offer = AS_OBSERVED
    ) -> np.ndarray:
        """`(versions, groups, 1)` mean surplus in money, up to a constant."""
        model = self.model
        quantity = _Quantity(model.surplus, model.surplus_gradient, np.ones((1, 1)), False)
        return self._means(source, groups, quantity, terms, offer)

    def along(self, regressors: np.ndarray, direction: np.ndarray) -> list[Term]:
        """The terms of a derivative, as the regressors move in this direction."""
        speed = (np.abs(direction) / self.data.moments.whitening.size).max(1, keepdims=True)
        step, factor = _STEP * direction / np.where(speed > 0, speed, 1), speed / (2 * _STEP)
        return [Term(regressors + step, factor), Term(regressors - step, -factor)]

    def versions(
        self, value: np.ndarray, slopes: np.ndarray, at_draw: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """`(versions, ...)` of a function of the parameters, with the derivatives `(..., size)`."""
        at = self.model.parameters
        moves = np.vstack([0 * at, self._draws - at, self._probes])
        versions = np.zeros((self._n_versions, *value.shape))
        versions[: len(moves)] = np.tensordot(moves, slopes, (1, -1))
        estimate = self.model.estimate
        if estimate.rival_weight:
            change = at_draw(np.asarray(estimate.rival, float)) - value
            versions[len(moves)] = PROBE * estimate.rival_weight**0.5 * change
        versions += value
        return versions

    @on_host_cores()
    def _means(
        self, source: Source, groups: Groups, quantity: _Quantity, terms: Terms, offer: Offer
    ) -> np.ndarray:
        at, outcomes, design = self.model.parameters, quantity.outcomes, source.occasions.design
        shape, corrections = (len(groups.labels), len(outcomes)), self._corrections
        # Linear draws go through the linearised function, since they leave a curved ridge.
        others: list = [] if self._is_linear else list(self._draws)
        others += [self.model.estimate.rival] if self.model.estimate.rival_weight else []
        held = math.prod(shape) * (_COPIES * self._n_versions + len(at))
        self.room.rows(held, 3 * len(outcomes) * len(at))

        slopes, at_others = (
            np.zeros((shape[0], 1, shape[1] * len(at))),
            np.zeros((len(others), shape[0], 1, shape[1])),
        )
        corrected = [np.zeros((*shape, one.moves.shape[1])) for one in corrections]
        sums, share = _Sums(*shape, design.clusters.shape[1]), groups.shares(design.weight)
        boost = self._linearised(source, groups, share)
        for rows, part in self.room.chunks(source, held, 3 * len(outcomes) * len(at)):
            codes, own, values = (
                groups.codes[rows],
                share[rows],
                np.zeros((len(part.weight), shape[1])),
            )
            few = np.flatnonzero(boost[rows])
            for regressors, factor in terms(part):
                situations, factor = (
                    self.situations(part, regressors, offer),
                    np.broadcast_to(factor, values.shape),
                )
                found = quantity.values(situations, None)
                values += factor * (found @ outcomes.T)
                if len(few):
                    by_row = quantity.slopes(situations.take(few))
                    by_row *= factor[few, :, None]
                    add_by_group(
                        slopes,
                        codes[few],
                        (own * boost[rows])[None, few],
                        by_row.reshape(len(few), -1),
                    )
                for total, point in zip(at_others, others, strict=True):
                    add_by_group(
                        total,
                        codes,
                        own[None],
                        factor * (quantity.values(situations, point) @ outcomes.T),
                    )
                for total, correction in zip(
                    corrected, corrections * quantity.is_corrected, strict=False
                ):
                    correction.add_slopes(
                        total, codes, situations, found, own[:, None] * factor, outcomes
                    )
            sums.add(codes, own, values, part.occasions.design)

        versions = self.versions(
            sums.means, slopes.reshape(*shape, -1), lambda _: at_others[-1, :, 0]
        )
        if not self._is_linear:
            versions[1 : 1 + len(self._draws)] = at_others[: len(self._draws), :, 0]
        changes = [
            np.tensordot(one.moves, total, (1, -1))
            for one, total in zip(corrections, corrected, strict=True)
        ]
        last = np.concatenate([sums.resampled(), *changes])
        versions[-len(last) :] += last
        return versions

    def _linearised(self, source: Source, groups: Groups, share: np.ndarray) -> np.ndarray:
        """`(occasions,)` factors on the shares of those that give the derivatives, and
        0 elsewhere.
        """
        count, boost = _LINEARISED // self.data.layout.n_choices, np.zeros(len(share))
        rows, factors = sampled(source, share, count)
        boost[rows] = factors
        return np.where(np.bincount(groups.codes)[groups.codes] <= count, share > 0, boost)


def _balanced(model: SieveModel, draws: np.ndarray) -> np.ndarray:
    """Move linear `draws` `(replicates, size)` to the nearest that have exactly their covariance.

    That takes most of the simulation noise out of the tables.
    """
    factor = model.estimate.root.astype(float)
    is_symmetric = isinstance(model.family.link, SymmetricLink)
    if is_symmetric or len(draws) < 2 * len(factor) or not np.isfinite(draws).all():
        return draws
    normals = (draws - model.parameters) @ np.linalg.pinv(factor).T
    left, _, right = np.linalg.svd(normals, full_matrices=False)
    return model.parameters + len(draws) ** 0.5 * left @ right @ factor.T


class _Sums:
    """Each group's means, and small moves whose squares add up to their variance over samples.

    Clusters that share a bucket have random signs, so their products cancel on average.
    """

    def __init__(self, n_groups: int, n_outcomes: int, n_ways: int) -> None:
        self.means = np.zeros((n_groups, n_outcomes))
        self._buckets = np.zeros((n_ways, _BUCKETS, n_groups, n_outcomes + 1))

    def add(self, group: np.ndarray, share: np.ndarray, values: np.ndarray, design: Design) -> None:
        add_by_group(self.means[:, None], group, share[None], values)
        parts = np.c_[values, np.ones(len(values))] * (share / np.sqrt(design.repeats))[:, None]
        for table, cluster in zip(self._buckets, design.clusters.T.astype(np.uint32), strict=True):
            turn, bucket = np.divmod(cluster, _BUCKETS)
            sign = np.where(scramble(cluster) & (turn > 0), -PROBE, PROBE)
            flat, places = table.reshape(-1, parts.shape[1]), bucket * len(self.means) + group
            for total, column in zip(flat.T, parts.T, strict=True):
                np.add.at(total, places, sign * column)

    def resampled(self) -> np.ndarray:
        """`(ways * buckets, groups, m)`."""
        moves = self._buckets[..., :-1] - self._buckets[..., -1:] * self.means
        return moves.reshape(-1, *self.means.shape)


def require_room_for_overview(
    data: Data, n_parameters: int, replicates: int, memory: Memory
) -> None:
    """Refuse now what the verdicts of a summary would refuse after the fit."""
    goods, columns = data.layout.n_goods, len(data.layout.column_names)
    versions = min(replicates, MOST_LINEAR_DRAWS) + 2 * _BUCKETS + 4 * (goods + 3) * (columns + 8)
    room_for(data, n_parameters, memory).rows(
        goods * (_COPIES * versions + n_parameters), 3 * goods * n_parameters
    )
