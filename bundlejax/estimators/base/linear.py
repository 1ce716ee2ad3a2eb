"""Draws from an estimate's linear representation.

Normal multipliers on the units' influences sum to a normal vector, so that vector is drawn.
"""

from jax import Array

from ..._keys import normal_draws
from ..._namespace import AnyArray, on_host
from ..._numerics import matmul

# Keeps a replicate's normal draws apart from its counts.
_NORMAL_STREAM = 2**30


def normal_moves(key_data: Array, numbers: Array, root: AnyArray) -> AnyArray:
    """`(batch, n)` with covariance `root @ root.T`, from a key for each replicate."""
    key_data, numbers, root = on_host((key_data, numbers, root))
    normals = normal_draws(key_data, _NORMAL_STREAM, numbers, root.shape[1], root.dtype)
    return matmul(normals, root.T)
