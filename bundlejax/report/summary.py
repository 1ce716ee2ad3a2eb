"""The words of a summary: its title, its diagnostics, and its advice."""

from collections.abc import Iterator

import numpy as np

from ..estimators.status import Status
from ..estimators.table import estimator_of
from ..inference.bootstrap import MIN_CLUSTERS, Draws
from .record import Record

# Above this share of odd replicates, a 95% interval is shaped by them.
_TOO_MANY = 0.05
_FEW_REPLICATES = 199


def title(results: Record) -> str:
    return f"{estimator_of(results.fit).title} ({results.fit.method})"


def facts(results: Record) -> list[tuple[str, str]]:
    """Labelled lines on the test, the data, the fit and the bootstrap."""
    own = estimator_of(results.fit).facts(results.fit, results._sample)
    return [*_test(results), *_data(results), *own, *_bootstrap(results)]


def _test(results: Record) -> Iterator[tuple[str, str]]:
    test, layout = results.test, results.fit.layout
    if test is None:
        return
    line = f"p = {float(test.pvalue):.3f} (null: no bundle effect)"
    if len(layout.bundles) > 1:
        each = zip(layout.bundles, np.asarray(test.bundle_pvalues), strict=True)
        line += "; " + ", ".join(f"{layout.label(bundle)}: {p:.3f}" for bundle, p in each)
    yield "Interaction test", line


def _data(results: Record) -> Iterator[tuple[str, str]]:
    sample, layout = results._sample, results.fit.layout
    parts = [f"{sample.n_agents:,} agents"]
    parts += [f"{sample.n_occasions:,} observations"] * sample.is_panel
    parts += [f"{sample.n_clusters:,} clusters"] if sample.n_clusters else []
    parts += [f"{sample.dropped:,} rows dropped for missing values"] * bool(sample.dropped)
    yield "Data", ", ".join(parts)
    shares = zip(layout.choice_labels, sample.choice_counts, strict=True)
    listed = (f"{label}: {count / sample.n_occasions:.1%}" for label, count in shares)
    yield "Outcome shares", ", ".join(listed)


def _odd_shares(draws: Draws) -> tuple[float, float, float]:
    """Shares of replicates on a bound, with a flipped sign, and flat or escaped."""
    status, signs = np.asarray(draws.status), np.array(draws.normalised)
    flipped = (np.asarray(draws.coef) != np.asarray(draws.estimate))[:, signs].any(1)
    failed = status & int(Status.FLAT | Status.ESCAPED | Status.NOT_CONVERGED) > 0
    return (status & int(Status.ON_BOUND) > 0).mean(), flipped.mean(), failed.mean()


def _bootstrap(results: Record) -> Iterator[tuple[str, str]]:
    if results.draws is None:
        return
    scheme = estimator_of(results.fit).scheme
    unit = "clusters" if results._sample.n_clusters else "agents"
    unit = "agents and clusters (two-way)" if results._sample.two_way else unit
    count, (on_bound, flipped, _) = len(results.draws.coef), _odd_shares(results.draws)
    settings = f"{results.draws.refit} refits, seed {results.seed}, {results.interval} intervals"
    yield "Bootstrap", f"{count:,} replicates, {scheme}, of {unit}; {settings}"
    yield "Replicates", f"{on_bound:.1%} on a bound, {flipped:.1%} with a flipped sign"


def notes(results: Record) -> list[str]:
    """The fit's own messages, and advice where identification is weak."""
    fit, sample = results.fit, results._sample
    advice = list(fit.messages)
    if results.test is not None and float(results.test.pvalue) > 1 - results.level:
        advice.append(
            "The test finds no bundle effect. Without one gamma is not identified, so do not "
            "interpret it."
        )
    advice += estimator_of(fit).advice(fit, sample, results.draws is not None)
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
            f"{failed:.0%} of the replicates were flat, escaped or did not converge. Do not trust "
            "the intervals."
        )
    if sample.n_clusters and sample.n_clusters < MIN_CLUSTERS:
        advice.append(f"With only {sample.n_clusters} clusters, the intervals are unreliable.")
    if len(results.draws.coef) < _FEW_REPLICATES:
        advice.append(f"Intervals from fewer than {_FEW_REPLICATES} replicates are rough.")
    return advice
