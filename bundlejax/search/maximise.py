"""Choose a search, run it, and say what is wrong with its answer.

A sum of signs with one free coordinate takes a single sweep. Any other search is a list of stages,
each of which improves on the best point so far.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from .._keys import derived_seed
from .._numerics import first_true
from .._tracing import cond, is_tracing, on_host, stop_gradient, xp
from .axes import Polish, bisected_region, one_at_a_time, swept_region
from .breakpoints import whole_space
from .constants import CERTIFIED_EFFORT, GUIDE, PEAK, USUAL_EFFORT, Effort
from .criterion import Objective, SignSum, WeightSums, gains_over
from .evolution import Evolution, Islands, Rounds, best_distant
from .gradient import Smoothed, finish, gradient_search
from .proof import Prover, distinct_terms, expected_work, repeats_values
from .smooth import as_peak, ascend, least_squares, smoothing_levels
from .solver import solve, when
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
# Probes lie on a bound and past it, in multiples of a coordinate's size there.
_PROBES = (0.0, 0.1, 0.4)


class Search(NamedTuple):
    optimizer: Optimizer
    effort: Effort = USUAL_EFFORT

    @property
    def is_exact(self) -> bool:
        """The estimate maximises the criterion itself, and not its smoothed form."""
        return not isinstance(self.optimizer, Smoothed) or self.optimizer.exact

    @property
    def no_gradient(self) -> str | None:
        """This says why the estimate has no gradient, if it has none."""
        reason = (
            "The exact optimum of a sum of signs moves in jumps, so it has no gradient. Use "
            "optimizer=Smoothed(), or the sieve."
        )
        return reason if self.is_exact else None

    def smoothing(self, default: Array) -> Array:
        given = self.optimizer.smoothing if isinstance(self.optimizer, Smoothed) else None
        return xp.asarray(given or default, default.dtype)


def as_optimizer(optimizer: Any) -> Optimizer:
    """Give the value that a user's `optimizer=` stands for."""
    if isinstance(optimizer, Evolution | Smoothed):
        return optimizer
    if isinstance(optimizer, str) and optimizer in _NAMED:
        return _NAMED[optimizer]
    if hasattr(optimizer, "init") and hasattr(optimizer, "update"):
        return Smoothed(optimizer)
    raise ValueError(
        f"optimizer={optimizer!r} is unknown. Use one of {list(_NAMED)}, an Evolution, a "
        "Smoothed, or an optax optimizer."
    )


def is_swept(optimizer: Optimizer, n_free: int) -> bool:
    """Say whether one sweep of a sum of signs is the whole search, and so certifies it."""
    return n_free == 0 or (optimizer in ("auto", "certified") and n_free == 1)


class Problem(NamedTuple):
    """What is to be maximised, and where."""

    objective: Objective
    space: Space
    counted: WeightSums
    smoothing: Array  # for the searches that smooth, unless they have their own
    seed: Array  # of the random numbers

    @property
    def is_sign_sum(self) -> bool:
        return isinstance(self.objective.criterion, SignSum)


class SearchResult(NamedTuple):
    optimum: Optimum
    gap: Array  # () how much higher the criterion could be: 0 once proved, NaN if unknown
    region: Array  # (2, n) the least and the greatest of each coordinate that does as well
    rival_shortfall: Array  # () of the best distant point of any search; infinite if none


def find_maximum(problem: Problem, search: Search) -> SearchResult:
    """Find the best point of the problem's space. A smoothed criterion's has derivatives."""
    fixed = stop_gradient(problem)
    space = fixed.space
    if fixed.is_sign_sum and is_swept(search.optimizer, len(space.free)):
        optimum, half_width = sweep(fixed.objective, whole_space(space), fixed.counted.tolerance)
        region = xp.stack([optimum.point - half_width, optimum.point + half_width])
        gap = xp.zeros((), region.dtype)
        found = SearchResult(optimum, gap, region, rival_shortfall=gap + np.inf)
    else:
        found = _run_stages(fixed, search)
    if search.is_exact or not is_tracing():
        return found
    optimum = found.optimum
    is_held = space.is_sign | optimum.on_bound | optimum.flat
    width = search.smoothing(problem.smoothing)
    point = as_peak(optimum.point, problem.objective, width, space.scale, is_held)
    return found._replace(optimum=optimum._replace(point=point))


class _Best(NamedTuple):
    """What one stage hands to the next."""

    point: Array  # (n,)
    rival: Array  # (n,) the best point that is far from it, or else any point near it
    gap: Array  # () as in `SearchResult`
    starts: Array | None  # (m, n) points to evolve around, best first; None for anywhere
    is_guided: Array  # () the first of those is known to be near the peak


class _Stage(NamedTuple):
    run: Callable[[Problem, Search, _Best], _Best]
    is_needed: Callable[[Problem, _Best], Array] | None = None  # None if it always is


