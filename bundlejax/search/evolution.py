"""Differential evolution on the exact criterion.

Populations breed on a small surrogate for the objective over their box (`sampling.py`), which is
exact once the box is small. The best point so far is only replaced after a comparison on all the
pairs. `Islands` find which of a rough criterion's peaks to climb, and `Rounds` climb it.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from jax import Array

from .._keys import hashed_uniforms, mixed
from .._namespace import xp
from .._numerics import ceil_to, take
from ..execution.replicates import in_groups
from ..execution.tiles import Stored
from .breeding import Breeding, in_tiles
from .constants import EVOLUTION, ISLANDS, PHASES
from .criterion import Objective, Survey, gains_over, survey
from .sampling import Capacity, surrogate, surrogate_capacity
from .solver import solve
from .space import Space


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


@dataclasses.dataclass(frozen=True)
class _Evolving:
    objective: Objective
    space: Space
    options: Evolution
    salt: Array
    seeds: Array | None  # (m, n) points to start around

    @property
    def island_size(self) -> int:
        n_free = max(len(self.space.free), 2)
        return min(ceil_to(ISLANDS.members_per_coordinate * n_free, 8), ISLANDS.most_members)

    @property
    def usual_size(self) -> int:
        """With seeds it is larger, to sort out the small peaks there. Whole islands fill it too."""
        n_free = len(self.space.free)
        if self.seeds is None:
            return ceil_to(max(10 * n_free, 48), 8)
        return ceil_to(max(10 * n_free, 48, 24 * min(n_free, 4)), self.island_size)

    def _rival(self, points: Array, gains: Array, best: Array) -> Array:
        """The best of `points` that is far from `best`, or else that point itself."""
        gains = xp.where(self.space.is_far(points, best), gains, -np.inf)
        return xp.where(gains.max() > -np.inf, points[gains.argmax()], best)

    def _surrogate(
        self, box: tuple[Array, Array], undecided: Survey, capacity: Capacity, salt: Array
    ) -> Stored:
        lower, upper = map(self.space.from_cube, box)
        return in_tiles(
            *surrogate(self.objective, lower, upper, undecided, capacity, salt), self.objective.plan
        )


class IslandsState(NamedTuple):
    phase: Array
    leaders: Array  # (islands, n) the best points so far, best first
    rival: Array  # (n,) the best that any island found far from the first


@dataclasses.dataclass(frozen=True)
class Islands(_Evolving):
    """Many small populations. Each step starts them anew, closer around fewer of the best points.

    Those points stay out of the populations, which they would take over.
    """

    seeds: Array
    is_guided: Array  # the first seed is near the peak, so a brief search will do
    is_skipped: Array

    @property
    def count(self) -> int:
        # Each sign that the data may choose is another box to cover.
        boxes = math.prod(len(allowed) or 1 for allowed in self.space.signs)
        each = min(ISLANDS.per_coordinate * max(len(self.space.free), 2), ISLANDS.most)
        return ceil_to(boxes * each * (self.options.runs or 1), self.usual_size // self.island_size)

    def init(self) -> IslandsState:
        phase = xp.where(self.is_skipped, len(PHASES.radius), 0).astype(np.int32)
        return IslandsState(
            phase, self.seeds[np.arange(self.count) % len(self.seeds)], self.seeds[0]
        )

    def goes_on(self, state: IslandsState) -> Array:
        return state.phase < len(PHASES.radius)

    def step(self, state: IslandsState) -> IslandsState:
        objective, space, (lower, upper) = self.objective, self.space, self.space.cube_box
        salt = mixed(self.salt, state.phase)
        radius = xp.asarray(PHASES.radius, lower.dtype)[state.phase]
        centres = take(
            space.to_cube(state.leaders),
            xp.arange(self.count) % xp.asarray(PHASES.leaders)[state.phase],
        )
        least, most = xp.maximum(centres - radius, lower), xp.minimum(centres + radius, upper)
        uniforms = hashed_uniforms(salt, (self.count, self.island_size, len(lower)), lower.dtype)
        members = space.scatter(uniforms, least[:, None], most[:, None]).reshape(-1, len(lower))

        box = xp.maximum(least.min(0) - radius, lower), xp.minimum(most.max(0) + radius, upper)
        undecided = survey(
            objective, state.leaders[:1], state.leaders[0], *map(space.from_cube, box)
        )
        room, used = surrogate_capacity(objective)
        used = xp.minimum(xp.clip(used / 2, ISLANDS.least_sample, ISLANDS.most_sample), room)
        terms = self._surrogate(box, undecided, Capacity(room, used), salt)
        shared = (
            objective.criterion,
            terms,
            space,
            box,
            salt,
            self._generations(state.phase),
            xp.asarray(self.island_size, np.int32),
        )
        units = in_groups(
            lambda group: Breeding(*shared, *group).bred().units,
            (members, xp.arange(len(members), dtype=np.int32)),
            len(members) if objective.plan.accelerator else self.usual_size,
        )
        rivals = xp.vstack(
            [state.leaders[: ISLANDS.incumbents], space.from_cube(units[:: self.island_size])]
        )
        seen = xp.vstack([rivals, state.rival])
        gains = gains_over(objective, seen, rivals[0])
        leaders = take(rivals, xp.argsort(-gains[:-1], stable=True)[: self.count])
        return IslandsState(state.phase + 1, leaders, self._rival(seen, gains, leaders[0]))

    def _generations(self, phase: Array) -> Array:
        usual = min(
            ISLANDS.generations_per_coordinate * max(len(self.space.free), 2),
            self.options.generations,
        )
        brief = xp.asarray(np.ceil(np.multiply(PHASES.guided, usual)), np.int32)
        return xp.where(self.is_guided, brief[phase], usual)


class RoundsState(NamedTuple):
    units: Array  # (m, n) the population, best first
    best: Array  # (n,) a point
    rival: Array  # (n,) the best that any round found far from it
    rounds: Array  # in all
    age: Array  # generations of this run
    runs: Array  # that have ended
    varied: Array  # this run has seen two different values


@dataclasses.dataclass(frozen=True)
class Rounds(_Evolving):
    """One population, which each step boxes anew. Only the first run starts around the seeds."""

    tolerance: Array
    closeness: Array | float = 1.0  # times the usual distance from them

    def best_and_rival(self, *earlier: Array) -> tuple[Array, Array]:
        """The rival may be one of the `earlier` points."""
        state = solve(self)
        points = xp.stack([self.space.from_cube(state.units[0]), state.best, state.rival, *earlier])
        gains = gains_over(self.objective, points, state.best)
        best = xp.where(gains[0] >= -self.tolerance, points[0], state.best)
        return best, self._rival(points, gains, best)

    def init(self) -> RoundsState:
        best = self.space.centre if self.seeds is None else self.seeds[0]
        zero = xp.zeros((), np.int32)
        units = xp.tile(self.space.to_cube(best), (self.options.population or self.usual_size, 1))
        return RoundsState(units, best, best, zero, zero, zero, xp.zeros((), bool))

    def goes_on(self, state: RoundsState) -> Array:
        is_rough = (self.objective.unpadded.max_pairs <= EVOLUTION.few_pairs) & (self.seeds is None)
        return state.runs < (self.options.runs or xp.where(is_rough, 4, 1))

    def step(self, state: RoundsState) -> RoundsState:
        objective, space, salt = self.objective, self.space, mixed(self.salt, state.rounds)
        is_local = (state.runs == 0) & (self.seeds is not None)
        units = xp.where(
            state.age == 0, self._fresh(salt, state.units.shape, is_local), state.units
        )
        box = self._box(units, is_whole=~state.varied & ~is_local)
        seen = xp.vstack([space.from_cube(state.units[: EVOLUTION.elite]), state.rival])
        found = survey(objective, seen, state.best, *map(space.from_cube, box))
        best = xp.where(found.gains.max() > self.tolerance, seen[found.gains.argmax()], state.best)
        rival = self._rival(xp.vstack([seen, state.best]), xp.pad(found.gains, (0, 1)), best)

        capacity = surrogate_capacity(objective)
        is_exact = found.n_pairs <= capacity.used
        limit = xp.where(is_exact, EVOLUTION.exact_generations, EVOLUTION.sampled_generations)
        limit = xp.minimum(limit, self.options.generations - state.age).astype(np.int32)
        terms, size = self._surrogate(box, found, capacity, salt), xp.asarray(len(units), np.int32)
        numbers = xp.arange(len(units), dtype=np.int32)
        bred = Breeding(
            objective.criterion, terms, space, box, salt, limit, size, units, numbers
        ).bred()
        varied, age = bred.varied | state.varied, state.age + limit
        # Equal values mean convergence only if they were once unequal.
        ended = (
            (is_exact & varied & bred.settled)
            | (age >= self.options.generations)
            | (found.n_pairs == 0)
        )
        age, runs = xp.where(ended, 0, age), state.runs + ended
        return RoundsState(bred.units, best, rival, state.rounds + 1, age, runs, varied & ~ended)

    def _fresh(self, salt: Array, shape: tuple[int, ...], is_local: Array) -> Array:
        """A population anywhere, or of the seeds and their neighbours."""
        space, uniforms = self.space, hashed_uniforms(salt, shape, self.objective.real)
        anywhere, members = space.scatter(uniforms, *space.cube_box), np.arange(len(uniforms))
        if self.seeds is None:
            return anywhere
        jitter = self.closeness * EVOLUTION.neighbourhood * (uniforms - 0.5)
        units = space.to_cube(self.seeds)[members % len(self.seeds)]
        units = xp.where(members[:, None] < len(self.seeds), units, units + jitter)
        return xp.where(is_local, space.snap(xp.clip(units, *space.cube_box)), anywhere)

    def _box(self, units: Array, is_whole: Array) -> tuple[Array, Array]:
        (lower, upper), least, most = self.space.cube_box, units.min(0), units.max(0)
        margin = xp.where(is_whole, 2, EVOLUTION.box_margin * (most - least))
        return xp.maximum(least - margin, lower), xp.minimum(most + margin, upper)
