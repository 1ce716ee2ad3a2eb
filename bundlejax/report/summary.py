"""The words of a summary: its title, its diagnostics, and its advice."""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtri

from ..demand.tables import verdict
from ..estimators.base.interface import Description
from ..estimators.base.status import Status
from ..estimators.registry import estimator_of
from ..inference.bootstrap import DOUBTFUL, MIN_CLUSTERS, Draws
from ..inference.intervals import holm, p_values
from ..inference.variance import standard_errors
from ..model.choices import FEW_CHOICES, good_pairs
from ..storage.record import Record
from .coefficients import weak_normalisers

# Above this share of odd replicates, a 95% interval is shaped by them.
_TOO_MANY = 0.05
_FEW_REPLICATES = 199
# Past this many pairs of goods, a summary names only those with a clear verdict.
_MOST_PAIRS = 10


def title(results: Record) -> str:
    return f"{estimator_of(results.fit).title} ({results.fit.method})"


def headline(results: Record) -> list[str]:
    """The verdict on each pair of goods, in plain sentences."""
    if results._overview is None:
        return []
    goods, (_, lows, highs) = results.fit.layout.goods, np.asarray(results._overview)[:, 0]
    sentences, confidence = [], f"{100 * results.level:g}% confidence"
    pairs = list(zip(good_pairs(len(goods)), lows, highs, strict=True))
    if len(pairs) > _MOST_PAIRS:
        sentences, pairs = _many_verdicts(results), []
    for (one, other), low, high in pairs:
        pair, found = f"{goods[one]} and {goods[other]}", verdict(low, high)
        way = "raises" if found == "complements" else "lowers"
        sentences.append(
            f"The verdict on {pair} is undecided: the menus cannot show their interaction."
            if np.isnan(low) and int(results.fit.status) & Status.UNIDENTIFIED
            else f"The verdict on {pair} is undecided: at {confidence}, making one more attractive "
            "may raise or lower demand for the other."
            if found == "undecided"
            else f"Goods {pair} are {found}: making one more attractive {way} demand for the "
            f"other ({confidence})."
        )
    if int(results.fit.status) & (Status.CONFOUNDED | Status.NOT_CONVERGED | Status.SEPARATION):
        sentences.append("The fit is flagged, so read the notes below before relying on this.")
    return sentences


def _many_verdicts(results: Record) -> list[str]:
    layout, (cross, lows, highs) = results.fit.layout, np.asarray(results._overview)[:, 0]
    errors = (highs - lows) / (2 * ndtri((1 + results.level) / 2))
    is_clear = holm(p_values(cross, errors, None)) < 1 - results.level
    labels = np.array(list(map(layout.label, good_pairs(layout.n_goods))))
    return [
        f"Of {len(labels)} pairs of goods, at {100 * results.level:g}% joint confidence:",
        f"Complements: {', '.join(labels[is_clear & (cross > 0)]) or 'none'}.",
        f"Substitutes: {', '.join(labels[is_clear & (cross < 0)]) or 'none'}.",
    ]


def _pairs(results: Record) -> Iterator[tuple[str, str]]:
    if results._overview is None or results._overview.shape[-1] > _MOST_PAIRS:
        return
    layout, figures = results.fit.layout, np.asarray(results._overview)
    meanings = {
        "Interaction": (2, "the gain from having both, in standard deviations of tastes"),
        "Taste correlation": (1, "how far the same people like both, which is no interaction"),
    }
    for label, (row, meaning) in meanings.items():
        listed = (
            f"{layout.label(pair)}: {value:.2f} [{low:.2f}, {high:.2f}]"
            for pair, (value, low, high) in zip(
                good_pairs(layout.n_goods), figures[:, row].T, strict=True
            )
            if not np.isnan(value)
        )
        if text := ", ".join(listed):
            yield label, f"{text}; {meaning}"


def _description(results: Record) -> Description:
    return estimator_of(results.fit).describe(results.fit, results._sample)


def facts(results: Record) -> list[tuple[str, str]]:
    """Labelled lines on the test, the data, the fit and the bootstrap."""
    own = _description(results).facts
    return [*_pairs(results), *_test(results), *_data(results), *own, *_bootstrap(results)]


def _test(results: Record) -> Iterator[tuple[str, str]]:
    test, layout = results.test, results.fit.layout
    if test is None:
        return
    line = f"p = {float(test.pvalue):.3f} (null: the bundle's effect does not vary with W)"
    if len(layout.bundles) > 1:
        each = zip(layout.bundles, np.asarray(test.bundle_pvalues), strict=True)
        line += "; " + ", ".join(f"{layout.label(bundle)}: {p:.3f}" for bundle, p in each)
    yield "Test of W", line


