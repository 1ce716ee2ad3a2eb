"""How well a choice model fits, on its own data and on others."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._errors import DataError
from ..data.source import Source
from ..model.probabilities import HasPenalty
from .averages import Predictor

if TYPE_CHECKING:
    import pandas as pd


def goodness_of_fit(predictor: Predictor, new: Any) -> "pd.DataFrame":
    import pandas as pd

    model, fitted = predictor.model, predictor.source
    size = model.effective_parameters() if isinstance(model, HasPenalty) else len(model.parameters)
    count = np.count_nonzero(fitted.weight)
    total = count * np.average(_log_probabilities(predictor, fitted), weights=fitted.weight)
    row = {
        "log_likelihood": total,
        "parameters": size,
        "aic": 2 * size - 2 * total,
        "bic": np.log(count) * size - 2 * total,
    }
    if new is not None:
        if fitted.layout.instrumented:
            raise DataError(
                "With instruments, the model does not predict new outcomes "
                "from prices alone. Leave out new."
            )
        source = fitted.read(new, to_average=True)
        scores, share = _log_probabilities(predictor, source), source.weight / source.weight.sum()
        row["log_score"] = share @ scores
        row["log_score_std_error"] = np.linalg.norm(share * (scores - share @ scores))
    return pd.DataFrame([row])


def _log_probabilities(predictor: Predictor, source: Source) -> np.ndarray:
    chosen = np.take_along_axis(
        predictor.probabilities(source), source.layout.choice_numbers(source.choices())[:, None], 1
    )
    return np.log(np.maximum(chosen[:, 0], np.finfo(np.float32).tiny))
