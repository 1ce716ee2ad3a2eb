"""Differential evolution on the exact criterion, with the population vectorised.

The search runs in rounds. Each boxes the population, builds a stand-in for the objective on
that box (`sampling`), and breeds on it. The stand-in is exact once the box is small. The best
point so far is only ever replaced after a comparison on all the pairs.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._numerics import ceil_to, first_true
from ..execution.passes import Tile, total
from .breeding import breed
from .objective import Objective, gains_on_terms, gains_over
from .sampling import Stakes, sample_terms, stakes_of
from .space import Space

_ELITE = 3
# Up to this many pairs, any criterion is rough enough to trap a single run.
_FEW_PAIRS = 20_000
_SAMPLED_GENERATIONS, _EXACT_GENERATIONS = 16, 48
# A rough criterion's population takes long to level, and another run is the better use of time.
_PATIENCE_PER_COORDINATE = 10
_BOX_MARGIN = 0.25
_NEIGHBOURHOOD = 0.2
_CPU_CHUNK = 2048
_BYTES_PER_NUMBER = 24


@dataclasses.dataclass(frozen=True)
class Evolution:
    """Differential evolution on the exact criterion, as a value for `optimizer=`.

    Attributes:
        population: Number of points. By default it grows with the number of coefficients.
        generations: The most that one run may take.
        runs: Independent runs; the best point wins. More make a local optimum less likely.
            By default 4 to 6, but 1 for LAD on a large sample, whose loss has one basin.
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
    age: Array  # generations of this run
    runs: Array  # that have ended
    varied: Array  # this run has seen two different values


def evolve(
    key: Array,
    objective: Objective,
    space: Space,
    options: Evolution,
    tolerance: Array,
    is_rough: bool,
    seeds: Array | None = None,
) -> Array:
    """The best point found, `(n,)`. With `seeds` `(m, n)`, the first run starts around them."""
    plan, dimension = objective.pairs.plan, len(space.signs)
    usual = min(32 * len(space.free), 128) if is_rough else 48
    size = options.population or ceil_to(max(usual, 10 * len(space.free), 48), 8)
    capacity, chunk = _sample_size(objective)
    n_runs = options.runs or _usual_runs(objective, space, is_rough)
    # On a rough criterion the runs only explore, and one more refines the best point found.
    n_passes, brief = n_runs + is_rough, _PATIENCE_PER_COORDINATE * max(len(space.free), 2)

    def advance(state: _State) -> _State:
        round_key = jax.random.fold_in(key, state.rounds)
        uniforms = jax.random.uniform(round_key, (size + 1, dimension), tolerance.dtype)
        refining = state.runs == n_runs
        fresh = space.scatter(uniforms[1:], *space.unit_box)
        local = refining if seeds is None else refining | (state.runs == 0)
        if seeds is not None:
            fresh = jnp.where(local, _around(space, uniforms[1:], seeds), fresh)
        population = jnp.where(state.age == 0, fresh, state.population)
        if is_rough:
            nearby = _around(space, uniforms[1:], state.best[None])
            population = jnp.where(refining & (state.age == 0), nearby, population)
        box = _box(space, population, whole=~state.varied & ~local)
        lower, upper = (space.from_unit(corner) for corner in box)

        elite = space.from_unit(state.population[:_ELITE])
        gains, stakes = total(_survey, objective.pairs, objective, elite, state.best, lower, upper)
        best = jnp.where(
            gains.max() > tolerance, elite[first_true(gains >= gains.max())], state.best
        )
        salt = (uniforms[0, 0] * 2**23).astype(jnp.uint32) << 8
        terms, count = sample_terms(objective, lower, upper, stakes, capacity, salt)

        # A sample's noise would soon be all that the population learns. Exact terms last longer.
        exact = stakes.n_pairs <= capacity
        limit = jnp.where(exact, _EXACT_GENERATIONS, _SAMPLED_GENERATIONS)
        limit = jnp.minimum(limit, options.generations - state.age)
        patience = jnp.where(is_rough & ~refining, brief, options.generations)
        brood = breed(
            round_key, objective, terms, count, space, box, population, limit, patience, chunk
        )
        varied, age = brood.varied | state.varied, state.age + limit
        # Equal values mean convergence only if they were once unequal.
        ended = (
            (exact & varied & brood.settled(patience))
            | (age >= options.generations)
            | (stakes.n_pairs == 0)
        )
        age, runs = jnp.where(ended, 0, age), state.runs + ended
        if is_rough:
            best = _better(objective, space.from_unit(brood.population[0]), best, tolerance)
        return _State(brood.population, best, state.rounds + 1, age, runs, varied & ~ended)

    centre = space.snap(jnp.add(*space.unit_box) / 2) if seeds is None else space.to_unit(seeds[0])
    zero, population = jnp.int32(0), jnp.tile(centre[None], (size, 1))
    state = _State(population, space.from_unit(centre), zero, zero, zero, jnp.bool_(False))
    state = plan.loop(lambda state: state.runs < n_passes, advance, state)
    return _better(objective, space.from_unit(state.population[0]), state.best, -tolerance)


def _usual_runs(objective: Objective, space: Space, is_rough: bool) -> int:
    if is_rough:
        return 4 if len(space.free) <= 2 else 6
    return 4 if objective.pairs.max_pairs <= _FEW_PAIRS else 1


def _better(objective: Objective, point: Array, incumbent: Array, margin: Array) -> Array:
    return jnp.where(gains_over(objective, point[None], incumbent)[0] >= margin, point, incumbent)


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


def _around(space: Space, uniforms: Array, points: Array) -> Array:
    """A population of `points` `(m, n)` and of their neighbours."""
    (lower, upper), members = space.unit_box, jnp.arange(len(uniforms))
    jitter = jnp.where(members[:, None] < len(points), 0, _NEIGHBOURHOOD * (uniforms - 0.5))
    units = space.to_unit(points)[members % len(points)] + jitter
    return space.snap(jnp.clip(units, lower[None], upper[None]))


def _box(space: Space, population: Array, whole: Array) -> tuple[Array, Array]:
    lower, upper = space.unit_box
    least, most = population.min(0), population.max(0)
    margin = jnp.where(whole, 2, _BOX_MARGIN * (most - least))
    return jnp.maximum(least - margin, lower), jnp.minimum(most + margin, upper)


def _survey(
    tile: Tile, objective: Objective, points: Array, base: Array, lower: Array, upper: Array
) -> tuple[Array, Stakes]:
    terms = objective.terms(tile)
    stakes = stakes_of(objective.undecided(terms, lower, upper))
    return gains_on_terms(objective, terms, points, base), stakes