def _stages(problem: Problem, search: Search) -> list[_Stage]:
    """List the stages that an optimizer stands for."""
    exact = [_Stage(_evolve, _is_unproved)]
    if problem.is_sign_sum:
        exact = [_Stage(_explore, _needs_exploring), *exact, _Stage(_polish, _needs_polishing)]
    if isinstance(search.optimizer, Evolution):
        return exact
    if isinstance(search.optimizer, Smoothed):
        return [_Stage(_smooth), *exact] if search.is_exact else [_Stage(_smooth)]
    if problem.is_sign_sum and problem.objective.max_pairs > GUIDE.from_pairs:
        exact = [_Stage(_guide, _can_be_guided), *exact]
    may_prove = problem.objective.max_pairs <= search.effort.most_pairs and _is_cheap(
        problem, search, count=0
    )
    return [_Stage(_prove), *exact] if may_prove else exact


def _run_stages(problem: Problem, search: Search) -> SearchResult:
    if search.optimizer == "certified":
        search = search._replace(effort=CERTIFIED_EFFORT)
    stages = _stages(problem, search)
    objective = problem.objective.with_stored_terms(
        problem.counted.tolerance, at_any_cost=_Stage(_prove) in stages
    )
    problem = problem._replace(objective=objective, smoothing=search.smoothing(problem.smoothing))
    centre = problem.space.centre
    best = _Best(
        point=centre,
        rival=centre,
        gap=xp.full((), np.nan, objective.real),
        starts=centre[None] if problem.is_sign_sum else None,
        is_guided=xp.zeros((), bool),
    )
    for stage in stages:
        run = functools.partial(stage.run, problem, search)
        best = when(stage.is_needed(problem, best), run, best) if stage.is_needed else run(best)
    return _diagnose(problem, best, is_exact=search.is_exact)


def _is_unproved(problem: Problem, best: _Best) -> Array:
    return best.gap != 0


def _has_one_peak(problem: Problem) -> Array:
    """With so many pairs, a sum of signs is nearly as smooth as its expectation."""
    return problem.counted.effective_pairs > GUIDE.smooth_from


def _is_cheap(problem: Problem, search: Search, count: Array | int) -> Any:
    """Say whether a proof with this many terms is expected to be within the search's effort."""
    return expected_work(problem.objective, problem.space, count) <= search.effort.expected


def _prove(problem: Problem, search: Search, best: _Best) -> _Best:
    """Run branch and bound, if the terms are stored and the proof looks cheap enough."""
    objective = problem.objective
    if objective.stored is None:
        return best
    terms, count = on_host((objective.stored.table, objective.stored.count))
    is_hopeful = _is_cheap(problem, search, count) | repeats_values(terms, count)
    terms, count = cond(is_hopeful, lambda: distinct_terms(objective), lambda: (terms, count))
    is_tried = _is_cheap(problem, search, count)
    work = is_tried * search.effort.allowed
    proof = solve(Prover(objective, terms, count, problem.space, problem.counted, work))
    gap = xp.where(is_tried, proof.gap, np.nan)
    return best._replace(point=proof.point, rival=proof.point, gap=gap)


def _smooth(problem: Problem, search: Search, best: _Best) -> _Best:
    """Find a peak of the smoothed criterion. Only one that is the estimate needs all the pairs."""
    objective, space, counted, smoothing, seed = problem
    options = search.optimizer
    assert isinstance(options, Smoothed)
    by_newton = options.optimizer is None and len(space.free) > 0
    if by_newton and problem.is_sign_sum:
        peaks = _by_newton(problem, least_squares(objective, space), options)[None]
    else:
        peaks = gradient_search(derived_seed(seed, 2**20), objective, space, options, smoothing)
        if not options.exact and by_newton:
            peaks = _by_newton(problem, peaks[0], dataclasses.replace(options, stages=1))[None]
        elif not options.exact:
            peaks = finish(objective, space, options, smoothing, counted.mass, peaks[0])[None]
    return best._replace(point=peaks[0], rival=peaks[0], starts=peaks)


def _by_newton(problem: Problem, start: Array, options: Smoothed) -> Array:
    widths = smoothing_levels(problem.smoothing, options.stages)
    return ascend(problem.objective, problem.space, start, widths, problem.counted, options.steps)


def _can_be_guided(problem: Problem, best: _Best) -> Array:
    has_many = problem.objective.unpadded.max_pairs > GUIDE.from_pairs
    has_enough = problem.counted.effective_pairs > GUIDE.pairs * len(problem.space.free)
    return _is_unproved(problem, best) & has_many & has_enough


def _guide(problem: Problem, search: Search, best: _Best) -> _Best:
    start, is_guided = guide(problem)
    return best._replace(starts=start, is_guided=is_guided)


