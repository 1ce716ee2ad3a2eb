"""What the searches ask of a criterion, and the passes that any criterion supports.

A `Criterion` says what a term contributes, and which terms are undecided in a box. `Resamples`
say what the terms gain under a group of replicates. An `Objective` is a criterion with its terms.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, Self

import jax
import numpy as np
from jax import Array

from .._numerics import ceil_to, matmul, padded, pick, power_of_two_below, row_sums, take
from .._tracing import (
    in_precision,
    is_tracing,
    jit,
    map_rows,
    pytree,
    repeat,
    static,
    stop_gradient,
    xp,
)
from ..execution.fold import collect, total
from ..execution.plan import Plan, Stored, Tile, TileSource
from ..pairs.sources import Unpadded

# A sign is smoothed over this width, and None leaves it exact.
Smoothing = Array | float | None

NEEDS_SMOOTHING = "The exact criterion is a step function, with no gradient. Pass smoothing=."

# Beyond this many numbers, reading terms from memory saves little beside making them.
_MOST_STORED = 2**25
_COPIES_WHILE_STORING = 4
# On a CPU, a stored tile has this many terms.
_STORED_TILE = 2**13
# A CPU scores this many points side by side, and pads their number to a multiple of the room.
_CPU_POINTS = 4
_POINTS_ROOM = 256


class PairTerms(NamedTuple):
    """What each pair contributes, as arrays of one shape.

    The signs of linear forms in `differences` decide which of the `gains` a pair earns.
    """

    gains: tuple[Array, ...]
    differences: tuple[Array, ...]

    @property
    def weight(self) -> Array:
        """Each pair can move the sum by at most this much."""
        return sum((abs(gain) for gain in self.gains[1:]), abs(self.gains[0]))

    def terms(self, tile: Tile) -> "PairTerms":
        """Stored terms are their own table, and their padding has no gains."""
        return self


def terms_of(tile: Tile) -> PairTerms:
    """Make a tile's terms, with zero gains where it is not valid. Every table has this method."""
    return tile.table.terms(tile)


class LinearForm(NamedTuple):
    """An index's change over a pair: these differences times these coordinates of the point."""

    columns: tuple[int, ...]
    coordinates: tuple[int, ...]


@pytree
class Criterion:
    """A sum that depends on the point only through the signs of linear forms.

    A point is a sequence of coordinates, which broadcast against the terms.
    """

    sizes: Array  # (k,) the typical size of each of the differences
    products: Array  # (k, k) their mean cross products, in units of those sizes

    @property
    def forms(self) -> tuple[LinearForm, ...]:
        raise NotImplementedError

    def contribution(
        self, terms: PairTerms, indices: Sequence[Array], width: Smoothing = None
    ) -> Array:
        """Give each pair's contribution, with signs exact or smoothed to `tanh(index / width)`."""
        raise NotImplementedError

    def undecided(self, terms: PairTerms, lower: Array, upper: Array) -> PairTerms:
        """Zero the gains that stay constant over the box."""
        raise NotImplementedError

    def ceiling(self, terms: PairTerms, lower: Array, upper: Array) -> Array:
        """Bound what each pair contributes anywhere in the box. For a decided pair it is exact."""
        raise NotImplementedError

    def indices(self, terms: PairTerms, point: Sequence[Array] | Array) -> list[Array]:
        return [
            linear_form([terms.differences[c] for c in columns], [point[c] for c in coordinates])
            for columns, coordinates in self.forms
        ]

    def products_in(self, form: LinearForm) -> Array:
        return pick(pick(self.products, form.columns).T, form.columns)

    def lengths(self, point: Array) -> list[Array]:
        """Give each index's root mean square, for `point` `(n, ...)`.

        Smoothing relative to it favours neither large coefficients nor ones that offset each other.
        """

        def mean_square(form: LinearForm) -> Array:
            parts = pick(point, form.coordinates).T * pick(self.sizes, form.columns)
            return (matmul(parts, self.products_in(form)) * parts).sum(-1).T

        return [xp.sqrt(xp.where(one > 0, one, 1)) for one in map(mean_square, self.forms)]

    def value(
        self, terms: PairTerms, point: Sequence[Array] | Array, smoothing: Smoothing = None
    ) -> Array:
        indices = self.indices(terms, point)
        if smoothing is None:
            return self.contribution(terms, indices)
        both = zip(indices, self.lengths(xp.asarray(point)), strict=True)
        return self.contribution(terms, [index / (smoothing * length) for index, length in both], 1)


def sgn(index: Array, width: Smoothing = None) -> Array:
    """Give the paper's sgn(z), which is 0 at 0, or its smoothed form tanh(z / width)."""
    if width is None:
        # This is a fifth quicker than `sign` on a CPU.
        one = xp.ones((), index.dtype)
        return xp.where(index > 0, one, xp.where(index < 0, -one, 0))
    return xp.tanh(index / width)


