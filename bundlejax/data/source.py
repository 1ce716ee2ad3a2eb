"""The user's own variables behind a data set, from which changed regressors are rebuilt."""

import abc
import dataclasses
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from .._errors import DataError, suggestion
from ..model.layout import Layout
from ..model.probabilities import Situations
from .container import Data, stored_rows

Variable = str | Mapping[Any, str]
# What a table calls the changed good when the variable is not any one good's.
EVERY_GOOD = "all"


@dataclasses.dataclass(frozen=True)
class Source(abc.ABC):
    """Choice occasions, in an order of their own. A key names one variable of one good."""

    layout: Layout
    weight: np.ndarray  # (occasions,)
    agent: np.ndarray  # (occasions,) in the fitted data's numbering, or -1 for a new one
    position: np.ndarray  # (occasions,) as in `Data.origin`
    available: np.ndarray | None = dataclasses.field(default=None, kw_only=True)  # as in `Data`
    # (occasions, terms) of the first stage; NaN for an occasion that was not fitted
    residuals: np.ndarray | None = dataclasses.field(default=None, kw_only=True)

    @abc.abstractmethod
    def regressors(self, key: Hashable = None, values: np.ndarray | None = None) -> np.ndarray:
        """`(occasions, columns)`, with the variable `key` set to `values` if it is given."""

    @abc.abstractmethod
    def changed(self, key: Hashable, values: np.ndarray) -> "Source":
        """The same occasions with a variable set to `values`."""

    @abc.abstractmethod
    def is_regular(self, key: Hashable) -> bool:
        """Whether the regressors are sure to have finite slopes in a variable."""

    @abc.abstractmethod
    def keys_of(self, column: int) -> list[Hashable]:
        """The variables that a regressor is made of."""

    @abc.abstractmethod
    def numbers(self, key: Hashable) -> np.ndarray:
        """`(occasions,)` a variable's values."""

    @abc.abstractmethod
    def choices(self) -> np.ndarray:
        """`(occasions,)` what was chosen."""

    @abc.abstractmethod
    def variables(self) -> dict[str, dict[str, Hashable]]:
        """For each name that a user may give, the key of each good that it belongs to."""

    @abc.abstractmethod
    def column(self, name: str) -> Any:
        """`(occasions,)` labels to group by."""

    @abc.abstractmethod
    def read(self, new: Any, *, to_average: bool) -> "Source":
        """New occasions for the same model. To average over them they need their weights."""

    @abc.abstractmethod
    def ranges(self) -> dict[str, np.ndarray]:
        """The values of each numeric variable, by name."""

    @abc.abstractmethod
    def by_input_row(self, values: np.ndarray) -> tuple[np.ndarray, Any]:
        """`(occasions, k)` values by row of the input, NaN where it has none; and its index."""

    def situations(self, regressors: np.ndarray | None = None) -> Situations:
        """The occasions as a model takes them, with these regressors or their own."""
        count = len(self.weight)
        return Situations(
            self.regressors() if regressors is None else regressors,
            self.agent,
            np.full(count, -1, np.int32) if self.available is None else self.available,
            np.zeros((count, 0)) if self.residuals is None else np.nan_to_num(self.residuals),
        )

    def residuals_at(self, position: np.ndarray) -> np.ndarray | None:
        """Those of the occasions at these positions."""
        if self.residuals is None:
            return None
        table = np.full(
            (max(position.max(), self.position.max()) + 2, self.residuals.shape[1]), np.nan
        )
        table[self.position] = self.residuals
        return table[position]

    def locate(self, variable: Variable) -> dict[str, Hashable]:
        """The key of `variable` for each good that has it."""
        known = self.variables()
        if isinstance(variable, Mapping):
            named = {str(good): self.locate(name) for good, name in variable.items()}
            if strays := [good for good, keys in named.items() if good not in keys]:
                raise DataError(
                    f"{variable!r} gives {strays[0]!r} a variable that is not its own. Use "
                    f"the goods {list(self.layout.goods)}, each with a variable of its formula."
                )
            return {good: named[good][good] for good in self.layout.goods if good in named}
        if not isinstance(variable, str) or variable not in known:
            raise DataError(
                f"The model has no variable {variable!r}.{suggestion(variable, known)} "
                f"Choose among {list(known)[:30]}."
            )
        return known[variable]


