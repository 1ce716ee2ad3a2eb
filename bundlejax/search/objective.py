"""What the searches ask of a criterion, and the passes that any criterion supports."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from .._numerics import power_of_two_below, row_sums
from .._programs import jit
from ..execution.passes import Pairs, Tile, total

# The width over which a sign is smoothed; None leaves it exact.
Smoothing = Array | float | None


class Terms(NamedTuple):
    """What each pair contributes, as arrays of one shape.

    The signs of linear forms in `differences` decide which of the `gains` a pair earns.
    """

    gains: tuple[Array, ...]
    differences: tuple[Array, ...]

    @property
    def weight(self) -> Array:
        """The most that each pair can move the sum."""
        return sum((jnp.abs(gain) for gain in self.gains[1:]), jnp.abs(self.gains[0]))


class Form(NamedTuple):
    """An index's change over a pair: these differences times these coordinates of the point."""

    columns: tuple[int, ...]
    coordinates: tuple[int, ...]


class SumOverForms:
    """A criterion that depends on the point only through the signs of linear forms."""

    sizes: Array  # the typical size of each of the differences

    @property
    def forms(self) -> tuple[Form, ...]:
        raise NotImplementedError

    def contribution(
        self, terms: Terms, indices: Sequence[Array], width: Smoothing = None
    ) -> Array:
        """Each pair's contribution, with each sign smoothed to `tanh(index / width)` or exact."""
        raise NotImplementedError

    def indices(self, terms: Terms, point: Sequence[Array]) -> list[Array]:
        return [
            linear_form([terms.differences[c] for c in columns], [point[c] for c in coordinates])
            for columns, coordinates in self.forms
        ]

    def lengths(self, point: Sequence[Array] | Array) -> list[Array]:
        """Each index's typical size. Smoothing relative to it favours no large coefficients."""
        totals = [
            sum((point[at] * self.sizes[column]) ** 2 for column, at in zip(*form, strict=True))
            for form in self.forms
        ]
        return [jnp.sqrt(jnp.where(total > 0, total, 1)) for total in totals]

    def value(self, terms: Terms, point: Sequence[Array], smoothing: Smoothing = None) -> Array:
        indices = self.indices(terms, point)
        if smoothing is None:
            return self.contribution(terms, indices)
        both = zip(indices, self.lengths(point), strict=True)
        return self.contribution(terms, [index / (smoothing * length) for index, length in both], 1)


class Objective(Protocol):
    """A sum over pairs to be maximised. A point is a sequence of broadcastable coordinates."""

    @property
    def pairs(self) -> Pairs: ...

    @property
    def sizes(self) -> Array: ...

    @property
    def forms(self) -> tuple[Form, ...]: ...

    def lengths(self, point: Sequence[Array] | Array) -> list[Array]: ...

    def contribution(
        self, terms: Terms, indices: Sequence[Array], width: Smoothing = None
    ) -> Array: ...

    def terms(self, tile: Tile) -> Terms:
        """The tile's terms, with zero gains where it is not valid."""

    def value(self, terms: Terms, point: Sequence[Array], smoothing: Smoothing = None) -> Array:
        """Each pair's contribution at `point`."""

    def undecided(self, terms: Terms, lower: Array, upper: Array) -> Terms:
        """`terms` without the gains that stay constant over the box."""


class WeightSums(NamedTuple):
    """Sums of the pairs' weights and of their squares."""

    mass: Array
    squares: Array

    @property
    def effective_pairs(self) -> Array:
        """Kish's count: this many pairs of equal weight would be as precise."""
        return jnp.where(self.squares > 0, self.mass * (self.mass / self.squares), 0)

    @property
    def tolerance(self) -> Array:
        """Values this close are ties: the sum's rounding, but far less than a typical pair."""
        typical = self.mass / jnp.maximum(self.effective_pairs, 1)
        rounding = jnp.finfo(self.mass.dtype).eps * self.mass
        return power_of_two_below(jnp.minimum(2 * rounding, 1e-3 * typical))


def _weight_sums_on_tile(tile: Tile, objective: Objective) -> WeightSums:
    weight = objective.terms(tile).weight
    return WeightSums(weight.sum(), (weight * weight).sum())


def weight_sums(objective: Objective) -> WeightSums:
    return total(_weight_sums_on_tile, objective.pairs, objective)


def value_on_tile(
    tile: Tile, objective: Objective, point: Array, smoothing: Smoothing = None
) -> Array:
    return objective.value(objective.terms(tile), list(point), smoothing).sum()


def value_at(objective: Objective, point: Array, smoothing: Smoothing = None) -> Array:
    """The criterion at `point` `(n,)`."""
    return total(value_on_tile, objective.pairs, objective, point, smoothing)


def gains_on_terms(objective: Objective, terms: Terms, points: Array, base: Array) -> Array:
    """`(m,)` values at `points` `(m, n)` less that at `base`.

    Subtracting pair by pair keeps a small gain from drowning in a large sum.
    """
    terms = jax.tree.map(lambda array: array[None], terms)
    leading = (-1,) + (1,) * (terms.gains[0].ndim - 1)
    at_points = objective.value(terms, [column.reshape(leading) for column in points.T])
    changes = row_sums(at_points - objective.value(terms, list(base)))
    return changes.reshape(len(points), -1).sum(1)


def _gains_on_tile(tile: Tile, objective: Objective, points: Array, base: Array) -> Array:
    return gains_on_terms(objective, objective.terms(tile), points, base)


def gains_over(objective: Objective, points: Array, base: Array) -> Array:
    """`(m,)` exact gains of `points` `(m, n)` over `base` `(n,)`."""
    return total(_gains_on_tile, objective.pairs, objective, points, base)


@jit
def gains_along(objective: Objective, base: Array, place: int, grid: Array) -> Array:
    """Gains over `base` as one coordinate runs over a grid, whose length is a multiple of 8."""
    points = jnp.where((jnp.arange(len(base)) == place)[None], grid[:, None], base[None])
    batches = points.reshape(-1, 8, len(base))
    return jax.lax.map(lambda batch: gains_over(objective, batch, base), batches).ravel()


def linear_form(differences: Sequence[Array], point: Sequence[Array] | Array) -> Array:
    products = [slope * coordinate for slope, coordinate in zip(differences, point, strict=True)]
    return sum(products[1:], products[0])


def linear_range(differences: Sequence[Array], lower: Array, upper: Array) -> tuple[Array, Array]:
    """The least and the greatest value of a linear form over a box."""
    centre = linear_form(differences, (lower + upper) / 2)
    half_width = linear_form([jnp.abs(slope) for slope in differences], (upper - lower) / 2)
    return centre - half_width, centre + half_width
