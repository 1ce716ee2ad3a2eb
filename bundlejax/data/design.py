"""The sampling design: what each row stands for, and which rows are independent."""

from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.special

from .._numerics import padded_size, sum_in_groups
from .._tracing import AnyArray, is_traced, is_tracing, on_host, xp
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
