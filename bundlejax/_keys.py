"""Random keys, kept as two plain words so that they can be saved and sent to every device.

The draws are those of JAX's default generator. They are written out so that NumPy can make them
too, since that generator takes longer to compile than a small fit takes to run.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array

from ._numerics import scramble
from ._tracing import is_tracing, xp


def key_data(key: Array) -> Array:
    """Give the two words of a new-style or an old-style key."""
    if np.ndim(key) == 0 and not jax.dtypes.issubdtype(jnp.result_type(key), jax.dtypes.prng_key):
        raise TypeError(f"key must be a JAX random key, such as jax.random.key({key}).")
    words = jax.random.key_data(key)
    return words if words.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)


def as_key(words: Array) -> Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def key_of_seed(seed: int) -> Array:
    """Make `jax.random.key(seed)`, with nothing to compile."""
    high, low = divmod(seed, 2**32)
    # In 32-bit mode JAX drops the high word.
    words = np.array([high if jax.enable_x64.value else 0, low], np.uint32)
    return as_key(words)  # type: ignore[arg-type]


def fold_in(words: Array, numbers: Array | int) -> Array:
    """Derive a new key for each of `numbers`, as `(..., 2)`."""
    flat = xp.asarray(numbers).reshape(-1)
    if is_tracing():
        keys = jax.random.key_data(jax.vmap(jax.random.fold_in, (None, 0))(as_key(words), flat))
    else:
        keys = xp.stack(_threefry(xp.asarray(words)[None], flat), -1)
    return keys.reshape(*np.shape(numbers), 2)


def random_bits(keys: Array, size: int) -> Array:
    """Draw `(m, size)` words from `keys` `(m, 2)`."""
    return xp.bitwise_xor(*_threefry(keys, xp.arange(size)))


def random_integers(words: Array, size: int, limit: Array) -> Array:
    """Draw `(size,)` integers from 0 up to `limit`."""
    high, low = random_bits(fold_in(words, xp.arange(2)), size)
    span = xp.maximum(limit, 1).astype(np.uint32)
    return ((high % span * ((2**16 % span) ** 2 % span) + low % span) % span).astype(np.int32)


def uniform_draws(keys: Array, size: int, real: np.dtype) -> Array:
    """Draw `(m, size)` numbers in [0, 1) from `keys` `(m, 2)`."""
    if real == np.float32:
        return (random_bits(keys, size) >> 9).astype(real) / 2**23
    high, low = _threefry(keys, xp.arange(size))
    return ((high.astype(np.uint64) << 32 | low) >> 12).astype(real) / 2**52


def normal_draws(words: Array, stream: int, numbers: Array, size: int, real: np.dtype) -> Array:
    """Draw `(numbers, size)` standard normals, from a key for `stream` and each number."""
    keys = fold_in(fold_in(words, stream), numbers)
    uniform = uniform_draws(keys, size, real).astype(float) + np.finfo(real).eps / 4
    return normal_quantile(uniform).astype(real)


def normal_quantile(shares: Array) -> Array:
    return (jax.scipy.special if is_tracing() else scipy.special).ndtri(shares)


def derived_seed(seed: Array, number: Array | int) -> Array:
    """Derive another seed for `hashed_uniforms`."""
    return scramble(seed + scramble(xp.asarray(number).astype(np.uint32) + 1))


def hashed_uniforms(seed: Array, shape: tuple[int, ...], real: np.dtype) -> Array:
    """Draw numbers in [0, 1) from a hash of a counter, which is random enough for a search."""
    counters = xp.arange(math.prod(shape), dtype=np.uint32).reshape(shape)
    return as_uniform(scramble(scramble(counters) + seed), real)


def as_uniform(bits: Array, real: np.dtype) -> Array:
    return (bits >> 8).astype(np.int32).astype(real) / 2**24


def _threefry(keys: Array, counters: Array) -> tuple[Array, Array]:
    """Encipher the blocks (0, counter) by Threefry-2x32 under `keys` `(m, 2)`, as `(m, n)`."""
    schedule = (keys[:, :1], keys[:, 1:], keys[:, :1] ^ keys[:, 1:] ^ np.uint32(0x1BD11BDA))
    right = counters.astype(np.uint32) + schedule[1]
    left = schedule[0]
    for group in range(1, 6):
        for turn in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            left = left + right
            right = (right << turn | right >> (32 - turn)) ^ left
        left = left + schedule[group % 3]
        right = right + schedule[(group + 1) % 3] + np.uint32(group)
    return left, right
