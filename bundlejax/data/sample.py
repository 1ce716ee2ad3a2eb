"""Counts that describe the data."""

from typing import NamedTuple

import numpy as np

from .._namespace import AnyArray, on_host
from .container import Data


class Sample(NamedTuple):
    """What a summary says of the data, which a saved file does not hold."""

    n_agents: int
    n_occasions: int
    n_clusters: int | None
    dropped: int
    is_panel: bool
    choice_counts: tuple[int, ...]
    discrete: tuple[bool, ...]
    two_way: bool = False


def cluster_count(data: Data) -> AnyArray | None:
    """`()`, or None with no clusters. Under two-way clusters, the number that cut across agents."""
    if data.two_way is not None:
        return on_host(data.two_way)[:, 0].max() + 1
    return data.moments.n_units if data.clustered else None


def count_clusters(data: Data) -> int | None:
    count = cluster_count(data)
    return None if count is None else int(count)


def sample_of(data: Data) -> Sample:
    choices = np.asarray(data.choice)[np.asarray(data.weight) != 0]
    return Sample(
        n_agents=int(data.moments.n_agents),
        n_occasions=len(choices),
        n_clusters=count_clusters(data),
        dropped=int(data.dropped),
        is_panel=data.is_panel,
        choice_counts=tuple(
            np.bincount(
                data.layout.choice_numbers(choices), minlength=data.layout.n_choices
            ).tolist()
        ),
        two_way=data.two_way is not None,
        discrete=tuple(np.asarray(data.discrete).tolist()),
    )
