"""Counts that describe the data."""

from typing import NamedTuple

import numpy as np

from .._tracing import on_host
from .container import Data
from .design import count_clusters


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
