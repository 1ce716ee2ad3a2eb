"""Positive definite matrices, in NumPy or JAX."""

import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np

from ._namespace import AnyArray, xp
from ._numerics import matmul
from ._pytree import is_tracing

# Keeps a factorisation positive under rounding.
_JITTER = 8
# Of a variance. A sandwich holds the curvature twice, so this is about the share of its root.
_MOST_ROUNDING = 0.04


def cholesky(matrix: AnyArray) -> AnyArray:
    """The lower factor, or NaN if the matrix is not positive definite."""
    jitter = xp.diag(_JITTER * xp.finfo(matrix.dtype).eps * xp.diag(matrix))
    try:
        return xp.linalg.cholesky(matrix + jitter)
    except np.linalg.LinAlgError:
        return np.full_like(matrix, np.nan)


def solve_positive(matrix: AnyArray, right: AnyArray) -> AnyArray:
    lower = cholesky(matrix)
    if is_tracing():
        return jax.scipy.linalg.cho_solve((lower, True), right)
    return solve_lower(lower.T[::-1, ::-1], solve_lower(lower, right)[::-1])[::-1]


def solve_lower(lower: AnyArray, right: AnyArray) -> AnyArray:
    if is_tracing():
        return jax.scipy.linalg.solve_triangular(lower, right, lower=True)
    return np.linalg.solve(lower, right) if np.isfinite(lower).all() else np.nan * right


def eigh(matrix: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Eigenvalues and vectors of the symmetric part; NaN if the matrix holds any."""
    if is_tracing():
        return jnp.linalg.eigh(matrix)
    if not np.isfinite(matrix).all():
        return np.nan * matrix[0], np.nan * matrix
    return np.linalg.eigh((matrix + matrix.T) / 2)


def square_root(variance: AnyArray) -> AnyArray:
    """A square root of a positive semi-definite matrix. It is continuous, so draws are too."""
    size = xp.sqrt(xp.maximum(xp.diag(variance), np.finfo(np.float32).tiny ** 0.25))
    values, vectors = eigh(variance / xp.outer(size, size))
    return size[:, None] * matmul(vectors * xp.sqrt(xp.maximum(values, 0))[None], vectors.T)


def is_unresolved(curvature: AnyArray, slopes: AnyArray, summed_in: np.dtype) -> AnyArray:
    """Whether rounding the `curvature` moves the variance of any of the `slopes` `(m, n)`."""
    rounding = _JITTER * float(np.finfo(curvature.dtype).eps) + float(np.finfo(summed_in).eps)
    sizes = abs(slopes).max(1, keepdims=True)
    slopes = (slopes / xp.where(sizes > 0, sizes, 1)).T
    plain, rounded = (
        (slopes * solve_positive(curvature + share * xp.diag(xp.diag(curvature)), slopes)).sum(0)
        for share in (0, rounding)
    )
    return ~(rounded >= (1 - _MOST_ROUNDING) * plain).all()
