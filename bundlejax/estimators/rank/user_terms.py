"""The terms of a user's own score, as a source that the searches can read."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from ..._namespace import on_host, xp
from ..._numerics import take
from ..._programs import jit
from ..._pytree import pytree, static
from ...data.container import Data, resampled_weight, searched_products
from ...execution.plan import Memory, Plan
from ...execution.tiles import Tile
from ...pairs.sources import (
    Unpadded,
    listed_pairs,
    range_pairs,
    rows_of,
    with_room,
    within_agent_pairs,
)
from ...search.criterion import (
    Objective,
    SignSum,
    Terms,
    linear_form,
)
from ..base.pairwise import pair_plan
from .user_basis import centring, term_moments


@pytree
class UserTerms:
    rows: Any  # as given, so not in the order of the data's own
    term: Callable = static()
    takes_pairs: bool = static()


def centring_of(data: Data, plan: Plan) -> Array | None:
    """Pairs of different agents have no constant."""
    return None if is_between_units(data) else centring(user_objective(data, plan))


@pytree
class _UserTable:
    given: UserTerms  # with its rows in the data's order
    weight: Array  # (rows,) under a resample
    basis: Array | None  # (k, k) see `user_basis`
    is_within_units: bool = static()

    def terms(self, tile: Tile) -> Terms:
        one, other = rows_of((self.given.rows, self.weight), tile)
        inputs = (one[0], other[0])[: 1 + self.given.takes_pairs]
        weight, x = on_host(
            _on_pairs(self.given.term, tile.corner is not None, self.weight.dtype, *inputs)
        )
        if self.basis is not None:
            x = tuple(linear_form(x, column) for column in self.basis.T)
        factor = one[1] if self.is_within_units else one[1] * other[1]
        return Terms((xp.where(tile.valid, weight * factor, 0),), x)


@jit(static_argnames=("term", "is_square", "real"))
def _on_pairs(
    term: Callable, is_square: bool, real: np.dtype, *rows: Any
) -> tuple[Array, tuple[Array, ...]]:
    def in_columns(*rows: Any) -> tuple[Array, tuple[Array, ...]]:
        weight, x = term(*rows)
        return jnp.asarray(weight, real), tuple(jnp.asarray(x, real))

    if not is_square:
        return jax.vmap(in_columns)(*rows)
    return jax.vmap(jax.vmap(in_columns, (None, 0)), (0, None))(
        jax.tree.map(lambda leaf: leaf[:, 0], rows[0]), jax.tree.map(lambda leaf: leaf[0], rows[1])
    )


def is_between_units(data: Data) -> bool:
    """Whether the terms are pairs of different agents, so that the estimate converges at root N."""
    return data.user_terms.takes_pairs and not data.is_panel


def max_user_pairs(data: Data) -> int:
    if is_between_units(data):
        return data.n_rows * (data.n_rows - 1) // 2
    return max(data.max_panel_pairs, 1) if data.is_panel else data.n_rows


def user_plan(data: Data, memory: Memory, mesh: Mesh | None, numbers_per_row: int = 0) -> Plan:
    width = sum(leaf.size // len(leaf) for leaf in jax.tree.leaves(data.user_terms.rows))
    numbers = data.n_rows * (numbers_per_row + 3 * width) + 8 * data.max_panel_pairs
    return pair_plan(
        data,
        max_user_pairs(data),
        numbers,
        2 * (width + len(data.layout.x_names)) + 12,
        memory,
        mesh,
        None,
    )


def user_objective(
    data: Data, plan: Plan, multiplier: Array | None = None, basis: Array | None = None
) -> Objective:
    """The score, on the sample or on the resample with this `multiplier` for each unit."""
    given, places, real = data.user_terms, xp.arange(data.n_rows, dtype=np.int32), data.high.dtype
    # Padding repeats a real row, since the term may not be finite at zeros.
    order = xp.where(data.weight != 0, data.origin[:, 0], 0)
    order = with_room(order, plan)
    given = dataclasses.replace(
        given, rows=jax.tree.map(lambda leaf: take(leaf, order), given.rows)
    )
    table = _UserTable(
        given,
        with_room(resampled_weight(data, multiplier), plan),
        basis,
        not is_between_units(data),
    )
    count = data.unpadded_rows.astype(real)
    pairs: Any
    if is_between_units(data):
        pairs = range_pairs(table, places + 1, xp.full_like(places, data.unpadded_rows), plan)
        count = count * (count - 1) / 2
    elif data.is_panel:
        later, earlier, valid = within_agent_pairs(data)[:3]
        pairs = listed_pairs(table, Tile(earlier, later, valid), plan)
        count = data.unpadded_pairs.astype(real)
    else:
        pairs = listed_pairs(table, Tile(places, places, data.weight != 0), plan)
    criterion = SignSum(data.moments.size, searched_products(data, data.moments.products))
    score = Objective(criterion, pairs, Unpadded(count), xp.ones((), real), max_user_pairs(data))
    if basis is None:
        return score
    turned = term_moments(score)
    criterion = SignSum(turned.size, searched_products(data, turned.correlations))
    return dataclasses.replace(score, criterion=criterion)
