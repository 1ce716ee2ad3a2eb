"""The numbers in a table of coefficients."""

from typing import Any

import numpy as np

from ..estimators.base.fit import Fit
from ..estimators.base.status import Status
from ..inference.bootstrap import Draws
from ..inference.intervals import (
    beyond_noise,
    confint,
    holds_rivals,
    p_values,
    ratios_for,
    rival_p_values,
)
from ..inference.variance import standard_errors


def coefficient_columns(
    fit: Fit, draws: Draws | None, level: float, interval: str
) -> dict[str, Any]:
    estimate, normalised = np.asarray(fit.coef, float), np.array(fit.normalised)
    error = low = high = p_value = np.full(len(estimate), np.nan)
    if draws is not None:
        low, high = np.asarray(confint(draws, level, interval), float).T
        error = np.where(normalised, np.nan, standard_errors(draws))
        below, above = beyond_noise(draws)
        distance = np.maximum(abs(estimate) - np.where(estimate > 0, below, above), 0)
        noise = error
        if ratios := ratios_for(draws, interval):
            is_robust = ~normalised & (ratios.is_weak | (interval == "robust"))
            noise = np.where(is_robust, ratios.numerator_error, error)
        p_value = np.where(
            (distance == 0) & (noise == 0), 1, p_values(distance, noise, draws._clusters)
        )
        if holds_rivals(draws, interval):
            p_value = np.maximum(p_value, rival_p_values(draws))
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


def method_label(fit: Fit) -> str:
    """The estimator's name, which tells `match="indices"` from the paper's."""
    return "mrc (indices)" if fit._settings.method == "mrc:indices" else fit.method


def weak_normalisers(fit: Fit, draws: Draws | None) -> list[str]:
    """The normalised coefficients that the draws cannot tell from zero, and that divide others."""
    ratios = None if draws is None else ratios_for(draws, "calibrated")
    if ratios is None:
        return []
    weak = np.flatnonzero(ratios.is_weak & ~np.array(fit.normalised))
    return list(dict.fromkeys(fit.names[fit.model.normalisers[at]] for at in weak))


def flag_words(fit: Fit) -> str:
    return ", ".join(str(flag.name).lower().replace("_", " ") for flag in Status(int(fit.status)))
