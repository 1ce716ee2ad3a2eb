"""The table of interactions and correlations of tastes. It needs no data."""

from typing import TYPE_CHECKING

import numpy as np

from .._tracing import on_host
from ..data.design import SampleSummary
from ..estimators.base.fit import Fit
from ..estimators.sieve.fitting import fitted_sieve, hidden_pairs
from ..estimators.sieve.tastes import linearised, pair_summaries
from ..inference.bootstrap import Draws
from ..model.layout import good_pairs
from .uncertainty import Uncertainty
from .versions import ParameterVersions

if TYPE_CHECKING:
    import pandas as pd


def taste_columns(
    fit: Fit, draws: Draws | None, sample: SampleSummary, level: float, interval: str
) -> dict[str, np.ndarray]:
    """Give the columns `(2, pairs)` for each pair's correlation, and then its interaction."""
    family, estimate = on_host(fitted_sieve(fit, "tastes"))
    others = ParameterVersions(family, estimate, draws, is_two_way=bool(sample.two_way))
    uncertainty = Uncertainty(others.places(), level, interval, sample.n_clusters or None)
    value, gradient = linearised(pair_summaries, family, others.parameters)
    at_rival = pair_summaries(family.link, others.rival[family.shape_start :])
    versions = others.of(uncertainty.places, value, gradient, at_rival)
    columns = {
        name: column.reshape(value.shape) for name, column in uncertainty.columns(versions).items()
    }
    # Fisher's transformation keeps a correlation's interval within -1 and 1.
    correlation = value[0]
    moves = (versions[:, 0] - correlation) / (1 - correlation**2)
    transformed = uncertainty.columns(np.arctanh(correlation) + moves)
    columns["conf_low"][0] = np.tanh(transformed["conf_low"])
    columns["conf_high"][0] = np.tanh(transformed["conf_high"])
    columns["p_value"][0] = transformed["p_value"]

    layout = fit.layout
    is_unknown = np.tile(hidden_pairs(fit), (2, 1))
    if 0 in layout.menu and not sample.choice_counts[0]:
        # A forced choice between exclusive goods shows only the difference of the two tastes.
        is_unknown[0] |= [not layout.can_buy(pair) for pair in good_pairs(layout.n_goods)]
    return {name: np.where(is_unknown, np.nan, column) for name, column in columns.items()}


def tastes(
    fit: Fit, draws: Draws | None, sample: SampleSummary, level: float, interval: str
) -> "pd.DataFrame":
    import pandas as pd

    columns = taste_columns(fit, draws, sample, level, interval)
    layout = fit.layout
    pairs = good_pairs(layout.n_goods)
    terms = [
        f"{name}[{layout.label(pair)}]" for name in ("interaction", "correlation") for pair in pairs
    ]
    table = pd.DataFrame(
        {"term": terms} | {name: one[::-1].ravel() for name, one in columns.items()}
    )
    # Exclusive goods have no interaction.
    return table[[*map(layout.can_buy, pairs), *[True] * len(pairs)]].reset_index(drop=True)
