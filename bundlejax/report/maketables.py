"""The plug-in interface of the maketables package."""

import re
from typing import TYPE_CHECKING, Any

from ..estimators.registry import estimator_of
from ..storage.results import Record
from . import tables
from .coefficients import coefficient_columns, in_few_words
from .summary import all_cautions

if TYPE_CHECKING:
    import pandas as pd


class MaketablesPlugin(Record):
    @property
    def __maketables_coef_table__(self) -> "pd.DataFrame":
        import pandas as pd

        table = (
            pd.DataFrame(coefficient_columns(self.fit, self.draws, 0.95, self.interval))
            .set_index("term")
            .rename_axis("Coefficient")
        )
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
            "method": estimator_of(self.fit).label,
            "replicates": None if self.draws is None else len(self.draws.coef),
            # A table for a paper has no room for the summary's notes.
            "notes": in_few_words(all_cautions(self)) or "none",
            "bundle_p": None if self.test is None else float(self.test.pvalue),
        }.get(key)

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {
            "n_agents": "Agents",
            "method": "Estimator",
            "replicates": "Replicates",
            "notes": "Cautions",
            "bundle_p": "No effect of W (p)",
        }

    @property
    def __maketables_var_labels__(self) -> dict[str, str]:
        """It escapes nothing itself, and looks up a name's parts as well as the whole."""
        names = [
            self.__maketables_depvar__,
            *(
                p
                for n in map(tables.for_maketables, self.fit.names)
                for p in (n, *n.split(":"), *re.split(r":(?![^(]*\))", n))
            ),
        ]
        parts = [p for name in names for p in re.split(r"\[(?:T\.)?|\]", name)]
        parts += [inner for part in parts for inner in re.findall(r"C\((.+?)[,)]", part)]
        return {name: tables.escape_latex(name) for name in names + parts}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N", "method", "bundle_p", "notes"]

    @property
    def __maketables_depvar__(self) -> str:
        if not estimator_of(self.fit).has_goods:
            return "Score"
        return "Choice of " + ", ".join(self.fit.layout.goods)

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "agent" if self._sample.is_panel else None

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        return {"vcov_type": "bootstrap"}
