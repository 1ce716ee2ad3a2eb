"""Which fitted row a new row is, where no id says so.

Labels and positions only suggest it: a sorted frame may be renumbered, and new people may have the
labels of old ones. So the columns that the two tables share must bear the suggestion out.
"""

from collections.abc import Hashable, Iterable, Mapping
from typing import NamedTuple

import numpy as np

RowValues = Mapping[Hashable, np.ndarray]  # of floats, with the same names in both tables

COMPARED_COLUMNS = 32
_COMPARED_ROWS = 2000
# A column of distinct values counts as this many bits, and a fair coin as one.
_MOST_BITS = 4.0
# A changed column still confirms at this correlation, among this many rows.
_CORRELATED = 0.8
_FEWEST_ROWS = 30
# A column that agrees in this share of the rows, beyond chance, was changed in the others.
_PARTLY = 0.1


class _Evidence(NamedTuple):
    """The evidence for a match of rows is measured in bits."""

    agreeing: float
    opposed: float
    possible: float


def fitted_rows(
    fitted: RowValues, new: RowValues, suggestions: Iterable[np.ndarray], count: int
) -> np.ndarray:
    """Find `(count,)` the fitted row of each new one, or -1. A suggestion has the same form."""
    best = np.full(count, -1)
    lead = -np.inf
    for suggestion in [*suggestions, None]:
        # Matching by content is slow, and so is tried last.
        rows = _by_content(fitted, new, count) if suggestion is None else suggestion
        if (rows >= 0).any():
            evidence = _evidence(fitted, new, rows)
            if (margin := evidence.agreeing - evidence.opposed) >= 0 and margin > lead:
                best = rows
                lead = margin
            if 2 * evidence.agreeing > evidence.possible:
                break
    return best


def _spaced(values: np.ndarray) -> np.ndarray:
    return values[:: max(len(values) // _COMPARED_ROWS, 1)]


def _evidence(fitted: RowValues, new: RowValues, rows: np.ndarray) -> _Evidence:
    matched = _spaced(np.flatnonzero(rows >= 0))
    agreeing = opposed = possible = 0.0
    for name, column in fitted.items():
        old = column[rows[matched]]
        now = new[name][matched]
        counts = np.unique(_spaced(column), return_counts=True)[1]
        chance = ((counts / counts.sum()) ** 2).sum()
        bits = min(-np.log2(chance), _MOST_BITS)
        same = np.isclose(old, now, 1e-6, 0, True).mean()
        possible += bits
        if same == 1:
            agreeing += bits
        elif same - chance > _PARTLY * (1 - chance) or (len(now) > 1 and (now == now[0]).all()):
            continue  # A scenario may set a column for a subgroup, or for everyone.
        elif _are_correlated(old, now):
            agreeing += bits
        else:
            opposed += bits
    return _Evidence(agreeing, opposed, possible)


def _are_correlated(old: np.ndarray, now: np.ndarray) -> bool:
    both = np.array([old, now])[:, np.isfinite(old) & np.isfinite(now)]
    if both.shape[1] < _FEWEST_ROWS or not np.ptp(both, axis=1).all():
        return False
    return bool(np.corrcoef(both)[0, 1] > _CORRELATED)


def _by_content(fitted: RowValues, new: RowValues, count: int) -> np.ndarray:
    """Match by the columns that hold only fitted values, if those tell the fitted rows apart."""
    size = len(next(iter(fitted.values()), ()))
    key = np.zeros(size + count, int)
    whole = np.zeros(size, int)
    for name, column in fitted.items():
        codes = np.unique(np.r_[column, new[name]], return_inverse=True)[1]
        whole = _joined(whole, codes[:size])
        before, after = (
            np.bincount(part, minlength=codes.max() + 1) for part in np.split(codes, [size])
        )
        if (after <= before).all():
            key = _joined(key, codes)
    old, now = np.split(key, [size])
    if not size or len(np.unique(old)) <= whole.max():
        return np.full(count, -1)
    # Rows that are equal throughout are paired in their order.
    old_order = np.argsort(old, kind="stable")
    new_order = np.argsort(now, kind="stable")
    ranks = np.arange(count) - np.searchsorted(now[new_order], now[new_order])
    places = np.searchsorted(old[old_order], now[new_order]) + ranks
    rows = np.empty(count, int)
    rows[new_order] = old_order[np.minimum(places, size - 1)]
    return rows if np.array_equal(old[rows], now) else np.full(count, -1)


def _joined(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.unique(one * (other.max() + 1) + other, return_inverse=True)[1]
