"""Average predictions, at the estimate and at each draw. Every table is a function of these."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from .._numerics import scramble
from ..data.container import Data, with_padded_sizes
from ..data.design import SamplingDesign, count_clusters
from ..data.source import Source
from ..estimators.sieve.choice_model import SieveModel, Situations
from ..estimators.sieve.symmetric_link import SymmetricLink
from ..execution.plan import Memory
from ..execution.runtime import on_host_cores
from ..inference.bootstrap import Draws
from ..inference.intervals import check_interval
from .occasions import Groups, add_by_group, groups_of, room_for, sampled_shares, situations_of
from .uncertainty import PROBE, Correction, Places, Uncertainty, fit_corrections

# The clusters are dealt into this many buckets, to measure the error of sampling the occasions.
_BUCKETS = 128
# The gradient only sets the errors, so a sample of about this many probabilities serves for it.
_SAMPLED_PROBABILITIES = 2**19
# More linear draws would not change a digit of a table.
_MOST_LINEAR_DRAWS = 4999
# A table holds this many copies of its versions at once.
_COPIES = 6


class Summand(NamedTuple):
    """A summand of an average is the outcomes at these regressors, times a factor."""

    regressors: np.ndarray  # (occasions, columns)
    factor: np.ndarray | float = 1.0  # (occasions, 1) or (occasions, m)


SummandsOf = Callable[[Source], Iterable[Summand]]  # It is called on each chunk of occasions.


def as_they_are(part: Source) -> list[Summand]:
    return [Summand(part.regressors())]


class Predictor:
    """A predictor holds what all the tables of one fit share.

    Attributes
    ----------
    source
        The fitted occasions.
    refits
        `(replicates, size)` the draws at which a mean is computed anew. Linear draws are not among
        them. They leave the likelihood's curved ridge, so they go through the mean's gradient.
    rival
        `(size,)` the parameters of a second peak, or else the estimate.
    rival_weight
        That peak's likelihood over the best one's, or else 0.
    """

    def __init__(
        self, model: SieveModel, draws: Draws | None, source: Source, memory: Memory
    ) -> None:
        estimate = model.estimate
        self.model = model
        self.source = source
        self.room = room_for(with_padded_sizes(model.data), model.family.size, memory)
        self.rival_weight = float(estimate.rival_weight or 0)
        self.rival = np.asarray(estimate.rival if self.rival_weight else model.parameters, float)
        self.refits = self._draws = self._probes = np.zeros((0, model.family.size))
        if draws is not None and draws.refit == "linear":
            self._draws = _balanced(model, np.asarray(draws._parameters)[:_MOST_LINEAR_DRAWS])
        elif draws is not None:
            self.refits = self._draws = np.asarray(draws._parameters, float)
        if model.data.two_way is not None:
            self._probes = PROBE * np.hstack([estimate.root, estimate.overlap_root]).T

    @functools.cached_property
    def corrections(self) -> list[Correction]:
        return fit_corrections(self.model, self.source, self.room)

    @functools.cached_property
    def places(self) -> Places:
        ways = self.source.occasions.design.clusters.shape[1]
        steps = [len(correction.moves) for correction in self.corrections]
        edges = np.cumsum([1, len(self._draws), len(self._probes), 1, _BUCKETS * ways, *steps])
        return Places(*(slice(*ends) for ends in itertools.pairwise(edges)))

    def question(self, by: str | None, level: float, interval: str) -> "Question":
        check_interval(level, interval)
        uncertainty = Uncertainty(self.places, level, interval, count_clusters(self.model.data))
        return Question(self, self.source, groups_of(self.source, by), uncertainty)

    def probabilities(self, source: Source, *, history: bool = False) -> np.ndarray:
        """Predict `(occasions, choices)`, with `history` given each agent's fitted choices."""
        predict = self.model.probabilities_given_history if history else self.model.probabilities
        chunks = self.room.chunks(source)
        return np.vstack([predict(situations_of(self.model.data, part)) for _, part in chunks])

    def versions(self, value: np.ndarray, gradient: np.ndarray, at_rival: np.ndarray) -> np.ndarray:
        """Make the versions of a function of the parameters, from its gradient `(..., size)`."""
        places = self.places
        versions = np.zeros((places.by_indices.stop, *value.shape))
        moves = self._draws - self.model.parameters
        versions[places.draws] = np.tensordot(moves, gradient, (1, -1))
        versions[places.probes] = np.tensordot(self._probes, gradient, (1, -1))
        versions[places.rival] = PROBE * self.rival_weight**0.5 * (at_rival - value)
        versions += value
        return versions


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


