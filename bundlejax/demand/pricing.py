"""The tables of best prices and of equilibria, and how sure they are."""

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .._errors import DataError, kept_warnings, warn
from ..data.source import Variable
from ..inference.intervals import p_values
from ..model.layout import Bundle
from ..model.names import bundles_of, is_number
from .averages import Question
from .market import Market
from .occasions import table
from .replies import Solution, solve_market

if TYPE_CHECKING:
    import pandas as pd


def optimal_prices(
    question: Question, variable: Variable, cost: Any, scheme: str, fixed: Any
) -> "pd.DataFrame":
    uncertainty = question.uncertainty
    figures = []
    layout = question.source.layout
    everything = [tuple(range(layout.n_goods))]
    held = _fixed_terms(question, fixed)
    for where, group in question.by_group():
        market = Market(group, variable, cost, scheme, everything, held)
        best = separate = solve_market(market)
        if scheme != "separate":
            prices: dict[Bundle, float] = {one: held[one] for one in held if len(one) == 1}
            separate = solve_market(Market(group, variable, cost, "separate", everything, prices))
        gain = (best.profits - separate.profits)[:, 0]
        columns = uncertainty.columns(np.c_[best.terms, best.profits, gain])
        if uncertainty.has_draws:
            # The best fitted profit overstates the best true one, and the picked prices earn less
            # than that again. Each gap is about what a replicate gains by picking its own prices.
            optimism = 2 * best.optimism[uncertainty.places.draws].mean()
            columns["conf_low"][-2:] -= [optimism, optimism if scheme != "separate" else 0]
            clear = np.array(max(abs(gain[0]) - optimism, 0))
            columns["p_value"][-1] = p_values(clear, columns["std_error"][-1], uncertainty.clusters)
        if best.has_rival:
            warn(
                f"Quite different prices earn nearly as much as these{where}, so the prices' "
                "intervals are too short. Those of the profit and the gain hold."
            )
        _flag(market, best, where, columns, market.scheme.names)
        _allow_for_edges(columns, best, separate, where)
        figures.append(columns)
    return _table(question, [*market.scheme.names, "profit", "gain"], figures)


def _allow_for_edges(
    columns: dict[str, np.ndarray], best: Solution, separate: Solution, where: str
) -> None:
    """Open the intervals, since prices past the observed ones may earn more."""
    profit = -2
    gain = -1
    if best.at_edge.any():
        _blank(columns, slice(profit))
        columns["conf_high"][profit] += np.inf
    if separate is best or not (best.at_edge.any() or separate.at_edge.any()):
        return
    columns["conf_high"][gain] += np.inf if best.at_edge.any() else 0
    if separate.at_edge.any():
        columns["conf_low"][gain] -= np.inf
        columns["p_value"][gain] = np.nan
    if not best.at_edge.any():
        warn(
            f"The best separate prices{where} are at the edge of the observed ones, so the gain "
            "over them may be smaller than this, and has no lower limit."
        )


def equilibrium(
    question: Question, variable: Variable, cost: Any, sellers: Any, scheme: str, against: Any
) -> "pd.DataFrame":
    if scheme not in ("separate", "mixed"):
        raise ValueError(f'An equilibrium\'s scheme must be "separate" or "mixed", not {scheme!r}.')
    ownerships = [_owners(question, sellers, "sellers")]
    ownerships += [] if against is None else [_owners(question, against, "against")]
    has_money = bool(question.model.money_columns)
    figures = []
    for where, group in question.by_group():
        markets = [Market(group, variable, cost, scheme, own, {}) for own in ownerships]
        solutions = list(map(solve_market, markets))
        names = list(dict.fromkeys(name for market in markets for name in market.scheme.names))
        versions = [
            _outcomes(*both, names, has_money, is_total=against is not None)
            for both in zip(markets, solutions, strict=True)
        ]
        columns = question.uncertainty.columns(versions[0] - sum(versions[1:]))
        with kept_warnings() as messages:
            for market, solution in zip(markets, solutions, strict=True):
                _flag_equilibrium(market, solution, where, columns, names)
        for message in dict.fromkeys(messages):  # Two ownerships may share a cause.
            warn(message)
        figures.append(columns)
    if not has_money:
        warn("The surplus is NaN, since a change in several prices needs a fit with money=.")
    profits = [f"profit[{name}]" for name in sellers] if against is None else ["profit"]
    return _table(question, [*names, *profits, "surplus"], figures)


def _flag_equilibrium(
    market: Market, solution: Solution, where: str, columns: dict[str, np.ndarray], names: list[str]
) -> None:
    _flag(market, solution, where, columns, names)
    if solution.at_edge.any():  # The other prices reply to that one.
        _blank(columns, slice(None))
    if solution.has_rival:
        warn(
            f"The equilibrium{where} is not unique: sellers who start from other prices "
            "end far apart. This is the one reached from the median prices."
        )
    if not solution.is_found:
        warn(
            f"No equilibrium was found{where}: some seller always has a better reply. The "
            "estimates are only the last prices tried, and have no intervals."
        )
        _blank(columns, slice(None))


