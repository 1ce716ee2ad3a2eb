"""Average predictions, at the estimate and at each draw. Every table is a function of these."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from .._numerics import scramble
from ..data.container import Data, with_padded_sizes
from ..data.design import SamplingDesign, count_clusters
from ..data.source import Source
from ..estimators.sieve.choice_model import SieveModel, Situations
from ..execution.plan import Memory
from ..execution.runtime import on_host_cores
from ..inference.bootstrap import Draws
from ..inference.intervals import check_interval
from .occasions import Groups, add_by_group, groups_of, room_for, sampled_shares, situations_of
from .uncertainty import PROBE, Correction, Places, Uncertainty, fit_corrections
from .versions import MOST_LINEAR_DRAWS, ParameterVersions

# The clusters are dealt into this many buckets, to measure the error of sampling the occasions.
_BUCKETS = 128
# Gradients only set the errors, so they take a sample of at most so many probabilities and rows.
_SAMPLED_PROBABILITIES = 2**19
_SAMPLED_ROWS = 2**13
# A table holds this many copies of its versions at once.
_COPIES = 6


class Summand(NamedTuple):
    """A summand of an average is the outcomes at these regressors, times a factor."""

    regressors: np.ndarray  # (occasions, columns)
    factor: np.ndarray | float = 1.0  # (occasions, 1) or (occasions, m)
    # Averages that are taken together can share a summand. This is its sign in each, or 0.
    signs: tuple[float, ...] = (1.0,)


SummandsOf = Callable[[Source], Iterable[Summand]]  # It is called on each chunk of occasions.


def as_they_are(part: Source) -> list[Summand]:
    return [Summand(part.regressors())]


class Predictor:
    """A predictor holds what all the tables of one fit share.

    Attributes
    ----------
    source
        The fitted occasions.
    versions
        Those of the parameters.
    """

    def __init__(
        self, model: SieveModel, draws: Draws | None, source: Source, memory: Memory
    ) -> None:
        self.model = model
        self.source = source
        self.room = room_for(with_padded_sizes(model.data), model.family.size, memory)
        is_two_way = model.data.two_way is not None
        self.versions = ParameterVersions(
            model.family, model.estimate, draws, is_two_way=is_two_way
        )

    @functools.cached_property
    def corrections(self) -> list[Correction]:
        return fit_corrections(self.model, self.source, self.room)

    @functools.cached_property
    def places(self) -> Places:
        ways = self.source.occasions.design.clusters.shape[1]
        steps = [len(correction.moves) for correction in self.corrections]
        return self.versions.places(_BUCKETS * ways, steps)

    def question(self, by: str | None, level: float, interval: str) -> "Question":
        check_interval(level, interval)
        uncertainty = Uncertainty(self.places, level, interval, count_clusters(self.model.data))
        return Question(self, self.source, groups_of(self.source, by), uncertainty)

    def probabilities(self, source: Source, *, history: bool = False) -> np.ndarray:
        """Predict `(occasions, choices)`, with `history` given each agent's fitted choices."""
        predict = functools.partial(self.model.probabilities, history=history)
        chunks = self.room.chunks(source)
        return np.vstack([predict(situations_of(self.model.data, part)) for _, part in chunks])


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
        return self.shares_together(outcomes, summands, 1)[..., 0]

    def shares_together(self, outcomes: np.ndarray, summands: SummandsOf, count: int) -> np.ndarray:
        """Take `count` such averages in one pass, to `(versions, groups, m, count)`."""
        gradient = functools.partial(self.model.outcome_gradient, outcomes=outcomes)
        corrections = self.predictor.corrections
        return self._means(summands, outcomes, self.model.shares, gradient, corrections, count)

    def surplus(self, summands: SummandsOf = as_they_are) -> np.ndarray:
        """Average the surplus in money, up to a constant, to `(versions, groups, 1)`."""
        model = self.model
        return self._means(summands, np.eye(1), model.surplus, model.surplus_gradient, [], 1)[
            ..., 0
        ]

    @on_host_cores()
    def _means(
        self,
        summands: SummandsOf,
        outcomes: np.ndarray,
        predict: Callable,
        gradient_of: Callable,
        corrections: list[Correction],
        count: int,
    ) -> np.ndarray:
        """Compute every version of each group's means, `(versions, groups, m, count)`.

        With s an occasion's share of its group's weight, the mean under some parameters is

            sum of  s sign factor (outcomes @ predict(regressors, parameters))

        over the occasions and their summands.

        One pass adds that up at the estimate, at each refit and at the rival peak. It also adds up
        the gradients in the parameters and in each correction's step, which give the rest.
        """
        predictor = self.predictor
        places = predictor.places
        size = self.model.family.size
        n_groups = len(self.groups.labels)
        shape = (n_groups, len(outcomes), count)
        held = np.prod(shape) * (_COPIES * places.by_indices.stop + size)
        chunks = predictor.room.chunks(self.source, held, len(outcomes) * (3 * size + 3 * count))
        share = self.groups.shares(self.source.weight)
        sampled_share = _shares_for_gradient(self.source, self.groups, share)

        sums = _Sums(
            n_groups, len(outcomes) * count, self.source.occasions.design.clusters.shape[1]
        )
        gradient = np.zeros((*shape, size))
        by_step = [np.zeros((*shape, one.moves.shape[1])) for one in corrections]
        at_refits = np.zeros((len(predictor.versions.refits), *shape))
        at_rival = np.zeros(shape)
        others = list(zip(at_refits, predictor.versions.refits, strict=True))
        if predictor.versions.rival_weight:
            others.append((at_rival, predictor.versions.rival))

        for rows, part in chunks:
            group = self.groups.codes[rows]
            sample = np.flatnonzero(sampled_share[rows])
            sampled = sampled_share[rows][sample]
            values = np.zeros((count, len(outcomes), len(group)))
            for regressors, factor, signs in summands(part):
                situations = self.situations(part, regressors)
                factor = np.broadcast_to(factor, (len(group), len(outcomes)))
                predicted = predict(situations)
                own = factor.T * (outcomes @ predicted.T)
                for at in np.flatnonzero(signs):
                    values[at] += signs[at] * own
                for total, parameters in others:
                    with _signed(total, signs) as own:
                        other_values = factor * (predict(situations, parameters) @ outcomes.T)
                        add_by_group(own, group, share[rows], other_values)
                if not len(sample):
                    continue
                few = situations.take(sample)
                with _signed(gradient, signs) as own:
                    by_row = gradient_of(few)
                    by_row *= factor[sample, :, None]
                    add_by_group(own, group[sample], sampled, by_row)
                    del by_row  # It is the largest array, and the next summand makes another.
                weight = sampled[:, None] * factor[sample]
                for total, correction in zip(by_step, corrections, strict=True):
                    with _signed(total, signs) as own:
                        correction.add_gradient(
                            own, group[sample], few, predicted[sample], weight, outcomes
                        )
            sums.add(group, share[rows], values.T.reshape(len(group), -1), part.occasions.design)

        versions = predictor.versions.of(places, sums.means.reshape(shape), gradient, at_rival)
        versions[places.draws][: len(at_refits)] = at_refits
        versions[places.resamples] += sums.resampled().reshape(-1, *shape)
        for place, correction, total in zip(places.corrections, corrections, by_step, strict=False):
            versions[place] += np.tensordot(correction.moves, total, (1, -1))
        return versions


@contextlib.contextmanager
def _signed(totals: np.ndarray, signs: tuple[float, ...]) -> Iterator[np.ndarray]:
    """Yield zeros for one summand's sums, and add them to `totals` `(groups, m, count, ...)`."""
    own = np.zeros_like(totals[:, :, 0])
    yield own
    for at in np.flatnonzero(signs):
        totals[:, :, at] += signs[at] * own


def _shares_for_gradient(source: Source, groups: Groups, share: np.ndarray) -> np.ndarray:
    """Give the shares `(occasions,)` in a sample of each large group. Small groups keep all."""
    count = min(_SAMPLED_PROBABILITIES // source.layout.n_choices, _SAMPLED_ROWS)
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
    versions = min(replicates, MOST_LINEAR_DRAWS) + 2 * _BUCKETS + steps
    room_for(data, n_parameters, memory).rows(
        goods**2 * (_COPIES * versions + n_parameters), 3 * goods * (n_parameters + goods)
    )
