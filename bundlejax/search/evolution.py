"""Differential evolution on the exact criterion.

Populations breed on a small surrogate for the objective over their box (`sampling.py`), which is
exact once the box is small. The best point so far is only replaced after a comparison on all the
pairs. `Islands` find which of a rough criterion's peaks to climb, and `Rounds` climb it. With many
coefficients, restarts of `Rounds` alone find lower peaks in the same time.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._keys import as_uniform, derived_seed, hashed_uniforms
from .._numerics import ceil_to, matmul, row_sums, scramble, take
from .._tracing import jit, on_host, pytree, repeat, select, xp
from ..execution.fold import total
from ..execution.plan import Backend, Stored, Tile
from ..execution.replicates import in_groups
from .constants import EVOLUTION, ISLANDS, PHASES
from .criterion import Criterion, Evaluation, Objective, evaluate, gains_over, terms_of
from .sampling import Capacity, surrogate, surrogate_capacity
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


@dataclasses.dataclass(frozen=True)
class Evolution:
    """Differential evolution on the exact criterion, as a value for `optimizer=`.

    Attributes
    ----------
    population
        Number of points. By default it grows with the number of coefficients.
    generations
        The most that one run may take.
    runs
        Independent runs; the best point wins. More make a local optimum less likely. On a rank
        score they also multiply the small populations that explore it first. By default 1, but 4
        for LAD on a small sample.

    Examples
    --------
    >>> thorough = Evolution(runs=8)  # for bj.mrc(data, optimizer=thorough)
    """

    population: int | None = None
    generations: int = 600
    runs: int | None = None

    def __post_init__(self) -> None:
        if (self.population is not None and self.population < 5) or self.generations < 1:
            raise ValueError("Evolution needs a population of 5 or more, and 1 generation or more.")
        if self.runs is not None and self.runs < 1:
            raise ValueError("Evolution needs 1 run or more.")


def best_distant(space: Space, points: Array, gains: Array, best: Array) -> Array:
    """Pick the best of `points` `(m, n)` that is far from `best`, or else that point itself."""
    gains = xp.where(space.is_far(points, best), gains, -np.inf)
    return xp.where(gains.max() > -np.inf, points[gains.argmax()], best)


@dataclasses.dataclass(frozen=True)
class _Evolving:
    objective: Objective
    space: Space
    options: Evolution
    seed: Array
    starts: Array | None  # (m, n) points to start around

    @property
    def island_size(self) -> int:
        n_free = max(len(self.space.free), 2)
        return min(ceil_to(ISLANDS.members_per_coordinate * n_free, 8), ISLANDS.most_members)

    @property
    def usual_size(self) -> int:
        """Around a start a population is larger, to sort out its small peaks. Islands fill it."""
        n_free = len(self.space.free)
        if self.starts is None:
            return ceil_to(max(10 * n_free, 48), 8)
        return ceil_to(max(10 * n_free, 48, 24 * min(n_free, 4)), self.island_size)

    def _surrogate(
        self, box: tuple[Array, Array], undecided: Evaluation, capacity: Capacity, seed: Array
    ) -> Stored:
        lower, upper = map(self.space.from_cube, box)
        terms, count = surrogate(self.objective, lower, upper, undecided, capacity, seed)
        return in_tiles(terms, count, self.objective.plan)


@dataclasses.dataclass(frozen=True)
class Islands(_Evolving):
    """Many small populations. Each phase starts them anew, closer around fewer of the best points.

    Those points stay out of the populations, which they would take over.
    """

    starts: Array
    is_guided: Array  # the first start is near the peak, so a brief search will do

    def explore(self) -> tuple[Array, Array]:
        """Return the best point, and the best that any island found far from it."""
        # Each sign that the data may choose is another box to cover.
        boxes = math.prod(len(allowed) or 1 for allowed in self.space.signs)
        each = min(ISLANDS.per_coordinate * max(len(self.space.free), 2), ISLANDS.most)
        count = boxes * each * (self.options.runs or 1)
        count = ceil_to(count, self.usual_size // self.island_size)
        leaders = self.starts[np.arange(count) % len(self.starts)]
        leaders, rival = repeat(len(PHASES.radius), self._phase, (leaders, leaders[0]))
        return leaders[0], rival

    def _phase(self, phase: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        """Update the best points so far, `(islands, n)` with the best first, and their rival."""
        leaders, rival = state
        objective = self.objective
        space = self.space
        lower, upper = space.cube_box
        seed = derived_seed(self.seed, phase)

        radius = xp.asarray(PHASES.radius, lower.dtype)[phase]
        chosen = xp.arange(len(leaders)) % xp.asarray(PHASES.leaders)[phase]
        centres = take(space.to_cube(leaders), chosen)
        least = xp.maximum(centres - radius, lower)
        most = xp.minimum(centres + radius, upper)
        uniforms = hashed_uniforms(seed, (len(leaders), self.island_size, len(lower)), lower.dtype)
        members = space.scatter(uniforms, least[:, None], most[:, None]).reshape(-1, len(lower))

        box = xp.maximum(least.min(0) - radius, lower), xp.minimum(most.max(0) + radius, upper)
        undecided = evaluate(objective, leaders[:1], leaders[0], *map(space.from_cube, box))
        room, used = surrogate_capacity(objective)
        used = xp.minimum(xp.clip(used / 2, ISLANDS.least_sample, ISLANDS.most_sample), room)
        breeding = Breeding(
            criterion=objective.criterion,
            surrogate=self._surrogate(box, undecided, Capacity(room, used), seed),
            space=space,
            box=box,
            seed=seed,
            generations=self._generations(phase),
            island_size=xp.asarray(self.island_size, np.int32),
        )
        members = in_groups(
            lambda group: breeding.bred(*group).members,
            (members, xp.arange(len(members), dtype=np.int32)),
            len(members) if objective.plan.accelerator else self.usual_size,
        )

        winners = space.from_cube(members[:: self.island_size])
        seen = xp.vstack([leaders[: ISLANDS.incumbents], winners, rival])
        gains = gains_over(objective, seen, leaders[0])
        leaders = take(seen, xp.argsort(-gains[:-1], stable=True)[: len(leaders)])
        return leaders, best_distant(space, seen, gains, leaders[0])

    def _generations(self, phase: Array) -> Array:
        usual = ISLANDS.generations_per_coordinate * max(len(self.space.free), 2)
        usual = min(usual, self.options.generations)
        brief = xp.asarray(np.ceil(np.multiply(PHASES.guided, usual)), np.int32)
        return xp.where(self.is_guided, brief[phase], usual)


class RoundsState(NamedTuple):
    population: Array  # (m, n) in the cube, best first
    best: Array  # (n,) a point
    rival: Array  # (n,) the best that any round found far from it
    rounds: Array  # in all
    age: Array  # generations of this run
    runs: Array  # that have ended
    varied: Array  # this run has seen two different values


@dataclasses.dataclass(frozen=True)
class Rounds(_Evolving):
    """One population, which each step boxes anew. Only the first run begins around the starts."""

    tolerance: Array
    closeness: Array  # times the usual distance from them

    def init(self) -> RoundsState:
        best = self.space.centre if self.starts is None else self.starts[0]
        zero = xp.zeros((), np.int32)
        size = self.options.population or self.usual_size
        population = xp.tile(self.space.to_cube(best), (size, 1))
        return RoundsState(population, best, best, zero, zero, zero, xp.zeros((), bool))

    def goes_on(self, state: RoundsState) -> Array:
        is_small = self.objective.unpadded.max_pairs <= EVOLUTION.few_pairs
        return state.runs < (self.options.runs or xp.where(is_small & (self.starts is None), 4, 1))

    def step(self, state: RoundsState) -> RoundsState:
        objective = self.objective
        space = self.space
        seed = derived_seed(self.seed, state.rounds)
        is_local = (state.runs == 0) & (self.starts is not None)
        fresh = self._fresh(seed, state.population.shape, is_local)
        members = xp.where(state.age == 0, fresh, state.population)

        # One pass scores the last round's best on all the pairs, and sizes this round's sample.
        box = self._box(members, is_whole=~state.varied & ~is_local)
        seen = xp.vstack([space.from_cube(state.population[: EVOLUTION.elite]), state.rival])
        found = evaluate(objective, seen, state.best, *map(space.from_cube, box))
        best = xp.where(found.gains.max() > self.tolerance, seen[found.gains.argmax()], state.best)
        seen = xp.vstack([seen, state.best])
        rival = best_distant(space, seen, xp.pad(found.gains, (0, 1)), best)

        capacity = surrogate_capacity(objective)
        is_exact = found.n_pairs <= capacity.used
        limit = xp.where(is_exact, EVOLUTION.exact_generations, EVOLUTION.sampled_generations)
        limit = xp.minimum(limit, self.options.generations - state.age).astype(np.int32)
        breeding = Breeding(
            criterion=objective.criterion,
            surrogate=self._surrogate(box, found, capacity, seed),
            space=space,
            box=box,
            seed=seed,
            generations=limit,
            island_size=xp.asarray(len(members), np.int32),
        )
        bred = breeding.bred(members, xp.arange(len(members), dtype=np.int32))

        varied = bred.varied | state.varied
        age = state.age + limit
        # Equal values mean convergence only if they were once unequal.
        has_converged = is_exact & varied & bred.settled
        has_ended = has_converged | (age >= self.options.generations) | (found.n_pairs == 0)
        return RoundsState(
            bred.members,
            best,
            rival,
            rounds=state.rounds + 1,
            age=xp.where(has_ended, 0, age),
            runs=state.runs + has_ended,
            varied=varied & ~has_ended,
        )

    def _fresh(self, seed: Array, shape: tuple[int, ...], is_local: Array) -> Array:
        """Draw a population from anywhere, or one of the starts and their neighbours."""
        space = self.space
        uniforms = hashed_uniforms(seed, shape, self.objective.real)
        anywhere = space.scatter(uniforms, *space.cube_box)
        if self.starts is None:
            return anywhere
        numbers = np.arange(len(uniforms))
        jitter = self.closeness * EVOLUTION.neighbourhood * (uniforms - 0.5)
        members = space.to_cube(self.starts)[numbers % len(self.starts)]
        members = xp.where(numbers[:, None] < len(self.starts), members, members + jitter)
        return xp.where(is_local, space.snap(xp.clip(members, *space.cube_box)), anywhere)

    def _box(self, members: Array, is_whole: Array) -> tuple[Array, Array]:
        lower, upper = self.space.cube_box
        least = members.min(0)
        most = members.max(0)
        margin = xp.where(is_whole, 2, EVOLUTION.box_margin * (most - least))
        return xp.maximum(least - margin, lower), xp.minimum(most + margin, upper)
