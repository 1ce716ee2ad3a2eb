"""A table of coefficients: its numbers, and what a reader must know before trusting them."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..estimators.base.fit import Fit, Status, message
from ..estimators.registry import estimator_of
from ..inference.bootstrap import DOUBTFUL, MIN_CLUSTERS, Draws
from ..inference.derived import as_for_coefficients
from ..inference.intervals import confint, ratios_for
from ..inference.variance import standard_errors


def coefficient_columns(
    fit: Fit, draws: Draws | None, level: float, interval: str
) -> dict[str, Any]:
    estimate = np.asarray(fit.coef, float)
    normalised = np.array(fit.normalised)
    error = low = high = p_value = np.full(len(estimate), np.nan)
    if draws is not None:
        low, high = np.asarray(confint(draws, level, interval), float).T
        error = np.where(normalised, np.nan, standard_errors(draws))
        ratios = ratios_for(draws, interval)
        is_robust = ~normalised & ratios.is_robust(interval) if ratios else False
        columns = {"estimate": estimate, "std_error": error, "conf_low": low, "conf_high": high}
        identity = np.eye(len(estimate))
        columns = as_for_coefficients(columns, draws, identity, level, interval, ratios, is_robust)
        p_value = columns["p_value"]
    return {
        "term": list(fit.names),
        "parameter": list(fit.model.parameters),
        "estimate": estimate,
        "std_error": error,
        "conf_low": low,
        "conf_high": high,
        "p_value": p_value,
        "normalised": normalised,
    }


def weak_normalisers(fit: Fit, draws: Draws | None) -> list[str]:
    """Name the normalised coefficients that divide others, and that may be zero."""
    ratios = None if draws is None else ratios_for(draws, "calibrated")
    if ratios is None:
        return []
    weak = np.flatnonzero(ratios.is_weak & ~np.array(fit.normalised))
    return list(dict.fromkeys(fit.names[fit.model.normalisers[at]] for at in weak))


# Above this share of odd replicates, a 95% interval is shaped by them.
_TOO_MANY = 0.05
_FEW_REPLICATES = 199
_FAILURES = Status.FLAT | Status.ESCAPED | Status.NOT_CONVERGED


class Caution(NamedTuple):
    words: str  # for a table that has no room for more
    sentences: str


class OddShares(NamedTuple):
    """These are the shares of the replicates that went wrong in some way."""

    on_bound: float
    flipped: np.ndarray  # (n,) with another sign of a normalised coefficient
    failed: float  # flat, escaped or still travelling

    @staticmethod
    def of(draws: Draws) -> "OddShares":
        status = np.asarray(draws.status)
        differs = np.asarray(draws.coef) != np.asarray(draws.estimate)
        return OddShares(
            on_bound=(status & int(Status.ON_BOUND) > 0).mean(),
            flipped=differs.mean(0) * np.array(draws.normalised),
            failed=(status & int(_FAILURES) > 0).mean(),
        )


def cautions(fit: Fit, draws: Draws | None, level: float, interval: str) -> list[Caution]:
    status = Status(int(fit.status))
    found = {flag: Caution(_words(flag), message(fit, flag)) for flag in status}
    # What the draws add to a flag's cause joins that flag's caution.
    for flag, more in (
        (Status.DISCRETE_SCALE, _region(fit, draws)),
        (Status.WEAK_SCALE, draws and _weak_scale(fit, draws, level, interval)),
    ):
        if more and flag in found:
            found[flag] = Caution(more.words, f"{found[flag].sentences} {more.sentences}")
        elif more:
            found[flag] = more
    return [*found.values(), *(() if draws is None else _of_draws(draws, Status(sum(found))))]


def in_few_words(found: list[Caution]) -> str:
    return ", ".join(dict.fromkeys(caution.words for caution in found))


def _words(flag: Status) -> str:
    return str(flag.name).lower().replace("_", " ")


def _region(fit: Fit, draws: Draws | None) -> Caution | None:
    """Caution where a whole region is best, and is wide beside the noise."""
    if fit._region is None:
        return None
    least, most = np.asarray(fit._region)
    is_set = int(fit.status) & Status.DISCRETE_SCALE
    noise = 0 if is_set else np.inf if draws is None else standard_errors(draws)
    is_wide = (most - least > noise) & ~np.logical_or(fit.flat, fit.on_bound)
    spans = [
        f"{fit.names[at]} from {least[at]:.4g} to {most[at]:.4g}" for at in np.flatnonzero(is_wide)
    ]
    if not spans:
        return None
    best = estimator_of(fit).optimum
    return Caution(
        f"{_words(Status.DISCRETE_SCALE)}, region of optima" if is_set else "region of optima",
        f"The {best} is a whole region: {'; '.join(spans)}. The estimate is only one point of it. "
        "The intervals hold the region, which the standard errors leave out.",
    )


def _weak_scale(fit: Fit, draws: Draws, level: float, interval: str) -> Caution | None:
    odd = OddShares.of(draws)
    weak = weak_normalisers(fit, draws)
    flipped = odd.flipped
    low, high = np.asarray(confint(draws, level, interval)).T
    is_unsigned = np.array(fit.normalised) & (low < high)
    is_flagged = bool(int(fit.status) & Status.WEAK_SCALE)
    sentences = []
    if weak and not is_flagged:
        sentences.append(
            f"The scale is weak: {', '.join(map(repr, weak))} is within three standard errors of "
            "zero, so the standard errors of ratios to it mean little."
        )
    sentences += [
        f"The coefficient of {fit.names[at]!r} changes sign in {flipped[at]:.0%} of the replicates."
        for at in np.flatnonzero((flipped > _TOO_MANY) | (is_unsigned & (flipped >= 0.005)))
    ]
    if sentences and odd.on_bound > _TOO_MANY:
        sentences.append(f"{odd.on_bound:.0%} of the replicates lie on a bound.")
    if weak:
        is_robust = interval in ("calibrated", "robust")
        allows = "The intervals allow for that, and may be unbounded."
        sentences.append(allows if is_robust else 'Use interval="robust".')
    if sentences and not is_flagged:
        fix = ", or fix sign if theory gives it" * (is_unsigned | (flipped > 0)).any().item()
        sentences.append(f"Put a stronger regressor first{fix}.")
    words = ["weak scale"] * (bool(weak) or is_flagged) + ["sign uncertain"] * int(
        is_unsigned.any()
    )
    return Caution(", ".join(words) or "sign uncertain", " ".join(sentences)) if sentences else None


def _of_draws(draws: Draws, noted: Status) -> Iterator[Caution]:
    """Yield the draws' cautions, except where the cause is among the `noted` ones."""
    odd = OddShares.of(draws)
    is_weak = noted & Status.WEAK_SCALE
    if (np.asarray(draws.status) & int(Status.WEAK_SCALE)).any():
        yield Caution("doubtful linear draws", DOUBTFUL)
    if odd.on_bound > _TOO_MANY and not (is_weak or noted & Status.ON_BOUND):
        yield Caution(
            "replicates on a bound",
            f"Identification is weak: {odd.on_bound:.0%} of the replicates lie on a bound, so the "
            "intervals depend on bounds. Read them as the least that the uncertainty can be.",
        )
    if odd.failed > _TOO_MANY and not noted & _FAILURES:
        yield Caution(
            "failed replicates",
            f"{odd.failed:.0%} of the replicates were flat, escaped or did not converge. Do not "
            "trust the intervals.",
        )
    if draws._clusters is not None and (count := int(draws._clusters)) < MIN_CLUSTERS:
        yield Caution("few clusters", f"With only {count} clusters, the intervals are unreliable.")
    if len(draws.coef) < _FEW_REPLICATES:
        yield Caution(
            "few replicates", f"Intervals from fewer than {_FEW_REPLICATES} replicates are rough."
        )
