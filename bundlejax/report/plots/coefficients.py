"""Pictures of the coefficients."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._errors import DataError, kept_warnings
from ..._tracing import on_host
from ...data.container import Data
from ...estimators.base.fit import Fit
from ...estimators.registry import estimator_of
from ...execution.plan import Resources
from ...execution.runtime import on_host_cores
from ...inference.variance import scaled_deviations
from ...storage.results import Record
from ..coefficients import coefficient_columns
from .demand import PLOTS
from .figures import ESTIMATE, LINE, PANELS_ACROSS, panels, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

KINDS = ("profile", "bootstrap", "bandwidth", "coefficients")

_BANDWIDTH_FACTORS = (0.5, 0.7, 1.0, 1.4, 2.0)


def plot_results(results: Record, kind: str | None, data: Data | None) -> "Figure":
    if kind is not None and kind not in KINDS:
        raise ValueError(
            f"kind must be one of {(*KINDS, 'robustness', 'profit', *PLOTS)}, not {kind!r}."
        )
    table = coefficient_columns(results.fit, results.draws, results.level, results.interval)
    free = np.flatnonzero(~table["normalised"]).tolist()
    has_profiles = data is not None and estimator_of(results.fit).profile_points > 0
    available = {"profile": has_profiles, "bootstrap": results.draws is not None}
    kinds = [kind] if kind else [name for name in available if available[name]]
    if kind == "coefficients" or not kinds or not free:
        return plot_coefficients({estimator_of(results.fit).label: results})
    if kind in ("profile", "bandwidth") and data is None:
        raise DataError(f"A {kind} plot needs the data, which files do not hold. Pass data=.")
    if kind == "bootstrap" and results.draws is None:
        raise DataError("These results have no draws. Estimate with replicates above 0.")

    figure, grid = panels(len(free), len(kinds))
    for row, one in zip(grid, kinds, strict=True):
        _DRAWERS[one](results, data, table, dict(zip(free, row, strict=True)))
        for at, axes in zip(free, row, strict=True):
            vertical = one != "bandwidth"
            (axes.set_xlabel if vertical else axes.set_ylabel)(plain(table["term"][at]))
            line, band = (axes.axvline, axes.axvspan) if vertical else (axes.axhline, axes.axhspan)
            line(table["estimate"][at], color=ESTIMATE, linewidth=1.2, label="estimate")
            if results.draws is not None:
                ends = _in_view(
                    axes, "x" if vertical else "y", table["conf_low"][at], table["conf_high"][at]
                )
                label = f"{100 * results.level:g}% interval"
                band(*ends, color=ESTIMATE, alpha=0.12, linewidth=0, zorder=0, label=label)
    figure.legend(
        *grid[0][0].get_legend_handles_labels(),
        loc="outside upper center",
        ncols=3,
        frameon=False,
    )
    return figure


def plot_coefficients(results: Mapping[str, Record] | Sequence[Record]) -> "Figure":
    """Compare estimates and intervals across fits, with a panel for each free coefficient.

    Parameters
    ----------
    results
        By label, or in a list. Needs the `plot` extra.

    Returns
    -------
    Figure
        From matplotlib.

    Examples
    --------
    >>> import jax, bundlejax as bj
    >>> data = bj.simulate(jax.random.key(0), "market", n=1000)
    >>> results = bj.estimate(data, "sieve", link="logit", money="price")
    >>> figure = plot_coefficients({"logit": results})
    """
    if not isinstance(results, Mapping):
        results = {
            f"({place + 1}) {estimator_of(one.fit).label}": one for place, one in enumerate(results)
        }
    if not results:
        raise ValueError("There are no results to plot.")
    tables = [coefficient_columns(r.fit, r.draws, r.level, r.interval) for r in results.values()]
    free = (
        term
        for t in tables
        for term, fixed in zip(t["term"], t["normalised"], strict=True)
        if not fixed
    )
    terms = list(dict.fromkeys(free)) or tables[0]["term"]
    return _side_by_side(dict(zip(results, tables, strict=True)), terms)


def plot_robustness(table: Any, fit: Fit) -> "Figure":
    """A setting whose fit is flagged has a star."""
    by_setting = {
        setting + " *" * bool(rows["flags"].iloc[0]): rows.to_dict("list")
        for setting, rows in table.groupby("setting", sort=False)
    }
    free = [name for name, fixed in zip(fit.names, fit.normalised, strict=True) if not fixed]
    return _side_by_side(by_setting, free or list(fit.names))


def _side_by_side(tables: Mapping[str, dict[str, Any]], terms: list[str]) -> "Figure":
    figure, (row,) = panels(len(terms), 1, height=1.1 + 0.35 * len(tables))
    for place, (term, axes) in enumerate(zip(terms, row, strict=True)):
        spans = {
            height: [
                table[name][table["term"].index(term)]
                for name in ("estimate", "conf_low", "conf_high")
            ]
            for height, table in enumerate(tables.values())
            if term in table["term"]
        }
        axes.axvline(0, color="0.7", linewidth=0.8, zorder=0)
        axes.update_datalim(
            [(end, 0) for span in spans.values() for end in span if np.isfinite(end)]
        )
        axes.autoscale_view()
        for height, (estimate, *ends) in spans.items():
            colour = f"C{height % 10}"
            shown = _in_view(axes, "x", *ends)
            axes.hlines(height, *shown, color=colour)
            axes.plot(estimate, height, "o", color=colour)
            for end, edge, arrow in zip(ends, shown, "<>", strict=True):
                if np.isinf(end):
                    axes.plot(edge, height, arrow, color=colour, clip_on=False)
        labels = [plain(label) if place % PANELS_ACROSS == 0 else "" for label in tables]
        axes.set_yticks(range(len(tables)), labels)
        axes.set(xlabel=plain(term), ylim=(len(tables) - 0.5, -0.5))
    return figure


def _in_view(axes: Any, axis: str, low: float, high: float) -> tuple[float, float]:
    """Move an interval's infinite ends to the edges of the view, which then stays as it is."""
    if not np.isinf([low, high]).any():
        return low, high
    least, most = getattr(axes, f"get_{axis}lim")()
    axes.set(**{f"{axis}lim": (least, most)})
    return max(low, least), min(high, most)


