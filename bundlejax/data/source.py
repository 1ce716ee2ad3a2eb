"""The user's own variables behind a data set, from which changed regressors are rebuilt.

With no id, new rows must be matched to fitted ones in another way.
Labels and positions only suggest a match: a sorted frame may be renumbered, and new people may have
the labels of old ones. So the columns that the two tables share must bear the suggestion out.
"""

import abc
import dataclasses
import functools
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from .._errors import DataError, suggestion
from .._tracing import AnyArray, on_host
from ..model.layout import Layout
from ..model.names import good_label
from .container import Data
from .design import SamplingDesign

RowValues = Mapping[Hashable, np.ndarray]  # of floats, with the same names in both tables

COMPARED_COLUMNS = 32
_COMPARED_ROWS = 2000
# A column of distinct values counts as this many bits, and a fair coin as one.
_MOST_BITS = 4.0
# A changed column still confirms at this correlation, among this many rows.
_CORRELATED = 0.8
_FEWEST_ROWS = 30
# A column that agrees in this share of the rows, beyond chance, was changed in the others.
_PARTLY = 0.1


class _Evidence(NamedTuple):
    """The evidence for a match of rows is measured in bits."""

    agreeing: float
    opposed: float
    possible: float


def fitted_rows(
    fitted: RowValues, new: RowValues, suggestions: Iterable[np.ndarray], count: int
) -> np.ndarray:
    """Find `(count,)` the fitted row of each new one, or -1. A suggestion has the same form."""
    best = np.full(count, -1)
    lead = -np.inf
    for guess in [*suggestions, None]:
        # Matching by content is slow, and so is tried last.
        rows = _by_content(fitted, new, count) if guess is None else guess
        if (rows >= 0).any():
            evidence = _evidence(fitted, new, rows)
            if (margin := evidence.agreeing - evidence.opposed) >= 0 and margin > lead:
                best = rows
                lead = margin
            if 2 * evidence.agreeing > evidence.possible:
                break
    return best


