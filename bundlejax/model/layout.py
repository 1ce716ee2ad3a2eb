"""Which goods, choices, indices and regressors a model has."""

import collections
import functools
import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from .._tracing import AnyArray, xp

Bundle = tuple[int, ...]

# So there are at most 4,096 choices.
MAX_GOODS = 12
# Past this many goods, only pairs of them interact, and the paper's estimators match too few pairs.
FEW_GOODS = 5
# Past this many choices, tables and plots show the goods alone.
FEW_CHOICES = 32


def as_bits(goods: Bundle) -> int:
    """Return the bits that a choice must have to include these goods."""
    return sum(1 << good for good in goods)


def goods_in(choice: int, n_goods: int) -> Bundle:
    return tuple(good for good in range(n_goods) if choice >> good & 1)


@functools.cache
def feasible_choices(n_goods: int, exclusive: tuple[Bundle, ...], most: int | None) -> np.ndarray:
    """List the codes of the choices with at most one good of each `exclusive` group, and at most
    `most` in all.
    """
    codes = np.arange(2**n_goods, dtype=np.int32)
    is_feasible = np.bitwise_count(codes) <= (most or n_goods)
    for group in exclusive:
        is_feasible &= np.bitwise_count(codes & as_bits(group)) <= 1
    return codes[is_feasible]


def good_pairs(n_goods: int) -> list[tuple[int, int]]:
    return list(itertools.combinations(range(n_goods), 2))


Columns = tuple[int, ...]


