"""The numbers in a table of coefficients."""

from typing import Any

import numpy as np

from ..estimators.base.fit import Fit
from ..inference.bootstrap import Draws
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