def _spaced(values: np.ndarray) -> np.ndarray:
    return values[:: max(len(values) // _COMPARED_ROWS, 1)]


def _evidence(fitted: RowValues, new: RowValues, rows: np.ndarray) -> _Evidence:
    matched = _spaced(np.flatnonzero(rows >= 0))
    agreeing = opposed = possible = 0.0
    for name, column in fitted.items():
        old = column[rows[matched]]
        now = new[name][matched]
        counts = np.unique(_spaced(column), return_counts=True)[1]
        chance = ((counts / counts.sum()) ** 2).sum()
        bits = min(-np.log2(chance), _MOST_BITS)
        same = np.isclose(old, now, 1e-6, 0, True).mean()
        possible += bits
        if same == 1:
            agreeing += bits
        elif same - chance > _PARTLY * (1 - chance) or (len(now) > 1 and (now == now[0]).all()):
            continue  # A scenario may set a column for a subgroup, or for everyone.
        elif _are_correlated(old, now):
            agreeing += bits
        else:
            opposed += bits
    return _Evidence(agreeing, opposed, possible)


def _are_correlated(old: np.ndarray, now: np.ndarray) -> bool:
    both = np.array([old, now])[:, np.isfinite(old) & np.isfinite(now)]
    if both.shape[1] < _FEWEST_ROWS or not np.ptp(both, axis=1).all():
        return False
    return bool(np.corrcoef(both)[0, 1] > _CORRELATED)


def _by_content(fitted: RowValues, new: RowValues, count: int) -> np.ndarray:
    """Match by the columns that hold only fitted values, if those tell the fitted rows apart."""
    size = len(next(iter(fitted.values()), ()))
    key = np.zeros(size + count, int)
    whole = np.zeros(size, int)
    for name, column in fitted.items():
        codes = np.unique(np.r_[column, new[name]], return_inverse=True)[1]
        whole = _joined(whole, codes[:size])
        before, after = (
            np.bincount(part, minlength=codes.max() + 1) for part in np.split(codes, [size])
        )
        if (after <= before).all():
            key = _joined(key, codes)
    old, now = np.split(key, [size])
    if not size or len(np.unique(old)) <= whole.max():
        return np.full(count, -1)
    # Rows that are equal throughout are paired in their order.
    old_order = np.argsort(old, kind="stable")
    new_order = np.argsort(now, kind="stable")
    ranks = np.arange(count) - np.searchsorted(now[new_order], now[new_order])
    places = np.searchsorted(old[old_order], now[new_order]) + ranks
    rows = np.empty(count, int)
    rows[new_order] = old_order[np.minimum(places, size - 1)]
    return rows if np.array_equal(old[rows], now) else np.full(count, -1)


def _joined(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.unique(one * (other.max() + 1) + other, return_inverse=True)[1]


Variable = str | Mapping[Any, str]

# A table calls the changed good this when the variable is not any one good's.
EVERY_GOOD = "all"
_SAMPLED = 1024


class Occasions(NamedTuple):
    """This is what is known of each choice occasion, apart from its variables."""

    position: np.ndarray  # (occasions,) in the input, as in `Data.origin`
    fitted: np.ndarray  # (occasions,) the row of the fitted `Data` that it is, or -1
    agent: np.ndarray  # (occasions,) in the fitted data's numbering, or -1 for a new one
    design: SamplingDesign
    available: AnyArray  # as in `Data`, or None
    offered: AnyArray

    @staticmethod
    def of(data: Data, rows: np.ndarray) -> "Occasions":
        """Describe these stored rows."""
        position, agent, _ = np.asarray(data.origin)[rows].T
        available, offered = jax.tree.map(
            lambda part: np.asarray(part)[rows], (data.available, data.offered)
        )
        return Occasions(position, rows, agent, SamplingDesign.of(data, rows), available, offered)

    def take(self, rows: np.ndarray | slice) -> "Occasions":
        return jax.tree.map(lambda part: part[rows], self)


@dataclasses.dataclass(frozen=True)
class Source(abc.ABC):
    """A source holds choice occasions, in an order of its own.

    A key names one variable of one good.
    """

    layout: Layout
    occasions: Occasions

    @abc.abstractmethod
    def regressors(self, key: Hashable = None, values: np.ndarray | None = None) -> np.ndarray:
        """Return `(occasions, columns)`, with the variable `key` set to `values` if it is given."""

    @abc.abstractmethod
    def changed(self, key: Hashable, values: np.ndarray) -> "Source":
        """Return the same occasions with a variable set to `values`."""

    @abc.abstractmethod
    def _taken(self, rows: np.ndarray | slice) -> "Source": ...

    @abc.abstractmethod
    def is_regular(self, key: Hashable) -> bool:
        """Tell whether the regressors are sure to have finite slopes in a variable."""

    @abc.abstractmethod
    def keys_of(self, column: int) -> list[Hashable]:
        """Return the variables that a regressor is made of."""

    @abc.abstractmethod
    def numbers(self, key: Hashable) -> np.ndarray:
        """Return a variable's values `(occasions,)`."""

    @abc.abstractmethod
    def given_weight(self) -> np.ndarray:
        """Return the fitted weights `(occasions,)` in the user's units, with every digit kept."""

    @abc.abstractmethod
    def choices(self) -> np.ndarray:
        """Return the code of what was chosen `(occasions,)`."""

    @abc.abstractmethod
    def variables(self) -> dict[str, dict[str, Hashable]]:
        """Map each name that a user may give to the key of each good that it belongs to."""

    @abc.abstractmethod
    def name(self, key: Hashable) -> str: ...

    @abc.abstractmethod
    def column(self, name: str) -> Any:
        """Return labels `(occasions,)` to group by."""

    @abc.abstractmethod
    def read(self, new: Any, *, to_average: bool) -> "Source":
        """Read new occasions for the same model. To average over them, they need their weights."""

    @abc.abstractmethod
    def differs(self, other: "Source", key: Hashable) -> bool:
        """Tell whether the same occasions have another value of a variable there."""

    def unread_changes(self, other: "Source") -> list[str]:
        """Return the columns that differ there, and that the model does not read."""
        return []

    @abc.abstractmethod
    def by_input_row(self, values: np.ndarray) -> tuple[np.ndarray, Any]:
        """Spread `values` `(occasions, k)` over the input's rows, with NaN in the others, and
        return the input's index too.
        """

    @property
    def input_index(self) -> Any:
        """Return the labels of the input's rows, if it has any."""
        return None

    @property
    def weight(self) -> np.ndarray:
        return self.occasions.design.weight

    @functools.cached_property
    def columns_of(self) -> dict[Hashable, list[int]]:
        """Map each variable to the regressors that hold it."""
        found: dict[Hashable, list[int]] = {}
        for column in range(len(self.layout.column_names)):
            for key in self.keys_of(column):
                found.setdefault(key, []).append(column)
        return found

    def take(self, rows: np.ndarray | slice) -> "Source":
        is_whole = isinstance(rows, slice) and len(self.weight[rows]) == len(self.weight)
        return self if is_whole else self._taken(rows)

    def sample(self, key: Hashable) -> "Source":
        """Take some occasions where a variable matters, with its least and greatest values."""
        rows = np.flatnonzero(self.matters(key))
        values = self.numbers(key)[rows]
        spaced = rows[:: max(len(rows) // _SAMPLED, 1)]
        return self.take(np.union1d(spaced, rows[[values.argmin(), values.argmax()]]))

    def matters(self, key: Hashable) -> np.ndarray:
        """Mark the occasions that count, and that offer a choice that the variable enters.

        Elsewhere its value is only a filler.
        """
        columns = set(self.columns_of[key])
        layout = self.layout
        if self._on_offer is None or columns & set(layout.s_columns):
            return self.weight != 0
        holders = [bool(columns & set(own)) for own in layout.index_columns]
        return (self.weight != 0) & self._on_offer[:, holders].any(1)

    @functools.cached_property
    def _on_offer(self) -> np.ndarray | None:
        return self.layout.on_offer(self.occasions.available, self.occasions.offered)

    def observed(self, key: Hashable) -> np.ndarray | None:
        """Return a variable's values where it matters, or None for a category."""
        try:
            return self.numbers(key)[self.matters(key)]
        except DataError:
            return None

    def is_like(self, other: "Source") -> bool:
        """Tell whether the two have the same fitted occasions, in the same order."""
        return np.array_equal(self.occasions.fitted, other.occasions.fitted)

    def offers_alike(self, other: "Source") -> bool:
        mine = self.occasions
        theirs = other.occasions
        return np.array_equal(mine.available, theirs.available) and np.array_equal(
            mine.offered, theirs.offered
        )

    def without_menus(self) -> "Source":
        return dataclasses.replace(self, occasions=self.occasions._replace(offered=None))

    def _as_fitted(self, new: "Source", position: np.ndarray, to_average: bool) -> "Source":
        """Match `new` to the fit.

        Its occasions stand at this `position` of the fitted input, or at -1.

        To be averaged, they lose those that the fit left out, and take its order.
        """
        mine = self.occasions
        theirs = new.occasions
        table = np.full(max(position.max(), mine.position.max()) + 2, -1)
        table[mine.position] = np.arange(len(mine.position))
        own = table[position]
        others = theirs.design.clusters + mine.design.clusters.max() + 1
        clusters = np.where(own[:, None] >= 0, mine.design.clusters[own], others)
        theirs = theirs._replace(
            fitted=np.where(own >= 0, mine.fitted[own], -1),
            design=theirs.design._replace(clusters=clusters),
        )
        new = dataclasses.replace(new, occasions=theirs)
        kept = (own >= 0) | (position < 0)
        if not to_average or not kept.any():
            return new
        order = np.flatnonzero(kept)[np.argsort(own[kept], kind="stable")]
        return new if np.array_equal(order, np.arange(len(own))) else new.take(order)

    def locate(self, variable: Variable) -> dict[str, Hashable]:
        """Return the key of `variable` for each good that has it."""
        known = self.variables()
        if isinstance(variable, Mapping):
            named = {good_label(good): self.locate(name) for good, name in variable.items()}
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
    """This is the source of data whose variables are the regressors themselves."""

    data: Data  # on the host
    rows: np.ndarray  # (occasions,) in those data
    changes: Mapping[Any, np.ndarray]  # by column

    @staticmethod
    def of(data: Data) -> "ArraySource":
        data = on_host(data)
        rows = np.flatnonzero(data.weight)
        return ArraySource(data.layout, Occasions.of(data, rows), data, rows, {})

    def regressors(self, key: Any = None, values: np.ndarray | None = None) -> np.ndarray:
        table = np.add(self.data.regressors[self.rows], self.data.rounding[self.rows], dtype=float)
        for column, changed in self.changes.items():
            table[:, column] = changed
        if key is not None:
            table[:, key] = values
        return table

    def given_weight(self) -> np.ndarray:
        return self.weight * float(self.data.moments.mean_weight)

    def changed(self, key: Any, values: np.ndarray) -> Source:
        return dataclasses.replace(self, changes={**self.changes, key: values})

    def _taken(self, rows: np.ndarray | slice) -> Source:
        changes = {key: values[rows] for key, values in self.changes.items()}
        return ArraySource(
            self.layout, self.occasions.take(rows), self.data, self.rows[rows], changes
        )

    def is_regular(self, key: Hashable) -> bool:
        return True

    def choices(self) -> np.ndarray:
        return np.asarray(self.data.choice[self.rows])

    def keys_of(self, column: int) -> list[Hashable]:
        return [column]

    def numbers(self, key: Any) -> np.ndarray:
        if key in self.changes:
            return self.changes[key]
        return np.add(
            self.data.regressors[self.rows, key], self.data.rounding[self.rows, key], dtype=float
        )

    def variables(self) -> dict[str, dict[str, Hashable]]:
        layout = self.layout
        found = dict[str, dict[str, Hashable]]()
        owners = zip(layout.index_goods, layout.index_columns, strict=True)
        labels = {column: layout.label(goods) for goods, columns in owners for column in columns}
        for column, name in enumerate(layout.column_names):
            for alias in (name, layout.column_label(column)):
                found.setdefault(alias, {})[labels.get(column, EVERY_GOOD)] = column
        return found

    def name(self, key: Any) -> str:
        return self.layout.column_label(key)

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
            (one.layout.index_columns, one.layout.s_columns, one.layout.menu, one.is_panel)
            for one in (new, self.data)
        ]
        if shapes[0] != shapes[1] or self.layout.has_availability > new.layout.has_availability:
            raise DataError(
                f"The fit is for {self.data!r}, and these are {new!r}. Build them alike."
            )
        source = ArraySource.of(new)
        mine = self.occasions
        theirs = source.occasions
        ways = mine.design.clusters.shape[1]
        theirs = theirs._replace(
            agent=np.where(np.isin(theirs.agent, mine.agent), theirs.agent, -1),
            design=theirs.design._replace(clusters=theirs.design.clusters[:, [0, -1][:ways]]),
        )
        places = np.full(max(new.n_given, self.data.n_given), -1)
        places[mine.position] = np.arange(len(mine.position))
        in_order = [places[theirs.position]] if new.n_given == self.data.n_given else []
        own = fitted_rows(self._columns(), source._columns(), in_order, len(theirs.position))
        if (own >= 0).all() and not np.ptp(theirs.design.weight):
            # Given without weights or counts, the fitted rows keep theirs.
            theirs = theirs._replace(design=mine.design.take(own))
        source = dataclasses.replace(source, layout=self.layout, occasions=theirs)
        return self._as_fitted(source, np.where(own >= 0, mine.position[own], -1), to_average)

    def _columns(self) -> dict[Hashable, np.ndarray]:
        regressors = np.asarray(self.data.regressors[self.rows, :COMPARED_COLUMNS])
        return dict(enumerate([*regressors.T, self.choices().astype(regressors.dtype)]))

    def differs(self, other: Source, key: Hashable) -> bool:
        return not np.allclose(self.numbers(key), other.numbers(key), 1e-6, 0)

    def by_input_row(self, values: np.ndarray) -> tuple[np.ndarray, Any]:
        rows = np.full((self.data.n_given, values.shape[1]), np.nan)
        rows[self.occasions.position] = values
        return rows, None


def source_of(data: Data) -> Source:
    return data.source or ArraySource.of(data)
