"""Small array routines that the stock ones do too slowly or too loosely, and positive matrices."""

import math
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jax import Array

from ._tracing import AnyArray, is_tracing, jit_or_numpy, run_of_rows, xp

Tree = TypeVar("Tree")

_SCAN_WIDTH = 32
_SHORT_TABLE = 1024
_ALIGNMENT = 64


def matmul(left: AnyArray, right: AnyArray) -> AnyArray:
    """Multiply matrices at full precision, where GPUs would keep ten bits of mantissa."""
    return jnp.matmul(left, right, precision="highest") if is_tracing() else np.matmul(left, right)


def row_sums(values: Array) -> Array:
    """Sum the last axis by a product, which leaves the loop that makes `values` vectorised."""
    return matmul(values, xp.ones(values.shape[-1], values.dtype))


def take(table: AnyArray, rows: AnyArray) -> AnyArray:
    """Take `table[rows]` for rows known to be in range, which spares the bounds checks."""
    if not is_tracing():
        return np.asarray(table).take(rows, 0)
    return jnp.asarray(table).at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_at(table: Array, rows: Array, values: Array) -> Array:
    """This is `table.at[rows].add(values)` for rows known to be in range."""
    return table.at[rows].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


@jax.custom_jvp
def add_in_any_order(table: Array, rows: Array, values: Array) -> Array:
    """Do `add_at` through integers, for `rows` of any shape and `values` `(*rows.shape, ...)`.

    A GPU adds in no fixed order, and may add floats by a slow loop. Integer sums are quick and
    exact. Two words of fixed point keep at least 36 bits of each column's summed sizes.
    """
    values = values.reshape(rows.size, *table.shape[1:])
    rows = rows.ravel()
    mass = jnp.abs(values).sum(0, keepdims=True)
    unit = power_of_two_below(jnp.maximum(mass, jnp.finfo(mass.dtype).tiny ** 0.5)) / 2**29
    # Most terms are often zero, and would queue at one address.
    target = jnp.where((values != 0).reshape(len(rows), -1).any(1), rows, len(table))
    sums = jnp.zeros_like(table)
    finer = 2.0 ** (30 - (len(rows) - 1).bit_length())
    for _ in range(2 if values.dtype == jnp.float32 else 3):
        whole = jnp.round(values / unit)
        counts = (
            jnp.zeros(table.shape, jnp.int32).at[target].add(whole.astype(jnp.int32), mode="drop")
        )
        sums = sums + counts.astype(table.dtype) * unit
        values = values - whole * unit
        unit = unit / finer
    return table + jnp.where(jnp.isfinite(mass), sums, jnp.nan)


