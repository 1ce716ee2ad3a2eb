"""A few numbers that tell a data set from any other, but not from itself on another machine.

Machines round a logarithm's last bit differently, so a hash would not do. These are sums of waves
in the rows' values, which rounding hardly moves and which an edited row does.
"""

import jax
import numpy as np

from .._numerics import sum_in_groups
from .._tracing import AnyArray, on_host
from ..data.container import Data

_WAVES = 4
_ROWS_AT_ONCE = 2**13
_TOLERANCE = 1e-5


def sketch_of(data: Data) -> np.ndarray:
    data = on_host(data)
    used = np.flatnonzero(data.weight)
    chunks = np.array_split(used, -(-len(used) // _ROWS_AT_ONCE))

    def table(rows: np.ndarray) -> np.ndarray:
        columns = [
            np.add(data.regressors[rows], data.rounding[rows], dtype=float),
            data.weight[rows],
            data.choice[rows],
        ]
        columns += [
            one[rows] for one in (data.available, data.offered, data.counts) if one is not None
        ]
        if data.is_panel:
            columns.append(rows - data.history_start[rows])
        if data.user_terms is not None:
            columns += [one[data.origin[rows, 0]] for one in jax.tree.leaves(data.user_terms.rows)]
        return np.hstack([np.reshape(one, (len(rows), -1)) for one in columns], dtype=float)

    least = np.inf
    most = -np.inf
    for values in map(table, chunks):
        least = np.minimum(least, values.min(0))
        most = np.maximum(most, values.max(0))
    extent = np.where(most > least, most - least, 1)
    slopes = 20 * np.sin(np.arange(1.0, 1 + _WAVES * len(extent)) ** 2).reshape(-1, _WAVES)
    waves: AnyArray = np.vstack(
        [np.cos(np.nan_to_num((table(rows) - least) / extent) @ slopes) for rows in chunks]
    )
    groups = [data.history_start, data.unit] + (
        [] if data.two_way is None else [data.two_way[:, 0]]
    )
    by_group = [
        np.sin(sum_in_groups(group[used], waves, int(group.max()) + 1)).sum(0) for group in groups
    ]
    ends = np.nan_to_num(np.r_[np.arcsinh(least / extent), np.log(extent)])
    # A first stage's residuals are in single precision, and so show a machine's rounding.
    strength = [] if data.first_stage is None else 0.1 * data.first_stage.strength[1]
    return np.r_[len(used), waves.sum(0), np.ravel(by_group), ends, data.discrete, strength]


def is_same_sketch(one: np.ndarray, other: np.ndarray) -> bool:
    return one.shape == other.shape and np.allclose(one, other, 0, _TOLERANCE)
