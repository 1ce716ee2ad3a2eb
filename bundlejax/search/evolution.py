"""Differential evolution on the exact criterion, with the population vectorised.

The search runs in rounds. Each boxes the population, builds a stand-in for the objective on
that box (`sampling`), and breeds on it. The stand-in is exact once the box is small. The best
point so far is only ever replaced after a comparison on all the pairs.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._numerics import ceil_to, take
from ..execution.passes import Tile, largest_in_batch, total
from .objective import Objective, Terms, gains_on_terms
from .sampling import Stakes, sample_terms, stakes_of
from .space import Space

_ELITE = 3
_CROSSOVER = 0.9
_BOX_MARGIN = 0.25
_CPU_CHUNK = 2048
_BYTES_PER_NUMBER = 24


@dataclasses.dataclass(frozen=True)
class Evolution:
    """Differential evolution on the exact criterion, as a value for `optimizer=`.

    Attributes:
        population: Number of points; by default ten for each coefficient, and at least 48.
        generations: The most that one run may take.
        runs: Independent runs; the best point wins. More make a local optimum less likely.
    """

    population: int | None = None
    generations: int = 600
    runs: int | None = None

    def __post_init__(self) -> None:
        if (self.population is not None and self.population < 5) or self.generations < 1:
            raise ValueError("Evolution needs a population of 5 or more, and 1 generation or more.")
        if self.runs is not None and self.runs < 1:
            raise ValueError("Evolution needs 1 run or more.")


class _State(NamedTuple):
    population: Array  # (m, n) unit points, best first
    best: Array  # (n,) a point
    rounds: Array  # in all
    age: Array  # rounds of this run
    runs: Array  # that have ended
    varied: Array  # this run has seen two different values


GENERATIONS_PER_ROUND = 12


def evolve(
    key: Array,
    objective: Objective,
    space: Space,
    options: Evolution,
    tolerance: Array,
    default_runs: int,
    seeds: Array | None = None,
) -> Array:
    """The best point found, `(n,)`. With `seeds` `(m, n)`, the first run starts around them."""
    plan, dimension = objective.pairs.plan, len(space.signs)
    size = options.population or max(48, ceil_to(10 * dimension, 8))
    capacity, chunk = _sample_size(objective)
    max_age = -(-options.generations // GENERATIONS_PER_ROUND)
    n_runs = options.runs or default_runs

    def advance(state: _State) -> _State:
        shape = (GENERATIONS_PER_ROUND + 1, size, 2 * dimension + 5)
        uniforms = jax.random.uniform(jax.random.fold_in(key, state.rounds), shape, tolerance.dtype)
        fresh = _first_population(space, uniforms[0, :, :dimension], seeds, state.runs == 0)
        population = jnp.where(state.age == 0, fresh, state.population)
        box = _box(space, population, whole=~state.varied & ((seeds is None) | (state.runs > 0)))
        lower, upper = (space.from_unit(corner) for corner in box)

        elite = space.from_unit(state.population[:_ELITE])
        gains, stakes = total(_survey, objective.pairs, objective, elite, state.best, lower, upper)
        best = jnp.where(gains.max() > tolerance, elite[gains.argmax()], state.best)
        salt = (uniforms[0, 0, -1] * 2**23).astype(jnp.uint32) << 8

        def breed() -> tuple[Array, Array, Array]:
            terms, count = sample_terms(objective, lower, upper, stakes, capacity, salt)
            return _breed(objective, terms, count, space, box, population, uniforms[1:], chunk)

        population, values, varied = breed()
        varied = varied | state.varied
        # Equal values mean convergence only if they were unequal before, and none was sampled.
        settled = varied & (values[len(values) * 3 // 4] == values[0]) & (stakes.count <= capacity)
        ended = settled | (state.age + 1 >= max_age) | (stakes.count == 0)
        age = jnp.where(ended, 0, state.age + 1)
        return _State(population, best, state.rounds + 1, age, state.runs + ended, varied & ~ended)

    centre = space.snap(sum(space.unit_box) / 2) if seeds is None else space.to_unit(seeds[0])
    zero, population = jnp.int32(0), jnp.tile(centre[None], (size, 1))
    state = _State(population, space.from_unit(centre), zero, zero, zero, jnp.bool_(False))
    state = plan.loop(lambda state: state.runs < n_runs, advance, state)
    last = space.from_unit(state.population[0])
    gain = total(_gain, objective.pairs, objective, last, state.best)
    return jnp.where(gain >= -tolerance, last, state.best)


def _sample_size(objective: Objective) -> tuple[int, int]:
    """The stand-in's capacity, and the pairs that the population meets at a time.

    In a box of width d, the signal falls as d^2 and the undecided pairs as d. A sample of
    about P^(2/3) keeps the signal above its noise until all the undecided pairs fit.
    """
    pairs = objective.pairs
    shapes = jax.eval_shape(lambda objective: objective.terms(objective.pairs.tile(0)), objective)
    affordable = pairs.plan.spare // (_BYTES_PER_NUMBER * len(jax.tree.leaves(shapes)))
    wanted = min(max(int((10 * pairs.max_pairs) ** (2 / 3)), 8192), pairs.max_pairs)
    size = max(min(wanted, affordable), 256)
    chunk = min(pairs.plan.tile_size // 16 if pairs.plan.accelerator else _CPU_CHUNK, size)
    return ceil_to(size, chunk), chunk


def _first_population(space: Space, uniforms: Array, seeds: Array | None, first: Array) -> Array:
    lower, upper = space.unit_box
    anywhere = space.scatter(uniforms, lower, upper)
    if seeds is None:
        return anywhere
    units = space.to_unit(seeds)[jnp.arange(len(uniforms)) % len(seeds)]
    jitter = jnp.where(jnp.arange(len(uniforms))[:, None] < len(seeds), 0, 0.3 * (uniforms - 0.5))
    return jnp.where(
        first, space.snap(jnp.clip(units + jitter, lower[None], upper[None])), anywhere
    )


def _box(space: Space, population: Array, whole: Array) -> tuple[Array, Array]:
    lower, upper = space.unit_box
    least, most = population.min(0), population.max(0)
    margin = jnp.where(whole, 2, _BOX_MARGIN * (most - least))
    return jnp.maximum(least - margin, lower), jnp.minimum(most + margin, upper)


def _survey(
    tile: Tile, objective: Objective, points: Array, base: Array, lower: Array, upper: Array
) -> tuple[Array, Stakes]:
    terms = jax.lax.optimization_barrier(objective.terms(tile))
    stakes = stakes_of(objective.undecided(terms, lower, upper))
    return gains_on_terms(objective, terms, points, base), stakes


def _gain(tile: Tile, objective: Objective, point: Array, base: Array) -> Array:
    return gains_on_terms(objective, objective.terms(tile), point[None], base)[0]


def population_values(
    objective: Objective, terms: Terms, count: Array, points: Array, chunk: int
) -> Array:
    """Values `(m,)` of `points` `(m, n)` on the first `count` terms. The hot loop."""
    coordinates = jax.lax.optimization_barrier(list(points.T[..., None]))

    def add_chunk(step: Array, values: Array) -> Array:
        part = jax.tree.map(
            lambda column: jax.lax.dynamic_slice(column, (step * chunk,), (chunk,))[None], terms
        )
        return values + objective.value(jax.lax.optimization_barrier(part), coordinates).sum(1)

    steps = largest_in_batch(-(-count // chunk))
    return jax.lax.fori_loop(jnp.int32(0), steps, add_chunk, jnp.zeros_like(points[:, 0]))


@functools.partial(jax.jit, static_argnames="chunk")
def _breed(
    objective: Objective,
    terms: Terms,
    count: Array,
    space: Space,
    box: tuple[Array, Array],
    population: Array,
    uniforms: Array,
    chunk: int,
) -> tuple[Array, Array, Array]:
    """A round's generations. Returns the population and its values, best first."""

    def generation(state: tuple, draws: tuple[Array, Array]) -> tuple[tuple, Array]:
        (parents, values), (uniform, is_first) = state, draws
        # The first step only scores the parents, since each round has a new stand-in.
        trials = jnp.where(is_first, parents, _trials(space, box, parents, uniform))
        scores = population_values(objective, terms, count, space.from_unit(trials), chunk)
        wins = scores >= values
        values = jnp.where(wins, scores, values)
        order = jnp.argsort(-values)
        survivors = jnp.where(wins[:, None], trials, parents)
        return (take(survivors, order), take(values, order)), scores.max() > scores.min()

    start = (population, jnp.full_like(population[:, 0], -jnp.inf))
    steps = (uniforms, jnp.arange(len(uniforms)) == 0)
    (population, values), varied = jax.lax.scan(generation, start, steps)
    return population, values, varied.any()


def _trials(space: Space, box: tuple[Array, Array], parents: Array, uniform: Array) -> Array:
    """Move each parent toward one of the best few, and along a difference of two others."""
    size, dimension = parents.shape
    crossing, redraw = uniform[:, :dimension], uniform[:, dimension : 2 * dimension]
    leader, one, other, stride, forced = uniform[:, 2 * dimension :].T

    def pick(share: Array) -> Array:
        return take(parents, jnp.minimum((share * size).astype(jnp.int32), size - 1))

    step = pick(PBEST * leader) - parents + pick(one) - pick(other)
    mutants = space.snap(parents + (0.4 + 0.5 * stride[:, None]) * step)
    always = jnp.arange(dimension)[None] == (forced[:, None] * dimension).astype(jnp.int32)
    trials = jnp.where((crossing < _CROSSOVER) | always, mutants, parents)
    # Clipping would pile the population on a bound, where it could never leave.
    outside = (trials < box[0][None]) | (trials > box[1][None])
    return jnp.where(outside, space.scatter(redraw, *box), trials)


PBEST = 0.25