def guide(problem: Problem) -> tuple[Array, Array]:
    """Give a start `(1, n)` for a large sum of signs, and say whether it is near the exact peak."""
    criterion = problem.objective.criterion
    wide = problem._replace(smoothing=xp.maximum(problem.smoothing, GUIDE.smoothing))
    peak = _by_newton(wide, least_squares(problem.objective, problem.space), Smoothed(stages=2))
    is_clear = criterion.sizes[0] > GUIDE.clear_share * criterion.lengths(peak)[0]
    # With very many pairs, even a small share has a clear sign.
    return peak[None], is_clear | _has_one_peak(problem)


def _evolution(search: Search) -> Evolution:
    return search.optimizer if isinstance(search.optimizer, Evolution) else Evolution()


def _needs_exploring(problem: Problem, best: _Best) -> Array:
    return _is_unproved(problem, best) & ~(best.is_guided & _has_one_peak(problem))


def _explore(problem: Problem, search: Search, best: _Best) -> _Best:
    """Find which of a rough criterion's peaks to climb."""
    assert best.starts is not None
    seed = derived_seed(problem.seed, 2**19)
    islands = Islands(
        problem.objective, problem.space, _evolution(search), seed, best.starts, best.is_guided
    )
    winner, rival = islands.explore()
    return best._replace(starts=xp.broadcast_to(winner, best.starts.shape), rival=rival)


def _evolve(problem: Problem, search: Search, best: _Best) -> _Best:
    """Climb by differential evolution, and compare its points with the earlier ones."""
    objective, space, counted, _, seed = problem
    closeness = xp.where(
        best.is_guided & _has_one_peak(problem),
        (GUIDE.smooth_from / counted.effective_pairs) ** (1 / 3) / 2,
        1,
    )
    starts = best.starts
    if starts is not None and problem.is_sign_sum:
        starts = starts[:1]
    last = solve(
        Rounds(objective, space, _evolution(search), seed, starts, counted.tolerance, closeness)
    )
    leader = space.from_cube(last.population[0])
    points = xp.stack([leader, last.best, last.rival, best.rival, best.point])
    gains = gains_over(objective, points, last.best)
    winner = first_true(~(gains < gains.max() - counted.tolerance))
    # What the winner gains over a proof's own point narrows that proof's gap.
    gap = xp.maximum(best.gap - xp.maximum(gains[winner] - gains[-1], 0), 0)
    rival = best_distant(space, points, gains, points[winner])
    return best._replace(point=points[winner], rival=rival, gap=gap)


def _needs_polishing(problem: Problem, best: _Best) -> Array:
    return (best.gap == 0) | ~_has_one_peak(problem)


def _polish(problem: Problem, search: Search, best: _Best) -> _Best:
    """Move to the middle of the best region by exact sweeps."""
    objective, space, counted, _, _ = problem
    point = solve(Polish(objective, space, counted.tolerance, best.point, best.gap == 0)).point
    # Polishing can leap to the rival's peak, and the two then change places.
    has_leapt = space.is_far(best.rival, best.point) & ~space.is_far(best.rival, point)
    return best._replace(point=point, rival=xp.where(has_leapt, best.point, best.rival))


def _diagnose(problem: Problem, best: _Best, *, is_exact: bool) -> SearchResult:
    """Flag coordinates that are at a bound, or that lose nothing by moving to one or past it."""
    objective, space, counted, _, _ = problem
    point = best.point
    tolerance = counted.tolerance

    # Each coordinate in turn moves a little to either side, to its bounds, and past them.
    reach = xp.maximum(PEAK.wide, PEAK.wide_pairs / xp.maximum(counted.effective_pairs, 1))
    beside = space.to_cube(point) + xp.stack([-reach, reach])[:, None]
    beside = space.from_cube(xp.clip(beside, *space.cube_box))
    bounds = xp.stack([space.lower, space.upper])
    outward = xp.stack([-(space.scale + abs(space.lower)), space.scale + abs(space.upper)])
    # A step function can peak just inside a bound that binds. A smooth one ends on it.
    probes = [bounds + distance * outward for distance in (_PROBES if is_exact else (0.0,))]
    moved = one_at_a_time(point, xp.vstack([beside, *probes]))
    gains = gains_over(objective, xp.vstack([best.rival, moved]), point)
    to_beside, to_probes = xp.split(gains[1:].reshape(-1, len(point)), [2])

    is_level = abs(to_probes[:2]) <= tolerance
    flat = is_level.all(0) & (space.lower < space.upper)
    is_as_good = to_probes >= -tolerance if is_exact else is_level
    on_bound = ~space.is_sign & ~flat & (space.near_bound(point) | is_as_good.any(0))

    region = xp.stack([point, point])
    if is_exact:
        widen = swept_region if problem.is_sign_sum else bisected_region
        is_wide = ((abs(to_beside) <= tolerance) & ~space.is_sign).any()
        region = when(is_wide, functools.partial(widen, objective, space, tolerance), region)
    has_rival = space.is_far(best.rival, point) & (best.gap != 0)
    shortfall = xp.where(has_rival, -gains[0], np.inf)
    return SearchResult(Optimum(point, on_bound, flat), best.gap, region, shortfall)
