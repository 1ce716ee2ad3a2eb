"""Groups of occasions, and the tidy table that has rows for each."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._errors import DataError
from ..data.source import Source

if TYPE_CHECKING:
    import pandas as pd

_MOST_GROUPS = 10_000


class Groups(NamedTuple):
    """Each value of `by` has its own occasions. Without one, they are all one group."""

    by: str | None
    labels: list[Any]
    codes: np.ndarray  # (occasions,) places among the labels

    def rows(self) -> list[np.ndarray]:
        """List the numbers of each group's occasions."""
        return _rows_by_code(self.codes)

    def where(self, label: Any) -> str:
        return "" if self.by is None else f" where {self.by!r} is {label}"

    def shares(self, weight: np.ndarray) -> np.ndarray:
        """Give each occasion's share of its group's weight."""
        return weight / np.bincount(self.codes, weight)[self.codes]


def _rows_by_code(codes: np.ndarray) -> list[np.ndarray]:
    return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])


def add_by_group(
    sums: np.ndarray, codes: np.ndarray, weights: np.ndarray, values: np.ndarray
) -> None:
    """Add to each group's `sums` its own rows' part of `weights @ values`.

    `weights` is `(..., rows)` and `values` is `(rows, ...)`. `sums` is `(groups, ...)`, in any
    shape that holds those numbers.
    """
    values = values.reshape(len(values), -1)
    if len(sums) == 1:
        sums += (weights @ values).reshape(sums.shape)
        return
    present, own = np.unique(codes, return_inverse=True)
    for code, rows in zip(present, _rows_by_code(own), strict=True):
        sums[code] += (weights[..., rows] @ values[rows]).reshape(sums.shape[1:])


def groups_of(source: Source, by: str | None, labels: list[Any] | None = None) -> Groups:
    """Group by a column. With `labels`, the groups are those and in that order."""
    if by is None:
        return Groups(None, [None], np.zeros(len(source.weight), np.int32))
    return groups_by_labels(source, by, source.column(by), labels)


def groups_by_labels(
    source: Source, by: str, values: Any, labels: list[Any] | None = None
) -> Groups:
    """Group by `values` `(occasions,)`, which are the occasions' own labels."""
    import pandas as pd

    used = source.weight != 0
    codes = np.zeros(len(source.weight), np.int32)
    codes[used], found = pd.factorize(pd.Series(values)[used], sort=True, use_na_sentinel=False)
    if len(found) > _MOST_GROUPS:
        raise DataError(
            f"by={by!r} has {len(found):,} values, and the limit is {_MOST_GROUPS:,}. Cut it into "
            "bands first."
        )
    if labels is None:
        return Groups(by, list(found), codes)
    places = pd.Index(labels, dtype=object).get_indexer(pd.Index(list(found), dtype=object))
    if len(found) != len(labels) or (places < 0).any():
        raise DataError(
            f"by={by!r} has the values {list(found)} in the new frame, and {labels} in the fitted "
            "one. Group by a column that the scenario leaves as it is."
        )
    return Groups(by, labels, places[codes])


def table(groups: Groups, labels: dict[str, list], figures: dict[str, Any]) -> "pd.DataFrame":
    """Make a frame with the rows `labels` for each group, and the flat `figures` beside them."""
    import pandas as pd

    count = len(next(iter(labels.values()), [None]))
    columns = {name: values * len(groups.labels) for name, values in labels.items()} | figures
    if groups.by in columns:
        raise DataError(f"by={groups.by!r} is also a column of the table. Rename it in the frame.")
    by = {groups.by: [label for label in groups.labels for _ in range(count)]}
    return pd.DataFrame(columns if groups.by is None else by | columns)
