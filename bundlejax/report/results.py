"""What `estimate` returns."""

import dataclasses
import os
from typing import TYPE_CHECKING, Any

from ..data.container import Data
from . import plots, storage, tables
from .coefficients import coefficient_columns
from .record import Record
from .summary import facts, notes, title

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
    """

    def summary(self) -> str:
        """The coefficients, the test, diagnostics and advice, as plain text."""
        return tables.text(title(self), tables.cells(self), facts(self), notes(self))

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

    def to_markdown(self, digits: int = 3) -> str:
        """The coefficients as a Markdown table, with any cautions below."""
        return tables.markdown(tables.cells(self, digits), notes(self))

    def to_latex(self, digits: int = 3) -> str:
        """The coefficients as a `tabular`, which needs the booktabs package."""
        return tables.latex(tables.cells(self, digits), notes(self))

    def plot(self, kind: str | None = None, *, data: Data | None = None) -> "Figure":
        """Draw a panel for each free coefficient. Needs the `plot` extra.

        Args:
            kind: "profile" for the criterion, "bootstrap" for the draws, "bandwidth" for refits
                at other bandwidths, or "coefficients". By default the first two, as far as the
                results allow.
            data: For "profile" and "bandwidth" on loaded results, since files hold no data.
        """
        return plots.plot_results(self, kind, self._data if data is None else data)

    def save(self, path: str | os.PathLike) -> None:
        """Write everything but the data to `path`, atomically. `load` reads it back."""
        storage.save(self, path)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return tables.html(title(self), tables.cells(self), facts(self), notes(self))

    # The plug-in interface of the maketables package.

    @property
    def __maketables_coef_table__(self) -> "pd.DataFrame":
        table = self.tidy(level=0.95).set_index("term").rename_axis("Coefficient")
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
            "bundle_p": "No bundle effect (p)",
        }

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
    return Results(**vars(storage.read(path)))