@pytree
class SignSum(Criterion):
    """The sum over pairs of gain * sgn(z'b), where z holds all the differences.

    This is the form of the paper's rank scores, in its sections 2.1.2 and 3.1.1. There a pair's
    gain is its kernel weight times its difference in outcomes.
    """

    @property
    def forms(self) -> tuple[LinearForm, ...]:
        places = tuple(range(len(self.sizes)))
        return (LinearForm(places, places),)

    def contribution(
        self, terms: PairTerms, indices: Sequence[Array], width: Smoothing = None
    ) -> Array:
        (gain,) = terms.gains
        (index,) = indices
        return gain * sgn(index, width)

    def undecided(self, terms: PairTerms, lower: Array, upper: Array) -> PairTerms:
        least, most = linear_range(terms.differences, lower, upper)
        changes = (least <= 0) & (most >= 0) & (least < most)
        return terms._replace(gains=(xp.where(changes, terms.gains[0], 0),))

    def ceiling(self, terms: PairTerms, lower: Array, upper: Array) -> Array:
        (gain,) = terms.gains
        least, most = linear_range(terms.differences, lower, upper)
        return self.contribution(terms, [xp.where(gain > 0, most, least)])


class Resamples(Protocol):
    """A group of replicates, as a pytree."""

    def gains(self, gains: Sequence[Array], first: Array, second: Array) -> tuple[Array, ...]:
        """Turn the sample's gains `(m,)`, of the pairs of these rows, into `(m, group)`."""


@pytree
class Objective:
    """A criterion and its terms, to be maximised."""

    criterion: Criterion
    pairs: Any  # a streamed `TileSource`, with the `table` that makes its terms
    unpadded: Unpadded
    paper_scale: Array  # () turns a value into the paper's sum
    max_pairs: int = static()
    stored: Stored | None = dataclasses.field(default=None, kw_only=True)

    @property
    def source(self) -> TileSource:
        return self.pairs if self.stored is None else self.stored

    @property
    def plan(self) -> Plan:
        return self.source.plan

    @property
    def real(self) -> np.dtype:
        return self.criterion.sizes.dtype

    @property
    def numbers_per_term(self) -> int:
        """This is a bound. A form has two signs, and so the gains are few."""
        return len(self.criterion.sizes) + 2 * len(self.criterion.forms)

    def total(self, kernel: Callable, *args: Any, **options: bool) -> Any:
        """Add up `kernel(tile, criterion, *args)` over the tiles."""
        # A kernel that is compiled on its own is traced once, for all the programs that hold it.
        kernel = kernel if options.get("is_light") else jit(kernel, is_hot=True)
        return in_precision(total(kernel, self.source, self.criterion, *args, **options), self.real)

    def narrowed(self, centre: Array, half_width: Array) -> Self:
        """Keep at least the pairs that change sign in `centre ± half_width`."""
        return self

    def with_stored_terms(self, tolerance: Array, *, at_any_cost: bool = False) -> Self:
        """Make the terms once, if they fit, for a search of many passes.

        `at_any_cost` stores them beyond the size that saves time, and on each device of a mesh.
        Pairs so light that all together they could not reach the `tolerance` are left out.
        """
        plan = self.plan.local() if at_any_cost else self.plan
        room = shared_room(self.max_pairs) if plan.is_on_host else self.max_pairs
        numbers = room * (self.numbers_per_term + 2)
        held = numbers * self.real.itemsize
        is_worth_it = at_any_cost or numbers <= _MOST_STORED
        if plan.mesh is not None or not is_worth_it or _COPIES_WHILE_STORING * held > plan.spare:
            return self
        pairs = dataclasses.replace(self.pairs, plan=plan)
        least = tolerance / self.unpadded.max_pairs
        live = collect(_heavier, self.max_pairs, pairs, least, is_light=True)
        terms, rows = padded((live.extras, (live.first, live.second)), room)
        size = room if plan.accelerator else _STORED_TILE
        plan = dataclasses.replace(plan, spare=plan.spare - held)
        stored = Stored.of(terms, live.n_terms, min(size, room), plan, rows)
        if not plan.is_on_host:
            stored = plan.on_devices(stored)
        return dataclasses.replace(self, stored=stored)


