"""The numbers in a table of coefficients."""

from typing import Any

import numpy as np

from ..estimators.base.fit import Fit
from ..inference.bootstrap import Draws
from ..inference.intervals import beyond_noise, confint, p_values, standard_errors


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
        p_value = np.where(
            (distance == 0) & (error == 0), 1, p_values(distance, error, draws._clusters)
        )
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
