"""Willingness to pay: the rise in price that offsets one more unit of a term."""

from typing import TYPE_CHECKING

import numpy as np

from .._errors import DataError
from ..data.source import Source, Variable
from ..estimators.base.fit import Fit
from ..inference.bootstrap import Draws
from ..inference.intervals import deviations
from .changes import is_dummy, slopes
from .groups import Groups, Uncertainty, table

if TYPE_CHECKING:
    import pandas as pd

_ROWS_AT_ONCE = 4096


def wtp(
    fit: Fit,
    draws: Draws | None,
    source: Source,
    groups: Groups,
    uncertainty: Uncertainty,
    price: Variable,
) -> "pd.DataFrame":
    """The mean over occasions of minus a term's coefficient over the index's slope in the price.

    A coefficient that the goods share is averaged over them too.
    """
    model, goods = fit.model, fit.layout.goods
    coef = np.asarray(fit.coef, float)[None]
    if draws is not None:
        moves = np.where(fit.normalised, 0, deviations(draws, calibrated=True))
        coef = np.vstack([coef, coef + moves])
    by_term: dict[int, list[np.ndarray]] = {}
    for label, key in source.locate(price).items():
        if is_dummy(source.numbers(key)):
            raise DataError(f"{price!r} is a dummy. Willingness to pay needs a price.")
        moving = slopes(source, key)
        for index in (
            [model.indices[goods.index(label)]] if label in goods else model.indices[: len(goods)]
        ):
            priced = [entry for entry in index if moving[:, entry.column].any()]
            if not priced:
                continue
            columns, places = [e.column for e in priced], [e.coefficient for e in priced]
            per_util = np.stack(
                [
                    _mean_inverse(moving[:, columns][rows], coef[:, places], source.weight[rows])
                    for rows in groups.rows
                ],
                1,
            )
            for place in (entry.coefficient for entry in index if entry not in priced):
                by_term.setdefault(place, []).append(-coef[:, place, None] * per_util)
    if not by_term:
        raise DataError(
            f"No good's index has both {price!r} and another estimated term to value in its "
            'units. Add terms to x, or use method="sieve" for those of s.'
        )
    places = sorted(by_term)
    versions = np.stack([np.mean(by_term[place], 0) for place in places], -1)
    return table(
        groups, {"term": [fit.names[place] for place in places]}, uncertainty.columns(versions)
    )


def _mean_inverse(moving: np.ndarray, coef: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """`(versions,)` the mean of one over the slope, which is `moving` `(rows, k)` times `coef`."""
    slope = moving @ coef[0]
    if not ((slope < 0).all() or (slope > 0).all()):
        raise DataError(
            "The index rises with the price on some occasions and falls on others, so willingness "
            "to pay is unbounded. Let the price enter more simply, or use by= to part the two."
        )
    total = np.zeros(len(coef))
    for start in range(0, len(weight), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        total += weight[rows] @ (1 / (moving[rows] @ coef.T))
    return total / weight.sum()
