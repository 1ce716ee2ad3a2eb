"""The working model of matching on indices, and its sums over cells.

The working model: a logit whose utilities are quadratic in the indices.

It need not be right. It weights the pairs, and takes out most of the curvature within a cell.

The estimating equations, as sums over the pairs within each cell.

Within a cell, take a line in the indices v out of the regressors, which leaves x, and out of the
working model's residuals, which leaves e. At the true coefficients e is noise, so

    G = sum over rows of  w x (B'e)  has mean zero,

where B holds the derivatives of the working model's utilities in v. A sum of products of centred
rows is a sum over the cell's pairs of products of their differences. G falls with the coefficients
at the rate A = sum of w x x' (B'F), where F holds the derivatives of the purchase probabilities.

`_cells` finds w, x, e, B and F. `_terms_of_g` and `_sums` are the formulas for G and A.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from ...._numerics import matmul, take
from ...._tracing import is_tracing, map_rows, pytree, static, stop_gradient, xp
from ....data.basis import Basis
from ....data.container import Data, resampled_weight
from ....data.design import max_units
from ....execution.fold import ByGroup, total
from ....execution.plan import FirstRows, Plan, Tile
from ....model.coefficients import Model
from ....model.layout import good_pairs
from ....search.solver import Newton, Quadratic, solve

# Past this many indices, their products get no terms.
_MOST_CROSSED = 3
# Past this many standard deviations, an index counts only by its logarithm.
_LINEAR_RANGE = 4.0
_WORKING_RIDGE = 0.1
_TOLERANCE = 3.0
_MAX_STEPS = 30


class Working(NamedTuple):
    """This is the working model at some rows, which are the last axis."""

    bought: Array  # (sets, rows) probabilities
    covariance: Array  # (sets, sets, rows) of buying the sets
    utility_jacobian: Array  # (sets, indices, rows)


def outcome_sets(model: Model) -> np.ndarray:
    """Tell `(sets, choices)` which choices hold each index's goods, and then each other pair."""
    layout = model.layout
    return layout.includes(list(dict.fromkeys([*layout.index_goods, *good_pairs(layout.n_goods)])))


def blank_weights(model: Model) -> np.ndarray:
    """Give weights of zero, `(sets, terms)`."""
    count = len(model.indices)
    return np.zeros((len(outcome_sets(model)), 1 + count + len(_products(count)[0])))


def _products(count: int) -> tuple[np.ndarray, ...]:
    return np.triu_indices(count) if count <= _MOST_CROSSED else np.diag_indices(count)


def _terms(indices: Array) -> tuple[Array, Array]:
    """Give the terms `(terms, rows)`, and the indices with their tails drawn in."""
    one, other = _products(len(indices))
    v = _LINEAR_RANGE * xp.arcsinh(indices / _LINEAR_RANGE)
    return xp.concatenate([xp.ones_like(v[:1]), v, v[one] * v[other]]), v


def _logit(sets: np.ndarray, utilities: Array) -> tuple[Array, Array, Array]:
    """Give the log of the odds' sum, and the mean and the covariance of buying the sets."""
    sets = sets.astype(utilities.dtype)
    by_choice = matmul(sets.T, utilities)
    best = by_choice.max(0, keepdims=True)
    odds = xp.exp(by_choice - best)
    total = odds.sum(0, keepdims=True)
    bought = matmul(sets, odds / total)
    both = matmul((sets[:, None] * sets[None]).reshape(-1, sets.shape[1]), odds / total)
    covariance = both.reshape(len(sets), len(sets), -1) - bought[:, None] * bought[None]
    return (best + xp.log(total))[0], bought, covariance


def working_at(model: Model, weights: Array, indices: Array) -> Working:
    count = len(indices)
    terms, v = _terms(indices)
    _, bought, covariance = _logit(outcome_sets(model), matmul(weights, terms))
    one, other = (np.eye(count, dtype=v.dtype)[places] for places in _products(count))
    hessians = one[:, :, None] * other[:, None] + other[:, :, None] * one[:, None]
    curved = matmul(weights[:, 1 + count :], hessians.reshape(len(one), -1)).reshape(-1, count)
    jacobian = weights[:, 1 : 1 + count, None] + matmul(curved, v).reshape(len(weights), count, -1)
    return Working(bought, covariance, jacobian / xp.sqrt(1 + (indices[None] / _LINEAR_RANGE) ** 2))


