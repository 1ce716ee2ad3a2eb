"""The methods of `Results` that analyse demand."""

import dataclasses
import weakref
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from .._errors import DataError
from ..data.container import Data
from ..data.design import sample_of
from ..data.source import Variable, source_of
from ..demand import scenarios, tastes, wtp
from ..demand import tables as demand
from ..demand.averages import Predictor, Question
from ..demand.occasions import groups_of, room_for
from ..demand.scenarios import goodness_of_fit
from ..estimators.base.fit import has_other_groups, require_same_data
from ..estimators.base.interface import no_probabilities
from ..estimators.registry import is_sieve
from ..estimators.sieve.choice_model import SieveModel
from ..inference.intervals import check_interval
from ..storage.results import Record

if TYPE_CHECKING:
    import pandas as pd


AnyTables = TypeVar("AnyTables", bound="DemandTables")
# The tables of one result share their corrections, which take a pass over the data.
_predictors: weakref.WeakKeyDictionary[Record, Predictor] = weakref.WeakKeyDictionary()


class DemandTables(Record):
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
        complements, and the verdict is undecided if its interval includes zero. Goods that cannot
        be bought together are substitutes.

        Parameters
        ----------
        variable
            A column of the frame; see `Results`.
        by
            A column whose values each get their own rows.
        level
            By default that of the results.
        data
            The fitted data, for loaded results.

        Returns
        -------
        pandas.DataFrame
            The table.

        Examples
        --------
        >>> import jax, bundlejax as bj
        >>> data = bj.simulate(jax.random.key(0), "market", n=1000)
        >>> results = bj.estimate(data, "sieve", link="logit", money="price")
        >>> results.complementarity("price").verdict[0]
        'complements'
        """
        return demand.complementarity(self._question("complementarity", by, level, data), variable)

    def tastes(self, *, level: float | None = None) -> "pd.DataFrame":
        """Each pair's `term`s "interaction[a+b]" and "correlation[a+b]", at average regressors.

        The interaction is the gain from having both goods, in standard deviations of tastes. The
        correlation says how far the same people like both, which is no interaction. Both take the
        model's form for granted, so use `complementarity` for a verdict.

        Parameters
        ----------
        level
            By default that of the results.

        Returns
        -------
        pandas.DataFrame
            The table. A figure that the menus cannot show is NaN.

        Examples
        --------
        >>> import jax, bundlejax as bj
        >>> data = bj.simulate(jax.random.key(0), "market", n=1000)
        >>> bj.estimate(data, "sieve", link="logit").tastes().term.tolist()
        ['interaction[1+2]', 'correlation[1+2]']
        """
        level = self._level(level)
        check_interval(level, self.interval)
        return tastes.tastes(self.fit, self.draws, self._sample, level, self.interval)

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

        Parameters
        ----------
        variable
            A column of the frame; see `Results`.
        by
            A column whose values each get their own rows.
        level
            By default that of the results.
        data
            The fitted data, for loaded results.

        Returns
        -------
        pandas.DataFrame
            The table.

        Examples
        --------
        >>> import jax, bundlejax as bj
        >>> data = bj.simulate(jax.random.key(0), "market", n=1000)
        >>> results = bj.estimate(data, "sieve", link="logit", money="price")
        >>> len(results.effects("price"))
        4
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
        """The percent change in the share of `demand` when the variable of `changed` rises 1%.

        Parameters
        ----------
        variable
            A column of the frame; see `Results`.
        by
            A column whose values each get their own rows.
        level
            By default that of the results.
        data
            The fitted data, for loaded results.

        Returns
        -------
        pandas.DataFrame
            The table.

        Examples
        --------
        >>> import jax, bundlejax as bj
        >>> data = bj.simulate(jax.random.key(0), "market", n=1000)
        >>> results = bj.estimate(data, "sieve", link="logit", money="price")
        >>> bool(results.elasticities("price").estimate[0] < 0)
        True
        """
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

        Parameters
        ----------
        variable
            A column of the frame; see `Results`.
        by
            A column whose values each get their own rows.
        level
            By default that of the results.
        data
            The fitted data, for loaded results.

        Returns
        -------
        pandas.DataFrame
            The table.

        Examples
        --------
        >>> import jax, bundlejax as bj
        >>> data = bj.simulate(jax.random.key(0), "market", n=1000)
        >>> results = bj.estimate(data, "sieve", link="logit", money="price")
        >>> results.diversion("price").to.tolist()
        ['2', '1']
        """
        return demand.diversion(self._question("diversion", by, level, data), variable)

    def what_if(
        self,
        new: Any = None,
        *,
        discount: Mapping[Any, float] | None = None,
        withdraw: Sequence[Any] | None = None,
        cost: Mapping[Any, float] | float | None = None,
        by: str | None = None,
        level: float | None = None,
        data: Data | None = None,
    ) -> "pd.DataFrame":
        """The share of each `outcome`, `before` in the fitted data and `after` in `new`.

        `new` is a frame like the fitted one, or `Data` for a fit to arrays; see `predict`. The
        outcomes are the choices, and each good's total, as in "any tv". With more than 32
        choices, "none" alone stands for them. `discount` takes money off bundles, as in
        `{"tv+net": 5.0}`, beyond any in the frame, and needs a fit with `money=`.

        Parameters
        ----------
        new
            A frame like the fitted one, or `Data`.
        discount
            From a bundle to the money off it.
        withdraw
            Choices that are no longer offered. Withdrawing "tv" leaves "tv+net", and so ties them.
        cost
            Of each good sold, by name, or one number for all. It adds the outcomes "revenue" and
            "profit", for an average occasion.
        by
            A column whose values each get their own rows.
        level
            By default that of the results.
        data
            The fitted data, for loaded results.

        Returns
        -------
        pandas.DataFrame
            The table.

        Examples
        --------
        >>> import jax, bundlejax as bj
        >>> data = bj.simulate(jax.random.key(0), "market", n=1000)
        >>> results = bj.estimate(data, "sieve", link="logit", money="price")
        >>> results.what_if(discount={"1+2": 0.1}).outcome[3]
        '1+2'
        """
        return scenarios.what_if(
            self._question("what_if", by, level, data), new, discount, withdraw, cost
        )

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

        Parameters
        ----------
        variable
            A column of the frame; see `Results`.
        by
            A column whose values each get their own rows.
        level
            By default that of the results.
        data
            The fitted data, for loaded results.

        Returns
        -------
        pandas.DataFrame
            The table.

        Examples
        --------
        >>> import jax, bundlejax as bj
        >>> data = bj.simulate(jax.random.key(0), "market", n=1000)
        >>> results = bj.estimate(data, "sieve", link="logit", money="price")
        >>> results.wtp("price").term[0]
        'display[1]'
        """
        data = self._fitted_data("wtp", data)
        model = SieveModel(self.fit, data) if is_sieve(self.fit) else None
        source = source_of(data)
        room = room_for(data, 0, self._memory)
        valuation = wtp.Valuation(self.fit, self.draws, model, room, source, groups_of(source, by))
        return valuation.table(variable, self._level(level), self.interval)

    def predict(
        self, new: Any = None, *, history: bool = False, data: Data | None = None
    ) -> "pd.DataFrame":
        """Probabilities, with a row for each row of `new` and a column for each choice.

        `new` is by default the fitted frame. It goes through the fitted formulas, with their
        means, knots and levels, and needs no outcomes. In a panel, an agent keeps the means that
        it had in the fitted data, and a new agent gets the average of those. With
        `history`, a fit with `lasting=True` also learns from each agent's fitted choices.

        Parameters
        ----------
        new
            A frame like the fitted one, or `Data`.
        history
            Whether to learn from each agent's fitted choices.
        data
            The fitted data, for loaded results.

        Returns
        -------
        pandas.DataFrame
            The table.

        Examples
        --------
        >>> import jax, bundlejax as bj
        >>> data = bj.simulate(jax.random.key(0), "market", n=1000)
        >>> results = bj.estimate(data, "sieve", link="logit", money="price")
        >>> results.predict().shape
        (1000, 4)
        """
        return scenarios.prediction_table(self._predictor("predict", data), new, history)

    def goodness_of_fit(self, new: Any = None, *, data: Data | None = None) -> "pd.DataFrame":
        """One row, for comparing links and formulas on the same outcomes.

        The columns are `log_likelihood`, the effective number of `parameters`, `aic` and `bic`.
        With `new`, a frame of other occasions and their outcomes, there are also `log_score`, their
        mean log probability, and `log_score_std_error`. Higher is better, but for `aic` and `bic`.

        Parameters
        ----------
        new
            A frame like the fitted one, or `Data`.
        data
            The fitted data, for loaded results.

        Returns
        -------
        pandas.DataFrame
            The table.

        Examples
        --------
        >>> import jax, bundlejax as bj
        >>> data = bj.simulate(jax.random.key(0), "market", n=1000)
        >>> results = bj.estimate(data, "sieve", link="logit", money="price")
        >>> results.goodness_of_fit().columns.tolist()
        ['log_likelihood', 'parameters', 'aic', 'bic']
        """
        return goodness_of_fit(self._predictor("goodness_of_fit", data), new)

    def _level(self, level: float | None) -> float:
        return self.level if level is None else level

    def _fitted_data(self, purpose: str, data: Data | None) -> Data:
        data = self._data if data is None else data
        if data is None:
            raise DataError(
                f"{purpose} needs the fitted data, which files do not hold. Pass data=."
            )
        require_same_data(self.fit, data)
        if data is self._data or not self._sample.n_agents:
            return self.fit._settings.as_fitted(data)
        given = sample_of(data)
        fitted = self._sample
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
        return self.fit._settings.as_fitted(data)

    def _predictor(self, purpose: str, data: Data | None) -> Predictor:
        if not is_sieve(self.fit):
            raise no_probabilities(self.fit, purpose)
        fitted = self._fitted_data(purpose, data)
        if data is None and self in _predictors:
            return _predictors[self]
        predictor = Predictor(
            SieveModel(self.fit, fitted), self.draws, source_of(fitted), self._memory
        )
        return predictor if data is not None else _predictors.setdefault(self, predictor)

    def _question(
        self, purpose: str, by: str | None, level: float | None, data: Data | None
    ) -> Question:
        return self._predictor(purpose, data).question(by, self._level(level), self.interval)


def with_overview(results: AnyTables) -> AnyTables:
    """Add the verdicts that a summary opens with, if the estimator has any."""
    if not is_sieve(results.fit) or results.draws is None or results._data is None:
        return results
    predictor = results._predictor("summary", None)
    cross = demand.first_cross_effects(predictor, results.level, results.interval)
    others = tastes.taste_columns(
        results.fit, results.draws, results._sample, results.level, results.interval
    )
    names = ("estimate", "conf_low", "conf_high", "p_value")
    found = np.stack([np.vstack([cross[name], others[name]]) for name in names])
    results = dataclasses.replace(results, _overview=found)
    _predictors[results] = predictor
    return results
