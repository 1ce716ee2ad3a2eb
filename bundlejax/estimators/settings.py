"""The keywords that all estimators share, checked and kept for the bootstrap."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._pytree import is_traced, pytree, static
from ..criteria.moments import block_spreads, difference_spreads
from ..criteria.tuning import Tuning, as_tuning
from ..data.container import Data
from ..data.layout import Layout
from ..search.maximise import Optimizer, as_optimizer
from ..search.space import Space, make_space

Sign = str | int | Sequence[str | int]
Bounds = tuple[Any, Any] | None

# By default a free regressor may matter this many times more than the normalised one.
_DEFAULT_REACH = 25


@pytree
class Settings:
    """Everything but the data that a fit depends on."""

    bounds: Array | None  # (2, n)
    key_data: Array
    tuning: Tuning
    first_stage: Any
    method: str = static()
    layout: Layout = static()
    signs: tuple[tuple[int, ...], ...] = static()  # allowed for each block's first coefficient
    s_enters: tuple[int, ...] = static()
    optimizer: Optimizer = static()

    @property
    def key(self) -> Array:
        return jax.random.wrap_key_data(self.key_data, impl="threefry2x32")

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
        bounds=None if bounds is None else _checked_bounds(bounds, size, data.high.dtype),
        key_data=np.zeros(2, np.uint32) if key is None else key_data(key),  # type: ignore[arg-type]
        tuning=as_tuning(tuning),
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
            f"Expected Data, and got {type(data).__name__}. Build it with from_frame or from_arrays."
        )


def key_data(key: Any) -> Array:
    """Two words of a new-style or an old-style key."""
    if np.ndim(key) == 0 and not jax.dtypes.issubdtype(jnp.result_type(key), jax.dtypes.prng_key):
        raise TypeError(f"key must be a JAX random key, such as jax.random.key({key}).")
    words = jax.random.key_data(key)
    return words if words.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)


def search_space(data: Data, settings: Settings, part: slice = slice(None)) -> Space:
    """The box for a `part` of the coefficients."""
    scale = _natural_sizes(data, settings.s_enters)
    lower, upper = resolved_bounds(data, settings)
    return make_space(lower[part], upper[part], scale[part], settings.coefficient_signs[part])


def resolved_bounds(data: Data, settings: Settings) -> Array:
    """`(2, n)`: the user's bounds, or wide ones in the regressors' own units."""
    if settings.bounds is not None:
        return settings.bounds
    reach = _DEFAULT_REACH * _natural_sizes(data, settings.s_enters)
    return jnp.stack([-reach, reach])


def _natural_sizes(data: Data, s_enters: tuple[int, ...]) -> Array:
    """The size at which each coefficient moves its index as much as the normalised one does."""
    layout, spread = data.layout, difference_spreads(data)
    blocks = [block_spreads(data, spread, block) for block in range(len(layout.block_indices))]
    common = spread[np.array(layout.s_columns, int)]
    sizes = [block[0] / block for block in blocks]
    sizes += [blocks[layout.block_of(index)][0] / common for index in s_enters]
    return jnp.concatenate(sizes)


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