def _outcomes(
    market: Market, found: Solution, names: list[str], has_money: bool, *, is_total: bool
) -> np.ndarray:
    """Give the terms `names`, the profits and the surplus. A term that the scheme lacks is 0."""
    terms = np.zeros((len(found.terms), len(names)))
    terms[:, list(map(names.index, market.scheme.names))] = found.terms
    surplus = np.full(len(terms), np.nan)
    if has_money:
        # A small rise in a choice's price costs its buyers just that.
        paid = (found.terms - found.terms[0]) @ (market.scheme.totals @ found.shares)
        surplus = market.surplus_versions(found.terms[0]) - paid
    return np.c_[terms, found.profits.sum(1) if is_total else found.profits, surplus]


def _fixed_terms(question: Question, fixed: Any) -> dict[Bundle, float]:
    given = {} if fixed is None else fixed
    layout = question.source.layout
    if not isinstance(given, Mapping) or not all(map(is_number, given.values())):
        raise DataError(
            f"fixed must be a dict from goods to their prices, such as {{{layout.goods[0]!r}: 30}}."
        )
    bundles = bundles_of(layout, given, "fixed", by_name=question.model.data.has_named_goods)
    return dict(zip(bundles, map(float, given.values()), strict=True))


def _owners(question: Question, sellers: Any, role: str) -> list[Bundle]:
    layout = question.source.layout
    if not isinstance(sellers, Mapping):
        raise DataError(
            f"{role} must be a dict, such as "
            f'{{"A": [{layout.goods[0]!r}], "B": {list(layout.goods[1:])}}}.'
        )
    owners = bundles_of(layout, sellers.values(), role, by_name=question.model.data.has_named_goods)
    for good, name in enumerate(layout.goods):
        if (count := sum(good in own for own in owners)) != 1:
            raise DataError(
                f"In {role}=, the good {name!r} has {count} sellers. Give each good one."
            )
    return owners


def _blank(
    columns: dict[str, np.ndarray], rows: Any, kept: Collection[str] = ("estimate",)
) -> None:
    for name in columns.keys() - set(kept):
        columns[name][rows] = np.nan


def _flag(
    market: Market, found: Solution, where: str, columns: dict[str, np.ndarray], rows: list[str]
) -> None:
    """Warn of the terms that the data do not settle, and take their intervals away."""
    scheme = market.scheme
    layout = market.layout
    terms = found.terms[0]

    def named(mask: np.ndarray, kept: Collection[str] = ("estimate",)) -> str:
        names = [name for name, is_named in zip(scheme.names, mask, strict=True) if is_named]
        _blank(columns, list(map(rows.index, names)), kept)
        return ", ".join(names)

    named(~np.isnan(market.held))
    if names := named(market.absent, kept=()):
        warn(f"There is no best {names}{where}, since a good is never on offer there.")
    if names := named(market.never_varied & ~market.absent):
        warn(
            f"The {names} never varied{where}, so the data cannot say what another would earn. It "
            "is held fixed."
        )
    if names := named(market.redundant):
        warn(
            f"No menu{where} shows the choice that {names} is for, so profit does not determine "
            "it. It is held fixed, and only the totals of the choices on offer mean anything."
        )
    if names := named(found.at_edge):
        warn(
            f"The best {names}{where} is at the edge of the observed prices, and a better one "
            "may lie beyond, where the data say nothing. The other prices, the profit and any gain "
            "or surplus rest on it, so their intervals are blank or open. Try such prices first."
        )
    if scheme.goods[0] == (0,) and found.at_edge.any():
        for good in np.flatnonzero(market.rises_with_price(terms)):
            warn(
                f"Demand for {layout.goods[good]!r} rises with its price{where}. Check the price, "
                "or pass instruments=."
            )
    totals = terms @ scheme.totals
    slack = 1e-3 * market.units.min()
    least = market.least @ layout.goods_bought
    most = market.most @ layout.goods_bought
    outside = (totals < least - slack) | (totals > most + slack)
    if scheme.withdrawn is not None:
        outside &= ~scheme.withdrawn
    if outside.any():
        at = outside.argmax()
        warn(
            f"These prices{where} sell {layout.choice_labels[at]!r} at {totals[at]:.4g}, outside "
            f"the observed {least[at]:.4g} to {most[at]:.4g}. Its demand there rests on the "
            "model's form alone."
        )


def _table(
    question: Question, terms: list[str], figures: list[dict[str, np.ndarray]]
) -> "pd.DataFrame":
    columns = {name: np.concatenate([one[name] for one in figures]) for name in figures[0]}
    return table(question.groups, {"term": terms}, columns)
