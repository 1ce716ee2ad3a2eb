"""The uncertainty of a table's averages, and the allowance for the model's form.

One step from the fitted model toward a wider one, to learn how far an effect rests on its form.

The wider model multiplies the odds of buying each good, and each pair, by `exp(e'b)` for a
dictionary b of functions of the regressors. A Newton step from e = 0 estimates e. The effect
moved by that step is the debiased one of Chernozhukov, Newey and Singh: errors in the fitted
probabilities matter to it only at second order, as far as the dictionary spans them.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._numerics import square_root
from .._tracing import AnyArray
from ..data.basis import centre_and_scale
from ..data.design import SamplingDesign, two_way_variance_share
from ..data.source import Source
from ..estimators.sieve.choice_model import SieveModel, Situations
from ..execution.runtime import on_host_cores
from ..inference.intervals import offsets, tidy_columns
from ..inference.variance import mean_deviation_error
from ..model.layout import Layout, good_pairs
from .occasions import Room, add_by_group, fitted_choices, sample_occasions, situations_of

Dictionary = Callable[[Situations], np.ndarray]  # It gives (occasions, terms).

# A small move is this share of a column of a covariance's factor; see `Places`.
PROBE = 1e-4
# Past this many goods or indices, pairs get no terms of their own.
_MOST_CROSSED = 3
# Terms grow slowly past this many standard deviations, so that one absurd row does not set them.
_LIMIT = 5.0
# This many occasions set the terms' scales.
_SAMPLED = 4096


@on_host_cores()
def fit_corrections(model: SieveModel, source: Source, room: Room) -> list["Correction"]:
    """Take the step for the regressors' dictionary, and then that for the indices'."""
    size = room.rows()
    few, share = sample_occasions(source, min(_SAMPLED, size))
    sample = situations_of(model.data, few)
    corrections = [
        Correction(_regressor_dictionary(model, sample, share, room.chunks(source)), source.layout),
        Correction(_index_dictionary(model, sample, share), source.layout),
    ]
    for way, cluster in enumerate(source.occasions.design.clusters.T):
        order = np.argsort(cluster, kind="stable")
        count = len(np.flatnonzero(np.diff(cluster[order], prepend=-1)))
        for start in range(0, len(order), size):
            part = source.take(order[start : start + size])
            situations = situations_of(model.data, part)
            probabilities = model.shares(situations)
            choice = fitted_choices(model.data, part)
            for correction in corrections:
                correction.add(situations, probabilities, choice, part.occasions.design, way, count)
    for correction in corrections:
        correction.finish()
    return corrections


def _corrected_sets(layout: Layout) -> np.ndarray:
    """Tell `(sets, choices)` which choices hold each good, and each pair of a few goods."""
    pairs = good_pairs(layout.n_goods) if layout.n_goods <= _MOST_CROSSED else []
    return layout.includes([*layout.index_goods[: layout.n_goods], *filter(layout.can_buy, pairs)])


def _index_dictionary(model: SieveModel, sample: Situations, share: np.ndarray) -> Dictionary:
    """It holds a quadratic in the indices, which frees the link and keeps the coefficients.

    It also holds what is not on offer, which frees where the buyers of a missing good go.
    """
    standardise = _standardiser(model.indices(sample), share)
    layout = model.data.layout
    sets = _corrected_sets(layout)[: None if layout.has_availability or layout.menu else 0]

    def terms(situations: Situations) -> np.ndarray:
        v = standardise(model.indices(situations))
        count = v.shape[1]
        one, other = np.triu_indices(count) if count <= _MOST_CROSSED else np.diag_indices(count)
        is_missing = np.zeros((len(v), len(sets)))
        if situations.is_open is not None:
            is_missing = (sets @ situations.is_open).T == 0
        return np.hstack([np.ones((len(v), 1)), v, v[:, one] * v[:, other], is_missing])

    return terms


def _regressor_dictionary(
    model: SieveModel, sample: Situations, share: np.ndarray, chunks: Iterator[tuple[slice, Source]]
) -> Dictionary:
    """It holds every regressor, the squares of the goods' own, and a panel's means."""
    data = model.data
    standardise = _standardiser(sample.regressors, share)
    own = [column for column in sum(data.layout.index_columns, ()) if not data.discrete[column]]
    means = np.zeros((1, 0))
    if data.is_panel:
        sums = np.zeros((data.n_agents + 1, len(data.layout.column_names) + 1))
        for _, part in chunks:
            values = np.c_[standardise(part.regressors()), np.ones(len(part.weight))]
            np.add.at(sums, part.occasions.agent, values * (part.weight != 0)[:, None])
        means = sums[:, :-1] / np.maximum(sums[:, -1:], 1)

    def terms(situations: Situations) -> np.ndarray:
        x = standardise(situations.regressors)
        own_means = means[situations.agent * data.is_panel]
        return np.hstack([np.ones((len(x), 1)), x, x[:, own] ** 2, own_means, situations.residuals])

    return terms


def _standardiser(sample: np.ndarray, share: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    centre, size = centre_and_scale(sample, share)
    size = np.where(size > 0, size, 1)
    return lambda values: _LIMIT * np.arcsinh((values - centre) / (_LIMIT * size))


class Correction:
    """This is the step for one dictionary. It is shown every fitted occasion, and then finished.

    Attributes
    ----------
    moves
        `(1 + sets * terms, sets * terms)` the step, and then the small moves for its covariance.
    """

    def __init__(self, dictionary: Dictionary, layout: Layout) -> None:
        self._sets = _corrected_sets(layout)
        self._dictionary = dictionary
        self._information: AnyArray = 0
        self._score: AnyArray = 0
        self._variance: AnyArray = 0
        # The last cluster of a chunk may go on in the next one.
        self._last_cluster = (-1, -1)
        self._last_score: AnyArray = 0

    def add(
        self,
        situations: Situations,
        probabilities: np.ndarray,
        choice: np.ndarray,
        design: SamplingDesign,
        way: int,
        n_clusters: int,
    ) -> None:
        """Add some occasions. They come once for each way of clustering, sorted by cluster."""
        terms = self._dictionary(situations)
        residuals = design.weight * (self._sets[:, choice] - self._sets @ probabilities.T)
        allowance = np.sqrt(n_clusters / max(n_clusters - 1, 1) / design.repeats)
        scores = (residuals * allowance).T[:, :, None] * terms[:, None]
        self._add_variance(scores.reshape(len(terms), -1), design.clusters[:, way], way)
        if way:
            return
        information = np.zeros((len(self._sets), terms.shape[1]) * 2)
        for at, covariances in enumerate(self._covariances(self._sets, probabilities)):
            for other in range(at + 1):
                block = terms.T @ (terms * (design.weight * covariances[other])[:, None])
                information[at, :, other] = information[other, :, at] = block
        self._information += information.reshape(self._variance.shape)
        self._score += (residuals @ terms).ravel()

    def _add_variance(self, scores: np.ndarray, cluster: np.ndarray, way: int) -> None:
        """Add the outer products of the clusters' sums of `scores` `(occasions, sets * terms)`."""
        starts = np.flatnonzero(np.diff(cluster, prepend=-1))
        sums = scores if len(starts) == len(scores) else np.add.reduceat(scores, starts)
        if (way, cluster[0]) == self._last_cluster:
            sums[0] += self._last_score
            self._variance -= np.outer(self._last_score, self._last_score)
        self._variance += sums.T @ sums
        self._last_cluster = (way, cluster[-1])
        self._last_score = sums[-1].copy()

    def finish(self) -> None:
        inverse = np.linalg.pinv(self._information, 1e-7, hermitian=True)
        factor = inverse @ square_root(self._variance)
        self.moves = np.vstack([inverse @ self._score, PROBE * factor.T])
        del self._information, self._variance

    def add_gradient(
        self,
        gradient: np.ndarray,
        group: np.ndarray,
        situations: Situations,
        probabilities: np.ndarray,
        weight: np.ndarray,
        outcomes: np.ndarray,
    ) -> None:
        """Add to `gradient` `(groups, m, sets * terms)` the derivatives in e of each group's sums.

        The sums are those of `outcomes` `(m, choices)`, under the `weight` `(occasions, m)`.
        """
        terms = self._dictionary(situations)
        both = zip(self._covariances(outcomes, probabilities), weight.T, strict=True)
        weights = np.vstack([covariances * own for covariances, own in both])
        add_by_group(gradient, group, weights, terms)

    def _covariances(self, outcomes: np.ndarray, probabilities: np.ndarray) -> Iterator[np.ndarray]:
        """Yield each outcome's covariance with buying each set, `(sets, occasions)`."""
        bought = self._sets @ probabilities.T
        for outcome in outcomes:
            yield (self._sets * outcome) @ probabilities.T - bought * (probabilities @ outcome)


