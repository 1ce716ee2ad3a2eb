"""One climb of the penalised likelihood, and the cheaper likelihoods that it may run on."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._numerics import matmul, solve_positive
from ..._tracing import AnyArray, cond, is_tracing, xp
from ...execution.fold import largest_in_batch
from ...search.solver import Newton, NewtonState, Quadratic, RidgeNewton, iterate, solve
from .likelihood import Likelihood, quadratic, value_and_gradient
from .link import SEARCH
from .rows import NODES_PER_CALL
from .score_table import table_side
from .symmetric_link import SymmetricLink


def penalty_arrays(likelihood: Likelihood, like: AnyArray) -> tuple[AnyArray, AnyArray]:
    centre, precision = likelihood.sieve.penalty
    return xp.asarray(centre, like.dtype), xp.asarray(precision, like.dtype)


def penalised(
    likelihood: Likelihood, linear_term: AnyArray, point: AnyArray, plain: Quadratic
) -> Quadratic:
    """Add `linear_term'point - sum(precision (point - centre)^2) / 2`."""
    centre, precision = penalty_arrays(likelihood, linear_term)
    pull = precision * (point - centre)
    return Quadratic(
        plain.value + matmul(linear_term, point) - matmul(pull, point - centre) / 2,
        plain.gradient + linear_term - pull,
        plain.information + xp.diag(precision),
    )


def climb(
    likelihood: Likelihood,
    linear_term: AnyArray,
    start: AnyArray,
    evaluate: Callable[[AnyArray], Quadratic] | None = None,
    method: type[Newton] = RidgeNewton,
    **options: Any,
) -> NewtonState:
    """Climb to the peak above `start`, with these `options` of `Newton`.

    The objective gains `linear_term @ point`, and the search runs in that term's precision.
    """
    plain = evaluate or functools.partial(quadratic, likelihood)
    usual: dict[str, Any] = {
        "damping": SEARCH.restart_damping,
        "tolerance": SEARCH.tolerance,
        "most_damping": SEARCH.most_damping,
        "resolution": SEARCH.table_resolution if likelihood.side else 0.0,
    }
    solver = method(
        lambda point: penalised(likelihood, linear_term, point, plain(point)),
        start,
        xp.maximum(penalty_arrays(likelihood, linear_term)[1], SEARCH.least_metric),
        max_steps=SEARCH.max_steps,
        patience=SEARCH.patience,
        settled_tolerance=SEARCH.settled_tolerance,
        longest=SEARCH.longest_step,
        rounding=float(np.finfo(likelihood.data.dtype).eps),
        **usual | options,
    )
    return solve(solver)


def height_near(likelihood: Likelihood, linear_term: AnyArray, point: AnyArray) -> AnyArray:
    """Give the value that a Newton step from `point` expects."""
    at = penalised(likelihood, linear_term, point, quadratic(likelihood, point))
    return at.value + matmul(at.gradient, solve_positive(at.information, at.gradient)) / 2


def climb_nearby(
    likelihood: Likelihood, linear_term: AnyArray, start: AnyArray, information: AnyArray
) -> NewtonState:
    """Climb from a peak with its penalised `information`, so that a step needs only a gradient."""
    plain = information - xp.diag(penalty_arrays(likelihood, linear_term)[1])
    return climb(
        likelihood,
        linear_term,
        start.astype(linear_term.dtype),
        lambda point: Quadratic(*value_and_gradient(likelihood, point), plain),
        method=Newton,
        damping=0.0,
        tolerance=SEARCH.replicate_tolerance,
    )


class _Check(NamedTuple):
    top: NewtonState
    is_close: AnyArray  # the table is, to the exact likelihood
    error: AnyArray  # about the squared distance from `top` to the exact peak
    rounds: AnyArray


def finished(
    likelihood: Likelihood, linear_term: AnyArray, top: NewtonState
) -> tuple[NewtonState, AnyArray]:
    """Go from a rough `top` to the exact peak, and tell whether any table is close to exact."""
    if not likelihood.side:
        last = climb(likelihood, linear_term, top.point, correction=top.correction)
        return last._replace(steps=top.steps + last.steps), np.False_

    def goes_on(check: _Check) -> AnyArray:
        return check.error > SEARCH.table_tolerance

    unknown = xp.full((), np.inf, linear_term.dtype)
    first = _Check(top, xp.zeros((), bool), unknown, xp.zeros((), np.int32))
    check = iterate(goes_on, functools.partial(_checked, likelihood, linear_term), first)
    return check.top, check.is_close


def _checked(table: Likelihood, linear_term: AnyArray, check: _Check) -> _Check:
    """Climb by exact passes until near the peak, which most often takes one.

    A close table then climbs on, with its value and gradient made equal to those of the last pass.
    """
    top = check.top
    exact = dataclasses.replace(table, side=0)
    near = climb(
        exact, linear_term, top.point, correction=top.correction, tolerance=SEARCH.checked_tolerance
    )
    read = penalised(table, linear_term, near.point, quadratic(table, near.point))
    missed = near.quadratic.gradient - read.gradient
    information = near.quadratic.information
    ratio = xp.trace(solve_positive(information, read.information)) / len(missed)
    distance = matmul(missed, solve_positive(information, missed))
    is_close = (abs(ratio - 1) < SEARCH.table_information) & (distance < SEARCH.table_distance)
    is_close = is_close & (check.rounds < SEARCH.most_checks)
    if is_tracing():
        # Under `vmap`, a choice that differs within the batch would run both of its branches.
        is_close = largest_in_batch((~is_close).astype(np.int32)) == 0

    def corrected(point: AnyArray) -> Quadratic:
        plain = quadratic(table, point)
        gap = near.quadratic.value - read.value + matmul(missed, point - near.point)
        return Quadratic(plain.value + gap, plain.gradient + missed, plain.information)

    def evaluate(point: AnyArray) -> Quadratic:
        return cond(is_close, lambda: corrected(point), lambda: quadratic(exact, point))

    options: dict[str, Any] = {"correction": near.correction, "tolerance": SEARCH.table_tolerance}
    last = climb(table, linear_term, near.point, evaluate, **options)
    # What the table misses changes by about its own size as a parameter moves by 1.
    error = xp.where(is_close, distance * abs(last.point - near.point).max() ** 2, 0)
    last = last._replace(steps=top.steps + near.steps + last.steps)
    return _Check(last, is_close, error, check.rounds + 1)


def thinned(likelihood: Likelihood, wanted: int) -> Likelihood:
    """Keep evenly spaced rows, and at least `wanted`. A prime stride keeps to no panel's period."""
    # Lasting tastes need whole histories.
    most = 0 if likelihood.sieve.link.lasting else likelihood.data.n_rows // wanted
    primes = (n for n in range(most, 2, -1) if all(n % m for m in range(2, math.isqrt(n) + 1)))
    return dataclasses.replace(likelihood, stride=next(primes, 1))


def tabulated(likelihood: Likelihood, fineness: float) -> Likelihood:
    """Read the rows from a table, where that pays."""
    side = table_side(likelihood.data, likelihood.sieve.link, likelihood.chunks.most, fineness)
    return dataclasses.replace(likelihood, side=side)


def roughened(likelihood: Likelihood) -> Likelihood:
    """Take a coarse table or else fewer nodes, and in a large sample some of the rows."""
    sieve = likelihood.sieve
    link = sieve.link
    choices = likelihood.data.layout.n_choices
    few = thinned(likelihood, max(SEARCH.searched_choices // choices, SEARCH.fewest_searched))
    few = tabulated(few, SEARCH.coarse_table)
    points = (
        link.points // SEARCH.coarser // NODES_PER_CALL * NODES_PER_CALL or SEARCH.fewest_points
    )
    if few.side or points >= link.points or isinstance(link, SymmetricLink):
        return few
    coarse = dataclasses.replace(sieve, link=dataclasses.replace(link, points=points))
    return dataclasses.replace(few, sieve=coarse)
