"""The terms of a user's own score as a source for the searches, and a basis for them.

A regressor far from zero is nearly a multiple of the constant, and the score's peak is then a thin
diagonal ridge. A basis B gives the regressors B'x, whose coefficients c stand for b = Bc. Its first
row is that of the identity, so the normalised coefficient stays what it was.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from ..._numerics import (
    cholesky,
    first_true,
    matmul,
    power_of_two_below,
    scramble,
    solve_lower,
    take,
)
from ..._tracing import jit, on_host, pytree, static, stop_gradient, xp
from ...data.basis import tail_limits
from ...data.container import Data, resampled_weight, searched_products, with_padded_sizes
from ...execution.plan import Memory, Plan, Tile
from ...pairs.sources import (
    Unpadded,
    listed_pairs,
    range_pairs,
    rows_of,
    with_room,
    within_agent_pairs,
)
from ...search.criterion import (
    Criterion,
    Objective,
    PairTerms,
    SignSum,
    linear_form,
)
from ..base.pairwise import pair_plan
from .user_function import Term

# The standard deviation of a normal variable over its mean absolute size.
_NORMAL_RATIO = (np.pi / 2) ** 0.5
# A mean within this many standard deviations of zero does no harm.
_NEAR_ZERO = 2.0


class TermMoments(NamedTuple):
    """Means over the terms, by the size of their weights, of the regressors less an origin.

    Outliers count for little in them.
    """

    mean: Array  # (k,)
    mean_size: Array  # (k,) of the absolute values
    nonzero: Array  # (k,) the share that is
    products: Array  # (k, k) in units of the criterion's sizes

    @property
    def size(self) -> Array:
        return _NORMAL_RATIO * self.mean_size

    @property
    def correlations(self) -> Array:
        """`(k, k)` about the origin."""
        squares = xp.diag(self.products)
        roots = xp.sqrt(xp.where(squares > 0, squares, 1))
        return self.products / xp.outer(roots, roots)


def _moments_on_tile(tile: Tile, criterion: Criterion, origin: Array) -> tuple[Array, TermMoments]:
    terms = tile.table.trimmed_terms(tile)
    weight = abs(terms.gains[0]).ravel()
    x = xp.stack([z.ravel() for z in terms.differences]) - origin[:, None]
    x = xp.where(weight[None] > 0, x, 0)
    scaled = x / xp.where(criterion.sizes > 0, criterion.sizes, 1)[:, None]
    means = (matmul(part, weight) for part in (x, abs(x), (x != 0).astype(x.dtype)))
    return weight.sum(), TermMoments(*means, matmul(scaled * weight[None], scaled.T))  # type: ignore[call-arg]


def term_moments(score: Objective, origin: Array | None = None) -> TermMoments:
    origin = xp.zeros_like(score.criterion.sizes) if origin is None else origin
    mass, sums = score.total(_moments_on_tile, origin, differentiable=True, is_light=True)
    return TermMoments(*(part / mass for part in sums))


def some_term(score: Objective) -> Array:
    """`(k,)` the regressors of a term that has weight, if the first tile holds one."""
    tile = score.pairs.tile(xp.zeros((), np.int32))
    terms = tile.table.trimmed_terms(tile)
    heaviest = abs(terms.gains[0]).argmax()
    return stop_gradient(xp.stack([z.ravel()[heaviest] for z in terms.differences]))


def centring(score: Objective) -> Array:
    """`(k, k)` the basis that centres regressors far from zero, if a free one is a constant."""
    one = some_term(score)
    about_one = term_moments(score, one)
    places = xp.arange(len(one))
    is_constant = (about_one.nonzero == 0) & (one != 0) & (places > 0)
    mean = one + about_one.mean
    spread = term_moments(score, mean).size
    # Whole numbers less such a centre are exact, so their ties stay ties.
    step = power_of_two_below(xp.where(spread > 0, spread, 1)) / 8
    centre = xp.where(
        ~is_constant & (abs(mean) > _NEAR_ZERO * spread), xp.round(mean / step) * step, 0
    )
    constant = xp.where(places == first_true(is_constant), 1 / xp.where(is_constant, one, 1), 0)
    return stop_gradient(xp.eye(len(one), dtype=one.dtype) - xp.outer(constant, centre))


def whitening(score: Objective) -> Array:
    """`(k, k)` the basis in which each regressor is less its projection on the later ones."""
    sizes = score.criterion.sizes
    lower = cholesky(term_moments(score).products[::-1, ::-1])
    turned = solve_lower(lower / xp.diag(lower)[None], xp.eye(len(sizes), dtype=sizes.dtype))
    return turned.T[::-1, ::-1] * sizes[None] / sizes[:, None]


# Pairs for each row.
_MOST_LISTED = 64
_SAMPLED_TERMS = 8192
# Further out than this many of `tail_limits`, which is five standard deviations of a normal, a
# term is an outlier.
_OUTLYING = 5 / 3


@pytree
class UserTerms:
    rows: Any  # as given, so not in the order of the data's own
    constants: list  # the arrays that the term reads
    term: Term = static()
    kept: tuple[int, ...] = static()  # the entries of x in use
    # (2, 1 + k) centres of the weight and of x, and the distances past which a term is an outlier
    tails: Array | None = None

    @property
    def takes_pairs(self) -> bool:
        return len(self.term.inputs) == 2


def centring_of(data: Data, plan: Plan) -> Array | None:
    """Pairs of different agents have no constant."""
    return None if is_between_units(data) else centring(user_objective(data, plan))


@pytree
class _UserTable:
    given: UserTerms  # with its rows in the data's order
    weight: Array  # (rows,) under a resample
    basis: Array | None  # (k, k) see the basis above
    is_within_units: bool = static()

    def terms(self, tile: Tile) -> PairTerms:
        return self._terms(tile, is_trimmed=False)

    def trimmed_terms(self, tile: Tile) -> PairTerms:
        """Outliers get so little weight here that they count as if they lay at their limits."""
        return self._terms(tile, is_trimmed=self.given.tails is not None)

    def _terms(self, tile: Tile, *, is_trimmed: bool) -> PairTerms:
        given = self.given
        is_square = tile.corner is not None
        one, other = rows_of((given.rows, self.weight), tile)
        inputs = (one[0], other[0])[: len(given.term.inputs)]
        weight, x = on_host(
            _on_pairs(given.term, is_square, self.weight.dtype, given.constants, *inputs)
        )
        x = tuple(x[at] for at in given.kept)
        if is_trimmed:
            assert given.tails is not None
            heaviness, *distances = (
                xp.maximum(abs(z - centre) / limit, 1)
                for z, centre, limit in zip((weight, *x), *given.tails, strict=True)
            )
            weight = weight * stop_gradient((1 / xp.stack(distances).max(0)) ** 2 / heaviness)
        if self.basis is not None:
            x = tuple(linear_form(x, column) for column in self.basis.T)
        factor = one[1] if self.is_within_units else one[1] * other[1]
        return PairTerms((xp.where(tile.valid, weight * factor, 0),), x)


@jit(static_argnames=("term", "is_square", "real"))
def _on_pairs(
    term: Term, is_square: bool, real: np.dtype, constants: list, *rows: Any
) -> tuple[Array, tuple[Array, ...]]:
    def in_columns(*rows: Any) -> tuple[Array, tuple[Array, ...]]:
        weight, x = term(constants, real, *rows)
        return weight, tuple(x)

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


def _is_streamed(data: Data) -> bool:
    """Whether the pairs are made tile by tile. Those of small groups are listed instead."""
    return is_between_units(data) or data.max_panel_pairs > _MOST_LISTED * data.n_rows


def user_plan(data: Data, memory: Memory, mesh: Mesh | None, numbers_per_row: int = 0) -> Plan:
    width = sum(leaf.size // len(leaf) for leaf in jax.tree.leaves(data.user_terms.rows))
    numbers = data.n_rows * (numbers_per_row + 3 * width)
    numbers += 0 if _is_streamed(data) else 8 * data.max_panel_pairs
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
    given = data.user_terms
    places = xp.arange(data.n_rows, dtype=np.int32)
    real = data.dtype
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
    elif _is_streamed(data):
        ends = xp.searchsorted(data.history_start, data.history_start, "right")
        pairs = range_pairs(table, places + 1, ends, plan)
        count = data.unpadded_pairs.astype(real)
    elif data.is_panel:
        later_first = within_agent_pairs(data)
        pairs = listed_pairs(
            table, Tile(later_first.second, later_first.first, later_first.valid), plan
        )
        count = data.unpadded_pairs.astype(real)
    else:
        pairs = listed_pairs(table, Tile(places, places, data.weight != 0), plan)
    criterion = SignSum(data.moments.size, searched_products(data.moments.products))
    score = Objective(criterion, pairs, Unpadded(count), xp.ones((), real), max_user_pairs(data))
    if basis is None:
        return score
    turned = term_moments(score)
    criterion = SignSum(turned.size, searched_products(turned.correlations))
    return dataclasses.replace(score, criterion=criterion)


def with_outliers_marked(data: Data, plan: Plan) -> Data:
    """The data with `UserTerms.tails`, from a sample of the terms."""
    padded = with_padded_sizes(data)
    table = user_objective(padded, plan).pairs.table
    terms = stop_gradient(table.terms(_some_terms(padded)._replace(table=table)))
    weight = terms.gains[0][:, None]
    of_weight = tail_limits(weight, weight != 0, centred=True)
    of_x = tail_limits(xp.stack(terms.differences, 1), weight != 0)
    centre, limit = xp.hstack([xp.stack(of_weight), xp.stack(of_x)])
    tails = xp.stack([centre, xp.where(limit > 0, _OUTLYING * limit, np.inf)])
    return dataclasses.replace(data, user_terms=dataclasses.replace(data.user_terms, tails=tails))


def _some_terms(data: Data) -> Tile:
    """Rows at even steps, each with a partner at random among those that it is paired with."""
    numbers = xp.arange(_SAMPLED_TERMS, dtype=np.int32)
    count = data.unpadded_rows
    row = (numbers.astype(np.float32) / _SAMPLED_TERMS * count.astype(np.float32)).astype(np.int32)
    if not data.user_terms.takes_pairs:
        return Tile(row, row, row < count)
    start = take(data.history_start, row) if data.is_panel else 0 * row
    earlier = xp.maximum(row - start, 1).astype(np.uint32)
    partner = start + (scramble(numbers.astype(np.uint32) + 1) % earlier).astype(np.int32)
    return Tile(partner, row, partner < row)