@dataclass(frozen=True)
class Layout:
    """A layout names the regressors, and places them in the flat `(rows, columns)` table.

    The table holds each good's X, then each bundle's W, then S. Bundles run from small to
    large, and only those with regressors are listed. A block is the indices that share one
    vector of coefficients: all the goods if `shared`, and otherwise each index alone.
    """

    goods: tuple[str, ...]
    good_names: tuple[tuple[str, ...], ...]
    shared: bool
    bundles: tuple[Bundle, ...]
    w_names: tuple[tuple[str, ...], ...]
    s_names: tuple[str, ...]
    exclusive: tuple[Bundle, ...] = ()  # groups of which at most one good is bought
    most: int | None = None  # goods in a choice
    has_availability: bool = False
    instrumented: tuple[str, ...] = ()  # the variables that have a first stage
    menu: tuple[int, ...] = ()  # the codes of the choices that are not always offered

    @property
    def n_goods(self) -> int:
        return len(self.goods)

    @property
    def x_names(self) -> tuple[str, ...]:
        """Name beta's entries."""
        if self.shared:
            return self.good_names[0]
        return tuple(map(self.column_label, sum(self.index_columns[: self.n_goods], ())))

    @property
    def index_goods(self) -> tuple[Bundle, ...]:
        """Return the goods that each index is attached to: single goods first, then bundles."""
        return tuple((good,) for good in range(self.n_goods)) + self.bundles

    @property
    def index_masks(self) -> tuple[int, ...]:
        return tuple(map(as_bits, self.index_goods))

    @functools.cached_property
    def column_names(self) -> tuple[str, ...]:
        """Return the regressor behind each column; a shared X appears once for each good."""
        return sum(self.good_names + self.w_names, ()) + self.s_names

    @functools.cached_property
    def index_columns(self) -> tuple[Columns, ...]:
        """Return the columns of each index, S aside."""
        return _runs(map(len, self.good_names + self.w_names))

    @property
    def s_columns(self) -> Columns:
        end = len(self.column_names)
        return tuple(range(end - len(self.s_names), end))

    @property
    def block_indices(self) -> tuple[tuple[int, ...], ...]:
        """Return the indices of each block: the goods' first, then each bundle's."""
        alone = tuple((index,) for index in range(len(self.index_goods)))
        return (tuple(range(self.n_goods)), *alone[self.n_goods :]) if self.shared else alone

    @functools.cached_property
    def block_columns(self) -> tuple[np.ndarray, ...]:
        """Return the columns `(indices, k)` of each block, and then those `(1, k)` of S if it has
        any.
        """
        blocks = [[self.index_columns[at] for at in indices] for indices in self.block_indices]
        if self.s_names:
            blocks.append([self.s_columns])
        return tuple(map(np.array, blocks))

    def largest_in_block(self, by_column: AnyArray) -> AnyArray:
        """Give each column the largest value among the columns that share its coefficient."""
        largest = [xp.tile(by_column[block].max(0), len(block)) for block in self.block_columns]
        return xp.concatenate(largest)

    @property
    def n_good_blocks(self) -> int:
        return 1 if self.shared else self.n_goods

    @functools.cached_property
    def block_positions(self) -> tuple[tuple[int, ...], ...]:
        """Return the places of each block's coefficients in `coef`."""
        return _runs(len(self.index_columns[indices[0]]) for indices in self.block_indices)

    @property
    def rho_start(self) -> int:
        """Return the number of entries in beta and gamma, which rho follows in `coef`."""
        return self.block_positions[-1][-1] + 1

    @property
    def block_labels(self) -> tuple[str, ...]:
        betas = ["beta"] if self.shared else [f"beta[{good}]" for good in self.goods]
        gammas = [f"gamma[{self.label(b)}]" if self.n_goods > 2 else "gamma" for b in self.bundles]
        return (*betas, *gammas)

    def block_of(self, index: int) -> int:
        return max(0, index - self.n_goods + 1) if self.shared else index

    def label(self, goods: Bundle) -> str:
        return "+".join(self.goods[good] for good in goods)

    @property
    def choices(self) -> np.ndarray:
        """Return the codes of the feasible choices."""
        return feasible_choices(self.n_goods, self.exclusive, self.most)

    def choice_numbers(self, codes: AnyArray) -> AnyArray:
        """Return the places of these codes in `choices`."""
        places = np.searchsorted(self.choices[:-1], np.arange(2**self.n_goods)).astype(np.int32)
        return xp.asarray(places)[codes]

    @property
    def is_restricted(self) -> bool:
        return self.n_choices < 2**self.n_goods

    def can_buy(self, goods: Bundle) -> bool:
        return as_bits(goods) in self.choices

    @property
    def n_choices(self) -> int:
        return len(self.choices)

    def includes(self, sets: Sequence[Bundle]) -> np.ndarray:
        """Return `(sets, choices)` ones where a choice includes all the goods of a set."""
        masks = np.array(list(map(as_bits, sets)), np.int32)[:, None]
        return (self.choices & masks == masks).astype(float)

    @property
    def goods_bought(self) -> np.ndarray:
        """Return `(goods, choices)` ones where a choice includes a good."""
        return self.includes(self.index_goods[: self.n_goods])

    @property
    def choice_labels(self) -> tuple[str, ...]:
        """Name each choice after its goods."""
        choices = self.choices.tolist()
        nothing = "(none)" if "none" in self.goods else "none"
        return tuple(self.label(goods_in(choice, self.n_goods)) or nothing for choice in choices)

    def open_choices(self, available: AnyArray | None, offered: AnyArray | None) -> AnyArray | None:
        """Tell `(choices, rows)` which choices can be made, or return None if all can.

        `available` `(rows,)` holds the codes of the goods on offer, and `offered` `(rows, menu)`
        says which of the menu's choices are.
        """
        stocked = None if available is None else self.choices[:, None] & ~available[None] == 0
        if offered is None:
            return stocked
        places = np.full(self.n_choices, len(self.menu))
        places[np.searchsorted(self.choices, self.menu)] = range(len(self.menu))
        shown = xp.pad(offered.T, ((0, 1), (0, 0)), constant_values=True)[places]
        return shown if stocked is None else shown & stocked

    def on_offer(self, available: AnyArray | None, offered: AnyArray | None) -> AnyArray | None:
        """Tell `(rows, indices)` whether an index is in any choice that can be made, or return None
        if all are.
        """
        if offered is None:
            masks = np.array(self.index_masks, np.int32)[None]
            return None if available is None else available[:, None] & masks == masks
        includes = self.includes(self.index_goods) > 0
        return xp.matmul(includes, xp.asarray(self.open_choices(available, offered))).T

    def column_label(self, column: int) -> str:
        """Return a column's name, with its good or bundle where the name alone is ambiguous."""
        return self._column_labels[column]

    @functools.cached_property
    def _column_labels(self) -> tuple[str, ...]:
        labels = list(self.column_names)
        uses = collections.Counter(self.column_names)
        for goods, columns in zip(self.index_goods, self.index_columns, strict=True):
            for column in columns:
                if (len(goods) == 1 and not self.shared) or uses[labels[column]] > 1:
                    labels[column] += f"[{self.label(goods)}]"
        return tuple(labels)


def _runs(sizes: Iterable[int]) -> tuple[tuple[int, ...], ...]:
    edges = itertools.accumulate(sizes, initial=0)
    return tuple(tuple(range(*ends)) for ends in itertools.pairwise(edges))
