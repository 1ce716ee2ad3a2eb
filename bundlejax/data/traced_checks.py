"""The facts of `checks`, as one flag, for values that are only known at run time."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics import matmul
from ..model.layout import Layout
from .moments import Moments

# Share of a regressor's variance that must be its own, as far as single precision can tell.
_OWN_VARIANCE = 1e-5


def has_fault(layout: Layout, choice: Array, weight: Array, moments: Moments) -> Array:
    """Whether the rows hold bad values, or a constant or collinear regressor."""
    gram, sizes = moments.literal.products, moments.literal.size
    # A panel's trait varies between agents alone, and the estimators judge it.
    is_trait = (sizes == 0) & moments.whitening.varies
    gram, sizes = (
        gram + jnp.diag(is_trait.astype(gram.dtype)),
        jnp.where(is_trait, moments.whitening.size, sizes),
    )
    bad_values = ((choice < 0) | ~(weight >= 0)).any() | ~jnp.isfinite(sizes).all()
    blocks = [[layout.index_columns[i] for i in indices] for indices in layout.block_indices]
    given_rest = len(choice) > 3 * len(gram)
    faults = [_dependent(gram, sizes, block, given_rest) for block in blocks]
    if layout.s_names:
        faults.append(_dependent(gram, sizes, [layout.s_columns], False))
    return bad_values | jnp.stack(faults).any()


def _dependent(gram: Array, sizes: Array, block: list, given_rest: bool) -> Array:
    common = jnp.stack([sizes[np.array(columns)] for columns in block]).max(0)
    pooled, totals = jnp.zeros((len(common),) * 2, gram.dtype), jnp.zeros_like(common)
    for columns in map(np.array, block):
        rest, left = np.setdiff1d(np.arange(len(gram)), columns), gram[np.ix_(columns, columns)]
        units = sizes[columns] / common
        totals = totals + jnp.diag(left) * units**2
        if given_rest:
            cross = gram[np.ix_(rest, columns)]
            left = left - matmul(cross.T, jnp.linalg.lstsq(gram[np.ix_(rest, rest)], cross)[0])
        pooled = pooled + left * jnp.outer(units, units)
    # A failed factorisation is NaN, which fails the comparison too.
    return ~(jnp.diag(jnp.linalg.cholesky(pooled)) ** 2 > _OWN_VARIANCE * totals).all()
