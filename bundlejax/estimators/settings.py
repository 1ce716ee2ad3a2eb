"""The keywords that all estimators share, checked and kept for the bootstrap."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._pytree import is_traced, pytree, static
from ..criteria.tuning import Tuning, as_tuning
from ..data.container import Data
from ..data.layout import Layout
from ..search.maximise import Optimizer, as_optimizer

Sign = str | int | Sequence[str | int]
Bounds = tuple[Any, Any] | None

# By default a free regressor may matter this many times more than the normalised one.
_DEFAULT_REACH = 25


@pytree
class Settings:
    """Everything but the data that a fit depends on."""

    bounds: Array  # (2, n), NaN for the default
    key_data: Array
    tuning: Tuning
    first_stage: Any
    method: str = static()
    layout: Layout = static()
    signs: tuple[tuple[int, ...], ...] = static()  # allowed for each block's first coefficient
    s_enters: tuple[int, ...] = static()
    optimizer: Optimizer = static()

    @property
    def names(self) -> tuple[str, ...]:
        return self.layout.coefficient_names(self.s_enters)

    @property
    def coefficient_signs(self) -> tuple[tuple[int, ...], ...]:
        """The signs allowed for each coefficient; none for a free one."""
        firsts = [places[0] for places in self.layout.block_positions]
        allowed = dict(zip(firsts, self.signs, strict=True))
        return tuple(allowed.get(place, ()) for place in range(len(self.names)))


def make_settings(
    data: Data,
    method: str,
    *,
    sign: Sign,
    bounds: Bounds,
    tuning: str | Tuning,
    optimizer: Any,
    key: Array | None,
    s_enters: tuple[int, ...] = (),
    first_stage: Any = None,
) -> Settings:
    size = len(data.layout.coefficient_names(s_enters))
    return Settings(
        bounds=_checked_bounds(bounds, size, data.high.dtype),
        key_data=np.zeros(2, np.uint32) if key is None else key_data(key),  # type: ignore[arg-type]
        tuning=as_tuning(tuning, data.is_panel and method != "lad"),
        first_stage=first_stage,
        method=method,
        layout=data.layout,
        signs=_checked_signs(sign, len(data.layout.block_indices)),
        s_enters=s_enters,
        optimizer=as_optimizer(optimizer),
    )


def require_data(data: Any) -> None:
    if not isinstance(data, Data):
        raise TypeError(
            f"Expected Data, and got {type(data).__name__}. Use from_frame or from_arrays."
        )


def key_data(key: Any) -> Array:
    """Two words of a new-style or an old-style key."""
    if np.ndim(key) == 0 and not jax.dtypes.issubdtype(jnp.result_type(key), jax.dtypes.prng_key):
        raise TypeError(f"key must be a JAX random key, such as jax.random.key({key}).")
    words = jax.random.key_data(key)
    return words if words.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)


def as_key(words: Array) -> Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def coefficient_box(data: Data, bounds: Array, s_enters: tuple[int, ...]) -> Array:
    """`(3, n)`: lower bounds, upper bounds, and natural sizes.

    At its natural size a coefficient moves its index as much as the normalised one does.
    """
    layout, size = data.layout, data.moments.size
    columns = [[layout.index_columns[i] for i in indices] for indices in layout.block_indices]
    blocks = [size[np.array(block)].max(0) for block in columns]
    common = size[np.array(layout.s_columns, int)]
    natural = [block[0] / block for block in blocks]
    scale = jnp.concatenate(natural + [blocks[layout.block_of(i)][0] / common for i in s_enters])
    default = _DEFAULT_REACH * jnp.stack([-scale, scale])
    return jnp.vstack([jnp.where(jnp.isnan(bounds), default, bounds), scale])


def _checked_signs(sign: Sign, n_blocks: int) -> tuple[tuple[int, ...], ...]:
    if is_traced(sign):
        raise TypeError("sign must be known when compiling: close over it, or mark it static.")
    given = list(sign) if isinstance(sign, tuple | list) else [sign] * n_blocks
    if len(given) == 2:
        given = given[:1] + given[1:] * (n_blocks - 1)
    if len(given) != n_blocks or not all(one in ("auto", 1, -1) for one in given):
        raise ValueError(
            f'sign must be "auto", 1 or -1, a pair of those for beta and gamma, or one for beta '
            f"and each bundle, not {sign!r}."
        )
    return tuple((1, -1) if one == "auto" else (int(one),) for one in given)  # type: ignore[arg-type]


def _checked_bounds(bounds: Any, size: int, dtype: Any) -> Array:
    if bounds is None:
        return np.full((2, size), np.nan, dtype)  # type: ignore[return-value]
    xp: Any = jnp if is_traced(bounds) else np
    try:
        lower, upper = (xp.broadcast_to(xp.asarray(end, dtype), (size,)) for end in bounds)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"bounds must be (lo, hi), each a number or an array with the {size} entries of coef."
        ) from error
    if xp is np and not (np.isfinite([lower, upper]).all() and (lower < upper).all()):
        raise ValueError(f"bounds must be finite, with lo below hi, not {bounds!r}.")
    return xp.stack([lower, upper])
