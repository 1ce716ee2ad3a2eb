"""The words of a summary: its title, its diagnostics, and its advice."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from ..criteria.steps import schedule
from ..estimators.fit import Status
from ..inference.bootstrap import MIN_CLUSTERS, Draws

if TYPE_CHECKING:
    from .results import Results

_TITLES = {
    "mrc": "Maximum rank correlation",
    "max_score": "Panel maximum score",
    "lad": "Multi-index least absolute deviations",
}
_FIRST_STAGES = {
    "KernelRegression": "kernel regression",
    "MLP": "neural network",
    "Probabilities": "given",
}
# Above this share of odd replicates, a 95% interval is shaped by them.
_TOO_MANY = 0.05
_FEW_REPLICATES = 199
_POOR_FIRST_STAGE = 0.02


def title(results: "Results") -> str:
    return f"{_TITLES[results.fit.method]} ({results.fit.method})"


def facts(results: "Results") -> list[tuple[str, str]]:
    """Labelled lines on the test, the data, the fit and the bootstrap."""
    return [*_test(results), *_data(results), *_fit(results), *_bootstrap(results)]


def _test(results: "Results") -> Iterator[tuple[str, str]]:
    test, layout = results.test, results.fit._settings.layout
    if test is None:
        return
    line = f"p = {float(test.pvalue):.3f} (null: no bundle effect)"
    if len(layout.bundles) > 1:
        each = zip(layout.bundles, np.asarray(test.bundle_pvalues), strict=True)
        line += "; " + ", ".join(f"{layout.label(bundle)}: {p:.3f}" for bundle, p in each)
    yield "Interaction test", line


def _data(results: "Results") -> Iterator[tuple[str, str]]:
    sample, layout = results._sample, results.fit._settings.layout
    parts = [f"{sample.n_agents:,} agents"]
    parts += [f"{sample.n_occasions:,} observations"] * sample.is_panel
    parts += [f"{sample.n_clusters:,} clusters"] if sample.n_clusters else []
    parts += [f"{sample.dropped:,} rows dropped for missing values"] * bool(sample.dropped)
    yield "Data", ", ".join(parts)

    def name(choice: int) -> str:
        return layout.label(tuple(g for g in range(layout.n_goods) if choice >> g & 1)) or "none"

    shares = np.array(sample.choice_counts) / sample.n_occasions
    yield "Outcome shares", ", ".join(f"{name(d)}: {share:.1%}" for d, share in enumerate(shares))
    if sample.is_panel:
        counts = zip(layout.block_labels, np.asarray(results.fit.switchers), strict=True)
        yield "Switchers", ", ".join(f"{label}: {count:,}" for label, count in counts)


def _fit(results: "Results") -> Iterator[tuple[str, str]]:
    fit, layout = results.fit, results.fit._settings.layout
    effective = np.asarray(fit.effective_pairs)
    if fit.informative_share is not None and fit.first_stage_score is not None:
        stage = _FIRST_STAGES[type(fit._settings.first_stage).__name__]
        yield "First stage", f"{stage}, out-of-sample R-squared {float(fit.first_stage_score):.3f}"
        informative = f"{float(fit.informative_share):.0%} of all pairs are informative"
        yield "Effective pairs", f"{effective[0]:,.0f}; {informative}"
    else:
        steps = schedule(layout, results._sample.is_panel, fit.tuning.rounds)
        last = steps[-len(layout.block_labels) :]
        numbers = dict(zip(layout.block_labels, (int(step.number) for step in last), strict=True))
        counts = zip(layout.block_labels, effective, strict=True)
        yield "Effective pairs", ", ".join(f"{label}: {count:,.0f}" for label, count in counts)
        widths, orders = np.asarray(fit.tuning.bandwidth), np.asarray(fit.tuning.order)
        kernels = (f"{k}: {widths[at]:.3g} sd (order {orders[at]})" for k, at in numbers.items())
        yield "Bandwidths", ", ".join(kernels)
        discrete = zip(layout.column_names, results._sample.discrete, strict=True)
        exact = dict.fromkeys(name for name, is_discrete in discrete if is_discrete)
        yield "Matched exactly", ", ".join(exact) or "nothing"
    if bool(fit.certified):
        yield "Optimum", "certified global within the bounds"
    else:
        yield "Optimum", "not certified: the best that the search found"


def _odd_shares(draws: Draws) -> tuple[float, float, float]:
    """Shares of replicates on a bound, with a flipped sign, and flat or escaped."""
    status, signs = np.asarray(draws.status), np.array(draws.normalised)
    flipped = (np.asarray(draws.coef) != np.asarray(draws.estimate))[:, signs].any(1)
    failed = status & int(Status.FLAT | Status.ESCAPED) > 0
    return (status & int(Status.ON_BOUND) > 0).mean(), flipped.mean(), failed.mean()


def _bootstrap(results: "Results") -> Iterator[tuple[str, str]]:
    if results.draws is None:
        return
    scheme = "numerical" if results.fit.method == "max_score" else "plain"
    unit = "clusters" if results._sample.n_clusters else "agents"
    count, (on_bound, flipped, _) = len(results.draws.coef), _odd_shares(results.draws)
    settings = f"seed {results.seed}, {results.interval} intervals"
    yield "Bootstrap", f"{count:,} replicates, {scheme}, of {unit}; {settings}"
    yield "Replicates", f"{on_bound:.1%} on a bound, {flipped:.1%} with a flipped sign"


def notes(results: "Results") -> list[str]:
    """The fit's own messages, and advice where identification is weak."""
    fit, sample = results.fit, results._sample
    advice = list(fit.messages)
    if results.test is not None and float(results.test.pvalue) > 1 - results.level:
        advice.append(
            "The test finds no bundle effect. Without one gamma is not identified, so do not "
            "interpret it."
        )
    if fit.first_stage_score is not None and float(fit.first_stage_score) < _POOR_FIRST_STAGE:
        advice.append(
            "The first stage hardly predicts choices out of sample, so LAD rests on noise. Try "
            "another first_stage, or stronger regressors."
        )
    if results.draws is None:
        return advice
    on_bound, flipped, failed = _odd_shares(results.draws)
    if flipped > _TOO_MANY:
        advice.append(
            f"Identification is weak: a normalised coefficient changes sign in {flipped:.0%} of "
            "the replicates. Put a stronger regressor first, or fix sign if theory gives it."
        )
    if on_bound > _TOO_MANY:
        advice.append(
            f"Identification is weak: {on_bound:.0%} of the replicates lie on a bound, so the "
            "intervals depend on bounds. Read them as the least that the uncertainty can be."
        )
    if failed > _TOO_MANY:
        advice.append(
            f"{failed:.0%} of the replicates were flat or escaped. Do not trust the intervals."
        )
    if sample.n_clusters and sample.n_clusters < MIN_CLUSTERS:
        advice.append(f"With only {sample.n_clusters} clusters, the intervals are unreliable.")
    if len(results.draws.coef) < _FEW_REPLICATES:
        advice.append(f"Intervals from fewer than {_FEW_REPLICATES} replicates are rough.")
    if fit.method == "lad":
        advice.append(
            "The paper has no theory for LAD's bootstrap. In simulations its 95% intervals covered "
            "94% to 100% of the time, so they tend to be wide."
        )
    return advice
