"""Groups of occasions, and the tidy table that has rows for each."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._errors import DataError
from ..data.source import Source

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


def table(groups: Groups, labels: dict[str, list], figures: dict[str, Any]) -> "pd.DataFrame":
    """A frame with the rows `labels` for each group, and the flat `figures` beside them."""
    import pandas as pd

    count = len(next(iter(labels.values()), [None]))
    columns = {name: values * len(groups.labels) for name, values in labels.items()} | figures
    if groups.by in columns:
        raise DataError(f"by={groups.by!r} is also a column of the table. Rename it in the frame.")
    by = {groups.by: [label for label in groups.labels for _ in range(count)]}
    return pd.DataFrame(columns if groups.by is None else by | columns)
