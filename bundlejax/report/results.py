"""What `estimate` returns."""

import dataclasses
import os
from typing import TYPE_CHECKING, Any

from .._errors import DataError, warn
from .._tracing import is_traced
from ..data.container import Data
from ..data.design import sample_of
from ..data.source import Variable
from ..estimators.base.fit import Fit, Status, as_fit, require_same_data
from ..estimators.registry import UserScore, as_data
from ..inference.bootstrap import Draws, require_draws_of
from ..inference.intervals import check_interval, default_interval
from ..storage import results as storage
from ..storage.archive import read, reading
from ..storage.results import Record
from . import tables
from .coefficients import coefficient_columns
from .demand_tables import with_overview
from .maketables import MaketablesPlugin
from .plots import coefficients as plots
from .plots import demand as demand_plots
from .plots.demand import plot_profit
from .price_tables import PriceTables
from .referee_tables import RefereeTables
from .summary import facts, headline, notes, title

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Results(PriceTables, RefereeTables, MaketablesPlugin):
    """An estimate with its inference, from `estimate`, `from_fit` or `load`.

    The demand tables are pandas frames that end in the columns `estimate`, `std_error`, `conf_low`,
    `conf_high` and `p_value`. All but `wtp` need a sieve fit. Their `variable` is a column of the
    frame, whatever the formulas do to it, or for arrays a regressor. A dict from good to name
    serves where the goods' names differ.

    Attributes
    ----------
    fit
        The `Fit`.
    draws
        The bootstrap's `Draws`, or None without replicates.
    test
        The `InteractionTest`, or None.
    seed
        Of the resamples, or None if you drew them.
    level
        Of the intervals.
    interval
        Their kind.
    """

    @classmethod
    def from_fit(
        cls,
        fit: Fit,
        draws: Draws | None,
        data: Data | UserScore,
        *,
        level: float = 0.95,
        interval: str | None = None,
    ) -> "Results":
        """The tables, plots and files of a fit and draws that you made yourself, as under `jit`.

        Parameters
        ----------
        fit
            One fit, from any estimator.
        draws
            From `bootstrap` for that fit, or None.
        data
            The fitted data, or the score.
        level
            Of the intervals.
        interval
            As for `confint`.

        Returns
        -------
        Results
            With no `test` and no `seed`.

        Examples
        --------
        >>> import jax, bundlejax as bj
        >>> data = bj.simulate(jax.random.key(0), "market", n=1000)
        >>> fit = bj.sieve(data, link="logit")
        >>> draws = bj.bootstrap(jax.random.key(1), fit, data)
        >>> Results.from_fit(fit, draws, data).complementarity("price").verdict[0]
        'complements'
        """
        fit = as_fit(fit)
        data = as_data(data)
        if is_traced(fit, draws, data):
            raise TypeError("Results need values. Return the fit and the draws from jit first.")
        messages = fit.messages
        if int(fit.status) & (Status.NO_PAIRS | Status.BAD_DATA):
            raise DataError(" ".join(messages))
        require_same_data(fit, data)
        interval = interval or default_interval(draws)
        check_interval(level, interval)
        if draws is not None:
            require_draws_of(draws, fit, data)
        for message in messages:
            warn(message)
        record = Record(fit, draws, None, None, float(level), interval, sample_of(data), data)
        return with_overview(cls(**vars(record)))

    def summary(self) -> str:
        """The coefficients, the test, diagnostics and advice, as plain text.

        Returns
        -------
        str
            The text.

        Examples
        --------
        >>> import jax, bundlejax as bj
        >>> data = bj.simulate(jax.random.key(0), "market", n=1000)
        >>> results = bj.estimate(data, "sieve", link="logit", money="price")
        >>> "Outcome shares" in results.summary()
        True
        """
        return tables.text(
            title(self), headline(self), tables.cells(self), facts(self), notes(self)
        )

    def tidy(self, level: float | None = None, interval: str | None = None) -> "pd.DataFrame":
        """A row for each entry of `fit.coef`.

        The columns are `term`, `parameter`, `estimate`, `std_error`, `conf_low`, `conf_high`,
        `p_value` and `normalised`. The p-value is for a zero coefficient.

        Parameters
        ----------
        level
            By default that of the results.
        interval
            By default that of the results.

        Returns
        -------
        pandas.DataFrame
            The table.

        Examples
        --------
        >>> import jax, bundlejax as bj
        >>> data = bj.simulate(jax.random.key(0), "market", n=1000)
        >>> results = bj.estimate(data, "sieve", link="logit", money="price")
        >>> results.tidy().term[1]
        'display[1]'
        """
        import pandas as pd

        return pd.DataFrame(
            coefficient_columns(self.fit, self.draws, self._level(level), interval or self.interval)
        )

    def to_markdown(self, digits: int = 3) -> str:
        """The coefficients as a Markdown table, with any cautions below.

        Parameters
        ----------
        digits
            Decimals to show.

        Returns
        -------
        str
            The table.

        Examples
        --------
        >>> import jax, bundlejax as bj
        >>> data = bj.simulate(jax.random.key(0), "market", n=1000)
        >>> results = bj.estimate(data, "sieve", link="logit")
        >>> "price[1]" in results.to_markdown(digits=2)
        True
        """
        return tables.markdown(tables.cells(self, digits), notes(self))

    def to_latex(self, digits: int = 3) -> str:
        """The coefficients as a `tabular`, which needs the booktabs package.

        Parameters
        ----------
        digits
            Decimals to show.

        Returns
        -------
        str
            The table.

        Examples
        --------
        >>> import jax, bundlejax as bj
        >>> data = bj.simulate(jax.random.key(0), "market", n=1000)
        >>> results = bj.estimate(data, "sieve", link="logit")
        >>> "toprule" in results.to_latex()
        True
        """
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

        Parameters
        ----------
        kind
            "profile" for the criterion, "bootstrap" for the draws, "bandwidth" for refits at other
            bandwidths, "robustness" for that table, or "coefficients". By default the first two, as
            far as the results allow. For a sieve, also "demand" for demand curves with bands,
            "elasticities" for their matrix, and "shares" for observed against predicted ones. With
            `money=`, "profit" for the profit against the discount.
        variable
            What "demand" and "elasticities" vary.
        cost
            For "profit", as in `optimal_prices`.
        data
            For loaded results, since files hold no data; or your own score.

        Returns
        -------
        Figure
            From matplotlib.

        Examples
        --------
        >>> import jax, bundlejax as bj
        >>> data = bj.simulate(jax.random.key(0), "market", n=1000)
        >>> results = bj.estimate(data, "sieve", link="logit", money="price")
        >>> figure = results.plot("elasticities", "price")
        """
        if kind == "robustness":
            return plots.plot_robustness(self.robustness(data=data), self.fit)
        if kind == "profit":
            return plot_profit(self._question("This plot", None, None, data), variable, cost)
        if kind in demand_plots.PLOTS:
            return demand_plots.PLOTS[kind](self._question("This plot", None, None, data), variable)
        data = self._data if data is None else self._fitted_data("This plot", as_data(data))
        return plots.plot_results(self, kind, data)

    def save(self, path: str | os.PathLike) -> None:
        """Write everything but the data to `path`, atomically. `load` reads it back.

        Parameters
        ----------
        path
            Of the file.

        Examples
        --------
        >>> import jax, bundlejax as bj
        >>> data = bj.simulate(jax.random.key(0), "market", n=1000)
        >>> results = bj.estimate(data, "sieve", link="logit")
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     results.save(f"{folder}/market.bjx")
        ...     bj.load(f"{folder}/market.bjx").fit.names == results.fit.names
        True
        """
        storage.save(self, path)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return tables.html(
            title(self), headline(self), tables.cells(self), facts(self), notes(self)
        )


def load(path: str | os.PathLike) -> Results | Draws:
    """Read what `Results.save` wrote, or a checkpoint. No code in the file is run.

    Parameters
    ----------
    path
        Of the file.

    Returns
    -------
    Results
        Without the data. A checkpoint's have the replicates done so far. Their summary lacks the
        test of W and the sieve's verdict, which come after the bootstrap. A checkpoint
        of the first release holds no fit, and gives `Draws`.

    Raises
    ------
    DataError
        If the file is damaged, or comes from a newer release.

    Examples
    --------
    >>> import tempfile
    >>> import jax, bundlejax as bj
    >>> data = bj.simulate(jax.random.key(0), "market", n=1000)
    >>> results = bj.estimate(data, "sieve", link="logit", money="price")
    >>> folder = tempfile.TemporaryDirectory()
    >>> results.save(f"{folder.name}/fit.bjx")
    >>> load(f"{folder.name}/fit.bjx").fit.method
    'sieve'
    """
    with reading(path, "results"):
        found = storage.decode(*read(path, "results", "checkpoint"))
        if isinstance(found, Draws):
            return found
        results = Results(**vars(found))
        results.summary()  # It reads every field.
    return results
