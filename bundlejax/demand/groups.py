"""Every answer is an estimate with its replicates, and becomes the same tidy table."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from .._errors import DataError
from ..data.resampling import single_counted
from ..data.source import Source
from ..inference.intervals import check_interval, mean_deviation_error, offsets

if TYPE_CHECKING:
    import pandas as pd

_MOST_GROUPS = 1000


class Groups(NamedTuple):
    """The occasions of each value of `by`. Without one, they are all one group."""

    by: str | None
    labels: list[Any]
    rows: list[np.ndarray]


def groups_of(source: Source, by: str | None, labels: list[Any] | None = None) -> Groups:
    """With `labels`, the groups are those and in that order."""
    import pandas as pd

    used = np.flatnonzero(source.weight != 0)
    if by is None:
        return Groups(None, [None], [used])
    column = pd.Series(source.column(by)).iloc[used]
    codes, found = pd.factorize(column, sort=True, use_na_sentinel=False)
    if len(found) > _MOST_GROUPS:
        raise DataError(f"by={by!r} has {len(found):,} values. Cut it into bands first.")
    order = np.argsort(codes, kind="stable")
    rows = np.split(used[order], np.cumsum(np.bincount(codes))[:-1])
    if labels is None:
        return Groups(by, list(found), rows)
    places = pd.Index(list(found), dtype=object).get_indexer(pd.Index(labels, dtype=object))
    if len(found) != len(labels) or (places < 0).any():
        raise DataError(
            f"by={by!r} has the values {list(found)} in the new frame, and {labels} in the fitted "
            "one. Group by a column that the scenario leaves as it is."
        )
    return Groups(by, labels, [rows[place] for place in places])


class Uncertainty(NamedTuple):
    """How to read an array whose first axis holds versions of a quantity.

    The versions are the estimate, then the replicates, and then with two-way clusters `probes`
    small moves along each of two roots: of the replicates' covariance, and of the part of that
    which they count twice.
    """

    replicates: int
    probes: int
    level: float
    interval: str

    def errors(self, versions: np.ndarray) -> np.ndarray:
        if not self.replicates:
            return np.full(versions.shape[1:], np.nan)
        return mean_deviation_error(self._moves(versions), axis=0)

    def _moves(self, versions: np.ndarray) -> np.ndarray:
        moves, probes = np.split(versions[1:] - versions[0], [self.replicates])
        if not self.probes:
            return moves
        return moves * np.sqrt(single_counted(*np.split(probes, 2)))

    def columns(self, versions: np.ndarray) -> dict[str, np.ndarray]:
        """The tidy columns, flat."""
        check_interval(self.level, self.interval)
        versions = versions.reshape(len(versions), -1)
        estimate, error = versions[0], self.errors(versions)
        low = high = error
        if self.replicates:
            low, high = estimate + offsets(
                np, self._moves(versions), error, self.level, self.interval
            )
        return {
            "estimate": estimate,
            "std_error": error,
            "conf_low": low,
            "conf_high": high,
            "p_value": p_values(estimate, error),
        }


def p_values(estimate: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Two-sided, for a true value of zero."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return 2 * ndtr(-np.abs(estimate) / error)


def table(groups: Groups, labels: dict[str, list], figures: dict[str, Any]) -> "pd.DataFrame":
    """A frame with the rows `labels` for each group, and the flat `figures` beside them."""
    import pandas as pd

    count = len(next(iter(labels.values())))
    columns = {name: values * len(groups.labels) for name, values in labels.items()} | figures
    if groups.by in columns:
        raise DataError(f"by={groups.by!r} is also a column of the table. Rename it in the frame.")
    by = {groups.by: [label for label in groups.labels for _ in range(count)]}
    return pd.DataFrame(columns if groups.by is None else by | columns)
