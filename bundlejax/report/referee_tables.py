"""The methods of `Results` that test and compare coefficients."""

from typing import TYPE_CHECKING, Any

from .._errors import DataError, warn
from ..data.container import Data
from ..estimators.registry import as_data
from ..inference.bootstrap import Draws
from ..inference.derived import Hypothesis, hypothesis_columns, linearise, wald
from ..inference.variance import error_factor
from .coefficients import weak_normalisers
from .demand_tables import DemandTables
from .subgroups import robustness, subgroups

if TYPE_CHECKING:
    import pandas as pd


class RefereeTables(DemandTables):
    def vcov(self) -> "pd.DataFrame":
        """The coefficients' covariance, by term.

        Its diagonal is `std_error` squared, and a normalised coefficient has zeros.

        Returns
        -------
        pandas.DataFrame
            The table.

        Examples
        --------
        >>> import jax, bundlejax as bj
        >>> data = bj.simulate(jax.random.key(0), "market", n=1000)
        >>> results = bj.estimate(data, "sieve", link="logit")
        >>> results.vcov().shape
        (22, 22)
        """
        import pandas as pd

        root = error_factor(self._required_draws("vcov"))
        terms = pd.Index(self.fit.names, name="term")
        return pd.DataFrame(root.T @ root, terms, list(terms))

    def hypotheses(
        self,
        function: Hypothesis,
        joint: bool = False,
        *,
        level: float | None = None,
        data: Data | None = None,
    ) -> "pd.DataFrame":
        """Functions of the coefficients, with a row for each `hypothesis`, by the delta method.

        With `joint`, one row holds Wald's `statistic`, its `df` and the `p_value` for all of them
        being zero. With clusters that is Hotelling's.

        Parameters
        ----------
        function
            From a mapping of terms to coefficients, to a number or a mapping of numbers.
        joint
            Whether to test them together.
        level
            By default that of the results.
        data
            Not needed, since the draws hold all that it takes.

        Returns
        -------
        pandas.DataFrame
            The table.

        Examples
        --------
        >>> import jax, bundlejax as bj
        >>> data = bj.simulate(jax.random.key(0), "market", n=1000)
        >>> results = bj.estimate(data, "sieve", link="logit")
        >>> results.hypotheses(lambda b: {"gap": b["display[1]"] - b["display[2]"]}).hypothesis[0]
        'gap'
        """
        import pandas as pd

        draws = self._required_draws("hypotheses")
        found = linearise(function, draws)
        weak = weak_normalisers(self.fit, draws)
        if weak and (joint or not found.is_ratio.all()):
            warn(
                f"{weak[0]!r} is within three standard errors of zero, so ratios to it are far "
                "from normal, and tests of them are unreliable. Put a stronger regressor first."
            )
        if joint:
            return pd.DataFrame([wald(found, draws, self._sample.n_clusters)])
        columns = hypothesis_columns(found, draws, self._level(level), self.interval)
        return pd.DataFrame({"hypothesis": found.labels} | columns)

    def subgroups(
        self,
        by: Any,
        *,
        level: float | None = None,
        data: Data | None = None,
        progress: bool = True,
    ) -> "pd.DataFrame":
        """Each `term` refitted in each group, and then, as a `contrast`, less the first group's.

        A group's rows are those of a fit to it alone, with the whole sample's terms. A term that is
        constant or collinear within it is NaN. Contrasts allow for shared clusters or agents.

        Parameters
        ----------
        by
            A column; for arrays a regressor, for a score an entry of its rows, or else an array
            with a label for each occasion.
        level
            By default that of the results.
        data
            The fitted data or score, for loaded results.
        progress
            Show a bar on long runs.

        Returns
        -------
        pandas.DataFrame
            The table.

        Examples
        --------
        >>> import jax, bundlejax as bj
        >>> data = bj.simulate(jax.random.key(0), "market", n=1000)
        >>> results = bj.estimate(data, "sieve", link="logit")
        >>> results.subgroups("urban").columns[:3].tolist()
        ['urban', 'term', 'contrast']
        """
        fitted = self._fitted_data("subgroups", as_data(data))
        return subgroups(self, fitted, by, self._level(level), progress)

    def robustness(
        self, *, level: float | None = None, data: Data | None = None, progress: bool = True
    ) -> "pd.DataFrame":
        """Each `term` under each other `setting`, after the "fitted" one.

        The rank estimators vary the bandwidth, the kernel's order and the key; LAD its first stage
        and the key; and the sieve its link. The last column, `flags`, says what is wrong with a
        fit.

        Parameters
        ----------
        level
            By default that of the results.
        data
            The fitted data or score, for loaded results.
        progress
            Show a bar on long runs.

        Returns
        -------
        pandas.DataFrame
            The table.

        Examples
        --------
        >>> import jax, bundlejax as bj
        >>> data = bj.simulate(jax.random.key(0), "market", n=1000)
        >>> results = bj.estimate(data, "sieve", link="logit")
        >>> results.robustness().setting.unique().tolist()  # doctest: +SKIP
        ['fitted', 'flexible link', 'normal link']
        """
        fitted = self._fitted_data("robustness", as_data(data))
        return robustness(self, fitted, self._level(level), progress)

    def _required_draws(self, purpose: str) -> Draws:
        if self.draws is None:
            raise DataError(f"{purpose} needs draws. Estimate with replicates above 0.")
        return self.draws
