"""Rounds of matching, in the leaves of a balanced k-d tree, and of Gauss-Newton steps.

The coefficients are on the whitened regressors. Each block has the length that gives its
indices a standard deviation of about 1, so that a first coefficient can pass through zero.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jax import Array

from ...._derivatives import as_root
from ...._numerics import matmul, scramble, solve_positive, square_root, take
from ...._tracing import is_tracing, jit_or_numpy, map_rows, stop_gradient, xp
from ....data.container import Data
from ....execution.plan import Plan, chunks_of
from ....model.coefficients import Model
from ....search.solver import iterate
from .sums import Matching, Sums, cell_sums, fit_working, outcome_sets, whitened_rows

# A cell has at least this many rows, and fewer than twice as many.
_SMALLEST_CELL = 48
# A region is this many cells, which are neighbours too.
_CELLS_PER_REGION = 16
_MAX_ROUNDS = 25
# New cells move an estimate by about a quarter of a standard error. It has settled when the mean
# square of a step, in standard errors, is below this.
SETTLED = 0.3
# A step is at most this long, in standard deviations of an index.
_LONGEST_STEP = 0.5


def tree_shape(n_rows: int) -> tuple[int, int, int]:
    """Count the regions, the cells in each, and the rows in each of those."""
    cells = 1
    while n_rows % (2 * cells) == 0 and n_rows // (2 * cells) >= _SMALLEST_CELL:
        cells *= 2
    per_region = min(cells, _CELLS_PER_REGION)
    return cells // per_region, per_region, n_rows // cells


@jit_or_numpy
def sort_into_cells(indices: Array, used: Array) -> Array:
    """Sort the rows' numbers into `tree_shape`, by `indices` `(indices, rows)`.

    Unused rows come last.

    Each level halves every cell along the next index.
    """
    shape = tree_shape(len(used))
    order = xp.arange(len(used), dtype=np.int32)
    # Equal rows stand in the order of their outcomes, which must not decide their cells.
    jitter = (scramble(order.astype(np.uint32)) >> 8).astype(indices.dtype) * 2.0**-38
    keys = xp.where(used[None], indices + jitter[None], np.inf)
    for level in range((shape[0] * shape[1]).bit_length() - 1):
        order = order.reshape(2**level, -1)
        key = take(keys[level % len(keys)], order)
        halved = xp.argsort(key) if is_tracing() else xp.argpartition(key, key.shape[1] // 2)
        order = xp.take_along_axis(order, halved, 1)
    return order.reshape(shape)


class Round(NamedTuple):
    coef: Array  # (n,) after the round's step
    matched_at: Array  # (n,) before it
    working: Array
    sums: Sums
    change: Array  # () the step's mean square, in standard errors
    number: Array


def _by_coefficient(model: Model, real: np.dtype) -> np.ndarray:
    """Give the matrix `(n, entries)` that adds up the entries of each coefficient."""
    return np.eye(len(model.names), dtype=real)[[entry.coefficient for entry in model.table]].T


def least_squares_start(data: Data, model: Model) -> Array:
    """Regress each index's purchase on all the regressors, with their tails drawn in."""
    real = data.dtype
    x = whitened_rows(data, model, xp.arange(data.n_rows, dtype=np.int32)).clip(-5, 5)
    x = xp.hstack([x, xp.ones_like(x[:, :1])])
    weighted = x.T * data.weight[None]
    bought = take(outcome_sets(model).T.astype(real), data.choice)
    slopes = solve_positive(
        matmul(weighted, x) + xp.eye(x.shape[1], dtype=real), matmul(weighted, bought)
    )
    _, column, index = np.transpose(model.table)
    merge = _by_coefficient(model, real)
    return matmul(merge / merge.sum(1, keepdims=True), slopes[column, index])


def index_loadings(model: Model, coef: Array) -> Array:
    return model.loadings(coef)[:, :-1].T


def _indices(data: Data, model: Model, coef: Array) -> Array:
    """Give the indices, `(indices, rows)`."""
    loadings = index_loadings(model, coef).astype(data.dtype)
    rows = chunks_of(data.n_rows, 2**14)
    found = map_rows(lambda part: matmul(whitened_rows(data, model, part), loadings.T), rows)
    return xp.where(data.weight[None] != 0, found.reshape(data.n_rows, -1).T, 0)


def rescaled(few: Data, model: Model, coef: Array) -> Array:
    """Scale `coef` so that each block's indices have a mean size of 0.8, as a normal has."""
    sizes = matmul(abs(_indices(few, model, coef)), few.weight) / few.weight.sum()
    firsts = np.array([index[0].coefficient for index in model.indices])
    blocks = (np.array(model.normalisers)[:, None] == firsts[None]).astype(sizes.dtype)
    return 0.8 * coef / matmul(blocks / blocks.sum(1, keepdims=True), sizes)