@dataclasses.dataclass(frozen=True)
class ArraySource(Source):
    """Data whose variables are the regressors themselves."""

    values: np.ndarray
    data: Data

    @staticmethod
    def of(data: Data) -> "ArraySource":
        used = np.asarray(data.weight) != 0
        high, low, weight, origin = (
            np.asarray(part)[used] for part in (data.high, data.low, data.weight, data.origin)
        )
        values = np.add(high, low, dtype=float)
        return ArraySource(
            data.layout,
            weight.astype(float),
            origin[:, 1],
            origin[:, 0],
            values,
            data,
            **fitted_extras(data, origin[:, 0]),
        )

    def regressors(self, key: Any = None, values: np.ndarray | None = None) -> np.ndarray:
        if key is None:
            return self.values
        changed = self.values.copy()
        changed[:, key] = values
        return changed

    def changed(self, key: Any, values: np.ndarray) -> Source:
        return dataclasses.replace(self, values=self.regressors(key, values))

    def is_regular(self, key: Hashable) -> bool:
        return True

    def choices(self) -> np.ndarray:
        return np.asarray(self.data.choice)[np.asarray(self.data.weight) != 0]

    def keys_of(self, column: int) -> list[Hashable]:
        return [column]

    def numbers(self, key: Any) -> np.ndarray:
        return self.values[:, key]

    def variables(self) -> dict[str, dict[str, Hashable]]:
        layout, found = self.layout, dict[str, dict[str, Hashable]]()
        owners = zip(layout.index_goods, layout.index_columns, strict=True)
        labels = {column: layout.label(goods) for goods, columns in owners for column in columns}
        for column, name in enumerate(layout.column_names):
            for alias in (name, layout.column_label(column)):
                found.setdefault(alias, {})[labels.get(column, EVERY_GOOD)] = column
        return found

    def column(self, name: str) -> Any:
        key, *others = self.locate(name).values()
        if others:
            raise DataError(f"by={name!r} differs between goods. Name one, as in '{name}[1]'.")
        return self.numbers(key)

    def read(self, new: Any, *, to_average: bool) -> Source:
        if not isinstance(new, Data):
            raise DataError(
                "The fitted data have no formulas: they came from arrays, or through a JAX "
                f"transformation. Pass Data from from_arrays, not {type(new).__name__}."
            )
        shapes = [
            (one.layout.index_columns, one.layout.s_columns, one.is_panel)
            for one in (new, self.data)
        ]
        if shapes[0] != shapes[1] or self.layout.has_availability > new.layout.has_availability:
            raise DataError(
                f"The fit is for {self.data!r}, and these are {new!r}. Build them alike."
            )
        source = ArraySource.of(new)
        agent = np.where(np.isin(source.agent, self.agent), source.agent, -1)
        is_same = new.n_given == self.data.n_given
        residuals = self.residuals_at(source.position if is_same else np.full(len(agent), -1))
        return dataclasses.replace(source, layout=self.layout, agent=agent, residuals=residuals)

    def ranges(self) -> dict[str, np.ndarray]:
        return {self.layout.column_label(at): column for at, column in enumerate(self.values.T)}

    def by_input_row(self, values: np.ndarray) -> tuple[np.ndarray, Any]:
        rows = np.full((self.data.n_given, values.shape[1]), np.nan)
        rows[self.position] = values
        return rows, None


def source_of(data: Data) -> Source:
    return data.source or ArraySource.of(data)


def fitted_extras(data: Data, position: np.ndarray) -> dict[str, Any]:
    """`Source.available` and `Source.residuals` for the data's occasions at these positions."""
    extras = {
        "available": data.available,
        "residuals": data.first_stage and data.first_stage.residuals,
    }
    return {
        name: np.asarray(values)[stored_rows(data, position)]
        for name, values in extras.items()
        if values is not None
    }
