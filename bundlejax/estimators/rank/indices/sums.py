"""The estimating equations, as sums over the pairs within each cell.

Within a cell, take a line in the indices v out of the regressors, which leaves x, and out of the
working model's residuals, which leaves e. At the true coefficients e is noise, so

    G = sum over rows of  w x (B'e)  has mean zero,

where B holds the working model's slopes of utility in v. A sum of products of centred rows is a
sum over the cell's pairs of products of their differences. G falls with the coefficients at the
rate A = sum of w x x' (B'F), where F holds the slopes of the purchase probabilities in v.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from ...._namespace import stop_gradient, xp
from ...._numerics import matmul, take
from ...._pytree import is_tracing, pytree, static
from ....data.container import Data
from ....data.design import most_units
from ....data.whitening import Basis
from ....execution.fold import ByGroup, total
from ....execution.plan import Plan
from ....execution.tiles import FirstRows, Tile
from ....model.coefficients import Model
from .working import outcome_sets, working_at

# Keeps a line defined in a cell whose indices hardly vary.
_RIDGE = 1e-7


@pytree
class Matching:
    """The data in cells, under these indices and this working model."""

    data: Data
    order: Array  # (regions, cells, rows)
    loadings: Array  # (indices, columns) on the standardised regressors
    working: Array  # (sets, terms)
    multiplier: Array | None  # for each unit
    model: Model = static()


class Sums(NamedTuple):
    """By entry of the model's table."""

    gradient: Array  # G
    working_rate: Array  # A, with the working model's F
    rate: Array  # A, with F corrected by a line through each region's residuals
    outer: Array  # of the rows' parts of G
    own_slopes: Array  # (indices,) of the probability of each index's goods in it
    squares: Array  # () of e


def standardised(data: Data, model: Model, rows: Array) -> Array:
    """`(..., columns)` the regressors of `rows`: centred, in units of their sizes, and whitened."""
    centre, size = data.moments.tails.centre, column_sizes(data, model)
    lead, basis = (None,) * rows.ndim, basis_of(data, model)
    plain = ((take(data.high, rows) - centre[lead]) + take(data.low, rows)) / size[lead]
    return plain + basis.added(plain) if is_tracing() or basis.stretch.any() else plain


def basis_of(data: Data, model: Model) -> Basis:
    return data.moments.whitening.basis(data.moments.tails.centre, column_sizes(data, model))


def column_sizes(data: Data, model: Model) -> Array:
    """Columns that share a coefficient share their size."""
    places = {entry.column: entry.coefficient for entry in model.table}
    return model.largest_by_coefficient(data.moments.size)[
        np.array([places[c] for c in sorted(places)])
    ]


def _lines(weight: Array, indices: Array, values: Array) -> tuple[Array, Array]:
    """Slopes and residuals of `values` `(groups, rows, k)` regressed on `indices`."""
    share = (weight / xp.maximum(weight.sum(1, keepdims=True), 1e-9))[:, None]
    indices, values = indices - matmul(share, indices), values - matmul(share, values)
    weighted = indices.mT * share
    gram, identity = matmul(weighted, indices), xp.eye(indices.shape[-1], dtype=indices.dtype)[None]
    # A cell with two distinct rows has a singular matrix, whose rounding could swallow the ridge.
    ridge = identity * (_RIDGE + 16 * np.finfo(gram.dtype).eps * gram)
    slopes = xp.linalg.solve(gram + ridge, matmul(weighted, values))
    return slopes, values - matmul(indices, slopes)