def fit_working(model: Model, start: Array, indices: Array, choice: Array, weight: Array) -> Array:
    """Fit its weights `(sets, terms)` by penalised maximum likelihood."""
    real = indices.dtype
    sets = outcome_sets(model)
    terms = _terms(indices)[0]
    weighted = terms * weight[None]
    observed = take(sets.T.astype(real), choice).T
    totals = matmul(observed, weighted.T).ravel()

    def evaluate(point: Array) -> Quadratic:
        level, bought, covariance = _logit(
            sets, matmul(point.reshape(start.shape).astype(real), terms)
        )
        blocks = map_rows(lambda row: matmul(row[:, None] * terms[None], weighted.T), covariance)
        hessian = blocks.transpose(0, 2, 1, 3).reshape(len(point), -1)
        return Quadratic(
            matmul(point, totals)
            - matmul(weight, level)
            - _WORKING_RIDGE * matmul(point, point) / 2,
            totals - matmul(bought, weighted.T).ravel() - _WORKING_RIDGE * point,
            hessian + _WORKING_RIDGE * xp.eye(len(point), dtype=point.dtype),
        )

    flat = start.ravel()
    rounding = float(np.finfo(real).eps)
    top = solve(
        Newton(
            evaluate,
            flat,
            xp.ones_like(flat),
            0.0,
            _TOLERANCE,
            _MAX_STEPS,
            longest=2.0,
            rounding=rounding,
        )
    )
    return top.point.reshape(start.shape)


# The ridge keeps a line defined in a cell whose indices hardly vary.
_RIDGE = 1e-7


@pytree
class Matching:
    """These are the data in cells, under these indices and this working model."""

    data: Data
    order: Array  # (regions, cells, rows)
    loadings: Array  # (indices, columns) on the standardised regressors
    working: Array  # (sets, terms)
    multiplier: Array | None  # for each unit
    model: Model = static()


class Sums(NamedTuple):
    """These are sums over all cells. Vectors and matrices follow the model's table."""

    gradient: Array  # G
    working_rate: Array  # A, with the working model's F
    rate: Array  # A, with F corrected by a line through each region's residuals
    outer: Array  # the outer products of the rows' terms of G
    own_derivatives: Array  # (indices,) the derivative in each index of buying its goods
    squares: Array  # () the weighted sum of e squared


def whitened_rows(data: Data, model: Model, rows: Array) -> Array:
    """Centre, scale and whiten the regressors of `rows`, to `(..., columns)`."""
    lead = (None,) * rows.ndim
    centred = (take(data.regressors, rows) - data.moments.tails.centre[lead]) + take(
        data.rounding, rows
    )
    plain = centred / data.layout.largest_in_block(data.moments.size)[lead]
    basis = basis_of(data, model)
    return plain + basis.added(plain) if is_tracing() or basis.stretch.any() else plain


def basis_of(data: Data, model: Model) -> Basis:
    sizes = model.layout.largest_in_block(data.moments.size)
    return data.moments.whitening.basis(data.moments.tails.centre, sizes)


class _Cells(NamedTuple):
    """These are the quantities in the formulas for G and A, for some cells."""

    numbers: Array  # (cells, rows) the rows' numbers in the data
    w: Array  # (cells, rows, 1)
    x: Array  # (cells, rows, columns)
    e: Array  # (cells, rows, sets)
    b: Array  # (cells, sets, indices)
    working_f: Array  # (cells, sets, indices) F as the working model has it
    f: Array  # (cells, sets, indices) F corrected by a line through the region's residuals


def _terms_of_g(cells: _Cells, model: Model) -> Array:
    """Compute w x (B'e) for each row, `(cells * rows, entries)`."""
    _, column, index = np.transpose(model.table)
    terms = cells.w * cells.x[..., column] * matmul(cells.e, cells.b)[..., index]
    return terms.reshape(cells.numbers.size, -1)


def _sums(tile: Tile, matching: Matching) -> Sums:
    """Add up G, A and the rest over the regions of a tile."""
    cells = _cells(tile, matching)
    terms = _terms_of_g(cells, matching.model)
    _, column, index = np.transpose(matching.model.table)
    wxx = matmul((cells.w * cells.x).mT, cells.x)[:, column[:, None], column[None]]

    def rate(f: Array) -> Array:
        bf = matmul(cells.b.mT, f)[:, index[:, None], index[None]]
        return (wxx * bf).sum(0)

    return Sums(
        gradient=terms.sum(0),
        working_rate=rate(cells.working_f),
        rate=rate(cells.f),
        outer=matmul(terms.T, terms),
        own_derivatives=(cells.w.sum(1) * xp.diagonal(cells.f, axis1=1, axis2=2)).sum(0),
        squares=(cells.w * cells.e**2).sum(),
    )