def _window(results: Record, table: dict[str, Any], at: int) -> tuple[float, float]:
    """Span twice the interval, or without one a share of the bounds, and never pass them."""
    lower, upper = np.asarray(results.fit.bounds)[:, at]
    if np.isnan(lower):  # The sieve has no bounds.
        lower = -np.inf
        upper = np.inf
    half_width = table["conf_high"][at] - table["conf_low"][at]
    half_width = (
        half_width
        if 0 < half_width < np.inf
        else max(abs(table["estimate"][at]), np.nan_to_num((upper - lower) / 25, posinf=0))
    )
    return max(table["estimate"][at] - half_width, lower), min(
        table["estimate"][at] + half_width, upper
    )


def _draw_profiles(
    results: Record, data: Data, table: dict[str, Any], panels: dict[int, Any]
) -> None:
    estimator = estimator_of(results.fit)

    def grid(at: int) -> Any:
        even = np.linspace(*_window(results, table, at), max(estimator.profile_points - 1, 0))
        return np.sort(np.append(even, table["estimate"][at]))

    grids = {at: grid(at) for at in panels}
    fit, data = on_host((results.fit, results.fit.view(data)))
    plan = estimator.plan(data, fit._settings, Resources(results._memory))
    with on_host_cores():
        profiles = estimator.profiles(fit, data, grids, plan)
    for at, values in profiles.items():
        panels[at].plot(grids[at], np.asarray(values), color=LINE, linewidth=1.2)
        panels[at].set_ylabel(estimator.criterion_name)


def _draw_bootstrap(
    results: Record, data: Data, table: dict[str, Any], panels: dict[int, Any]
) -> None:
    assert results.draws is not None
    moves = np.asarray(
        scaled_deviations(results.draws, calibrated=results.interval in ("calibrated", "robust"))
    )
    for at, axes in panels.items():
        draws = table["estimate"][at] + moves[:, at]
        lower, upper = _window(results, table, at)
        axes.hist(draws, bins=np.linspace(lower, upper, 32), color=LINE, alpha=0.75)
        outside = int(((draws < lower) | (draws > upper)).sum())
        axes.set_ylabel("rescaled replicates" + (f"\n({outside} out of view)" if outside else ""))


def _draw_bandwidths(
    results: Record, data: Data, table: dict[str, Any], panels: dict[int, Any]
) -> None:
    with kept_warnings():
        refits = [_refit(results, data, factor) for factor in _BANDWIDTH_FACTORS]
    factors = np.array(_BANDWIDTH_FACTORS)
    coefs = np.array([coef for coef, _ in refits])
    flagged = np.array([flag for _, flag in refits])
    for at, axes in panels.items():
        axes.plot(factors, coefs[:, at], "o-", color=LINE)
        if flagged.any():
            axes.plot(
                factors[flagged], coefs[flagged, at], "kx", markersize=10, label="flagged fit"
            )
        axes.set(xscale="log", xlabel="multiple of the bandwidth")
        axes.set_xticks(factors, [f"{factor:g}" for factor in factors])
        axes.minorticks_off()


def _refit(results: Record, data: Data, factor: float) -> tuple[np.ndarray, bool]:
    fit = results.fit
    estimator = estimator_of(results.fit)
    settings = estimator.with_bandwidth(fit._settings, factor)
    try:
        refit = estimator.fit(data, settings, Resources(results._memory))
    except DataError:  # No pair is left at so narrow a bandwidth.
        return np.full(len(fit.names), np.nan), True
    return np.asarray(refit.coef), bool(refit.status)


_DRAWERS: dict[str, Callable] = {
    "profile": _draw_profiles,
    "bootstrap": _draw_bootstrap,
    "bandwidth": _draw_bandwidths,
}
