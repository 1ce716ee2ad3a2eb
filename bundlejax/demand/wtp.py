"""Willingness to pay: the rise in price that offsets one more unit of a term."""

from collections.abc import Hashable, Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._errors import DataError, warn
from ..data.source import Source, Variable
from ..estimators.base.fit import Fit
from ..inference.bootstrap import Draws
from ..inference.intervals import deviations
from ..model.coefficients import Entry
from .changes import Change, finite_slopes, is_dummy, marginal_change, slopes
from .groups import Groups, table
from .uncertainty import Uncertainty

if TYPE_CHECKING:
    import pandas as pd

_ROWS_AT_ONCE = 4096


def wtp(
    fit: Fit,
    draws: Draws | None,
    source: Source,
    groups: Groups,
    level: float,
    interval: str,
    price: Variable,
) -> "pd.DataFrame":
    """The mean over occasions of minus an index's slope in a term over its slope in the price.

    A coefficient that the goods share is averaged over them too.
    """
    model, goods = fit.model, fit.layout.goods
    coef, count = np.asarray(fit.coef, float)[None], 0 if draws is None else len(draws.coef)
    if draws is not None:
        # As in `confint`, errors come from calibrated deviations and quantiles from plain ones.
        moves = [
            np.where(fit.normalised, 0, deviations(draws, calibrated=c)) for c in (True, False)
        ]
        coef = np.vstack([coef, coef + np.vstack(moves[: 1 if interval == "calibrated" else 2])])
    clusters = None if draws is None or draws._clusters is None else int(draws._clusters)
    by_term: dict[int, list[np.ndarray]] = {}
    for label, key in source.locate(price).items():
        if is_dummy(source.numbers(key)):
            raise DataError(f"{price!r} is a dummy. Willingness to pay needs a price.")
        moving = finite_slopes(source, key)
        for index in (
            [model.indices[goods.index(label)]] if label in goods else model.indices[: len(goods)]
        ):
            for place, values in _in_index(index, source, groups, key, moving, coef):
                by_term.setdefault(place, []).append(values)
    if not by_term:
        raise DataError(
            f"No good's index has both {price!r} and another estimated term to value in its "
            'units. Add terms to x, or use method="sieve" for those of s.'
        )
    places, uncertainty = sorted(by_term), Uncertainty(count, 0, level, interval, clusters)
    versions = np.stack([np.mean(by_term[place], 0) for place in places], -1)
    columns = uncertainty.columns(versions[: 1 + count])
    if len(versions) > 1 + count:
        plain = uncertainty.columns(np.delete(versions, np.s_[1 : 1 + count], 0))
        columns |= {end: plain[end] for end in ("conf_low", "conf_high")}
    return table(groups, {"term": [fit.names[place] for place in places]}, columns)


def _in_index(
    index: Sequence[Entry],
    source: Source,
    groups: Groups,
    price: Hashable,
    moving: np.ndarray,
    coef: np.ndarray,
) -> Iterator[tuple[int, np.ndarray]]:
    """Each other term's place in `coef`, and `(versions, groups)` the willingness to pay for it."""
    places, columns, _ = np.transpose(index)
    is_priced = moving[:, columns].any(0)
    if not is_priced.any():
        return

    def mean(gains: np.ndarray | None, costs: np.ndarray) -> np.ndarray:
        return np.stack(
            [
                _mean_ratio(gains, costs[:, columns], coef[:, places], source.weight, rows)
                for rows in groups.rows
            ],
            1,
        )

    per_util, keys = mean(None, moving), {column: source.keys_of(column) for column in columns}
    for place, column in zip(places[~is_priced], columns[~is_priced], strict=True):
        others = [c for c in columns if c != column and set(keys[column]) <= set(keys[c])]
        if not others:
            yield place, -coef[:, place, None] * per_util
            continue
        change = _change_with(source, keys[column], column)
        if change is None:
            if joint := [c for c in others if len(keys[c]) > len(keys[column])]:
                label = source.layout.column_label
                warn(
                    f"The willingness to pay for {label(column)!r} leaves out {label(joint[0])!r}. "
                    "To count it, write the variable as numbers or as dummies of 0 and 1."
                )
            yield place, -coef[:, place, None] * per_util
            continue
        # The price that offsets a dummy is paid with the dummy on.
        costs = (
            moving
            if change.after is None
            else slopes(source.changed(keys[column][0], np.ones(len(moving))), price)
        )
        yield place, -mean((change.direction / change.direction[:, [column]])[:, columns], costs)


def _change_with(source: Source, keys: list[Hashable], column: int) -> Change | None:
    """How all the regressors move with one that rises steadily with a single variable."""
    try:
        change = marginal_change(source, keys[0])
    except DataError:  # It is a category, or it jumps.
        return None
    own = change.direction[:, column]
    is_only = (
        sum(
            source.keys_of(int(c)) == keys
            for c in np.flatnonzero(change.direction.any(0))
            if source.layout.column_names[c] != source.layout.column_names[column]
        )
        == 0
    )
    is_steady = np.allclose(own, own[0], rtol=1e-4) or (
        is_only and ((own > 0).all() or (own < 0).all())
    )
    return change if len(keys) == 1 and own[0] != 0 and is_steady else None


def _mean_ratio(
    gains: np.ndarray | None,
    costs: np.ndarray,
    coef: np.ndarray,
    weight: np.ndarray,
    rows: np.ndarray,
) -> np.ndarray:
    """`(versions,)` the mean over `rows` of `gains @ coef`, or of 1, over `costs @ coef`."""
    slope = costs[rows] @ coef[0]
    if not ((slope < 0).all() or (slope > 0).all()):
        raise DataError(
            "The index rises with the price on some occasions and falls on others, so willingness "
            "to pay is unbounded. Let the price enter more simply, or use by= to part the two."
        )
    total = np.zeros(len(coef))
    for part in np.array_split(rows, -(-len(rows) // _ROWS_AT_ONCE)):
        total += weight[part] @ (
            (1 if gains is None else gains[part] @ coef.T) / (costs[part] @ coef.T)
        )
    return total / weight[rows].sum()
