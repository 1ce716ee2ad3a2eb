"""How well a sieve fits, on its own data and on others."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._errors import DataError
from .._numerics import solve_positive
from ..data.design import sample_of
from ..data.source import Source
from .averages import Predictor
from .occasions import situations_of

if TYPE_CHECKING:
    import pandas as pd


def goodness_of_fit(predictor: Predictor, new: Any) -> "pd.DataFrame":
    import pandas as pd

    model = predictor.model
    fitted = predictor.source
    hessian = model.estimate.information.astype(float)
    # The penalty holds a share of each parameter, which does not count.
    held = np.trace(solve_positive(hessian, np.diag(model.family.penalty[1])))
    size = len(hessian) - held
    sample = sample_of(model.data)
    total = sample.n_occasions * np.average(
        _log_probabilities(predictor, fitted), weights=fitted.weight
    )
    # Weights and clusters make each parameter noisier, and so dearer (Lumley and Scott).
    effect = 1.0
    if sample.is_weighted or sample.is_panel or sample.n_clusters:
        factor = model.estimate.root.astype(float)
        effect = (np.sum(factor * (hessian @ factor)) - held) / size
    row = {
        "log_likelihood": total,
        "parameters": size,
        "aic": 2 * effect * size - 2 * total,
        "bic": np.log(sample.n_occasions / effect) * effect * size - 2 * total,
    }
    if new is not None:
        if fitted.layout.instrumented:
            raise DataError(
                "With instruments, the model does not predict new outcomes "
                "from prices alone. Leave out new."
            )
        source = fitted.read(new, to_average=True)
        scores = _log_probabilities(predictor, source)
        row["log_score"] = np.average(scores, weights=source.weight)
        row["log_score_std_error"] = source.occasions.design.error_of_mean(scores)
    return pd.DataFrame([row])


def _log_probabilities(predictor: Predictor, source: Source) -> np.ndarray:
    """Give the log probability of each occasion's own choice."""
    choice = source.layout.choice_numbers(source.choices())
    chosen = np.empty(len(choice))
    for rows, part in predictor.room.chunks(source):
        predicted = predictor.model.probabilities(situations_of(predictor.model.data, part))
        chosen[rows] = predicted[np.arange(len(predicted)), choice[rows]]
    return np.log(np.maximum(chosen, np.finfo(np.float32).tiny))
