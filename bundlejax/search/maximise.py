"""Choose a search, run it, and say what is wrong with its answer."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from jax import Array

from .._keys import mixed
from .._namespace import cond, xp
from .constants import GUIDE
from .criterion import Objective, SignSum, WeightSums, gains_over
from .evolution import Evolution, Islands, Rounds
from .gradient import Smoothed, finish, gradient_search
from .line import through, whole_space
from .smooth import ascend, least_squares, smoothing_levels
from .solver import solve
from .space import Optimum, Space
from .sweep import sweep

Optimizer = str | Evolution | Smoothed

_NAMED: dict[str, Optimizer] = {
    "auto": "auto",
    "evolution": Evolution(),
    "smoothed": Smoothed(),
    "hybrid": Smoothed(exact=True),
}
# Where to probe, on a bound and past it, in multiples of a coordinate's size there.
_PROBES = (0.0, 0.1, 0.4)
_MAX_POLISH_CYCLES = 8


class Search(NamedTuple):
    optimizer: Optimizer
    newton: bool = True  # False keeps to the searches that need no derivatives

    @property
    def is_exact(self) -> bool:
        """Whether the estimate maximises the criterion itself, and not its smoothed form."""
        return not isinstance(self.optimizer, Smoothed) or self.optimizer.exact

    def smoothing(self, default: Array) -> Array:
        given = self.optimizer.smoothing if isinstance(self.optimizer, Smoothed) else None
        return xp.asarray(given or default, default.dtype)


@runtime_checkable
class _OptaxOptimizer(Protocol):
    init: Callable
    update: Callable


def as_optimizer(optimizer: Any) -> Optimizer:
    """The value that a user's `optimizer=` stands for."""
    if isinstance(optimizer, Evolution | Smoothed):
        return optimizer
    if isinstance(optimizer, str) and optimizer in _NAMED:
        return _NAMED[optimizer]
    if isinstance(optimizer, _OptaxOptimizer):
        return Smoothed(optimizer)
    raise ValueError(
        f"optimizer={optimizer!r} is unknown. Use one of {list(_NAMED)}, an Evolution, a "
        "Smoothed, or an optax optimizer."
    )


def is_swept(optimizer: Optimizer, n_free: int) -> bool:
    """Whether one sweep of a sum of signs is the whole search, and so certifies it."""
    return n_free == 0 or (optimizer == "auto" and n_free == 1)


class Problem(NamedTuple):
    """What is to be maximised, and where."""

    objective: Objective
    space: Space
    counted: WeightSums
    smoothing: Array  # for the searches that smooth, unless they have their own
    salt: Array  # of the random numbers

    @property
    def is_sign_sum(self) -> bool:
        return isinstance(self.objective.criterion, SignSum)


def maximise(problem: Problem, search: Search) -> Optimum:
    """The best point of the problem's space."""
    space, tolerance, optimizer = problem.space, problem.counted.tolerance, search.optimizer
    if problem.is_sign_sum and is_swept(optimizer, len(space.free)):
        return sweep(problem.objective, whole_space(space), tolerance)
    objective = problem.objective.with_stored_terms(tolerance)
    problem = problem._replace(objective=objective, smoothing=search.smoothing(problem.smoothing))
    seeds = (
        _smoothed_peaks(problem, optimizer, search.newton)
        if isinstance(optimizer, Smoothed)
        else None
    )
    if seeds is not None and not search.is_exact:
        return _diagnose(problem, seeds[0], exact=False)
    options = optimizer if isinstance(optimizer, Evolution) else Evolution()
    if problem.is_sign_sum:
        point = _evolve_signs(
            problem, options, seeds, may_guide=search.newton and optimizer == "auto"
        )
    else:
        point = Rounds(objective, space, options, problem.salt, seeds, tolerance).best_point()
    return _diagnose(problem, point, exact=True)


def _evolve_signs(
    problem: Problem, options: Evolution, seeds: Array | None, may_guide: bool
) -> Array:
    """Find the best of a rough score's peaks, evolve there, and finish with exact sweeps."""
    objective, space, counted, _, salt = problem
    is_guided, seeds = xp.zeros((), bool), space.centre[None] if seeds is None else seeds
    if may_guide and objective.max_pairs > GUIDE.from_pairs:
        seeds, is_guided = guide(problem)
    is_smooth = is_guided & (counted.effective_pairs > GUIDE.smooth_from)
    seeds = solve(
        Islands(objective, space, options, mixed(salt, 2**19), seeds, is_guided, is_smooth)
    ).leaders[:1]
    closeness = xp.where(is_smooth, (GUIDE.smooth_from / counted.effective_pairs) ** (1 / 3) / 2, 1)
    point = Rounds(
        objective, space, options, salt, seeds, counted.tolerance, closeness
    ).best_point()
    return solve(_Polish(problem, point, is_skipped=is_smooth)).point


