"""Choose a search, run it, and say what is wrong with its answer."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from jax import Array

from .._keys import mixed
from .._namespace import cond, on_host, stop_gradient, xp
from .._pytree import is_tracing
from .axes import Bisection, Extent, Polish
from .constants import GUIDE, PEAK, PROOF, USUAL_EFFORT, Effort
from .criterion import Objective, SignSum, WeightSums, gains_over
from .evolution import Evolution, Islands, Rounds
from .gradient import Smoothed, finish, gradient_search
from .line import whole_space
from .proof import Prover, distinct_terms, expected_work, repeats_values
from .smooth import as_peak, ascend, least_squares, smoothing_levels
from .solver import solve
from .space import Optimum, Space
from .sweep import sweep

Optimizer = str | Evolution | Smoothed

_NAMED: dict[str, Optimizer] = {
    "auto": "auto",
    "certified": "certified",
    "evolution": Evolution(),
    "smoothed": Smoothed(),
    "hybrid": Smoothed(exact=True),
}
# Where to probe, on a bound and past it, in multiples of a coordinate's size there.
_PROBES = (0.0, 0.1, 0.4)


class Search(NamedTuple):
    optimizer: Optimizer
    newton: bool = True  # False keeps to the searches that need no derivatives
    prove_if_cheap: bool = True
    effort: Effort = USUAL_EFFORT

    @property
    def is_exact(self) -> bool:
        """Whether the estimate maximises the criterion itself, and not its smoothed form."""
        return not isinstance(self.optimizer, Smoothed) or self.optimizer.exact

    @property
    def no_gradient(self) -> str | None:
        """Why the estimate has none."""
        reason = (
            "The exact optimum of a sum of signs moves in jumps, so it has no gradient. Use "
            "optimizer=Smoothed(), or the sieve."
        )
        return reason if self.is_exact else None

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
    return n_free == 0 or (optimizer in ("auto", "certified") and n_free == 1)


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


class Found(NamedTuple):
    optimum: Optimum
    gap: Array  # () how much higher the criterion could be: 0 once proved, NaN if unknown
    region: Array  # (2, n) the least and the greatest of each coordinate that does as well
    rival_shortfall: Array  # () of the best distant point of any search; infinite if none


def maximise(problem: Problem, search: Search) -> Found:
    """The best point of the problem's space. A smoothed criterion's has derivatives."""
    found = _search(stop_gradient(problem), search)
    if search.is_exact or not is_tracing():
        return found
    width, optimum = search.smoothing(problem.smoothing), found.optimum
    is_held = problem.space.is_sign | optimum.on_bound | optimum.flat
    point = as_peak(optimum.point, problem.objective, width, problem.space.scale, is_held)
    return found._replace(optimum=optimum._replace(point=point))


def _search(problem: Problem, search: Search) -> Found:
    space, tolerance, optimizer = problem.space, problem.counted.tolerance, search.optimizer
    unknown = xp.full((), np.nan, problem.objective.real)
    if problem.is_sign_sum and is_swept(optimizer, len(space.free)):
        optimum, half_width = sweep(problem.objective, whole_space(space), tolerance)
        region = xp.stack([optimum.point - half_width, optimum.point + half_width])
        return Found(optimum, xp.zeros_like(unknown), region, xp.full_like(unknown, np.inf))
    must_prove = optimizer == "certified"
    may_prove = must_prove or (
        optimizer == "auto"
        and search.prove_if_cheap
        and problem.objective.max_pairs <= search.effort.most_pairs
        and _is_cheap(problem, search, 0)
    )
    objective = problem.objective.with_stored_terms(tolerance, at_any_cost=may_prove)
    problem = problem._replace(objective=objective, smoothing=search.smoothing(problem.smoothing))
    if not search.is_exact:
        assert isinstance(optimizer, Smoothed)
        point = _smoothed_peaks(problem, optimizer, search.newton)[0]
        return _diagnose(problem, point, point, unknown, exact=False)
    if may_prove and objective.stored is not None:
        point, rival, gap = _prove(problem, search, must_prove)
    else:
        (point, rival), gap = _evolve(problem, search), unknown
    if problem.is_sign_sum:
        is_smooth = problem.counted.effective_pairs > GUIDE.smooth_from
        polished = solve(
            Polish(objective, space, tolerance, point, is_smooth & (gap != 0), gap == 0)
        ).point
        # Polishing can leap to the rival's peak, and the two then change places.
        has_leapt = space.is_far(rival, point) & ~space.is_far(rival, polished)
        rival = xp.where(has_leapt, point, rival)
        point = polished
    return _diagnose(problem, point, rival, gap, exact=True)


def _is_cheap(problem: Problem, search: Search, count: Array | int) -> Any:
    """Whether a proof with this many terms is expected to be."""
    return expected_work(problem.objective, problem.space, count) <= search.effort.work


def _prove(problem: Problem, search: Search, must_prove: bool) -> tuple[Array, Array, Array]:
    """The best point, its rival and its gap. Evolution steps in where there is no proof."""
    objective, space, counted = problem[:3]
    assert objective.stored is not None
    as_stored = on_host((objective.stored.table, objective.stored.count))
    is_hopeless = ~(
        must_prove | _is_cheap(problem, search, as_stored[1]) | repeats_values(*as_stored)
    )
    terms = cond(is_hopeless, lambda: as_stored, lambda: distinct_terms(objective))
    is_tried = must_prove | _is_cheap(problem, search, terms[1])
    work = PROOF.thorough if must_prove else is_tried * PROOF.patience * search.effort.work
    proof = solve(Prover(objective, terms, space, counted, work))

    def after_evolving() -> tuple[Array, Array, Array]:
        point, rival = _evolve(problem, search)
        gain = gains_over(objective, point[None], proof.point)[0]
        gap = xp.where(is_tried, xp.maximum(proof.gap - xp.maximum(gain, 0), 0), np.nan)
        return xp.where(gain >= 0, point, proof.point), rival, gap

    return cond(proof.gap == 0, lambda: (proof.point, proof.point, proof.gap), after_evolving)


def _evolve(problem: Problem, search: Search) -> tuple[Array, Array]:
    """The best point and its rival. For a rough score, islands first find the best of its peaks."""
    (objective, space, counted, _, salt), optimizer = problem, search.optimizer
    seeds = (
        _smoothed_peaks(problem, optimizer, search.newton)
        if isinstance(optimizer, Smoothed)
        else None
    )
    options = optimizer if isinstance(optimizer, Evolution) else Evolution()
    if not problem.is_sign_sum:
        return Rounds(objective, space, options, salt, seeds, counted.tolerance).best_and_rival()
    is_guided, seeds = xp.zeros((), bool), space.centre[None] if seeds is None else seeds
    if search.newton and isinstance(optimizer, str) and objective.max_pairs > GUIDE.from_pairs:
        seeds, is_guided = guide(problem)
    is_smooth = is_guided & (counted.effective_pairs > GUIDE.smooth_from)
    explored = solve(
        Islands(objective, space, options, mixed(salt, 2**19), seeds, is_guided, is_smooth)
    )
    closeness = xp.where(is_smooth, (GUIDE.smooth_from / counted.effective_pairs) ** (1 / 3) / 2, 1)
    rounds = Rounds(
        objective, space, options, salt, explored.leaders[:1], counted.tolerance, closeness
    )
    return rounds.best_and_rival(explored.rival)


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


def _diagnose(problem: Problem, point: Array, rival: Array, gap: Array, *, exact: bool) -> Found:
    """Flag coordinates that are at a bound, or that lose nothing by moving to one or past it."""
    objective, space, counted = problem[:3]
    corners, size, tolerance = xp.stack([space.lower, space.upper]), len(point), counted.tolerance
    outward = xp.stack([-(space.scale + abs(space.lower)), space.scale + abs(space.upper)])
    # A step function can peak just inside a bound that binds. A smooth one ends on it.
    probes = [corners + distance * outward for distance in (_PROBES if exact else (0.0,))]
    reach = xp.maximum(PEAK.wide, PEAK.wide_pairs / xp.maximum(counted.effective_pairs, 1))
    beside = space.from_cube(
        xp.clip(space.to_cube(point) + xp.stack([-reach, reach])[:, None], *space.cube_box)
    )
    moved = xp.where(np.eye(size, dtype=bool), xp.vstack([beside, *probes])[:, None], point)
    gains = gains_over(objective, xp.vstack([rival, moved.reshape(-1, size)]), point)
    to_rival = gains[0]
    beside = gains[1:].reshape(-1, size)[:2]
    at_bounds = gains[1:].reshape(-1, size)[2:]
    level = abs(at_bounds[:2]) <= tolerance
    as_good = at_bounds >= -tolerance if exact else level
    flat = level.all(0) & (space.lower < space.upper)
    optimum = Optimum(
        point, ~space.is_sign & ~flat & (space.near_bound(point) | as_good.any(0)), flat
    )
    region = xp.stack([point, point])
    is_wide = ((abs(beside) <= tolerance) & ~space.is_sign).any()
    if exact and problem.is_sign_sum:
        region = solve(Extent(objective, space, tolerance, point, is_skipped=~is_wide)).ends
    elif exact:
        region = solve(Bisection(objective, space, tolerance, point, is_skipped=~is_wide)).ends
    return Found(
        optimum, gap, region, xp.where(space.is_far(rival, point) & (gap != 0), -to_rival, np.inf)
    )
