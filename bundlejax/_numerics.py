"""Small array routines that the stock ones do too slowly or too loosely."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_SCAN_WIDTH = 32


def matmul(left: Array, right: Array) -> Array:
    """A matrix product at full precision; GPUs default to ten bits of mantissa."""
    return jnp.matmul(left, right, precision="highest")


def row_sums(values: Array) -> Array:
    """`values.sum(-1)`. As a product, it leaves the loop that makes `values` vectorised."""
    return matmul(values, jnp.ones(values.shape[-1], values.dtype))


def take(table: Array, rows: Array) -> Array:
    """`table[rows]` for rows known to be in range, which spares the bounds checks."""
    return jnp.asarray(table).at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_at(table: Array, rows: Array, values: Array) -> Array:
    """`table.at[rows].add(values)` for rows known to be in range."""
    return table.at[rows].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


@jax.jit
def sums_before(values: Array) -> Array:
    """Sums of all earlier entries along the last axis, `(..., n)` to `(..., n)`.

    A tree of small triangular products: on a CPU it compiles and runs several times faster
    than `cumsum`, and its rounding error grows with log n.
    """
    *lead, size = values.shape
    width = min(size, _SCAN_WIDTH)
    earlier = jnp.asarray(np.triu(np.ones((width, width)), 1), values.dtype)
    if size == width:
        return matmul(values, earlier)
    padded = jnp.pad(values, [(0, 0)] * len(lead) + [(0, -size % width)])
    groups = padded.reshape(*lead, -1, width)
    sums = matmul(groups, earlier) + sums_before(groups.sum(-1))[..., None]
    return sums.reshape(*lead, -1)[..., :size]


@jax.jit
def true_positions(mask: Array) -> tuple[Array, Array]:
    """Where `mask` `(n,)` holds, packed at the front of an `(n,)` array, and how often."""
    size = mask.shape[0]
    if size < 2**24:
        rank = sums_before(mask.astype(jnp.float32)).astype(jnp.int32)
    else:
        rank = jnp.cumsum(mask, dtype=jnp.int32) - mask
    target = jnp.where(mask, rank, size)
    packed = jnp.zeros(size + 1, jnp.int32).at[target]
    positions = packed.set(jnp.arange(size, dtype=jnp.int32), mode="promise_in_bounds")
    return positions[:size], rank[-1] + mask[-1].astype(jnp.int32)


def largest(values: Array, axis: int | None = None) -> Array:
    """`values.max(axis)` for booleans, or for integers that floats hold exactly.

    On a CPU, reducing floats calls a library, while reducing other types compiles three kernels.
    """
    return values.astype(float).max(axis).astype(values.dtype)


@jax.jit
def first_true(mask: Array) -> Array:
    """Position of the first true entry on the last axis, or the axis length if none is."""
    places = jax.lax.broadcasted_iota(jnp.float32, mask.shape, mask.ndim - 1)
    return jnp.where(mask, places, mask.shape[-1]).min(-1).astype(jnp.int32)


def scramble(bits: Any) -> Any:
    """Hash unsigned 32-bit integers, in NumPy or JAX, by alternate shifts and odd multiples."""
    bits = (bits ^ (bits >> 16)) * np.uint32(0x85EBCA6B)
    bits = (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)
    return bits ^ (bits >> 16)


def power_of_two_below(value: Array) -> Array:
    """The largest power of two that does not exceed a positive `value`.

    Scaling by one is exact, and thresholds rounded to one ignore the order of summation.
    """
    integer = jnp.int64 if value.dtype == jnp.float64 else jnp.int32
    fraction_bits = jnp.finfo(value.dtype).nmant
    bits = jax.lax.bitcast_convert_type(value, integer)
    return jax.lax.bitcast_convert_type(bits >> fraction_bits << fraction_bits, value.dtype)


def square_root(variance: Array) -> Array:
    """A square root of a positive semi-definite matrix. It is continuous, so draws are too."""
    size = jnp.sqrt(jnp.maximum(jnp.diag(variance), np.finfo(variance.dtype).tiny ** 0.25))
    values, vectors = jnp.linalg.eigh(variance / jnp.outer(size, size))
    return size[:, None] * matmul(vectors * jnp.sqrt(jnp.maximum(values, 0))[None], vectors.T)


def ceil_to(count: int, multiple: int) -> int:
    """The least multiple of `multiple` that is at least `count`."""
    return -(-count // multiple) * multiple
