"""The coefficients' natural sizes, from which the searches and the default bounds follow."""

import numpy as np
from jax import Array

from ..._numerics import matmul, solve_positive
from ..._tracing import stop_gradient, xp
from ...data.container import Data, searched_products
from ...model.coefficients import Model

# By default a free regressor may matter this many times more than the normalised one.
_DEFAULT_RATIO = 25
# The usual rule for variance inflation factors: smaller ones do no harm.
_HARMLESS_INFLATION = 10
# The searches raise any curvature to a ten-thousandth of the largest, which would shorten errors.
MOST_INFLATION = 10**4


def coefficient_products(data: Data, model: Model, products: Array) -> Array:
    """`(n, n)` from `products` `(columns, columns)`, summed over the indices that hold both.

    They are in units of each coefficient's largest regressor.
    """
    coefficient, column, index = np.transpose(model.table)
    largest = model.largest_by_coefficient(data.moments.size)
    shares = data.moments.size[column] / xp.where(largest > 0, largest, 1)[coefficient]
    merge = np.eye(len(largest), dtype=largest.dtype)[coefficient] * shares[:, None]
    within = products[np.ix_(column, column)] * (index[:, None] == index)
    return matmul(merge.T, matmul(within, merge))


def variance_inflation(data: Data, model: Model) -> Array:
    """`(n,)` 1 / (1 - R^2), for each free regressor on the other free ones of its index."""
    count = len(model.names)
    real = data.moments.size.dtype
    is_free = np.arange(count) != model.normalisers
    if all(sum(is_free[e.coefficient] for e in index) < 2 for index in model.indices):
        return xp.ones(count, real)
    gram = coefficient_products(data, model, searched_products(data.moments.products))
    identity = xp.eye(count, dtype=real)
    gram = stop_gradient(xp.where(np.outer(is_free, is_free), gram, identity))
    factors = xp.diag(gram) * xp.diag(solve_positive(gram, identity))
    return xp.nan_to_num(factors, nan=1 / np.finfo(real).eps).astype(real)


def coefficient_box(data: Data, bounds: Array, model: Model) -> Array:
    """`(3, n)`: lower bounds, upper bounds, and natural sizes.

    At its natural size a coefficient moves its index as much as the normalised one does. Where
    others can offset it, as a square does an age, only the part that they cannot offset counts.
    """
    size = model.largest_by_coefficient(data.moments.size)
    excess = xp.maximum(variance_inflation(data, model) - _HARMLESS_INFLATION, 0)
    scale = size[np.array(model.normalisers)] / size * xp.sqrt(1 + excess)
    default = _DEFAULT_RATIO * xp.stack([-scale, scale])
    return xp.vstack([xp.where(xp.isnan(bounds), default, bounds), scale])
