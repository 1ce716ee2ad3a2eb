"""Generations of differential evolution on a surrogate, for populations that breed apart."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._keys import as_uniform, derived_seed
from .._namespace import on_host, repeat, select
from .._numerics import matmul, row_sums, scramble, take
from .._programs import jit
from .._pytree import pytree
from ..execution.fold import total
from ..execution.plan import Backend
from ..execution.tiles import Stored, Tile
from .constants import EVOLUTION
from .criterion import Criterion, terms_of
from .solver import iterate
from .space import Space

# A CPU's tile has so few terms that it keeps the running sums of a population in its cache.
_CPU_TILE = 128
# On an accelerator each test of a loop waits for the host, so tests are rare.
_GENERATIONS_PER_TEST = 17


class Population(NamedTuple):
    """Islands end to end, each with its best member first."""

    members: Array  # (m, n) in the cube
    values: Array  # (m,)
    varied: Array  # two values have differed
    generation: Array

    @property
    def settled(self) -> Array:
        """Most of a single island is as good as its best."""
        return self.values[len(self.values) * 3 // 4] == self.values[0]


def in_tiles(terms: Any, count: Array, plan: Backend) -> Stored:
    size = len(jax.tree.leaves(terms)[0]) if plan.accelerator else _CPU_TILE
    return Stored.of(terms, count, size, Backend(accelerator=plan.accelerator))


def population_values(criterion: Criterion, surrogate: Stored, points: Array) -> Array:
    """Score `points` `(m, n)` on the surrogate, as `(m,)`. This is the hot loop."""

    def on_tile(tile: Tile) -> Array:
        values = criterion.value(terms_of(tile), list(points.T[..., None]))
        return values.sum(1, keepdims=True) if surrogate.plan.accelerator else values

    return row_sums(total(on_tile, surrogate))


@pytree
class Breeding:
    """Evolve members in `box`, for `generations` or until a single island has settled."""

    criterion: Criterion
    surrogate: Stored
    space: Space
    box: tuple[Array, Array]
    seed: Array
    generations: Array
    island_size: Array

    def bred(self, members: Array, numbers: Array) -> Population:
        """Breed `members` `(m, n)`, whose `numbers` `(m,)` set their random draws."""
        return on_host(self._loop(members, numbers))

    @jit(is_hot=True)
    def _loop(self, members: Array, numbers: Array) -> Population:
        def goes_on(bred: Population) -> Array:
            has_ended = bred.varied & bred.settled & (self.island_size == len(members))
            return (bred.generation <= self.generations) & ~has_ended

        def step(bred: Population) -> Population:
            if not self.surrogate.plan.accelerator:
                return self._generation(bred, numbers)
            return repeat(
                _GENERATIONS_PER_TEST,
                lambda _, old: select(goes_on(old), self._generation(old, numbers), old),
                bred,
            )

        unscored = jnp.full_like(members[:, 0], -np.inf)
        return iterate(goes_on, step, Population(members, unscored, jnp.bool_(False), jnp.int32(0)))

    def _generation(self, bred: Population, numbers: Array) -> Population:
        # The first only scores the parents, since the terms are new to them.
        trials = jnp.where(bred.generation == 0, bred.members, self._trials(bred, numbers))
        scores = population_values(self.criterion, self.surrogate, self.space.from_cube(trials))
        # Ties go to the trial, so that a population can drift across a plateau.
        members = jnp.where((scores >= bred.values)[:, None], trials, bred.members)
        values = jnp.maximum(scores, bred.values)
        varied = bred.varied | (values.max() > scores.min())
        ordered = matmul(self._ordering(values), jnp.column_stack([members, values]))
        return Population(ordered[:, :-1], ordered[:, -1], varied, bred.generation + 1)

    def _ordering(self, values: Array) -> Array:
        """Give the `(m, m)` permutation that sorts each island. A sort is slow to compile."""
        places = jnp.arange(len(values), dtype=np.int32)
        island = places // self.island_size
        is_ahead = jnp.where(
            values == values[:, None], places < places[:, None], values > values[:, None]
        )
        is_ahead = jnp.where(island == island[:, None], is_ahead, island < island[:, None])
        return (row_sums(is_ahead.astype(values.dtype)) == places[:, None]).astype(values.dtype)

    def _trials(self, bred: Population, numbers: Array) -> Array:
        """Move each parent toward one of the best few, and along a difference of two others."""
        parents = bred.members
        size, dimension = parents.shape
        streams = scramble(numbers.astype(np.uint32) + derived_seed(self.seed, bred.generation))
        bits = scramble(streams[:, None] + scramble(np.arange(2 * dimension + 5, dtype=np.uint32)))
        uniforms = as_uniform(bits, parents.dtype)
        crossover, redraw, others = jnp.split(uniforms, [dimension, 2 * dimension], 1)
        leader, one, other, stride, forced = others.T
        first = jnp.arange(size, dtype=np.int32) // self.island_size * self.island_size

        def pick(share: Array) -> Array:
            rank = jnp.minimum((share * self.island_size).astype(np.int32), self.island_size - 1)
            return take(parents, first + rank)

        step = pick(EVOLUTION.leaders * leader) - parents + pick(one) - pick(other)
        mutants = self.space.snap(parents + (0.4 + 0.5 * stride[:, None]) * step)
        always = jnp.arange(dimension) == (forced[:, None] * dimension).astype(np.int32)
        trials = jnp.where((crossover < EVOLUTION.crossover) | always, mutants, parents)
        # Clipping would pile the population on a bound, where it could never leave.
        lower, upper = self.box
        is_outside = (trials < lower) | (trials > upper)
        return jnp.where(is_outside, self.space.scatter(redraw, lower, upper), trials)
