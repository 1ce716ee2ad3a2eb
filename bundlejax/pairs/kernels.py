"""Gaussian product kernels of order 2, 4 and 6, scaled to equal 1 at zero."""

from collections.abc import Sequence

import numpy as np
from jax import Array

from .._numerics import power_of_two_below
from .._tracing import stop_gradient, xp

ORDERS = (2, 4, 6)

# K(u) = peak * (1 + a u^2 + b u^4) * exp(-u^2 / 2), with a row of (a, b) for each order.
_POLYNOMIALS = np.array([[0, 0], [-1 / 3, 0], [-2 / 3, 1 / 15]])
_PEAKS = np.array([1, 3 / 2, 15 / 8]) / np.sqrt(2 * np.pi)


def polynomial(order: Array, dtype: np.dtype) -> Array:
    """Give the `(2,)` coefficients of the kernel's polynomial. The order may be traced."""
    return xp.asarray(_POLYNOMIALS, dtype)[order // 2 - 1]


def peak(order: Array, dtype: np.dtype) -> Array:
    """Give the kernel's value at zero when it integrates to 1."""
    return xp.asarray(_PEAKS, dtype)[order // 2 - 1]


def product_kernel(gaps: Sequence[Array], coefficients: Array) -> Array:
    """Multiply the kernels over `gaps`, which are differences in bandwidths."""
    if not gaps:
        return xp.ones((), coefficients.dtype)
    # Beyond this distance the Gaussian underflows. Capping keeps infinities out of gradients.
    limit = 2 * float(-np.log(xp.finfo(coefficients.dtype).tiny)) - 4
    # `minimum` would spend two more instructions on each, to pass on a NaN.
    squares = [xp.where(gap * gap < limit, gap * gap, limit) for gap in gaps]
    distance = sum(squares[1:], squares[0])
    weight = xp.exp(-0.5 * distance)
    for square in squares:
        weight = weight * (1 + square * (coefficients[0] + square * coefficients[1]))
    return xp.where(distance < limit, weight, 0)


def exact_match_scale(spread: Array) -> Array:
    """Give the inverse bandwidth under which only equal values match.

    A power of two scales exactly, so equal values stay equal however the product is fused.
    """
    return 2.0**40 / power_of_two_below(stop_gradient(spread))
