"""Which regressor belongs to which index."""

from dataclasses import dataclass

MAX_GOODS = 5

Bundle = tuple[int, ...]
Columns = tuple[int, ...]


@dataclass(frozen=True)
class Layout:
    """Names of the regressors, and their places in the flat `(rows, columns)` table.

    The table holds each good's X, then each bundle's W, then S. Bundles run from small to
    large, and only those with regressors are listed.
    """

    goods: tuple[str, ...]
    x_names: tuple[str, ...]
    bundles: tuple[Bundle, ...]
    w_names: tuple[tuple[str, ...], ...]
    s_names: tuple[str, ...]

    @property
    def n_goods(self) -> int:
        return len(self.goods)

    @property
    def index_goods(self) -> tuple[Bundle, ...]:
        """The goods that each index is attached to: single goods first, then bundles."""
        return tuple((good,) for good in range(self.n_goods)) + self.bundles

    @property
    def index_masks(self) -> tuple[int, ...]:
        """Each index's goods, as the bits that a choice must have to include them."""
        return tuple(sum(1 << good for good in goods) for goods in self.index_goods)

    @property
    def column_names(self) -> tuple[str, ...]:
        """The regressor behind each column; an X appears once for each good."""
        return self.x_names * self.n_goods + sum(self.w_names, ()) + self.s_names

    @property
    def index_columns(self) -> tuple[Columns, ...]:
        """The columns of each index, S aside."""
        return _runs([len(self.x_names)] * self.n_goods + [len(w) for w in self.w_names])

    @property
    def s_columns(self) -> Columns:
        end = len(self.column_names)
        return tuple(range(end - len(self.s_names), end))

    @property
    def block_indices(self) -> tuple[tuple[int, ...], ...]:
        """The indices that share each block of coefficients: beta, then each gamma."""
        bundles = range(self.n_goods, self.n_goods + len(self.bundles))
        return (tuple(range(self.n_goods)), *((index,) for index in bundles))

    @property
    def block_positions(self) -> tuple[tuple[int, ...], ...]:
        """Where each block's coefficients stand in `coef`."""
        return _runs([len(self.x_names)] + [len(w) for w in self.w_names])

    @property
    def rho_start(self) -> int:
        """The number of entries in beta and gamma, which rho follows in `coef`."""
        return self.block_positions[-1][-1] + 1

    @property
    def block_labels(self) -> tuple[str, ...]:
        if self.n_goods == 2:
            return ("beta", "gamma")[: 1 + len(self.bundles)]
        return ("beta", *(f"gamma[{self.label(bundle)}]" for bundle in self.bundles))

    def block_of(self, index: int) -> int:
        return max(0, index - self.n_goods + 1)

    def label(self, goods: Bundle) -> str:
        return "+".join(self.goods[good] for good in goods)

    def column_label(self, column: int) -> str:
        """A column's name, with its good or bundle where the name alone is ambiguous."""
        name = self.column_names[column]
        for goods, columns in zip(self.index_goods, self.index_columns, strict=True):
            if column in columns and self.column_names.count(name) > 1:
                return f"{name}[{self.label(goods)}]"
        return name

    def coefficient_names(self, s_enters: tuple[int, ...] = ()) -> tuple[str, ...]:
        """Names of beta, gamma and rho, given the indices that S enters."""
        bundle_columns = sum(self.index_columns[self.n_goods :], ())
        rho = tuple(
            f"{name}[{self.label(self.index_goods[index])}]"
            for index in s_enters
            for name in self.s_names
        )
        return self.x_names + tuple(map(self.column_label, bundle_columns)) + rho


def _runs(sizes: list[int]) -> tuple[tuple[int, ...], ...]:
    ends = [sum(sizes[: place + 1]) for place in range(len(sizes))]
    return tuple(tuple(range(end - size, end)) for end, size in zip(ends, sizes, strict=True))