class Question(NamedTuple):
    """A question says which occasions are averaged over, in which groups and under which offer."""

    predictor: Predictor
    source: Source
    groups: Groups
    uncertainty: Uncertainty
    rebates: np.ndarray | None = None  # (choices,) money off each choice
    withdrawn: np.ndarray | None = None  # (choices,) which are no longer offered

    @property
    def goods(self) -> list[str]:
        return list(self.source.layout.goods)

    @property
    def model(self) -> SieveModel:
        return self.predictor.model

    def by_group(self) -> Iterator[tuple[str, "Question"]]:
        """Yield the same question for each group alone, with words that name the group."""
        for label, rows in zip(self.groups.labels, self.groups.rows(), strict=True):
            source = self.source if self.groups.by is None else self.source.take(rows)
            alone = self._replace(source=source, groups=groups_of(source, None))
            yield self.groups.where(label), alone

    def situations(self, part: Source, regressors: np.ndarray) -> Situations:
        return situations_of(self.model.data, part, regressors, self.rebates, self.withdrawn)

    def totals(self, summands: SummandsOf = as_they_are) -> np.ndarray:
        """Give the shares `(versions, groups, goods)` that buy each good, alone or in a bundle."""
        return self.shares(self.source.layout.goods_bought, summands)

    def shares(self, outcomes: np.ndarray, summands: SummandsOf = as_they_are) -> np.ndarray:
        """Average `outcomes`, which have values `(m, choices)`, to `(versions, groups, m)`."""
        gradient = functools.partial(self.model.outcome_gradient, outcomes=outcomes)
        corrections = self.predictor.corrections
        return self._means(summands, outcomes, self.model.probabilities, gradient, corrections)

    def surplus(self, summands: SummandsOf = as_they_are) -> np.ndarray:
        """Average the surplus in money, up to a constant, to `(versions, groups, 1)`."""
        return self._means(summands, np.eye(1), self.model.surplus, self.model.surplus_gradient, [])

    @on_host_cores()
    def _means(
        self,
        summands: SummandsOf,
        outcomes: np.ndarray,
        predict: Callable,
        gradient_of: Callable,
        corrections: list[Correction],
    ) -> np.ndarray:
        """Compute every version of each group's mean, `(versions, groups, m)`.

        With s an occasion's share of its group's weight, the mean under some parameters is

            sum of  s factor (outcomes @ predict(regressors, parameters))

        over the occasions and their summands.

        One pass adds that up at the estimate, at each refit and at the rival peak. It also adds up
        the gradients in the parameters and in each correction's step, which give the rest.
        """
        predictor = self.predictor
        places = predictor.places
        size = self.model.family.size
        shape = (len(self.groups.labels), len(outcomes))
        held = np.prod(shape) * (_COPIES * places.by_indices.stop + size)
        chunks = predictor.room.chunks(self.source, held, 3 * len(outcomes) * size)
        share = self.groups.shares(self.source.weight)
        sampled_share = _shares_for_gradient(self.source, self.groups, share)

        sums = _Sums(*shape, self.source.occasions.design.clusters.shape[1])
        gradient = np.zeros((*shape, size))
        by_step = [np.zeros((*shape, one.moves.shape[1])) for one in corrections]
        at_refits = np.zeros((len(predictor.refits), *shape))
        at_rival = np.zeros(shape)
        others = list(zip(at_refits, predictor.refits, strict=True))
        if predictor.rival_weight:
            others.append((at_rival, predictor.rival))

        for rows, part in chunks:
            group = self.groups.codes[rows]
            sample = np.flatnonzero(sampled_share[rows])
            values = np.zeros((len(group), len(outcomes)))
            for regressors, factor in summands(part):
                situations = self.situations(part, regressors)
                factor = np.broadcast_to(factor, values.shape)
                predicted = predict(situations)
                values += factor * (predicted @ outcomes.T)
                for total, parameters in others:
                    other_values = factor * (predict(situations, parameters) @ outcomes.T)
                    add_by_group(total, group, share[rows], other_values)
                if len(sample):
                    by_row = gradient_of(situations.take(sample))
                    by_row *= factor[sample, :, None]
                    add_by_group(gradient, group[sample], sampled_share[rows][sample], by_row)
                    del by_row  # It is the largest array, and the next summand makes another.
                for total, correction in zip(by_step, corrections, strict=True):
                    weight = share[rows, None] * factor
                    correction.add_gradient(total, group, situations, predicted, weight, outcomes)
            sums.add(group, share[rows], values, part.occasions.design)

        versions = predictor.versions(sums.means, gradient, at_rival)
        versions[places.draws][: len(at_refits)] = at_refits
        versions[places.resamples] += sums.resampled()
        for place, correction, total in zip(places.corrections, corrections, by_step, strict=False):
            versions[place] += np.tensordot(correction.moves, total, (1, -1))
        return versions


