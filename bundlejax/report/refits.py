"""Fitting again, and the table of fits under other settings."""

from typing import TYPE_CHECKING

from jax import Array

from .._errors import DataError, kept_warnings, warn
from .._keys import key_of_seed
from ..data.container import Data
from ..estimators.base.fit import Fit
from ..estimators.base.interface import Keywords
from ..estimators.registry import ESTIMATORS, estimator_of
from ..execution.plan import Resources
from ..execution.runtime import progress_bar, standard_promotion
from ..inference.bootstrap import Draws, resume_bootstrap
from ..storage.record import Record
from .cautions import cautions, in_few_words
from .coefficients import coefficient_columns

if TYPE_CHECKING:
    import pandas as pd

FIGURES = ("estimate", "std_error", "conf_low", "conf_high", "p_value")


def refitted(
    results: Record, data: Data, keywords: Keywords, key: Array, refit: str = "auto"
) -> tuple[Fit, Draws | None]:
    """With the results' own number of replicates. Its flags stay in the fit, and do not warn."""
    options = dict(keywords)
    resources = Resources(results._memory, progress=False)
    estimator = ESTIMATORS[options.pop("method", results.fit._settings.method)]
    with kept_warnings(), standard_promotion():
        fit = estimator.fit(data, estimator.settings(data, **options), resources)
        if results.draws is None:
            return fit, None
        return fit, resume_bootstrap(key, fit, data, len(results.draws.coef), refit, resources)


def coefficient_rows(fit: Fit, draws: Draws | None, level: float, interval: str) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame(coefficient_columns(fit, draws, level, interval))[["term", *FIGURES]]


def robustness(results: Record, data: Data, level: float, progress: bool) -> "pd.DataFrame":
    import pandas as pd

    fit = results.fit
    usual = estimator_of(results.fit).keywords(results.fit)
    changes = estimator_of(fit).alternatives(fit)

    def rows(fit: Fit, draws: Draws | None) -> "pd.DataFrame":
        # All the fits have the same number of replicates, of which the summary tells.
        found = cautions(fit, draws, level, results.interval)
        flags = in_few_words([one for one in found if one.words != "few replicates"])
        return coefficient_rows(fit, draws, level, results.interval).assign(flags=flags)

    tables = {"fitted": rows(fit, results.draws)}
    with progress_bar("robustness", " fits", progress, total=len(changes)) as bar:
        for label, change in changes.items():
            try:
                key = key_of_seed(results.seed or 0)
                tables[label] = rows(*refitted(results, data, usual | change, key))
            except DataError as error:  # As when a narrow bandwidth leaves no pair.
                warn(f"The fit under {label!r} failed, so its rows are NaN. {error}")
                tables[label] = pd.DataFrame({"term": fit.names, "flags": "failed"})
            bar.update()
    table = pd.concat(tables, names=["setting", None]).reset_index(0)
    return table[table["term"].isin(fit.names)].reset_index(drop=True)
