"""Positive definite matrices, in NumPy or JAX."""

import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np

from ._namespace import AnyArray, xp
from ._numerics import matmul
from ._pytree import is_tracing

# This keeps a factorisation positive under rounding.
_JITTER = 8
# This is a share of a variance. A sandwich holds the information twice, so it is about the share
# of its standard error.
_MOST_ROUNDING = 0.04


def cholesky(matrix: AnyArray) -> AnyArray:
    """Give the lower Cholesky factor, or NaN if the matrix is not positive definite."""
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
    """Give the eigenvalues and vectors of the symmetric part, or NaN if the matrix holds any."""
    if is_tracing():
        return jnp.linalg.eigh(matrix)
    if not np.isfinite(matrix).all():
        return np.nan * matrix[0], np.nan * matrix
    return np.linalg.eigh((matrix + matrix.T) / 2)


def square_root(variance: AnyArray) -> AnyArray:
    """Take a root of a positive semi-definite matrix. It is continuous, so draws are too."""
    size = xp.sqrt(xp.maximum(xp.diag(variance), np.finfo(np.float32).tiny ** 0.25))
    values, vectors = eigh(variance / xp.outer(size, size))
    return size[:, None] * matmul(vectors * xp.sqrt(xp.maximum(values, 0))[None], vectors.T)


def is_unresolved(information: AnyArray, gradients: AnyArray, summed_in: np.dtype) -> AnyArray:
    """Say whether rounding in `information` moves the variance of any of `gradients` `(m, n)`."""
    rounding = _JITTER * float(np.finfo(information.dtype).eps) + float(np.finfo(summed_in).eps)
    sizes = abs(gradients).max(1, keepdims=True)
    gradients = (gradients / xp.where(sizes > 0, sizes, 1)).T
    plain, rounded = (
        (
            gradients
            * solve_positive(information + share * xp.diag(xp.diag(information)), gradients)
        ).sum(0)
        for share in (0, rounding)
    )
    return ~(rounded >= (1 - _MOST_ROUNDING) * plain).all()
