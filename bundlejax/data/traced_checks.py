"""The facts of `checks`, as one flag, for values that are only known at run time."""

import jax.numpy as jnp
from jax import Array

from ..model.layout import Layout
from .checks import pooled_products
from .moments import Moments

# This share of a regressor's variance must be its own, as far as single precision can tell.
_OWN_VARIANCE = 1e-5


def has_fault(layout: Layout, choice: Array, weight: Array, moments: Moments) -> Array:
    """Tell whether the rows hold bad values, or a constant or collinear regressor."""
    # A panel's trait varies between agents alone, and the estimators judge it.
    is_trait = (moments.unclipped.size == 0) & moments.whitening.varies
    sizes = jnp.where(is_trait, moments.whitening.size, moments.unclipped.size)
    gram = moments.unclipped.products + jnp.diag(is_trait.astype(sizes.dtype))
    is_faulty = ((choice < 0) | ~(weight >= 0)).any() | ~jnp.isfinite(sizes).all()
    for at, block in enumerate(layout.block_columns):
        given_rest = len(choice) > 3 * len(gram) and at < len(layout.block_indices)
        left = pooled_products(gram, sizes, block, given_rest=given_rest)
        totals = jnp.diag(pooled_products(gram, sizes, block))
        # A failed factorisation is NaN, which fails the comparison too.
        is_faulty |= ~(jnp.diag(jnp.linalg.cholesky(left)) ** 2 > _OWN_VARIANCE * totals).all()
    return is_faulty