def refit_working(few: Data, model: Model, coef: Array, start: Array) -> Array:
    found = fit_working(model, start, _indices(few, model, coef), few.choice, few.weight)
    return found.astype(few.dtype)


def match(data: Data, model: Model, coef: Array, working: Array) -> Matching:
    order = sort_into_cells(_indices(data, model, coef), data.weight != 0)
    return Matching(
        data, order, index_loadings(model, coef).astype(data.dtype), working, None, model
    )


def anchored_rate(model: Model, coef: Array, rate: Array) -> Array:
    """Give A by coefficient, `(n, n)`, with a term that forbids changing a block's length."""
    merge = _by_coefficient(model, rate.dtype)
    rate = matmul(merge, matmul(rate, merge.T))
    blocks = np.equal.outer(model.normalisers, model.normalisers)
    lengths = xp.where(blocks, xp.outer(coef, coef), 0) * xp.trace(rate) / len(coef)
    return rate + lengths + 1e-4 * xp.eye(len(coef), dtype=rate.dtype)


def solved(model: Model, coef: Array, rate: Array, right: Array) -> Array:
    """Give A^-1 times `right` `(entries, k)`."""
    merged = matmul(_by_coefficient(model, rate.dtype), right)
    return xp.linalg.solve(anchored_rate(model, coef, rate), merged)


def covariance_factor(
    model: Model, coef: Array, rate: Array, outer: Array, cell: Array | int
) -> Array:
    # Each cell's line uses up some of its rows.
    kept = xp.maximum(xp.asarray(cell - 1 - len(model.indices), outer.dtype), 1) / cell
    return solved(model, coef, rate, square_root(outer / kept))


def gauss_newton_step(model: Model, coef: Array, sums: Sums) -> Array:
    step = solved(model, coef, sums.working_rate, sums.gradient[:, None])[:, 0]
    return step / xp.maximum(abs(step).max() / _LONGEST_STEP, 1)


def distance_from_zero(model: Model, sums: Sums) -> Array:
    """Give G'V^-1 G, where V is the variance of G."""
    merge = _by_coefficient(model, sums.outer.dtype)
    gradient = matmul(merge, sums.gradient)
    variance = matmul(merge, matmul(sums.outer, merge.T))
    return matmul(gradient, matmul(xp.linalg.pinv(variance, 1e-5), gradient))


def settle(data: Data, few: Data, model: Model, coef: Array, working: Array, plan: Plan) -> Round:
    """Match and step until a step is small beside the noise."""
    free = max(len(model.names) - len(set(model.normalisers)), 1)

    def advance(state: Round) -> Round:
        coef = rescaled(few, model, state.coef)
        working = refit_working(few, model, coef, state.working)
        sums = cell_sums(match(data, model, coef, working), plan)
        step = gauss_newton_step(model, coef, sums)
        change = matmul(step, matmul(_by_coefficient(model, step.dtype), sums.gradient)) / free
        # Without weights or clusters, A is about the variance of G.
        change = change * xp.trace(sums.working_rate) / xp.trace(sums.outer)
        return Round(coef + step, coef, working, sums, change, state.number + 1)

    def unfinished(state: Round) -> Array:
        return (state.change >= SETTLED) & (state.number < _MAX_ROUNDS)

    entries = len(model.table)
    real = coef.dtype
    shapes = [(entries,), *[(entries, entries)] * 3, (len(model.indices),), ()]
    blank = Sums(*(xp.zeros(shape, real) for shape in shapes))
    start = Round(coef, coef, working, blank, xp.asarray(np.inf, real), xp.asarray(0, np.int32))
    return iterate(unfinished, advance, start)


def as_solution(data: Data, model: Model, last: Round, plan: Plan) -> Array:
    """Give `last.coef` its derivatives in the data, while the cells and the working model stay."""

    def equations(coef: Array, inputs: tuple[Data, Round]) -> Array:
        data, last = inputs
        cells = match(stop_gradient(data), model, last.matched_at, last.working)
        moved = dataclasses.replace(cells, data=data, loadings=index_loadings(model, coef))
        gradient = cell_sums(moved, plan.local(), differentiable=True).gradient
        # No ratio depends on a block's length, so that is held.
        held = anchored_rate(model, last.coef, last.sums.working_rate)
        held = held - anchored_rate(model, 0 * last.coef, last.sums.working_rate)
        return matmul(_by_coefficient(model, coef.dtype), gradient) - matmul(held, coef - last.coef)

    return as_root(last.coef, equations, (data, last))
