"""How the regressors change when one of the user's variables does, whatever the formula."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from .._errors import DataError
from ..data.source import Source

# Of the differences through the formulas, which run in double precision.
_STEP = 1e-6
# A regressor that moves this many times its range over the variable's own range has a jump.
_JUMP = 1e4


class Change(NamedTuple):
    """From `before` to `after`; or with no `after`, the derivative along `direction`."""

    before: np.ndarray  # (occasions, columns)
    after: np.ndarray | None
    direction: np.ndarray  # `after - before`, if there is an `after`


def is_dummy(values: np.ndarray) -> bool:
    return bool(np.isin(values, (0, 1)).all())


def marginal_change(source: Source, key: Hashable) -> Change:
    """A dummy goes from 0 to 1. Any other variable has a slope."""
    values = source.numbers(key)
    if not is_dummy(values):
        return Change(source.regressors(), None, slopes(source, key))
    before, after = (source.regressors(key, np.full(len(values), end)) for end in (0.0, 1.0))
    return Change(before, after, after - before)


def percent_change(source: Source, key: Hashable) -> Change:
    values = source.numbers(key)
    if is_dummy(values):
        raise DataError("A dummy cannot rise by 1%, so it has no elasticity. Use effects.")
    # A spline is not defined past the data, so the last bit of the way follows its tangent.
    raised = 1.01 * values
    within = np.clip(raised, values.min(), values.max())
    before = source.regressors()
    after = source.regressors(key, within) + (raised - within)[:, None] * slopes(
        source, key, within
    )
    return Change(before, after, after - before)


def slopes(source: Source, key: Hashable, at: np.ndarray | None = None) -> np.ndarray:
    """`(occasions, columns)` the regressors' derivatives in a variable, by default where it is."""
    values = source.numbers(key)
    at, least, most = values if at is None else at, values.min(), values.max()
    # A relative step suits a logarithm, and the range's share suits values near zero.
    size = np.clip(np.abs(at), 0 if least > 0 else (most - least) / 100, most - least or None)
    step = _STEP * np.where(size > 0, size, 1)
    ends = [at - step, at + step] if least == most else np.clip([at - step, at + step], least, most)
    lower, upper = (source.regressors(key, end) for end in ends)
    found = (upper - lower) / (ends[1] - ends[0])[:, None]
    extent = np.maximum(upper.max(0), lower.max(0)) - np.minimum(upper.min(0), lower.min(0))
    jumps = (np.abs(upper - lower) > _JUMP * _STEP * extent).any(0) & (least < most)
    if len(offenders := np.flatnonzero(jumps)):
        column = offenders[0]
        raise DataError(
            f"The regressor {source.layout.column_label(column)!r} jumps as this variable moves, "
            "so there is no slope. Use what_if with a frame in which it is changed."
        )
    return found
