"""The occasions that a table averages over, and their groups."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._errors import DataError
from .._numerics import scramble
from ..data.container import Data
from ..data.source import Source
from ..estimators.sieve.choice_model import Situations
from ..execution.plan import Memory, host_budget, require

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


_FEWEST_ROWS = 64
_MOST_ROWS = 2**16
# A table holds this many numbers for each occasion throughout, such as its weight and its group.
_NUMBERS_HELD = 14


def situations_of(
    data: Data,
    source: Source,
    regressors: np.ndarray | None = None,
    rebates: np.ndarray | None = None,
    withdrawn: np.ndarray | None = None,
) -> Situations:
    """Prepare the source's occasions for a fit to `data`, with these regressors or their own."""
    occasions = source.occasions
    is_open = source.layout.open_choices(occasions.available, occasions.offered)
    if withdrawn is not None:
        kept = np.broadcast_to(~withdrawn[:, None], (len(withdrawn), len(source.weight)))
        is_open = kept if is_open is None else is_open & kept
    if is_open is not None and (is_closed := ~is_open.any(0) & (source.weight != 0)).any():
        raise DataError(
            f"No choice is left on offer in {is_closed.sum():,} rows. Offer at least one."
        )
    return Situations(
        source.regressors() if regressors is None else regressors,
        occasions.agent,
        is_open,
        _residuals(data, source),
        rebates,
    )


def fitted_choices(data: Data, source: Source) -> np.ndarray:
    """Give the place of each fitted occasion's choice among the feasible ones."""
    return data.layout.choice_numbers(data.choice[source.occasions.fitted])


def _residuals(data: Data, source: Source) -> np.ndarray:
    """Look up the first stage's residuals. An occasion that was not fitted gets 0.

    Where a good was not on offer, it borrows another row's residual, so that an average has the
    spread of unseen demand.
    """
    fitted = source.occasions.fitted
    stage = data.first_stage
    if stage is None:
        return np.zeros((len(fitted), 0))
    residuals = np.where(fitted[:, None] >= 0, stage.residuals[fitted], 0)
    for at, lacks in enumerate(lacks_residual(data, source).T):
        if lacks.any():
            donors = np.flatnonzero(stage.counted[:, at])
            picked = donors[scramble(fitted[lacks].astype(np.uint32) + 1) % len(donors)]
            residuals[lacks, at] = stage.residuals[picked, at]
    return residuals


def lacks_residual(data: Data, source: Source) -> np.ndarray:
    """Mark `(occasions, variables)` where a fitted row offers a good that it did not then."""
    fitted = source.occasions.fitted
    stage = data.first_stage
    assert stage is not None
    now = source.layout.on_offer(source.occasions.available, source.occasions.offered)
    lacks = (stage.counted[fitted] == 0) & (fitted >= 0)[:, None]
    if now is None or not lacks.any():
        return lacks & (source.weight != 0)[:, None]
    goods = [f"[{good}]" for good in source.layout.goods]
    owners = [[name.endswith(good) for name in source.layout.instrumented] for good in goods]
    return lacks & (now[:, : len(goods)] @ np.array(owners))


def sampled_shares(source: Source, share: np.ndarray, count: int) -> np.ndarray:
    """Draw about `count` occasions, and give each its `share` over its chance. The rest get 0.

    The draw follows the fitted rows, so it does not depend on their order.
    """
    occasions = source.occasions
    number = np.where(occasions.fitted >= 0, occasions.fitted, ~occasions.position)
    is_drawn = scramble(number.astype(np.uint32) + 1) < count * share * 2.0**32
    return is_drawn * np.maximum(share, 1 / count)


def sample_occasions(source: Source, count: int) -> tuple[Source, np.ndarray]:
    """Give all the occasions, or about `count` of more, with shares that add up to 1."""
    share = source.weight / source.weight.sum()
    if len(share) <= count:
        return source, share
    share = sampled_shares(source, share, count)
    rows = np.flatnonzero(share)
    return source.take(rows), share[rows] / share.sum()


class Room(NamedTuple):
    """This is the memory that the tables of one fit may use."""

    budget: int
    held: int  # bytes, beside those of a chunk
    per_row: int  # numbers in a chunk, beside those that depend on the outcomes

    def rows(self, held_numbers: int = 0, numbers_per_row: int = 0) -> int:
        """Size a chunk for a table that holds so many more numbers, or refuse that table."""
        held = self.held + 8 * held_numbers
        each = 8 * (self.per_row + numbers_per_row)
        require(held + _FEWEST_ROWS * each, self.budget, "The demand tables' work")
        return min((self.budget - held) // each, _MOST_ROWS)

    def chunks(
        self, source: Source, held_numbers: int = 0, numbers_per_row: int = 0
    ) -> Iterator[tuple[slice, Source]]:
        """Cut the occasions into chunks. A refusal comes at once, and not with the first chunk."""
        size = self.rows(held_numbers, numbers_per_row)
        spans = (slice(start, start + size) for start in range(0, len(source.weight), size))
        return ((rows, source.take(rows)) for rows in spans)


def room_for(data: Data, n_parameters: int, memory: Memory) -> Room:
    layout = data.layout
    columns = len(layout.column_names) * (2 if data.is_panel else 1)
    corrected = (layout.n_goods + 3) * (columns + len(sum(layout.index_columns, ())) + 1)
    held = _NUMBERS_HELD * data.n_rows + 6 * corrected**2 + 6 * n_parameters**2
    held += 2 * data.n_agents * columns if data.is_panel else 0
    return Room(
        host_budget(memory), 8 * held, 14 * columns + 6 * layout.n_choices + 2 * corrected + 64
    )