# At least this share of a corrected estimate's error is put down to the correction.
_LEAST_NOISE = 0.5
# A correction may add this much noise to an interval, in the model's standard errors.
_MOST_NOISE = 2.0


class Places(NamedTuple):
    """A quantity's first axis holds its versions: the estimate, and then these.

    A small move is `PROBE` times a column of a factor of some covariance. So the squares of the
    changes that such moves make add up to `PROBE**2` times a variance, for any function of them.
    """

    draws: slice  # the bootstrap's replicates
    probes: slice  # under two-way clusters, small moves for the draws and for what they count twice
    biases: slice  # small moves toward any second peak, and toward a link with no logistic errors
    resamples: slice  # small moves in the occasions' weights
    by_regressors: slice  # the `Correction.moves` with a dictionary of the regressors
    by_indices: slice  # those with a dictionary of the indices

    @property
    def corrections(self) -> tuple[slice, slice]:
        return self.by_regressors, self.by_indices


class Corrected(NamedTuple):
    """This is what a `Correction` does to a quantity."""

    change: np.ndarray  # from the model's estimate
    error: np.ndarray  # the standard error of the corrected estimate
    noise: np.ndarray  # that of the change


class Uncertainty(NamedTuple):
    """It turns an array of versions into the columns of a table."""

    places: Places
    level: float
    interval: str
    clusters: int | None

    @property
    def has_draws(self) -> bool:
        return self.places.draws.stop > 1

    def model_errors(self, versions: np.ndarray) -> np.ndarray:
        """Give standard errors that take the model's form for granted."""
        if not self.has_draws:
            return np.full(versions.shape[1:], np.nan)
        return mean_deviation_error(self._deviations(versions), axis=0)

    def corrected(self, versions: np.ndarray) -> list[Corrected]:
        """Give the correction by the regressors, and then that by the indices."""
        model = np.nan_to_num(self.model_errors(versions))
        found = []
        for place in self.places.corrections:
            changes = versions[place] - versions[0]
            error = np.linalg.norm(changes[1:], axis=0) / PROBE
            # As in Hausman's test, the change has the difference of the two estimates' variances.
            noise = np.sqrt(np.maximum(error**2 - model**2, (_LEAST_NOISE * error) ** 2))
            found.append(Corrected(changes[0], error, noise))
        return found

    def errors(self, versions: np.ndarray) -> np.ndarray:
        """Give root mean squared errors for a population's value, which allow for a wrong model.

        The formula is that of docs/demand.md, s^2 + r^2 + (k1 c1)^2 + (k2 c2)^2.
        """
        s = self.model_errors(versions)
        # Those biases count with the sampling of the occasions.
        moves = versions[self.places.biases.start : self.places.resamples.stop] - versions[0]
        r = np.linalg.norm(moves, axis=0) / PROBE
        (c2, _, n2), (c1, _, n1) = self.corrected(versions)
        # With many goods even the indices' correction can be too noisy to count in full.
        k1 = np.minimum(_MOST_NOISE * s / np.where(n1 > 0, n1, 1), 1)
        # The regressors' can be mostly noise, so it is shrunk as if the bias were about s.
        total = s**2 + n2**2
        k2 = s**2 / np.where(total > 0, total, 1)
        return np.sqrt(s**2 + r**2 + (k1 * c1) ** 2 + (k2 * c2) ** 2)

    def model_free(self, versions: np.ndarray) -> dict[str, np.ndarray]:
        """Give the flat columns of the estimate as corrected by every regressor."""
        change, error, _ = self.corrected(versions)[0]
        error = np.fmax(error, self.errors(versions))
        return {"model_free": (versions[0] + change).ravel(), "model_free_std_error": error.ravel()}

    def _deviations(self, versions: np.ndarray) -> np.ndarray:
        """Give the draws less the estimate, without what two-way clusters count twice."""
        deviations = versions[self.places.draws] - versions[0]
        probes = versions[self.places.probes] - versions[0]
        if not len(probes):
            return deviations
        return deviations * np.sqrt(two_way_variance_share(*np.split(probes, 2)))

    def columns(
        self, versions: np.ndarray, bias: np.ndarray | float = 0.0
    ) -> dict[str, np.ndarray]:
        """Give the flat columns of a table. The errors also allow for this further `bias`."""
        versions = versions.reshape(len(versions), -1)
        error = np.hypot(self.errors(versions), np.ravel(bias))
        columns = tidy_columns(versions[0].copy(), error, self.level, self.clusters)
        if self.has_draws:
            narrow = self.model_errors(versions)
            moves = self._deviations(versions) * error / np.where(narrow > 0, narrow, 1)
            ends = versions[0] + offsets(moves, error, self.level, self.interval, self.clusters)
            columns["conf_low"], columns["conf_high"] = ends
        return columns