def shared_room(count: int) -> int:
    """Give room for `count` stored terms. It has few sizes, so that samples share their kernels."""
    return _STORED_TILE * 4 ** (((count - 1) // _STORED_TILE).bit_length() + 1 >> 1)


def _heavier(tile: Tile, least: Array) -> tuple[Array, PairTerms]:
    terms = terms_of(tile)
    return terms.weight > least, terms


class WeightSums(NamedTuple):
    """Sums of the pairs' weights and of their squares."""

    mass: Array
    squares: Array

    @property
    def effective_pairs(self) -> Array:
        """By Kish's count, this many pairs of equal weight would be as precise."""
        return xp.where(self.squares > 0, self.mass * (self.mass / self.squares), 0)

    @property
    def tolerance(self) -> Array:
        """Values this close are ties. It is the sum's rounding, but far below a typical pair."""
        typical = self.mass / xp.maximum(self.effective_pairs, 1)
        rounding = np.finfo(self.mass.dtype).eps * self.mass
        return power_of_two_below(xp.minimum(2 * rounding, 1e-3 * typical))


def _tallies(tile: Tile, criterion: Criterion, point: Array) -> Array:
    terms = terms_of(tile)
    return xp.stack(
        [part.sum() for part in (terms.weight, terms.weight**2, criterion.value(terms, point))]
    )


def smoothed_sum(tile: Tile, criterion: Criterion, point: Array, smoothing: Smoothing) -> Array:
    return criterion.value(terms_of(tile), point, smoothing).sum()


def weight_sums(objective: Objective) -> WeightSums:
    size = 1 + max(max(form.coordinates) for form in objective.criterion.forms)
    mass, squares, _ = stop_gradient(objective).total(
        _tallies, xp.zeros(size, objective.real), is_light=True
    )
    return WeightSums(mass, squares)


def value_at(objective: Objective, point: Array) -> Array:
    """Evaluate the criterion at `point` `(n,)`. This shares its kernel with `weight_sums`."""
    objective, point = stop_gradient((objective, point))
    return objective.total(_tallies, point, is_light=True)[-1]


def map_leading(function: Callable[[Array], Any], items: Array, count: Array | None) -> Any:
    """Map `function` over the first `count` of `items`, or over all. The others give zeros."""
    if count is None:
        return map_rows(function, items)
    if not is_tracing():
        return padded(map_rows(function, items[:count]), len(items))
    once = jax.jit(function)
    blank = jax.tree.map(
        lambda a: xp.zeros((len(items), *a.shape), a.dtype), once.eval_shape(items[0])
    )

    def fill(at: Array, so_far: Any) -> Any:
        return jax.tree.map(
            lambda whole, part: whole.at[at].set(part), so_far, once(take(items, at))
        )

    return repeat(count, fill, blank)


class Evaluation(NamedTuple):
    """Some points' gains over another, and the undecided pairs of a box."""

    gains: Array  # (m,)
    mass: Array  # the sum of those pairs' weights
    n_pairs: Array


def _evaluation(
    tile: Tile,
    criterion: Criterion,
    blocks: Array,
    count: Array | None,
    base: Array,
    lower: Array,
    upper: Array,
) -> Evaluation:
    terms = tile.computed(lambda: terms_of(tile))
    weight = criterion.undecided(terms, lower, upper).weight
    at_base = criterion.value(terms, base)

    def of_block(points: Array) -> Array:
        # Subtracting pair by pair keeps a small gain from drowning in a large sum.
        columns = points.T.reshape(len(base), -1, *(1,) * weight.ndim)
        return row_sums(criterion.value(terms, columns) - at_base).reshape(len(points), -1).sum(1)

    gains = map_leading(of_block, blocks, count)
    return Evaluation(gains.ravel(), weight.sum(), (weight > 0).astype(weight.dtype).sum())


def evaluate(
    objective: Objective, points: Array, base: Array, lower: Array, upper: Array
) -> Evaluation:
    """Score `points` `(m, n)` against `base` `(n,)`, and weigh a box's undecided pairs."""
    size = min(len(points), _POINTS_ROOM) if objective.plan.accelerator else _CPU_POINTS
    # Plain calls share one program whatever the number of points.
    is_shared = not (is_tracing() or objective.plan.accelerator)
    room = ceil_to(len(points), _POINTS_ROOM if is_shared else size)
    count = np.int32(-(-len(points) // size)) if is_shared else None
    blocks = padded(points, room).reshape(-1, size, len(base))
    found = objective.total(_evaluation, blocks, count, base, lower, upper)
    return found._replace(gains=found.gains[: len(points)])


def gains_over(objective: Objective, points: Array, base: Array) -> Array:
    """Give the exact gains `(m,)` of `points` `(m, n)` over `base` `(n,)`."""
    return evaluate(objective, points, base, base, base).gains


def gains_along(objective: Objective, base: Array, place: int, grid: Array) -> Array:
    """Give the gains over `base` as one coordinate runs over a grid."""
    points = xp.where(xp.arange(len(base)) == place, xp.asarray(grid, base.dtype)[:, None], base)
    return gains_over(objective, points, base)


def linear_form(differences: Sequence[Array], point: Sequence[Array] | Array) -> Array:
    products = [
        difference * coordinate for difference, coordinate in zip(differences, point, strict=True)
    ]
    return sum(products[1:], products[0])


def linear_range(differences: Sequence[Array], lower: Array, upper: Array) -> tuple[Array, Array]:
    """Give the least and the greatest value of a linear form over a box."""
    centre = linear_form(differences, (lower + upper) / 2)
    half_width = linear_form([abs(difference) for difference in differences], (upper - lower) / 2)
    return centre - half_width, centre + half_width
