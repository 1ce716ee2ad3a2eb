"""Random keys, kept as two plain words so that they can be saved and sent to every device."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def key_data(key: Any) -> Array:
    """Two words of a new-style or an old-style key."""
    if np.ndim(key) == 0 and not jax.dtypes.issubdtype(jnp.result_type(key), jax.dtypes.prng_key):
        raise TypeError(f"key must be a JAX random key, such as jax.random.key({key}).")
    words = jax.random.key_data(key)
    return words if words.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)


def as_key(words: Array) -> Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")
