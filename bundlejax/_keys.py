"""Random keys, kept as two plain words so that they can be saved and sent to every device."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri

from ._namespace import AnyArray, namespace


def key_data(key: Array) -> Array:
    """Two words of a new-style or an old-style key."""
    if np.ndim(key) == 0 and not jax.dtypes.issubdtype(jnp.result_type(key), jax.dtypes.prng_key):
        raise TypeError(f"key must be a JAX random key, such as jax.random.key({key}).")
    words = jax.random.key_data(key)
    return words if words.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)


def as_key(words: Array) -> Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def normal_draws(
    words: AnyArray, stream: int, numbers: AnyArray, size: int, real: np.dtype
) -> AnyArray:
    """`(numbers, size)` standard normals, from the key folded with `stream` and each number."""
    if namespace(words, numbers) is jnp or not jax.threefry_partitionable.value:
        key = jax.random.fold_in(as_key(words), stream)
        return jax.vmap(lambda at: jax.random.normal(jax.random.fold_in(key, at), (size,), real))(
            numbers
        )
    # The same draws in NumPy. Compiling JAX's generator would take as long as a whole sieve fit.
    keys = _threefry(words[:, None], np.array([stream]))
    high, low = _threefry(_threefry(keys, numbers)[..., None], np.arange(size)[None])
    if real == np.float32:
        uniform = ((high ^ low) >> 9) / 2**23 + 2.0**-25
    else:
        uniform = ((high.astype(np.uint64) << 32 | low) >> 12) / 2**52 + 2.0**-54
    return ndtri(uniform).astype(real)


def _threefry(key: np.ndarray, counter: np.ndarray) -> np.ndarray:
    """`(2, ...)` the Threefry-2x32 cipher of the block (0, counter) under `key` `(2, ...)`."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    left, right = key[0], counter.astype(np.uint32) + key[1]
    for group in range(1, 6):
        for turn in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            left = left + right
            right = (right << turn | right >> (32 - turn)) ^ left
        left = left + schedule[group % 3]
        right = right + schedule[(group + 1) % 3] + np.uint32(group)
    return np.stack([left, right])