def _by_unit(tile: Tile, matching: Matching) -> tuple[Array, Array]:
    """Give each row's agent or cluster, and its term of G."""
    cells = _cells(tile, matching)
    return take(matching.data.unit, cells.numbers.ravel()), _terms_of_g(cells, matching.model)


def _cells(tile: Tile, matching: Matching) -> _Cells:
    """Read the cells of a tile's regions, and take each cell's line out of its rows."""
    data = matching.data
    model = matching.model
    regions = take(matching.order, tile.first)
    n_regions, cells_per_region, rows_per_cell = regions.shape
    numbers = regions.reshape(-1, rows_per_cell)

    def by_cell(values: Array) -> Array:
        return values.reshape(*numbers.shape, -1)

    def by_region(values: Array) -> Array:
        return values.reshape(n_regions, cells_per_region * rows_per_cell, -1)

    rows = regions.ravel()
    weight = resampled_weight(data, matching.multiplier, regions)
    w = by_cell(xp.where(tile.valid[:, None, None], weight, 0))
    regressors = xp.where(w != 0, whitened_rows(data, model, numbers), 0)
    indices = matmul(regressors.reshape(len(rows), -1), matching.loadings.T)
    working = working_at(model, matching.working, indices.T)
    bought = take(outcome_sets(model).T.astype(w.dtype), take(data.choice, rows))
    residuals = by_region(bought - working.bought.T)

    # Cells follow the indices, so a derivative holds the lines with them. Turning a line in a cell
    # that stays put would only add noise.
    v = stop_gradient(indices)
    f_error, _ = _regress(by_region(w), by_region(v), residuals)
    if is_tracing():  # This term is zero, and its derivative makes G fall at the corrected rate.
        residuals -= matmul(by_region(indices - v), f_error)
    _, left = _regress(w, by_cell(v), xp.concatenate([regressors, by_cell(residuals)], -1))
    x, e = xp.split(left, [regressors.shape[-1]], -1)

    b = stop_gradient(_cell_means(w, working.utility_jacobian))
    working_f = matmul(_cell_means(w, working.covariance), b)
    f = working_f + xp.repeat(f_error.mT, cells_per_region, 0)
    return _Cells(numbers, w, x, e, b, working_f, f)


def _shares(w: Array) -> Array:
    """Turn weights `(groups, rows, 1)` into shares of their groups, `(groups, 1, rows)`."""
    return (w / xp.maximum(w.sum(1, keepdims=True), 1e-9)).mT


def _cell_means(w: Array, matrices: Array) -> Array:
    """Average `matrices` `(j, k, cells * rows)` within each cell, to `(cells, j, k)`."""
    by_cell = matrices.reshape(*matrices.shape[:2], *w.shape[:2])
    return xp.moveaxis((by_cell * _shares(w)[None, None, :, 0]).sum(-1), -1, 0)


def _regress(w: Array, indices: Array, values: Array) -> tuple[Array, Array]:
    """Regress each group's `values` `(groups, rows, k)` on a constant and its `indices`.

    The results are the slopes `(groups, indices, k)` and the residuals.
    """
    share = _shares(w)
    indices = indices - matmul(share, indices)
    values = values - matmul(share, values)
    weighted = indices.mT * share
    gram = matmul(weighted, indices)
    # A cell with two distinct rows has a singular matrix, whose rounding could swallow the ridge.
    identity = xp.eye(indices.shape[-1], dtype=indices.dtype)[None]
    ridge = identity * (_RIDGE + 16 * np.finfo(gram.dtype).eps * gram)
    slopes = xp.linalg.solve(gram + ridge, matmul(weighted, values))
    return slopes, values - matmul(indices, slopes)


def _chunks(matching: Matching, plan: Plan) -> FirstRows:
    count = len(matching.order)
    return FirstRows(xp.asarray(count, np.int32), count, plan)


def cell_sums(matching: Matching, plan: Plan, *, differentiable: bool = False) -> Sums:
    """Add up the `Sums` over all cells. A tile of the plan is a number of regions."""
    return total(_sums, _chunks(matching, plan), matching, differentiable=differentiable)


def unit_sums(matching: Matching, plan: Plan) -> Array:
    """Give each agent's or cluster's part of G, `(units, entries)`."""
    return total(ByGroup(_by_unit, max_units(matching.data)), _chunks(matching, plan), matching)


def cluster_outer(matching: Matching, plan: Plan) -> Array:
    """Give `Sums.outer`, with each cluster's rows added up first."""
    sums = unit_sums(matching, plan)
    count = matching.data.moments.n_units.astype(sums.dtype)
    return matmul(sums.T, sums) * count / (count - 1)
