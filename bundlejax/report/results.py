"""What `estimate` returns."""

import dataclasses
import os
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from .._errors import DataError
from ..data.container import Data
from ..data.sample import sample_of
from ..data.source import Variable, source_of
from ..demand import pricing, scenarios, wtp
from ..demand import tables as demand
from ..demand.averages import Predictor
from ..demand.goodness import goodness_of_fit
from ..demand.groups import groups_of
from ..estimators.base.fit import has_other_groups, require_same_data
from ..estimators.base.interface import HasFirstStage
from ..estimators.registry import estimator_of, predicting_estimator
from ..storage import results as storage
from ..storage.archive import reading
from ..storage.record import Record
from . import tables
from .coefficients import coefficient_columns
from .plots import coefficients as plots
from .plots import demand as demand_plots
from .plots.pricing import plot_profit
from .summary import facts, headline, notes, title

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Results(Record):
    """An estimate with its inference, from `estimate` or `load`.

    Attributes:
        fit: The `Fit`.
        draws: The bootstrap's `Draws`, or None without replicates.
        test: The `InteractionTest`, or None.
        seed: Of the resamples.
        level: Of the intervals.
        interval: Their kind.

    The tables on demand are pandas frames that end in the columns `estimate`, `std_error`,
    `conf_low`, `conf_high` and `p_value`. All but `wtp` need a sieve fit, and all take prices as
    exogenous. They share these arguments:

        variable: A column of the frame, as the formulas name it and whatever they do to it; for
            arrays, a regressor. A dict from good to name serves where the goods' names differ.
        by: A column whose values each get their own rows.
        level: Of the intervals; by default that of the results.
        data: The fitted data, for loaded results, since files hold no data and no formulas.
    """

    def summary(self) -> str:
        """The coefficients, the test, diagnostics and advice, as plain text."""
        return tables.text(
            title(self), headline(self), tables.cells(self), facts(self), notes(self)
        )

    def tidy(self, level: float | None = None, interval: str | None = None) -> "pd.DataFrame":
        """A row for each entry of `fit.coef`.

        The columns are `term`, `parameter`, `estimate`, `std_error`, `conf_low`, `conf_high`,
        `p_value` and `normalised`. The standard error, and the p-value for a zero coefficient,
        are those of the calibrated interval.
        """
        import pandas as pd

        level = self.level if level is None else level
        return pd.DataFrame(
            coefficient_columns(self.fit, self.draws, level, interval or self.interval)
        )

    def complementarity(
        self,
        variable: Variable,
        *,
        by: str | None = None,
        level: float | None = None,
        data: Data | None = None,
    ) -> "pd.DataFrame":
        """A `verdict` for each pair of `goods`: "complements", "substitutes" or "undecided".

        The estimate is the effect on one good's share of moving the other's `variable` by one
        unit in its attractive direction, averaged over the two ways round. It is positive for
        complements, and the verdict is undecided if its interval includes zero.
        """
        return demand.complementarity(self._question("complementarity", by, level, data), variable)

    def effects(
        self,
        variable: Variable,
        *,
        by: str | None = None,
        level: float | None = None,
        data: Data | None = None,
    ) -> "pd.DataFrame":
        """The average slope of the share that buys `demand` in the variable of `changed`.

        For a dummy it is the average change from 0 to 1. The further columns `model_free` and
        `model_free_std_error` are the same effect as corrected by a regression of the model's
        residuals on every regressor. A warning says if the two disagree.
        """
        return demand.effects(self._question("effects", by, level, data), variable)

    def elasticities(
        self,
        variable: Variable,
        *,
        by: str | None = None,
        level: float | None = None,
        data: Data | None = None,
    ) -> "pd.DataFrame":
        """The percent change in the share of `demand` when the variable of `changed` rises 1%."""
        return demand.elasticities(self._question("elasticities", by, level, data), variable)

    def diversion(
        self,
        variable: Variable,
        *,
        by: str | None = None,
        level: float | None = None,
        data: Data | None = None,
    ) -> "pd.DataFrame":
        """The buyers that the good `to` gains for each one that the good `changed` loses.

        It is negative for complements.
        """
        return demand.diversion(self._question("diversion", by, level, data), variable)

    def what_if(
        self,
        new: Any = None,
        *,
        discount: Mapping[Any, float] | None = None,
        by: str | None = None,
        level: float | None = None,
        data: Data | None = None,
    ) -> "pd.DataFrame":
        """The share of each `outcome`, `before` in the fitted data and `after` in `new`.

        `new` is a frame like the fitted one, or `Data` for a fit to arrays; see `predict`. The
        outcomes are the choices, and each good's total, as in "any tv". With more than 32
        choices, "none" alone stands for them. `discount` takes money off bundles, as in
        `{"tv+net": 5.0}`, beyond any in the frame, and needs a fit with `money=`.
        """
        return scenarios.what_if(self._question("what_if", by, level, data), new, discount)

    def surplus(
        self,
        new: Any = None,
        discount: Mapping[Any, float] | None = None,
        *,
        by: str | None = None,
        level: float | None = None,
        data: Data | None = None,
    ) -> "pd.DataFrame":
        """The mean change in consumer surplus for a row, from the fitted frame to `new`.

        It is in the units of the price. Any fit can value a change in one good's price. More than
        that, or a `discount` as in `what_if`, needs `money=`.
        """
        return scenarios.surplus(self._question("surplus", by, level, data), new, discount)

    def optimal_prices(
        self,
        variable: Variable,
        cost: Mapping[Any, float] | float,
        scheme: str = "mixed",
        *,
        by: str | None = None,
        level: float | None = None,
        data: Data | None = None,
    ) -> "pd.DataFrame":
        """The prices, the same for everyone and within the observed ones, that earn the most.

        The rows, named by `term`, are the prices, the mean `profit` on an occasion, and the `gain`
        over the best separate prices.

        Args:
            variable: The price.
            cost: Of each good sold, by name, or one number for all.
            scheme: "separate" prices each good, "mixed" adds discounts on bundles, "pure" sells
                only all the goods together, and "size" has one price for each number of goods.
                All but the first need a fit with `money=`.
        """
        return pricing.optimal_prices(
            self._question("optimal_prices", by, level, data), variable, cost, scheme
        )

    def instruments(self) -> "pd.DataFrame":
        """For each instrumented `variable`, the strength of its first stage and a test.

        `f_statistic` is Sanderson and Windmeijer's, and should be well above 10. `partial_r2` is
        the share that the instruments explain of what the regressors leave. A small
        `exogeneity_p_value` says that the variable does answer to unseen demand.
        """
        import pandas as pd

        estimator = estimator_of(self.fit)
        if not (self.fit.layout.instrumented and isinstance(estimator, HasFirstStage)):
            raise DataError("The fit has no instruments. Pass instruments= to from_frame.")
        return pd.DataFrame(estimator.first_stage(self.fit, self._sample))

    def wtp(
        self,
        variable: Variable,
        *,
        by: str | None = None,
        level: float | None = None,
        data: Data | None = None,
    ) -> "pd.DataFrame":
        """For each `term` of the goods' indices, the mean price rise that offsets a unit of it.

        `variable` is the price, and the result is in its units. It works for every estimator.
        """
        source = source_of(self._fitted_data("wtp", data))
        level = self.level if level is None else level
        return wtp.wtp(
            self.fit, self.draws, source, groups_of(source, by), level, self.interval, variable
        )

    def predict(
        self, new: Any = None, *, history: bool = False, data: Data | None = None
    ) -> "pd.DataFrame":
        """Probabilities, with a row for each row of `new` and a column for each choice.

        `new` is by default the fitted frame. It goes through the fitted formulas, with their
        means, knots and levels, and needs no outcomes. In a panel, an agent keeps the means that
        it had in the fitted data, and a new agent gets the average of those. With
        `history`, a fit with `lasting=True` also learns from each agent's fitted choices.
        """
        return scenarios.predictions(self._predictor("predict", data), new, history)

    def goodness_of_fit(self, new: Any = None, *, data: Data | None = None) -> "pd.DataFrame":
        """One row, for comparing links and formulas on the same outcomes.

        The columns are `log_likelihood`, the effective number of `parameters`, `aic` and `bic`.
        With `new`, a frame of other occasions and their outcomes, there are also `log_score`, their
        mean log probability, and `log_score_std_error`. Higher is better, but for `aic` and `bic`.
        """
        return goodness_of_fit(self._predictor("goodness_of_fit", data), new)

    def _fitted_data(self, purpose: str, data: Data | None) -> Data:
        data = self._data if data is None else data
        if data is None:
            raise DataError(
                f"{purpose} needs the fitted data, which files do not hold. Pass data=."
            )
        require_same_data(self.fit, data)
        if data is self._data:
            return data
        given, fitted = sample_of(data), self._sample
        if (given.is_panel, given.n_agents) != (fitted.is_panel, fitted.n_agents):
            raise DataError(
                "These rows form other agents than the fitted ones. Build the data with the "
                "fit's id and time, for a panel or a cross-section as it was."
            )
        is_counted_alike = (given.n_clusters, given.two_way) == (fitted.n_clusters, fitted.two_way)
        if purpose != "predict" and (not is_counted_alike or has_other_groups(self.fit, data)[1]):
            raise DataError(
                "These data have another cluster than the fitted ones, and the saved draws follow "
                "those. Build the data with the fit's cluster, or estimate again."
            )
        return data

    def _predictor(self, purpose: str, data: Data | None) -> Predictor:
        estimator, data = predicting_estimator(self.fit, purpose), self._fitted_data(purpose, data)
        return Predictor(estimator.choice_model(self.fit, data), self.draws, data, source_of(data))

    def _question(
        self, purpose: str, by: str | None, level: float | None, data: Data | None
    ) -> demand.Question:
        predictor = self._predictor(purpose, data)
        uncertainty = predictor.uncertainty(self.level if level is None else level, self.interval)
        groups = groups_of(predictor.source, by)
        return demand.Question(predictor, predictor.data, predictor.source, groups, uncertainty)

    def to_markdown(self, digits: int = 3) -> str:
        """The coefficients as a Markdown table, with any cautions below."""
        return tables.markdown(tables.cells(self, digits), notes(self))

    def to_latex(self, digits: int = 3) -> str:
        """The coefficients as a `tabular`, which needs the booktabs package."""
        return tables.latex(tables.cells(self, digits), notes(self))

    def plot(
        self,
        kind: str | None = None,
        variable: Variable = "price",
        *,
        cost: Any = 0.0,
        data: Data | None = None,
    ) -> "Figure":
        """Draw the coefficients, or a sieve's demand. Needs the `plot` extra.

        Args:
            kind: "profile" for the criterion, "bootstrap" for the draws, "bandwidth" for refits
                at other bandwidths, or "coefficients". By default the first two, as far as the
                results allow. For a sieve, also "demand" for demand curves with bands,
                "elasticities" for their matrix, and "shares" for observed against predicted ones.
                With `money=`, "profit" for the profit against the discount.
            variable: What "demand" and "elasticities" vary.
            cost: For "profit", as in `optimal_prices`.
            data: For loaded results, since files hold no data.
        """
        if kind == "profit":
            return plot_profit(self._question("This plot", None, None, data), variable, cost)
        if kind in demand_plots.PLOTS:
            return demand_plots.PLOTS[kind](self._question("This plot", None, None, data), variable)
        data = self._data if data is None else self._fitted_data("This plot", data)
        return plots.plot_results(self, kind, data)

    def save(self, path: str | os.PathLike) -> None:
        """Write everything but the data to `path`, atomically. `load` reads it back."""
        storage.save(self, path)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return tables.html(
            title(self), headline(self), tables.cells(self), facts(self), notes(self)
        )

    # The plug-in interface of the maketables package.

    @property
    def __maketables_coef_table__(self) -> "pd.DataFrame":
        table = self.tidy(level=0.95).set_index("term").rename_axis("Coefficient")
        table = table.rename(tables.for_maketables)
        names = {
            "estimate": "b",
            "std_error": "se",
            "p_value": "p",
            "conf_low": "ci95l",
            "conf_high": "ci95u",
        }
        table = table.rename(columns=names)[list(names.values())]
        return table.assign(t=table["b"] / table["se"])

    def __maketables_stat__(self, key: str) -> Any:
        return {
            "N": self._sample.n_occasions,
            "n_agents": self._sample.n_agents,
            "n_clusters": self._sample.n_clusters,
            "method": self.fit.method,
            "replicates": None if self.draws is None else len(self.draws.coef),
            "bundle_p": None if self.test is None else float(self.test.pvalue),
        }.get(key)

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {
            "n_agents": "Agents",
            "method": "Estimator",
            "replicates": "Replicates",
            "bundle_p": "No effect of W (p)",
        }

    @property
    def __maketables_var_labels__(self) -> dict[str, str]:
        """It escapes nothing itself, and looks up a name's parts as well as the whole."""
        names = [
            self.__maketables_depvar__,
            *(p for n in self.fit.names for p in (n, *n.split(":"))),
        ]
        parts = [p for name in names for p in re.split(r"\[(?:T\.)?|\]", name)]
        parts += [inner for part in parts for inner in re.findall(r"C\((.+?)[,)]", part)]
        return {name: tables.escape_latex(name) for name in names + parts}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N", "method", "bundle_p"]

    @property
    def __maketables_depvar__(self) -> str:
        return "Choice of " + ", ".join(self.fit.layout.goods)

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "agent" if self._sample.is_panel else None

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        return {"vcov_type": "bootstrap"}


def load(path: str | os.PathLike) -> Results:
    """Read what `Results.save` wrote. No code in the file is run.

    Raises:
        DataError: If the file is damaged, or comes from a newer release.
    """
    with reading(path, "results"):
        results = Results(**vars(storage.read(path)))
        results.summary()  # It reads every field.
    return results
