"""The steps of a rank estimator: what each one estimates, and what it matches."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from .._numerics import matmul
from ..data.layout import Layout


@dataclass(frozen=True)
class Step:
    """Estimate one block of coefficients, holding every other index fixed by matching.

    Indices of the `fitted` blocks are matched by their estimated values, the rest regressor by
    regressor. Variables are numbered: the table's columns first, and then the indices.
    """

    layout: Layout
    block: int
    fitted: tuple[int, ...]

    @property
    def indices(self) -> tuple[int, ...]:
        return self.layout.block_indices[self.block]

    @property
    def positions(self) -> slice:
        """The block's place in `coef`."""
        places = self.layout.block_positions[self.block]
        return slice(places[0], places[-1] + 1)

    def raw(self, index: int) -> list[int]:
        """Columns that are matched while `index` moves."""
        others = [other for other in self._others(index) if not self._is_fitted(other)]
        columns = [column for other in others for column in self.layout.index_columns[other]]
        return columns + list(self.layout.s_columns)

    def estimated(self, index: int) -> list[int]:
        """Indices that are matched while `index` moves."""
        return [other for other in self._others(index) if self._is_fitted(other)]

    def variables(self, index: int) -> list[int]:
        n_columns = len(self.layout.column_names)
        return self.raw(index) + [n_columns + other for other in self.estimated(index)]

    def _others(self, index: int) -> list[int]:
        return [other for other in range(len(self.layout.index_goods)) if other != index]

    def _is_fitted(self, index: int) -> bool:
        return self.layout.block_of(index) in self.fitted


def schedule(layout: Layout, is_panel: bool, rounds: int = 1) -> tuple[Step, ...]:
    """Beta, then the bundles from small to large; later rounds match every index as estimated.

    In the first round a cross-section matches the indices of smaller sets of goods as
    estimated, and a panel matches raw regressors throughout, as in the paper.
    """
    sizes = [1] + [len(bundle) for bundle in layout.bundles]
    blocks = tuple(range(len(sizes)))
    first = tuple(
        Step(layout, block, () if is_panel else tuple(b for b in blocks if sizes[b] < sizes[block]))
        for block in blocks
    )
    return first + tuple(Step(layout, block, blocks) for block in blocks) * (rounds - 1)


def index_values(layout: Layout, values: Array, coef: Array, index: int) -> Array:
    """One index for `values` `(rows, columns)` and `coef` `(n,)` or `(n, replicates)`."""
    columns = layout.index_columns[index]
    places = layout.block_positions[layout.block_of(index)]
    return matmul(values[:, columns[0] : columns[-1] + 1], coef[places[0] : places[-1] + 1])


def variable_values(layout: Layout, values: Array, coef: Array) -> Array:
    """`(rows, variables)`: the regressors, and then every index."""
    indices = [index_values(layout, values, coef, i) for i in range(len(layout.index_goods))]
    return jnp.concatenate([values, jnp.stack(indices, 1)], 1)
