"""The estimating equations, as sums over the pairs within each cell.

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
from ...._tracing import is_tracing, pytree, static, stop_gradient, xp
from ....data.basis import Basis
from ....data.container import Data, resampled_weight
from ....data.design import max_units
from ....execution.fold import ByGroup, total
from ....execution.plan import FirstRows, Plan, Tile
from ....model.coefficients import Model
from .working import outcome_sets, working_at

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
