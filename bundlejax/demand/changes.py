"""Changing a variable in the occasions, and the other variables that move with it."""

import functools
from collections.abc import Callable, Collection, Hashable, Iterable
from typing import NamedTuple

import numpy as np

from .._errors import DataError, warn
from ..data.instruments import is_monotone_in
from ..data.source import Source

# If two unrelated dummies would share this many rows, then sharing none is no accident.
_EXPECTED_OVERLAP = 5.0
_FEWEST_VALUES = 30


def _holders(source: Source, key: Hashable) -> set[int]:
    """Find the indices that hold a variable, with S as one more."""
    blocks = (*source.layout.index_columns, source.layout.s_columns)
    columns = set(source.columns_of[key])
    return {at for at, own in enumerate(blocks) if not columns.isdisjoint(own)}


def siblings_of(source: Source, key: Hashable) -> list[Hashable]:
    """Find the other dummies of a category: those of the index that are never 1 beside `key`."""
    is_used = source.weight != 0
    holders = _holders(source, key)
    own = source.numbers(key)[is_used]
    found = []
    expected = 0.0
    for other in source.columns_of:
        if other == key or _holders(source, other) != holders or source.observed(other) is None:
            continue
        values = source.numbers(other)[is_used]
        if np.isin(values, (0, 1)).all() and not values @ own:
            found.append(other)
            expected += own.mean() * values.sum()
    return found if expected >= _EXPECTED_OVERLAP else []


def warn_of_overlap(fitted: Source, scenario: Source, keys: Iterable[Hashable]) -> None:
    """Warn if a scenario that changes these variables puts a row in two levels of a category."""
    for key in keys:
        values = fitted.observed(key)
        if values is not None and np.isin(values, (0, 1)).all():
            for sibling in siblings_of(fitted, key):
                if count := np.count_nonzero(scenario.numbers(key) * scenario.numbers(sibling)):
                    warn(
                        f"In {count:,} rows both {fitted.name(key)!r} and {fitted.name(sibling)!r} "
                        "are 1, which they never are in the fitted data. If they are dummies of "
                        "one category, set the other to 0."
                    )
                    return


def warn_of_derived(source: Source, key: Hashable, moving: Collection[Hashable] = ()) -> None:
    """Name a regressor that was made of a variable by hand, and stays still when that moves.

    It is a function of the variable, or the variable times another one. The variables `moving`
    change too.
    """
    if source.observed(key) is None or not source.matters(key).any():
        return
    few = source.sample(key)
    layout = source.layout
    values = few.numbers(key)
    if len(np.unique(values)) < _FEWEST_VALUES:
        return
    table = few.regressors()[values != 0]
    values = values[values != 0]
    near = {
        *layout.s_columns,
        *(c for at in _holders(source, key) for c in (*layout.index_columns, ())[at]),
    }
    for column in sorted(near):
        keys = source.keys_of(column)
        own = table[:, column]
        if key in keys or not set(keys).isdisjoint(moving) or len(np.unique(own)) < 3:
            continue
        ratio = own / values
        is_product = (
            np.isclose(ratio[:, None], table, 1e-5, 0).all(0).any()
            or np.isin(ratio.round(5), (0, 1)).all()
        )
        if is_product or is_monotone_in(own, values):
            warn(
                f"The regressor {layout.column_label(column)!r} seems to be made of "
                f"{source.name(key)!r}, and is held fixed while that changes. Write it in the "
                "formula, as in price:income or log(price), so that it changes too."
            )
            return


# Differences through the formulas take this relative step. They run in double precision.
_STEP = 1e-6
# An interval that holds a jump is halved this often, and keeps its change over the last third.
_HALVINGS = 24


class Change(NamedTuple):
    """A change goes from `before` to `after`. With no `after`, it is a derivative."""

    before: np.ndarray  # (occasions, columns)
    after: np.ndarray | None
    direction: np.ndarray  # `after - before`, if there is an `after`


ChangeOf = Callable[[Source], Change]  # It is called on each chunk of occasions.


def is_dummy(source: Source, key: Hashable) -> bool:
    """Tell whether a variable is a dummy.

    One that never moves, as a free good's price, is what it is for the other goods.
    """
    values = source.numbers(key)
    if not np.isin(values, (0, 1)).all():
        return False
    namesakes = (own.values() for own in source.variables().values() if key in own.values())
    others = () if np.ptp(values) else max(namesakes, key=len)
    return all(np.isin(source.numbers(other), (0, 1)).all() for other in others)


