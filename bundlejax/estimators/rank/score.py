"""The rank score, which MRC and maximum score share.

For an index with regressors Z and outcome Y (1 if the choice includes the index's goods),

    sum over pairs of  K_h(differences of matched variables) (Y_i - Y_m) sgn((Z_i - Z_m)'b).

Pairs are of agents in a cross-section, and of one agent's periods in a panel. Where the goods
share beta, their rows are stacked into one sum. `matching` builds the score from data.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._numerics import matmul
from ..._programs import jit
from ..._pytree import pytree
from ...execution.passes import Tile
from ...pairs import kernels
from ...pairs.sources import ListedPairs, RangePairs, Regressors, minus, rows_of, with_room
from ...search.objective import Form, Smoothing, SumOverForms, Terms, linear_range
from . import cells


class RankRows(NamedTuple):
    """What the score knows of each row, as `(rows,)` columns."""

    regressors: Regressors  # Z
    matched: tuple[Array, ...]  # in bandwidths
    outcome: Array  # Y
    weight_as_first: Array  # of a pair
    weight_as_second: Array


@pytree
class RankScore(SumOverForms):
    """One step's criterion, in units in which a perfect match weighs about 1."""

    pairs: RangePairs | ListedPairs
    rows: RankRows
    source: Array  # (rows,) slot * data rows + data row
    sort_key: Array  # (rows,)
    polynomial: Array  # (2,) of the kernel
    sizes: Array  # (k,) of the regressors' differences
    paper_scale: Array  # () turns a value into the paper's sum
    sampled_share: Array | None = None  # () of the pairs, if they are a random sample

    def terms(self, tile: Tile) -> Terms:
        """K_h (Y_i - Y_m), and Z_i - Z_m."""
        i, m = rows_of(self.rows, tile)
        kernel = kernels.product_kernel(minus(i.matched, m.matched), self.polynomial)
        gain = kernel * (i.outcome - m.outcome) * (i.weight_as_first * m.weight_as_second)
        return Terms((jnp.where(tile.valid, gain, 0),), i.regressors.minus(m.regressors))

    @property
    def forms(self) -> tuple[Form, ...]:
        places = tuple(range(len(self.rows.regressors.high)))
        return (Form(places, places),)

    def contribution(
        self, terms: Terms, indices: Sequence[Array], width: Smoothing = None
    ) -> Array:
        """The gain times sgn((Z_i - Z_m)'b), or times its smooth surrogate."""
        (gain,), (index,) = terms.gains, indices
        if width is None:
            return jnp.where(index > 0, gain, jnp.where(index < 0, -gain, 0))
        return gain * jnp.tanh(index / width)

    def undecided(self, terms: Terms, lower: Array, upper: Array) -> Terms:
        least, most = linear_range(terms.differences, lower, upper)
        changes = (least <= 0) & (most >= 0) & (least < most)
        return terms._replace(gains=(jnp.where(changes, terms.gains[0], 0),))

    @jit
    def narrowed(self, centre: Array, half_width: Array) -> "RankScore":
        """Sort by the index at `centre`: a pair can change sign only if its rows are close."""
        if isinstance(self.pairs, ListedPairs) or self.sampled_share is not None:
            return self
        high, low = (jnp.stack(part, 1)[: len(self.source)] for part in self.rows.regressors)
        used = cells.is_used(self.sort_key)
        own = jnp.where(used[:, None], (high - high[:1]) + low, 0)
        index, drift = matmul(own, centre), matmul(own, half_width)
        drift = jnp.where(used, jnp.abs(drift - drift.sum() / used.sum().astype(own.dtype)), 0)
        rounding = (
            16 * jnp.finfo(own.dtype).eps * matmul(abs(own), abs(centre) + abs(half_width)).max()
        )
        order = jnp.lexsort((index, self.sort_key))
        pairs = cells.close_pairs(self.pairs, index[order], (drift + drift.max() + rounding)[order])
        rows = with_room(jax.tree.map(lambda column: column[order], self.rows), pairs.plan)
        return dataclasses.replace(self, pairs=pairs, rows=rows, source=self.source[order])