def _regions(tile: Tile, matching: Matching) -> tuple[Sums, Array, Array]:
    """Some regions' sums; and their rows, with each one's part of G."""
    data, model, regions = matching.data, matching.model, take(matching.order, tile.first)
    real, rows = data.high.dtype, regions.reshape(-1, regions.shape[-1])
    weight = xp.where(tile.valid[:, None, None], take(data.weight, regions), 0).reshape(rows.shape)
    if matching.multiplier is not None:
        weight = weight * take(matching.multiplier, take(data.unit, rows))
    x = xp.where(weight[..., None] != 0, standardised(data, model, rows), 0)
    indices = matmul(x.reshape(rows.size, -1), matching.loadings.T)
    working = working_at(model, matching.working, indices.T)
    residuals = (
        take(outcome_sets(model).T.astype(real), take(data.choice, rows.ravel())) - working.bought.T
    )

    def by_cell(values: Array) -> Array:
        return values.reshape(*rows.shape, -1)

    def by_region(values: Array) -> Array:
        return values.reshape(len(regions), -1, values.shape[-1])

    def cell_means(values: Array) -> Array:
        """`(cells, ...)` from `(..., rows)`."""
        share = weight / xp.maximum(weight.sum(1, keepdims=True), 1e-9)
        return xp.moveaxis(
            (values.reshape(*values.shape[:2], *rows.shape) * share[None, None]).sum(-1), -1, 0
        )

    # Cells follow the indices, so a derivative holds the lines with them. Turning a line in a cell
    # that stays put would only add noise.
    matched = stop_gradient(indices)
    missed = _lines(weight.reshape(len(regions), -1), by_region(matched), by_region(residuals))[0]
    if is_tracing():  # This is zero, and makes G fall at the corrected rate.
        residuals -= matmul(by_region(indices - matched), missed).reshape(residuals.shape)
    left = _lines(weight, by_cell(matched), xp.concatenate([x, by_cell(residuals)], -1))[1]
    x, e = left[..., : x.shape[-1]], left[..., x.shape[-1] :]
    b = stop_gradient(cell_means(working.utility_slopes))
    working_f = matmul(cell_means(working.covariance), b)
    f = working_f + xp.repeat(missed.mT, regions.shape[1], 0)

    _, column, index = np.transpose(model.table)
    weighted = x * weight[..., None]
    parts = (weighted[..., column] * matmul(e, b)[..., index]).reshape(rows.size, -1)
    products = matmul(weighted.mT, x)[:, column[:, None], column[None]]
    rates = [
        (products * matmul(b.mT, one)[:, index[:, None], index[None]]).sum(0)
        for one in (working_f, f)
    ]
    sums = Sums(
        parts.sum(0),
        working_rate=rates[0],
        rate=rates[1],
        outer=matmul(parts.T, parts),
        own_slopes=matmul(weight.sum(1), xp.diagonal(f, axis1=1, axis2=2)),
        squares=(weight[..., None] * e**2).sum(),
    )
    return sums, rows.ravel(), parts


def _sums(tile: Tile, matching: Matching) -> Sums:
    return _regions(tile, matching)[0]


def _by_unit(tile: Tile, matching: Matching) -> tuple[Array, Array]:
    _, rows, parts = _regions(tile, matching)
    return take(matching.data.unit, rows), parts


def _chunks(matching: Matching, plan: Plan) -> FirstRows:
    count = len(matching.order)
    return FirstRows(xp.asarray(count, np.int32), count, plan)


def cell_sums(matching: Matching, plan: Plan, *, differentiable: bool = False) -> Sums:
    """A tile of the plan is a number of regions."""
    return total(_sums, _chunks(matching, plan), matching, differentiable=differentiable)


def unit_sums(matching: Matching, plan: Plan) -> Array:
    """`(units, entries)` each agent's or cluster's part of G."""
    return total(ByGroup(_by_unit, most_units(matching.data)), _chunks(matching, plan), matching)


def cluster_outer(matching: Matching, plan: Plan) -> Array:
    """`Sums.outer`, with each cluster's rows added up first."""
    sums = unit_sums(matching, plan)
    count = matching.data.moments.n_units.astype(sums.dtype)
    return matmul(sums.T, sums) * count / (count - 1)
