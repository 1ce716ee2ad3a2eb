"""Profit against the discount."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..._tracing import put
from ...data.source import Variable
from ...demand.averages import Question
from ...demand.market import Market
from ...demand.replies import solve_market
from .figures import ESTIMATE, LINE, panels, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POINTS = 13


def plot_profit(question: Question, variable: Variable, cost: Any) -> "Figure":
    """Draw the gain over no discount, with the other prices at their best under mixed pricing."""
    goods = len(question.goods)
    market = Market(question, variable, cost, "mixed", [tuple(range(goods))], {})
    best = solve_market(market).terms[0]
    figure, (row,) = panels(len(best) - goods, 1)
    for at, axes in enumerate(row, goods):
        room = (best[:goods] - market.least)[list(market.scheme.goods[at])].sum()
        discounts = np.linspace(0, min(max(2 * best[at], 0.3 * room, key=abs), room), _POINTS)
        profits = np.hstack([market.profit_versions(put(best, at, one)) for one in discounts])
        curve = question.uncertainty.columns(profits - profits[:, :1])
        axes.plot(discounts, curve["estimate"], color=LINE)
        axes.fill_between(
            discounts, curve["conf_low"], curve["conf_high"], color=LINE, alpha=0.18, linewidth=0
        )
        axes.axvline(best[at], color=ESTIMATE, linewidth=1)
        axes.set(xlabel=plain(market.scheme.names[at]), ylabel="change in profit per occasion")
    return figure