def marginal_change(source: Source, key: Hashable) -> ChangeOf:
    """A dummy goes from 0 to 1, against its category's reference. Others have a derivative."""
    if not is_dummy(source, key):
        derivative = finite_derivatives(source, key)
        return lambda part: Change(part.regressors(), None, derivative(part))
    siblings = siblings_of(source, key)

    def switched(part: Source) -> Change:
        count = len(part.weight)
        for sibling in siblings:
            part = part.changed(sibling, np.zeros(count))
        before, after = (part.regressors(key, np.full(count, end)) for end in (0.0, 1.0))
        return Change(before, after, after - before)

    return switched


def percent_change(source: Source, key: Hashable) -> ChangeOf:
    values = source.numbers(key)
    if is_dummy(source, key):
        raise DataError("A dummy cannot rise by 1%, so it has no elasticity. Use effects.")
    _refuse_jumps(source, key)
    extent = values.min(), values.max()

    def raised(part: Source) -> Change:
        # A spline is not defined past the data, so the last bit of the way follows its tangent.
        wanted = 1.01 * part.numbers(key)
        within = np.clip(wanted, *extent)
        before = part.regressors()
        after = part.regressors(key, within)
        if len(past := np.flatnonzero(wanted != within)):
            after[past] += (wanted - within)[past, None] * derivatives(
                part.take(past), key, extent, within[past]
            )
        return Change(before, after, after - before)

    return raised


def derivatives(
    source: Source,
    key: Hashable,
    extent: tuple[float, float],
    at: np.ndarray | None = None,
    share: float = _STEP,
) -> np.ndarray:
    """Differentiate the regressors in a variable, to `(occasions, columns)`.

    `extent` holds the variable's least and greatest values, and `at` is by default its own.
    """
    at = source.numbers(key) if at is None else at
    least, most = extent
    # A relative step suits a logarithm, and the range's share suits values near zero.
    size = np.clip(np.abs(at), 0 if least > 0 else (most - least) / 100, most - least or None)
    step = share * np.where(size > 0, size, 1)
    ends = [at - step, at + step] if least == most else np.clip([at - step, at + step], least, most)
    lower, upper = (source.regressors(key, end) for end in ends)
    return (upper - lower) / (ends[1] - ends[0])[:, None]


def finite_derivatives(source: Source, key: Hashable) -> Callable[[Source], np.ndarray]:
    """Make the function that gives a chunk's `derivatives`, or refuse a jump or a pole."""
    values = source.numbers(key)
    derivative = functools.partial(derivatives, key=key, extent=(values.min(), values.max()))
    if source.is_regular(key):
        return derivative
    _refuse_jumps(source, key)
    # A slope that is infinite grows whenever the step shrinks. Beside a kink it grows once.
    few = source.sample(key)
    found, finer, finest = (np.abs(derivative(few, share=_STEP / 10**n)) for n in range(3))
    noise = 1e-3 * found.mean(0)
    offenders = np.argwhere((finer > 1.02 * found + noise) & (finest > 1.02 * finer + noise))
    if len(offenders):
        row, column = offenders[0]
        raise DataError(
            f"The regressor {source.layout.column_label(column)!r} has no finite slope where this "
            f"variable is {few.numbers(key)[row]:g}. Use elasticities, or what_if with a frame "
            "in which it is changed, or a transform such as np.log1p."
        )
    return derivative


def _refuse_jumps(source: Source, key: Hashable) -> None:
    """Bisect between each occasion's value and another's, toward the larger change."""
    if source.is_regular(key):
        return
    source = source.sample(key)
    low = source.numbers(key)
    high = np.random.default_rng(0).permutation(low)
    at_low = source.regressors()
    at_high = source.regressors(key, high)
    extent = np.abs(at_high - at_low).max(0)
    extent = np.where(extent > 0, extent, np.inf)
    changes = []
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        between = source.regressors(key, middle)
        below, above = ((np.abs(end - between) / extent).max(1) for end in (at_low, at_high))
        is_below = below >= above
        low, high = np.where(is_below, [low, middle], [middle, high])
        at_low, at_high = np.where(is_below[:, None], [at_low, between], [between, at_high])
        changes.append((np.abs(at_high - at_low) / extent).max(0))
    jumps = changes[-1] > np.maximum(0.9 * changes[2 * _HALVINGS // 3], 1e-6)
    if jumps.any():
        raise DataError(
            f"The regressor {source.layout.column_label(jumps.argmax())!r} jumps as this variable "
            "moves, so there is no slope. Use what_if with a frame in which it is changed."
        )
