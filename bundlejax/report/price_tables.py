"""The methods of `Results` that concern prices."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from .._errors import DataError
from ..data.container import Data
from ..data.source import Variable
from ..demand import pricing, scenarios
from ..estimators.registry import is_sieve
from ..estimators.sieve.estimator import SieveLikelihood
from .demand_tables import DemandTables

if TYPE_CHECKING:
    import pandas as pd


class PriceTables(DemandTables):
    def surplus(
        self,
        new: Any = None,
        discount: Mapping[Any, float] | None = None,
        *,
        withdraw: Sequence[Any] | None = None,
        by: str | None = None,
        level: float | None = None,
        data: Data | None = None,
    ) -> "pd.DataFrame":
        """The mean change in consumer surplus for a row, from the fitted frame to `new`.

        It is in the units of the price. Any fit can value a change in one good's price. More than
        that, or a `discount` or a withdrawal as in `what_if`, needs `money=`.

        Parameters
        ----------
        new
            A frame like the fitted one, or `Data`.
        discount
            From a bundle to the money off it.
        withdraw
            Choices that are no longer offered.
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
        >>> bool(results.surplus(discount={"1+2": 0.1}).estimate[0] > 0)
        True
        """
        return scenarios.surplus_table(
            self._question("surplus", by, level, data), new, discount, withdraw
        )

    def optimal_prices(
        self,
        variable: Variable,
        cost: Mapping[Any, float] | float,
        scheme: str = "mixed",
        *,
        fixed: Mapping[Any, float] | None = None,
        by: str | None = None,
        level: float | None = None,
        data: Data | None = None,
    ) -> "pd.DataFrame":
        """The prices, the same for everyone and within the observed ones, that earn the most.

        The rows, named by `term`, are the prices, the mean `profit` on an occasion, and the `gain`
        over the best separate prices.

        Parameters
        ----------
        variable
            The price.
        cost
            Of each good sold, by name, or one number for all.
        scheme
            "separate" prices each good, "mixed" adds discounts on bundles, "pure" sells only all
            the goods together, and "size" has one price for each number of goods. All but the first
            need a fit with `money=`.
        fixed
            Prices that stay as given, such as `{"net": 30}`; or a bundle's discount.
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
        >>> results.optimal_prices("price", 0.5).term.tolist()
        ['price[1]', 'price[2]', 'discount[1+2]', 'profit', 'gain']
        """
        return pricing.optimal_prices(
            self._question("optimal_prices", by, level, data), variable, cost, scheme, fixed
        )

    def equilibrium(
        self,
        variable: Variable,
        cost: Mapping[Any, float] | float,
        sellers: Mapping[Any, Sequence[Any]],
        scheme: str = "separate",
        against: Mapping[Any, Sequence[Any]] | None = None,
        *,
        by: str | None = None,
        level: float | None = None,
        data: Data | None = None,
    ) -> "pd.DataFrame":
        """The prices at which no seller can earn more, given the others' (Bertrand and Nash).

        The rows, named by `term`, are the prices, any discounts, each seller's mean `profit` on an
        occasion, and the change in consumer `surplus` from the fitted prices. A warning says if the
        equilibrium is not found, not unique, or at the edge of the observed prices.

        Parameters
        ----------
        variable
            The price.
        cost
            Of each good sold, by name, or one number for all.
        sellers
            From each seller's name to its goods, such as `{"A": ["tv"], "B": ["net"]}`.
        scheme
            "separate", or "mixed", under which a seller also discounts bundles of its own goods.
        against
            Another ownership. Each row is then the difference from its equilibrium, as for a
            merger, and `profit` is the sellers' total.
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
        >>> results.equilibrium("price", 0.5, {"A": ["1"], "B": ["2"]}).term.tolist()
        ['price[1]', 'price[2]', 'profit[A]', 'profit[B]', 'surplus']
        """
        question = self._question("equilibrium", by, level, data)
        return pricing.equilibrium(question, variable, cost, sellers, scheme, against)

    def instruments(self) -> "pd.DataFrame":
        """For each instrumented `variable`, the strength of its first stage and a test.

        `f_statistic` is Sanderson and Windmeijer's, and should be well above 10. `partial_r2` is
        the share that the instruments explain of what the regressors leave. A small
        `exogeneity_p_value` says that the variable does answer to unseen demand. `scale` is
        "level" where the data show that demand to add to the variable, and "log" where it
        multiplies it.

        Returns
        -------
        pandas.DataFrame
            The table.

        Examples
        --------
        >>> import jax, pandas as pd, bundlejax as bj
        >>> cost1, cost2, shock1, shock2, a, b = jax.random.normal(jax.random.key(0), (6, 1000))
        >>> prices = {"price1": cost1 + shock1, "price2": cost2 + shock2}
        >>> bought = {"y1": prices["price1"] < a, "y2": prices["price2"] < b}
        >>> frame = pd.DataFrame({"cost1": cost1, "cost2": cost2} | prices | bought)
        >>> data = bj.from_frame(frame, ["1", "2"], x="price", instruments={"price": "cost"})
        >>> first_stage = bj.estimate(data, "sieve", link="logit").instruments()
        >>> bool((first_stage.f_statistic > 10).all())
        True
        """
        import pandas as pd

        if not (self.fit.layout.instrumented and is_sieve(self.fit)):
            raise DataError("The fit has no instruments. Pass instruments= to from_frame.")
        return pd.DataFrame(SieveLikelihood().first_stage(self.fit, self._sample))