def _shares_for_gradient(source: Source, groups: Groups, share: np.ndarray) -> np.ndarray:
    """Give the shares `(occasions,)` in a sample of each large group. Small groups keep all."""
    count = _SAMPLED_PROBABILITIES // source.layout.n_choices
    is_small = np.bincount(groups.codes)[groups.codes] <= count
    return np.where(is_small, share, sampled_shares(source, share, count))


class _Sums:
    """These are each group's means, and small moves whose squares add up to their variance.

    Clusters that share a bucket have random signs, so their products cancel on average.
    """

    def __init__(self, n_groups: int, n_outcomes: int, n_ways: int) -> None:
        self.means = np.zeros((n_groups, n_outcomes))
        self._buckets = np.zeros((n_ways, _BUCKETS, n_groups, n_outcomes + 1))

    def add(
        self, group: np.ndarray, share: np.ndarray, values: np.ndarray, design: SamplingDesign
    ) -> None:
        add_by_group(self.means, group, share, values)
        parts = np.c_[values, np.ones(len(values))] * (share / np.sqrt(design.repeats))[:, None]
        for table, cluster in zip(self._buckets, design.clusters.T.astype(np.uint32), strict=True):
            turn, bucket = np.divmod(cluster, _BUCKETS)
            sign = np.where(scramble(cluster) & (turn > 0), -PROBE, PROBE)
            places = bucket * len(self.means) + group
            for total, column in zip(table.reshape(-1, parts.shape[1]).T, parts.T, strict=True):
                np.add.at(total, places, sign * column)

    def resampled(self) -> np.ndarray:
        """Give the moves, `(ways * buckets, groups, m)`."""
        moves = self._buckets[..., :-1] - self._buckets[..., -1:] * self.means
        return moves.reshape(-1, *self.means.shape)


def require_room_for_overview(
    data: Data, n_parameters: int, replicates: int, memory: Memory
) -> None:
    """Refuse now what the verdicts of a summary would refuse after the fit."""
    goods = data.layout.n_goods
    steps = 4 * (goods + 3) * (len(data.layout.column_names) + 8)
    versions = min(replicates, _MOST_LINEAR_DRAWS) + 2 * _BUCKETS + steps
    room_for(data, n_parameters, memory).rows(
        goods * (_COPIES * versions + n_parameters), 3 * goods * n_parameters
    )
