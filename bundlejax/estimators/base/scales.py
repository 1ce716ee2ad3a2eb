"""The coefficients' scales: their natural sizes and bounds, and their ratios."""

import numpy as np
from jax import Array

from ..._numerics import matmul, solve_positive
from ..._tracing import stop_gradient, xp
from ...data.container import Data, searched_products
from ...model.coefficients import Model
from .settings import Settings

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


def ratios_of(model: Model, raw: Array, sizes: Array) -> Array:
    """`(n,)` in the regressors' own units, each relative to the size of its normaliser.

    `sizes` `(columns,)` are what the regressors were divided by.
    """
    own = raw / model.largest_by_coefficient(sizes)
    return own / abs(own[np.array(model.normalisers)])


def jacobian_of_ratios(model: Model, raw: Array, sizes: Array) -> Array:
    """`(n, n)` the derivatives of `ratios_of`."""
    identity = np.eye(len(raw), dtype=raw.dtype)
    below = np.array(model.normalisers)
    scale = model.largest_by_coefficient(sizes)
    slopes = (abs(scale[below] / raw[below]) / scale)[:, None] * identity
    slopes = slopes - (ratios_of(model, raw, sizes) / raw[below])[:, None] * identity[below]
    return xp.where((below == np.arange(len(below)))[:, None], 0, slopes)


def normalised_coefficients(settings: Settings, ratios: Array) -> Array:
    """`ratios` `(..., n)` with the signs that the user fixed."""
    fixed = np.array([s[0] if len(s) == 1 else 0 for s in settings.coefficient_signs], ratios.dtype)
    fixed = np.broadcast_to(fixed, ratios.shape)
    is_sign = np.broadcast_to(list(map(bool, settings.coefficient_signs)), ratios.shape)
    return xp.where(fixed != 0, fixed, xp.where(is_sign, xp.where(ratios < 0, -1, 1), ratios))