@add_in_any_order.defjvp
def _added_change(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Rounding to integers would make every derivative zero."""
    return add_in_any_order(*primals), add_at(tangents[0], primals[1], tangents[2])


def safe_sqrt(values: Array) -> Array:
    """Take the root, or 0 where there is none. At 0 its derivative is 0, and not NaN."""
    is_zero = values <= 0
    return xp.where(is_zero, 0, xp.sqrt(xp.where(is_zero, 1, values)))


def sum_in_groups(group: Array, values: Array, size: int) -> Array:
    """Sum the rows of `values` `(m, k)` in each group, as `(size, k)`."""
    if is_tracing():
        return add_in_any_order(jnp.zeros((size, values.shape[1]), values.dtype), group, values)
    return xp.stack([xp.bincount(group, column, size) for column in values.T], 1).astype(
        values.dtype
    )


@jit_or_numpy
def sums_before(values: Array) -> Array:
    """Sum all the earlier entries along the last axis, from `(..., n)` to `(..., n)`.

    A tree of small triangular products: on a CPU it compiles and runs several times faster
    than `cumsum`, and its rounding error grows with log n.
    """
    if not is_tracing():
        return (
            xp.cumsum(values, -1, float if values.shape[-1] > _SHORT_TABLE else None) - values
        ).astype(values.dtype)
    *lead, size = values.shape
    width = min(size, _SCAN_WIDTH)
    earlier = jnp.asarray(np.triu(np.ones((width, width)), 1), values.dtype)
    if size == width:
        return matmul(values, earlier)
    padded = jnp.pad(values, [(0, 0)] * len(lead) + [(0, -size % width)])
    groups = padded.reshape(*lead, -1, width)
    sums = matmul(groups, earlier) + sums_before(groups.sum(-1))[..., None]
    return sums.reshape(*lead, -1)[..., :size]


@jit_or_numpy
def true_positions(mask: Array) -> tuple[Array, Array]:
    """Pack the places where `mask` `(n,)` holds at the front of an `(n,)` array, and count them."""
    size = mask.shape[0]
    if not is_tracing():
        found = xp.flatnonzero(mask).astype(np.int32)
        return padded(found, size), xp.asarray(len(found), np.int32)
    if size < 2**24:
        rank = sums_before(mask.astype(jnp.float32)).astype(jnp.int32)
    else:
        rank = jnp.cumsum(mask, dtype=jnp.int32) - mask
    target = jnp.where(mask, rank, size)
    packed = jnp.zeros(size + 1, jnp.int32).at[target]
    positions = packed.set(jnp.arange(size, dtype=jnp.int32), mode="promise_in_bounds")
    return positions[:size], rank[-1] + mask[-1].astype(jnp.int32)


@jit_or_numpy
def first_true(mask: Array) -> Array:
    """Find the first true entry on the last axis, or give the axis length if there is none."""
    if not is_tracing():
        return xp.where(mask.any(-1), mask.argmax(-1), mask.shape[-1]).astype(np.int32)
    # On a CPU, reducing floats calls a library, while reducing other types compiles three kernels.
    places = jax.lax.broadcasted_iota(jnp.float32, mask.shape, mask.ndim - 1)
    return jnp.where(mask, places, mask.shape[-1]).min(-1).astype(jnp.int32)


def sort_order(keys: Array) -> Array:
    """This is `argsort` for 32-bit keys that are not negative. Ties may fall either way."""
    if is_tracing():
        return jnp.argsort(keys, stable=False)
    # NumPy sorts several times faster than it finds an order.
    return xp.sort(keys.astype(np.int64) << 32 | xp.arange(len(keys))) & 2**32 - 1


def count_up_to(ascending: Array, limit: Array) -> Array:
    """Count the sorted integers `ascending` `(n,)` that are at most `limit`.

    It reads about root n of them, in two steps. A bisection would take a slow loop.
    """
    if len(ascending) <= _SHORT_TABLE:
        return (ascending <= limit).sum(dtype=jnp.int32)
    width = int(len(ascending) ** 0.5)
    runs = (ascending[width - 1 :: width] <= limit).sum(dtype=jnp.int32)
    start = xp.minimum(runs * width, len(ascending) - width)
    last_run = run_of_rows(ascending, start, width)
    return start + (last_run <= limit).sum(dtype=jnp.int32)


def scramble(bits: AnyArray) -> AnyArray:
    """Hash unsigned 32-bit integers, in NumPy or JAX, by alternate shifts and odd multiples."""
    bits = (bits ^ (bits >> 16)) * np.uint32(0x85EBCA6B)
    bits = (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)
    return bits ^ (bits >> 16)


def column_checksums(table: AnyArray) -> np.ndarray:
    """Give each column a sum over the other axes, which any edit or reordering moves."""
    rows = np.asarray(table, float).reshape(-1, table.shape[-1])
    return np.cos(np.arange(len(rows), dtype=float) ** 2) @ rows


def power_of_two_below(value: Array) -> Array:
    """Give the largest power of two that does not exceed a positive `value`.

    Scaling by one is exact, and thresholds rounded to one ignore the order of summation.
    """
    if not is_tracing():
        return xp.ldexp(xp.sign(value) / 2, xp.frexp(value)[1])
    if value.dtype != jnp.float64:
        bits = jax.lax.bitcast_convert_type(value, jnp.int32)
        return jax.lax.bitcast_convert_type(bits >> 23 << 23, value.dtype)
    # A TPU cannot read a double's bits, so this finds the exponent by halving its range.
    power = jnp.where(value < 1, 2.0**-1022, jnp.ones_like(value))
    for shift in 2 ** np.arange(9, -1, -1):
        power = jnp.where(power * 2.0 ** int(shift) <= value, power * 2.0 ** int(shift), power)
    return jnp.where(value > 0, jax.lax.stop_gradient(power), value)


def ceil_to(count: int, multiple: int) -> int:
    """Round `count` up to a multiple of `multiple`."""
    return -(-count // multiple) * multiple


def pick(values: Array, places: Any) -> Array:
    """Take `values[places]` for distinct, known places, whose derivative needs no atomic sums."""
    if not is_tracing():
        return values[np.asarray(places)]
    return jnp.asarray(values).at[np.asarray(places)].get(unique_indices=True)


def padded(tree: Tree, size: int, filler: int = 0) -> Tree:
    """Extend each array's first axis with `filler`, up to `size`."""

    def pad(array: Array) -> Array:
        if len(array) == size:
            return array
        if is_tracing():
            widths = [(0, size - len(array))] + [(0, 0)] * (array.ndim - 1)
            return jnp.pad(array, widths, constant_values=np.asarray(filler, array.dtype))
        # JAX reads an aligned array in place, and copies any other at each call.
        shape = (size, *array.shape[1:])
        memory = xp.empty(math.prod(shape) * array.itemsize + _ALIGNMENT, np.uint8)
        start = -np.asarray(memory).ctypes.data % _ALIGNMENT
        whole = memory[start : start - _ALIGNMENT].view(array.dtype).reshape(shape)
        whole[: len(array)] = array
        whole[len(array) :] = filler
        return whole

    return jax.tree.map(pad, tree)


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


_SMALLEST = 32


def padded_size(count: int) -> int:
    """Return the least size that holds `count`. Powers of two are always sizes.

    Compiling dominates small jobs and padding large ones, so the steps get finer as they grow.
    """
    if count <= _SMALLEST:
        return _SMALLEST if count else 0
    per_doubling = 2 if count <= 2**11 else 4 if count <= 2**15 else 8
    return ceil_to(count, 2 ** ((count - 1).bit_length() - 1) // per_doubling)
