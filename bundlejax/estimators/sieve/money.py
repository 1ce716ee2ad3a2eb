"""Utility in money: reading `money=`, and testing its restriction."""

import numpy as np
from scipy.special import chdtri

from ..._errors import DataError
from ..._linalg import solve_positive
from ..._namespace import AnyArray, xp
from ..._numerics import matmul
from ...data.container import Data
from .estimate import penalty_like
from .likelihood import Likelihood, Rows

_LEVEL = 0.01


def money_columns(data: Data, price: str | None, discount: str | None) -> tuple[int, ...]:
    """The column of each good's `price`, and then that of the `discount`, if there is one."""
    layout = data.layout
    if price is None:
        if discount is not None:
            raise DataError("discount= names a regressor that is money, so it needs money= too.")
        return ()
    owners = [
        (price, f"the good {good!r}", own)
        for good, own in zip(layout.goods, layout.index_columns, strict=False)
    ]
    if discount is not None:
        owners.append((discount, "w", sum(layout.index_columns[layout.n_goods :], ())))
    found = []
    for name, owner, columns in owners:
        own = [column for column in columns if layout.column_names[column] == name]
        if len(own) != 1:
            terms = [layout.column_names[column] for column in columns]
            raise DataError(
                f"To be money, {name!r} must be one plain term of {owner}, whose terms are "
                f"{terms}. Write it with no logarithm or other transform."
            )
        found += own
    if data.source is not None:
        keys = {key for column in found for key in data.source.keys_of(column)}
        for column in sorted(set(range(len(layout.column_names))) - set(found)):
            if keys & set(data.source.keys_of(column)):
                raise DataError(
                    f"The term {layout.column_label(column)!r} holds money too, and money= gives a "
                    "unit of it one worth. Remove that term, or leave out money=."
                )
    return tuple(found)


def _with_price_scores(rows: Rows, scores: AnyArray, likelihood: Likelihood) -> AnyArray:
    """More scores: for a coefficient of each money column's own, and on each price's square."""
    sieve = likelihood.sieve
    columns, goods = np.array(sieve.link.money), sieve.link.n_goods
    indices = np.array(
        [e.index_number for c in columns for e in sieve.link.model.table if e.column == c]
    )
    money, by_level = rows.levels.features[columns], scores[sieve.shape_start + indices]
    return xp.concatenate([scores, (by_level * money)[1:], (by_level * money**2)[:goods]])


def rejects_money(likelihood: Likelihood, point: AnyArray) -> AnyArray:
    """The score test that all money has one worth, at every price."""
    data, link, size = likelihood.data, likelihood.sieve.link, len(point)
    if not link.money:
        return np.False_
    count, at = len(link.money) - 1 + link.n_goods, likelihood.at(point)

    def scores_by(group: AnyArray, most: int) -> AnyArray:
        return likelihood.by_group(_with_price_scores, at, group, most).astype(point.dtype)

    by_agent = scores_by(likelihood.agent, data.n_agents)
    outer = matmul(by_agent.T, by_agent)
    # Take out what the fitted parameters can mimic.
    mimicked = solve_positive(
        outer[:size, :size] + xp.diag(penalty_like(likelihood, point)[1]), outer[:size, size:]
    )
    ways = [] if data.two_way is None else [scores_by(data.two_way[:, 0], data.max_two_way)]
    ways.append(scores_by(data.unit, data.n_agents) if data.clustered else by_agent)
    own = xp.concatenate([way[:, size:] - matmul(way[:, :size], mimicked) for way in ways])
    total = by_agent[:, size:].sum(0)
    return matmul(total, solve_positive(matmul(own.T, own), total)) > float(chdtri(count, _LEVEL))