def _data(results: Record) -> Iterator[tuple[str, str]]:
    sample, layout = results._sample, results.fit.layout
    parts = [f"{sample.n_agents:,} agents"]
    parts += [f"{sample.n_occasions:,} observations"] if sample.is_panel else []
    parts += [f"counted in {sample.n_rows:,} rows"] if sample.n_rows else []
    parts += [f"{sample.n_clusters:,} clusters"] if sample.n_clusters else []
    if sample.dropped:
        parts.append(f"{sample.dropped:,} rows dropped for missing values")
    yield "Data", ", ".join(parts)
    if results.fit.method == "maximise":  # A user's score has no goods.
        return
    shares = zip(layout.choice_labels, sample.choice_counts, strict=True)
    if layout.n_choices > FEW_CHOICES:
        shares = zip(
            [f"any {good}" for good in layout.goods],
            layout.goods_bought @ sample.choice_counts,
            strict=True,
        )
    listed = (f"{label}: {count / sample.n_occasions:.1%}" for label, count in shares)
    yield "Outcome shares", ", ".join(listed) + ("; weighted" if sample.is_weighted else "")


def _odd_shares(draws: Draws) -> tuple[float, float, float]:
    """Shares of replicates on a bound, with a flipped sign, and flat or escaped."""
    status, signs = np.asarray(draws.status), np.array(draws.normalised)
    flipped = (np.asarray(draws.coef) != np.asarray(draws.estimate))[:, signs].any(1)
    failed = status & int(Status.FLAT | Status.ESCAPED | Status.NOT_CONVERGED) > 0
    return (status & int(Status.ON_BOUND) > 0).mean(), flipped.mean(), failed.mean()


def _bootstrap(results: Record) -> Iterator[tuple[str, str]]:
    if results.draws is None:
        return
    scheme = _description(results).scheme
    unit = "clusters" if results._sample.n_clusters else "agents"
    unit = "agents and clusters (two-way)" if results._sample.two_way else unit
    count, (on_bound, flipped, _) = len(results.draws.coef), _odd_shares(results.draws)
    seed = "" if results.seed is None else f"seed {results.seed}, "
    settings = f"{results.draws.refit} refits, {seed}{results.interval} intervals"
    yield "Bootstrap", f"{count:,} replicates, {scheme}, of {unit}; {settings}"
    factors = np.asarray(results.draws.multiplier)[~np.array(results.fit.normalised)]
    if len(factors):
        span = " to ".join(dict.fromkeys(f"{end:.2f}" for end in (factors.min(), factors.max())))
        yield "Multiplier", f"{span}, from the replicates' spread to the standard errors"
    yield "Replicates", f"{on_bound:.1%} on a bound, {flipped:.1%} with a flipped sign"


def _regions(results: Record) -> Iterator[str]:
    """Where a whole region maximises the criterion, and is wide beside the noise."""
    fit = results.fit
    if fit._region is None:
        return
    (least, most), is_set = np.asarray(fit._region), int(fit.status) & Status.DISCRETE_SCALE
    noise = 0 if is_set else np.inf if results.draws is None else standard_errors(results.draws)
    is_wide = (most - least > noise) & ~np.logical_or(fit.flat, fit.on_bound)
    if spans := [
        f"{fit.names[at]} from {least[at]:.4g} to {most[at]:.4g}" for at in np.flatnonzero(is_wide)
    ]:
        yield (
            f"The maximum is a whole region: {'; '.join(spans)}. The estimate is only one point of "
            "it. The intervals hold the region, which the standard errors leave out."
        )


def notes(results: Record) -> list[str]:
    """The fit's own messages, and advice where identification is weak."""
    advice, sample = list(results.fit.messages), results._sample
    if results.test is not None and float(results.test.pvalue) > 1 - results.level:
        advice.append(
            "The test finds no effect of W on the bundle. Without one gamma is not identified, so "
            "do not interpret it. The goods may still be complements or substitutes, which "
            'method="sieve" judges.'
        )
    own = _description(results)
    advice += [*own.advice, *_regions(results)]
    if results.draws is None:
        return [*advice, own.skip_bootstrap] if own.skip_bootstrap else advice
    advice += own.bootstrap_advice
    if weak := weak_normalisers(results.fit, results.draws):
        is_robust = results.interval in ("calibrated", "robust")
        advice.append(
            f"The scale is weak: {', '.join(map(repr, weak))} is within three standard errors of "
            "zero, so the standard errors of ratios to it mean little. "
            + (
                "Their intervals are the robust ones, and may be unbounded."
                if is_robust
                else 'Use interval="robust".'
            )
        )
    on_bound, flipped, failed = _odd_shares(results.draws)
    if (np.asarray(results.draws.status) & int(Status.WEAK_SCALE)).any():
        advice.append(DOUBTFUL)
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
