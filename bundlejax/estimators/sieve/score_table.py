"""Each choice's log probability and its gradient on a grid of indices, for a pass to read."""

import math
from typing import NamedTuple

import numpy as np

from ..._tracing import AnyArray, jit_or_numpy, on_host, xp
from ...data.container import Data
from .link import SEARCH, Link
from .mixture import Mixture, occasions_at
from .parameters import Sieve
from .probability import Row, floored, mean_outcome
from .rows import on_rows, with_gradient
from .table import MOST_INDICES, IndexGrid

# A table ends at this many standard deviations of an index, past which a choice is certain.
_FARTHEST = 60.0
# This is c in `ScoreTable`, and g stops at minus this.
_SMALL = 0.003
_LEAST_LOG = 70.0


def table_side(data: Data, link: Link, rows: int, fineness: float) -> int:
    """Give the side of a table for so many rows, or 0 unless it is possible and halves the work."""
    count = len(link.model.indices)
    side = max(math.ceil(fineness * rows**SEARCH.side_power), SEARCH.least_side)
    has_menus = data.available is not None or data.offered is not None
    is_possible = count <= MOST_INDICES and not (has_menus or link.lasting)
    pays = link.points > 1 and 2 * data.layout.n_choices * side**count <= rows
    return side if is_possible and pays else 0


class ScoreTable(NamedTuple):
    """It holds g and its gradient, where a probability is c softplus(g).

    If logarithms were interpolated, the choices would not add up to 1, and a search would climb on
    that error. If probabilities were, small ones could be negative. This g is linear in a large
    probability, and the logarithm of a small one.
    """

    grid: IndexGrid
    values: AnyArray  # (choices * points, 1 + derivatives)

    @staticmethod
    def of(
        sieve: Sieve, mixture: Mixture, features: AnyArray, side: int, rows_at_once: int
    ) -> "ScoreTable":
        """Make a table that reaches every row of `features` `(rows, features)`."""
        grid = IndexGrid.between(*on_host(_extent(mixture, features, sieve=sieve)), side, width=4)
        choices = mixture.nodes.includes.shape[1]
        every = Row(
            indices=xp.tile(grid.points, choices),
            outcome=xp.arange(choices, dtype=np.int32).repeat(grid.size),
        )
        function = with_gradient(mean_outcome)
        found = on_rows(function, mixture.nodes, mixture.utility, every, rows_at_once)
        ratio = floored(found[:1]) / _SMALL
        rest = -xp.expm1(-ratio)
        values = xp.concatenate([ratio + xp.log(rest), found[1:] / (_SMALL * rest)])
        return ScoreTable(grid, grid.unbiased(values.T.copy()))

    def read(self, rows: Row) -> AnyArray:
        """Give the log probability of each row's choice, and below it that logarithm's gradient."""
        stencil = self.grid.stencil(rows.indices)
        of_choice = stencil.points + self.grid.size * rows.outcome[:, None]
        read = stencil._replace(points=of_choice).read(self.values).copy()
        g = xp.maximum(read[0], -_LEAST_LOG)
        ratio = xp.maximum(g, 0) + xp.log1p(xp.exp(-abs(g)))
        read *= (-xp.expm1(-ratio) / ratio)[None]
        # Past the table's end the value is level, and its slope must be too.
        end = 1 + len(rows.indices)
        by_index = xp.where(abs(rows.indices) < _FARTHEST, read[1:end], 0)
        return xp.concatenate([xp.log(_SMALL * ratio)[None], by_index, read[end:]])


@jit_or_numpy
def _extent(mixture: Mixture, features: AnyArray, *, sieve: Sieve) -> tuple[AnyArray, AnyArray]:
    """Give each index's least and greatest value, as far as a table goes."""
    indices = occasions_at(sieve, mixture, features.T).rows.indices
    return xp.maximum(indices.min(1), -_FARTHEST), xp.minimum(indices.max(1), _FARTHEST)
