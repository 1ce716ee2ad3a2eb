"""Draws from an estimate's linear representation.

Normal multipliers on the units' influences sum to a normal vector, so that vector is drawn.
"""

import functools

import jax
from jax import Array

from ..._keys import as_key
from ..._numerics import matmul

# Keeps a replicate's normal draws apart from its counts.
_NORMAL_STREAM = 2**30


def normal_moves(key_data: Array, numbers: Array, root: Array) -> Array:
    """`(batch, n)` with covariance `root @ root.T`, from a key for each replicate."""
    key = jax.random.fold_in(as_key(key_data), _NORMAL_STREAM)
    keys = jax.vmap(functools.partial(jax.random.fold_in, key))(numbers)
    normals = jax.vmap(lambda key: jax.random.normal(key, root.shape[1:], root.dtype))(keys)
    return matmul(normals, root.T)