def _by_newton(problem: Problem, start: Array, options: Smoothed) -> Array:
    widths = smoothing_levels(problem.smoothing, options.stages)
    return ascend(problem.objective, problem.space, start, widths, problem.counted, options.steps)


def _smoothed_peaks(problem: Problem, options: Smoothed, may_use_newton: bool) -> Array:
    """`(m, n)` best first. Unless they only seed an exact search, one, on all the pairs."""
    objective, space, counted, smoothing, salt = problem
    by_newton = may_use_newton and options.optimizer is None and len(space.free) > 0
    if by_newton and problem.is_sign_sum:
        return _by_newton(problem, least_squares(objective, space), options)[None]
    rough = gradient_search(mixed(salt, 2**20), objective, space, options, smoothing)
    if options.exact:
        return rough
    if by_newton:
        return _by_newton(problem, rough[0], dataclasses.replace(options, stages=1))[None]
    return finish(objective, space, options, smoothing, counted.mass, rough[0])[None]


def guide(problem: Problem) -> tuple[Array, Array]:
    """A seed `(1, n)` for a sum of signs, and whether it is near the exact peak."""
    objective, space, effective = problem.objective, problem.space, problem.counted.effective_pairs
    enough = (objective.unpadded.max_pairs > GUIDE.from_pairs) & (
        effective > GUIDE.pairs * len(space.free)
    )
    wide = problem._replace(smoothing=xp.maximum(problem.smoothing, GUIDE.smoothing))
    seed = cond(
        enough, lambda: _smoothed_peaks(wide, Smoothed(stages=2), True)[0], lambda: space.centre
    )
    is_clear = (
        objective.criterion.sizes[0] > GUIDE.clear_share * objective.criterion.lengths(seed)[0]
    )
    # With very many pairs, even a small share has a clear sign.
    return seed[None], enough & (is_clear | (effective > GUIDE.smooth_from))


class _PolishState(NamedTuple):
    point: Array
    turn: Array
    idle: Array  # turns since the last gain


@dataclasses.dataclass(frozen=True)
class _Polish:
    """Sweep along each free coordinate in turn, until none gains."""

    problem: Problem
    start: Array
    is_skipped: Array

    def init(self) -> _PolishState:
        idle = xp.where(self.is_skipped, len(self.start), 0).astype(np.int32)
        return _PolishState(self.start, xp.zeros_like(idle), idle)

    def goes_on(self, state: _PolishState) -> Array:
        count = len(self.problem.space.free)
        return (state.idle < count) & (state.turn < _MAX_POLISH_CYCLES * count)

    def step(self, state: _PolishState) -> _PolishState:
        objective, space, tolerance = (
            self.problem.objective,
            self.problem.space,
            self.problem.counted.tolerance,
        )
        axis = xp.diag(space.scale)[space.free][state.turn % len(space.free)]
        moved = sweep(objective, through(space, state.point, axis), tolerance).point
        gain = gains_over(objective, moved[None], state.point)[0]
        idle = xp.where(gain > 4 * tolerance, 1, state.idle + 1)
        return _PolishState(xp.where(gain >= -tolerance, moved, state.point), state.turn + 1, idle)


def _diagnose(problem: Problem, point: Array, *, exact: bool) -> Optimum:
    """Flag coordinates that are at a bound, or that lose nothing by moving to one or past it."""
    space, tolerance, size = problem.space, problem.counted.tolerance, len(point)
    corners = xp.stack([space.lower, space.upper])
    outward = xp.stack([-(space.scale + abs(space.lower)), space.scale + abs(space.upper)])
    # A step function can peak just inside a bound that binds. A smooth one ends on it.
    probes = xp.vstack(
        [corners + distance * outward for distance in (_PROBES if exact else (0.0,))]
    )
    moved = xp.where(np.eye(size, dtype=bool), probes[:, None], point)
    gains = gains_over(problem.objective, moved.reshape(-1, size), point).reshape(-1, size)
    level = abs(gains[:2]) <= tolerance
    as_good = gains >= -tolerance if exact else level
    flat = level.all(0) & (space.lower < space.upper)
    return Optimum(point, ~space.is_sign & ~flat & (space.near_bound(point) | as_good.any(0)), flat)
