"""The sampling design: what each row stands for, which rows are independent, and resamples."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.special
from jax import Array

from .._keys import fold_in, random_bits
from .._numerics import add_at, padded_size, sum_in_groups
from .._tracing import AnyArray, is_traced, is_tracing, jit, on_host, xp
from ..execution.plan import uses_accelerator
from ..execution.replicates import in_groups
from .container import Data


class SamplingDesign(NamedTuple):
    """This is the sampling design of some occasions, on the host."""

    weight: np.ndarray  # (occasions,) counts included
    repeats: np.ndarray  # (occasions,) how many independent units a row's cluster stands for
    clusters: np.ndarray  # (occasions, ways) which are agents or rows where there are no others

    @staticmethod
    def of(data: Data, rows: np.ndarray) -> "SamplingDesign":
        """Read the design of these stored rows."""
        data = on_host(data)
        ways = [data.unit] + ([] if data.two_way is None else [data.two_way[:, 0]])
        is_counted = data.counts is not None and not data.clustered
        return SamplingDesign(
            np.asarray(data.weight, float)[rows],
            np.asarray(data.counts, float)[rows] if is_counted else np.ones(len(rows)),
            np.stack(ways, 1)[rows],
        )

    def take(self, rows: np.ndarray | slice) -> "SamplingDesign":
        return SamplingDesign(*(part[rows] for part in self))

    def by_cluster(self, parts: np.ndarray, way: int) -> AnyArray:
        """Return sums `(clusters, k)` whose outer products add up to the variance of a sum of
        `parts`.
        """
        codes: AnyArray = np.unique(self.clusters[:, way], return_inverse=True)[1]
        return sum_in_groups(codes, parts / np.sqrt(self.repeats)[:, None], codes.max() + 1)

    def error_of_mean(self, values: np.ndarray) -> float:
        """Return the standard error of the weighted mean of `values` `(occasions,)`."""
        share = self.weight / self.weight.sum()
        parts = (share * (values - share @ values))[:, None]
        ways = [self.by_cluster(parts, way) for way in range(self.clusters.shape[1])]
        counts = [len(sums) + (self.repeats - 1).sum() for sums in ways]
        both = zip(ways, counts, strict=True)
        return sum((sums**2).sum() * count / max(count - 1, 1) for sums, count in both) ** 0.5


def n_observations(data: Data) -> AnyArray:
    """Count the used rows, each as often as its count says."""
    is_used = data.weight != 0
    return (is_used if data.counts is None else xp.where(is_used, data.counts, 0)).sum()


def mean_in_groups(data: Data, values: AnyArray, group: AnyArray, size: int) -> AnyArray:
    """Return the mean `(size, 1)` of `values` `(rows,)` over each group's used rows, or 1 if it has
    none.
    """
    is_used = (data.weight != 0).astype(values.dtype)
    total, count = sum_in_groups(group, xp.stack([values * is_used, is_used], 1), size).T
    return xp.where(count > 0, total / xp.maximum(count, 1), 1)[:, None]


def as_independent(data: Data, sums: AnyArray, group: AnyArray) -> AnyArray:
    """Scale each `group`'s weighted `sums` `(groups, k)`, so that their outer products add up to
    the variance of their total.
    """
    if data.counts is None or data.clustered:
        return sums
    return sums / xp.sqrt(
        mean_in_groups(data, xp.asarray(data.counts), xp.asarray(group), len(sums))
    )


def cluster_count(data: Data) -> AnyArray | None:
    """Count the clusters, or return None.

    Under two-way clusters, count those that cut across agents.
    """
    if data.two_way is not None:
        return on_host(data.two_way)[:, 0].max() + 1
    return data.moments.n_units if data.clustered else None


def count_clusters(data: Data) -> int | None:
    count = cluster_count(data)
    return None if count is None else int(count)


def wald_p_value(statistic: AnyArray, df: AnyArray, clusters: AnyArray | None) -> AnyArray:
    """Return the p-value of a chi-squared test, or of Hotelling's for a variance from `clusters`.

    It is NaN if they are too few.
    """
    special: Any = jax.scipy.special if is_tracing() else scipy.special
    if clusters is None:
        return special.gammaincc(df / 2, statistic / 2)
    share = (clusters - 1) / (clusters - 1 + statistic)
    tail = special.betainc(xp.maximum(clusters - df, 1) / 2, df / 2, share)
    return xp.where(clusters > df, tail, np.nan)


def max_units(data: Data) -> int:
    """Return a bound on the agents or clusters that a resample draws, which is tight where it is
    known.
    """
    count = data.moments.n_units
    return data.n_agents if is_traced(count) else min(padded_size(int(count)), data.n_agents)


# Plain calls on a CPU draw for this many replicates at a time, so that they share one program.
_GROUP_SIZE = 64
_MOST_COUNTS = 2**21


def unit_counts(key_data: Array, numbers: Array, data: Data) -> Array:
    """Count `(replicates, agents)` how often each unit is drawn in the replicates `numbers`.

    Each replicate has its own key, so its draw does not depend on batches, devices or padding.
    The counts are bytes, since a batch of them is large. On an accelerator they stay there.
    """
    keys = fold_in(key_data, numbers)
    size = data.n_agents
    most = max(_MOST_COUNTS // size, 1)
    count = functools.partial(_counts, count=data.moments.n_units, size=size)
    if is_tracing() or uses_accelerator():
        return count(keys, at_once=min(most, len(keys)))
    at_once = min(most, _GROUP_SIZE)
    return in_groups(lambda group: on_host(count(group, at_once=at_once)), keys, at_once)


@jit(static_argnames=("size", "at_once"), is_hot=True)
def _counts(keys: Array, count: Array, size: int, at_once: int) -> Array:
    def of_group(group: Array) -> Array:
        # The remainder favours some units by a share count / 2^32, which no sample can show.
        picks = (random_bits(group, size) % count.astype(np.uint32)).astype(np.int32)
        drawn = (xp.arange(size) < count).astype(np.int32)
        sums = jax.vmap(add_at, (None, 0, None))(xp.zeros_like(drawn), picks, drawn)
        return sums.astype(np.int8)

    return in_groups(of_group, keys, at_once)


def two_way_variance_share(moves: AnyArray, overlap: AnyArray) -> AnyArray:
    """Return the share of its draws' variance that a quantity really has, under two-way clusters.

    Draws add the variances by agent and by cluster, and each of those includes that of the rows
    which share both. Along their first axis the arguments hold the quantity's `moves` along a
    square root of the draws' covariance, and along one of that `overlap`.
    """
    both = (moves**2).sum(0)
    return xp.clip(1 - (overlap**2).sum(0) / xp.where(both > 0, both, 1), 0.5, 1)


class SampleSummary(NamedTuple):
    """This is what a summary says of the data, which a saved file does not hold.

    An older checkpoint lacks these counts, and so has no agents.
    """

    n_agents: int = 0
    n_occasions: int = 0
    n_clusters: int | None = None
    dropped: int = 0
    is_panel: bool = False
    choice_counts: tuple[float, ...] = ()  # weighted, with the sum `n_occasions`
    discrete: tuple[bool, ...] = ()
    two_way: bool = False
    is_weighted: bool = False
    n_rows: int | None = None  # with counts


def sample_of(data: Data) -> SampleSummary:
    data = on_host(data)
    weight = np.asarray(data.weight, float)
    is_used = weight != 0
    counts = np.ones(len(weight)) if data.counts is None else data.counts
    weight = weight[is_used]
    counts = np.asarray(counts, float)[is_used]
    is_first = np.asarray(data.history_start == np.arange(data.n_rows))[is_used]
    choices = data.layout.choice_numbers(np.asarray(data.choice)[is_used])
    shares = np.bincount(choices, weight / weight.sum(), data.layout.n_choices)
    return SampleSummary(
        n_agents=int(counts[is_first].sum()),
        n_occasions=int(counts.sum()),
        n_clusters=count_clusters(data),
        dropped=int(data.dropped),
        is_panel=data.is_panel,
        choice_counts=tuple((shares * counts.sum()).round(6).tolist()),
        two_way=data.two_way is not None,
        discrete=tuple(np.asarray(data.discrete).tolist()),
        is_weighted=not np.allclose(weight, counts, 1e-5),
        n_rows=None if data.counts is None else len(weight),
    )
