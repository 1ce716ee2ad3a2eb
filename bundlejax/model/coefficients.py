"""Which coefficient multiplies which column in which index."""

import functools
import itertools
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._errors import DataError
from .._tracing import AnyArray, xp
from .layout import Bundle, Layout, good_pairs
from .names import bundles_of

SEnters = str | Sequence[Any]


class Entry(NamedTuple):
    """In this row of a model's table, an index includes `coef[coefficient] * regressors[column]`.

    The fields are numbers, or arrays for several rows.
    """

    coefficient: AnyArray
    column: AnyArray
    index_number: AnyArray


@dataclass(frozen=True)
class Model:
    """A model is the indices of a layout, with S added to some.

    Attributes
    ----------
    s_enters
        The indices that S enters, in the order of rho's rows.
    bare_bundles
        Bundles that have no W and get an index from S alone. They come last.
    """

    layout: Layout
    s_enters: tuple[int, ...] = ()
    bare_bundles: tuple[Bundle, ...] = ()

    @property
    def index_goods(self) -> tuple[Bundle, ...]:
        return self.layout.index_goods + self.bare_bundles

    @functools.cached_property
    def table(self) -> tuple[Entry, ...]:
        """List beta, gamma and then rho. A shared coefficient has a row for each good."""
        layout = self.layout
        entries = [
            Entry(place, column, index)
            for index, columns in enumerate(layout.index_columns)
            for place, column in zip(
                layout.block_positions[layout.block_of(index)], columns, strict=True
            )
        ]
        common = [(column, index) for index in self.s_enters for column in layout.s_columns]
        entries += [Entry(place, *where) for place, where in enumerate(common, layout.rho_start)]
        return tuple(entries)

    @functools.cached_property
    def indices(self) -> tuple[tuple[Entry, ...], ...]:
        """Return the table's rows by index. The first of each is the one that sets its scale."""
        return self._grouped("index_number")

    @functools.cached_property
    def coefficients(self) -> tuple[tuple[Entry, ...], ...]:
        """Return the table's rows by coefficient."""
        return self._grouped("coefficient")

    def _grouped(self, field: str) -> tuple[tuple[Entry, ...], ...]:
        key = operator.attrgetter(field)
        return tuple(tuple(rows) for _, rows in itertools.groupby(sorted(self.table, key=key), key))

    @functools.cached_property
    def normalisers(self) -> tuple[int, ...]:
        """Give each coefficient the one that it is relative to.

        That is the first of its index, or for a bare bundle that of its first good.
        """
        owners = [*range(len(self.layout.index_goods)), *(b[0] for b in self.bare_bundles)]
        firsts = [self.indices[owner][0].coefficient for owner in owners]
        return tuple(firsts[entries[0].index_number] for entries in self.coefficients)

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        layout = self.layout
        size = len(self.layout.x_names)
        gamma = [layout.column_label(e.column) for e, *_ in self.coefficients[size:]]
        rho = [
            f"{layout.column_names[e.column]}[{layout.label(self.index_goods[e.index_number])}]"
            for e, *_ in self.coefficients[layout.rho_start :]
        ]
        return (*layout.x_names, *gamma[: layout.rho_start - size], *rho)

    @property
    def parameters(self) -> tuple[str, ...]:
        """Return the vector that each coefficient belongs to."""
        layout = self.layout
        bundles = zip(layout.block_labels, layout.block_positions, strict=True)
        gamma = [label for label, places in list(bundles)[layout.n_good_blocks :] for _ in places]
        rho = ["rho"] * (len(self.coefficients) - layout.rho_start)
        return (*["beta"] * len(layout.x_names), *gamma, *rho)

    def loadings(self, coef: AnyArray) -> AnyArray:
        """Arrange `coef` `(n, ...)` as a matrix `(columns, indices + 1, ...)`.

        The regressors times this are the indices. The last is zero, to pad lists of indices.
        """
        places = np.full((len(self.layout.column_names), len(self.index_goods) + 1), len(coef))
        for entry in self.table:
            places[entry.column, entry.index_number] = entry.coefficient
        return xp.concatenate([coef, xp.zeros_like(coef[:1])])[places]

    @functools.cached_property
    def entries_by_coefficient(self) -> Entry:
        """Return each field as an `(n, width)` array.

        A coefficient with fewer entries repeats them.
        """
        width = max(map(len, self.coefficients))
        entries = [[rows[at % len(rows)] for at in range(width)] for rows in self.coefficients]
        return Entry(*np.moveaxis(np.array(entries), -1, 0))

    def largest_by_coefficient(self, by_column: AnyArray) -> AnyArray:
        """Return `(n,)` the largest of `by_column` `(columns,)` over each coefficient's columns."""
        return by_column[self.entries_by_coefficient.column].max(1)


def model_of(
    layout: Layout, s_enters: SEnters, *, by_name: bool = False, allow_bare: bool = False
) -> Model:
    """Read a user's `s_enters=`. `by_name` is as for `bundles_of`, and `allow_bare` lets S enter
    bundles that have no W.
    """
    goods = [(good,) for good in range(layout.n_goods)]
    if isinstance(s_enters, str) and s_enters in ("goods", "all"):
        wanted: list[Bundle] = list(goods)
        if s_enters == "all":
            pairs = list(filter(layout.can_buy, good_pairs(layout.n_goods)))
            every = {*layout.bundles, *(pairs if allow_bare or not layout.bundles else ())}
            wanted += sorted(every, key=lambda bundle: (len(bundle), bundle))
        if not layout.s_names:
            return Model(layout)
    else:
        entries = [s_enters] if isinstance(s_enters, str) else list(s_enters)
        wanted = bundles_of(layout, entries, "s_enters", by_name=by_name)
    if len(set(wanted)) < len(wanted):
        raise DataError(f"s_enters={s_enters!r} lists an index twice. Keep one entry.")
    if not all(map(layout.can_buy, wanted)):
        raise DataError(
            f"s_enters={s_enters!r} includes a bundle that cannot be bought. Remove it."
        )
    bare = tuple(bundle for bundle in wanted if bundle not in layout.index_goods)
    if bare and not allow_bare:
        raise DataError(
            f"s_enters={s_enters!r} includes the bundle {layout.label(bare[0])}, which has no w to "
            "set its index's scale. Give it regressors in w, leave it out of s_enters, or use "
            "sieve, which needs no w."
        )
    if wanted and not layout.s_names:
        raise DataError("s_enters is set, but the data have no s. Add s, or leave s_enters out.")
    return Model(layout, tuple(map((layout.index_goods + bare).index, wanted)), bare)
