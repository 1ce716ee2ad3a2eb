"""Profit against the discount."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ...data.source import Variable
from ...demand.pricing import Seller, best_prices
from ...demand.tables import Question
from .figures import ESTIMATE, LINE, panels, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POINTS = 13


def plot_profit(question: Question, variable: Variable, cost: Any) -> "Figure":
    """The gain over no discount, with the other prices at their best under mixed pricing."""
    seller = Seller(question, variable, cost, "mixed", question.groups.rows[0])
    best, goods = best_prices(seller).points[0], len(question.goods)
    figure, (row,) = panels(len(best) - goods, 1)
    for at, axes in enumerate(row, goods):
        points = np.tile(best, (_POINTS, 1))
        points[:, at] = np.linspace(0, min(max(2 * best[at], 0.3), 1), _POINTS)
        profits = np.stack(list(map(seller.profit, points)), 1)
        curve = question.uncertainty.columns(profits - profits[:, :1])
        discounts = seller.scheme.tariff(points).terms[:, at]
        axes.plot(discounts, curve["estimate"], color=LINE)
        axes.fill_between(
            discounts, curve["conf_low"], curve["conf_high"], color=LINE, alpha=0.18, linewidth=0
        )
        axes.axvline(seller.scheme.tariff(best).terms[at], color=ESTIMATE, linewidth=1)
        axes.set(xlabel=plain(seller.scheme.names[at]), ylabel="change in profit per occasion")
    return figure
