"""Plots of a sieve's demand and profit."""

import functools
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtri

from ..._tracing import put
from ...data.design import SamplingDesign
from ...data.source import Source, Variable
from ...demand import tables as demand
from ...demand.averages import Question, Summand
from ...demand.market import Market
from ...demand.occasions import fitted_choices
from ...demand.replies import solve_market
from ...model.layout import FEW_CHOICES, FEW_GOODS
from .figures import ESTIMATE, LINE, panels, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CURVE_POINTS = 15
_BINS = 10


def plot_demand(question: Question, variable: Variable) -> "Figure":
    """Draw each good's share when everyone faces one value, over the middle 90% of the values."""
    source = question.source
    keys = question.source.locate(variable)
    figure, (row,) = panels(len(keys), 1)
    for axes, (changed, key) in zip(row, keys.items(), strict=True):
        values = source.numbers(key)[source.matters(key)]
        grid = np.unique(
            np.quantile(values, np.linspace(0.05, 0.95, _CURVE_POINTS), method="nearest")
        )
        grid = grid if len(grid) > 1 else np.array([values.min(), values.max()])
        shares = [question.totals(functools.partial(_at_one_value, key, value)) for value in grid]
        for at, good in enumerate(question.goods):
            curve = question.uncertainty.columns(np.stack(shares, 1)[:, :, 0, at])
            axes.plot(grid, curve["estimate"], color=f"C{at}", label=plain(f"buys {good}"))
            ends = curve["conf_low"], curve["conf_high"]
            axes.fill_between(grid, *ends, color=f"C{at}", alpha=0.18, linewidth=0)
        name = variable if isinstance(variable, str) else variable.get(changed, "")
        axes.set(xlabel=plain(f"{name} of {changed}"), ylabel="share", ylim=(0, None))
    handles = row[0].get_legend_handles_labels()
    figure.legend(
        *handles, loc="outside upper center", ncols=min(len(question.goods), 6), frameon=False
    )
    return figure


def _at_one_value(key: Hashable, value: float, part: Source) -> list[Summand]:
    return [Summand(part.regressors(key, np.full(len(part.weight), value)))]


def plot_elasticities(question: Question, variable: Variable) -> "Figure":
    found = demand.elasticities(question, variable)
    goods = question.goods
    changed = list(dict.fromkeys(found["changed"]))
    matrix, errors = (
        found[c].to_numpy().reshape(len(goods), -1) for c in ("estimate", "std_error")
    )
    figure, ((axes,),) = panels(1, 1, height=1.6 + 0.6 * len(goods))
    # A wider range than the values' keeps the colours pale enough for black text.
    half_width = 1.6 * np.abs(matrix).max()
    axes.imshow(matrix, cmap="RdBu_r", vmin=-half_width, vmax=half_width, aspect="auto")
    for (down, across), value in np.ndenumerate(matrix):
        error = "" if np.isnan(errors[down, across]) else f"\n({errors[down, across]:.2f})"
        size = None if len(goods) <= FEW_GOODS else "x-small"
        axes.text(across, down, f"{value:.2f}{error}", ha="center", va="center", size=size)
    axes.set_xticks(range(len(changed)), map(plain, changed))
    axes.set_yticks(range(len(goods)), map(plain, goods))
    figure.set_figwidth(max(figure.get_figwidth(), 1.6 + 0.6 * len(changed)))
    name = variable if isinstance(variable, str) else "variable"
    axes.set(xlabel=plain(f"1% rise in the {name} of"), ylabel="% change in demand for")
    return figure


def plot_shares(question: Question, variable: Variable | None = None) -> "Figure":
    """Draw observed against predicted shares of each choice, in tenths of the predictions."""
    source = question.source
    choices = fitted_choices(question.model.data, question.source)
    layout = source.layout
    fitted = question.predictor.probabilities(source)
    outcomes = np.eye(layout.n_choices)
    labels = layout.choice_labels
    if layout.n_choices > FEW_CHOICES:
        outcomes = layout.goods_bought
        labels = tuple(f"any {good}" for good in layout.goods)
    fitted = fitted @ outcomes.T
    chosen = outcomes.T[choices]
    critical = ndtri((1 + question.uncertainty.level) / 2)
    figure, (row,) = panels(len(labels), 1)
    for choice, (axes, label) in enumerate(zip(row, labels, strict=True)):
        used = np.flatnonzero(source.weight)
        order = used[np.argsort(fitted[used, choice])]
        both = np.c_[fitted[:, choice], chosen[:, choice]]
        bins = np.array_split(order, min(_BINS, len(order)))
        predicted, seen = np.array([np.average(both[b], 0, source.weight[b]) for b in bins]).T
        noise = [critical * _share_error(both[b], source.occasions.design.take(b)) for b in bins]
        axes.errorbar(predicted, seen, noise, fmt="o", color=LINE, markersize=4)
        axes.axline((0, 0), slope=1, color=ESTIMATE, linewidth=1)
        axes.set(title=plain(label), xlabel="predicted share", ylabel="observed share")
    return figure


def _share_error(both: np.ndarray, design: SamplingDesign) -> float:
    """Give a share's error, from its rows' predictions and outcomes. Clusters only widen it."""
    predicted, seen = both.T
    share = design.weight / design.weight.sum()
    parts = (share * (seen - predicted))[:, None]
    ways = range(design.clusters.shape[1])
    by_cluster = [(design.by_cluster(parts, way) ** 2).sum() for way in ways]
    return max((share**2 / design.repeats) @ (predicted * (1 - predicted)), *by_cluster) ** 0.5


PLOTS = {"demand": plot_demand, "elasticities": plot_elasticities, "shares": plot_shares}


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
