"""The numbers in a table of coefficients."""

from typing import Any

import numpy as np

from ..estimators.fit import Fit
from ..inference.bootstrap import Draws
from ..inference.intervals import confint, deviations

_WITHIN_ONE_SD = 0.6827


def coefficient_columns(
    fit: Fit, draws: Draws | None, level: float, interval: str
) -> dict[str, Any]:
    layout, estimate = fit._settings.layout, np.asarray(fit.coef, float)
    normalised = np.array([bool(signs) for signs in fit._settings.coefficient_signs])
    blocks = zip(layout.block_labels, layout.block_positions, strict=True)
    parameters = [label for label, places in blocks for _ in places]
    error = low = high = p_value = np.full(len(estimate), np.nan)
    if draws is not None:
        low, high = np.asarray(confint(draws, level, interval), float).T
        sizes = np.abs(np.asarray(deviations(draws, calibrated=True), float))
        error = np.where(normalised, np.nan, np.quantile(sizes, _WITHIN_ONE_SD, axis=0))
        beyond = (1 + (sizes >= np.abs(estimate)).sum(0)) / (1 + len(sizes))
        p_value = np.where(normalised, np.nan, beyond)
    return {
        "term": list(fit.names),
        "parameter": parameters + ["rho"] * (len(estimate) - len(parameters)),
        "estimate": estimate,
        "std_error": error,
        "conf_low": low,
        "conf_high": high,
        "p_value": p_value,
        "normalised": normalised,
    }
