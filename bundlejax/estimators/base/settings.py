"""The keywords that all estimators share, checked and kept for the bootstrap."""

import dataclasses
import numbers
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._keys import as_key, key_data
from ..._pytree import is_traced, pytree, static
from ...data.container import Data, with_padded_sizes, with_tails
from ...model.coefficients import Model
from ...model.layout import Layout
from ...pairs.sampled import PairSample
from ...search.maximise import Optimizer, Search, as_optimizer
from ..rank.bandwidths import Tuning, as_tuning
from ..sieve.parameters import Sieve
from .defaults import LATEST, current_edition

Sign = str | int | Sequence[str | int]
Bounds = tuple[Any, Any] | None

# By default a free regressor may matter this many times more than the normalised one.
_DEFAULT_RATIO = 25
_FEWEST_PAIRS = 1000


@pytree
class Settings:
    """Everything but the data that a fit depends on."""

    bounds: Array  # (2, n), NaN for the default
    key_data: Array
    tuning: Tuning
    first_stage: Any
    method: str = static()
    model: Model = static()
    signs: tuple[tuple[int, ...], ...] = static()  # allowed for each block's first coefficient
    optimizer: Optimizer = static()
    sieve: Sieve | None = static(default=None)
    pairs: int | None = static(default=None)
    edition: int = static(default=LATEST)

    @property
    def search(self) -> Search:
        return Search(self.optimizer, newton=self.edition > 1)

    def view(self, data: Data) -> Data:
        """The data as these settings compute with them."""
        data = with_padded_sizes(data)
        is_literal = self.edition == 1 or (
            self.first_stage is not None and self.tuning.rule == "paper"
        )
        return with_tails(data, in_scales=self.edition == 1) if is_literal else data

    @property
    def sample(self) -> PairSample | None:
        return None if self.pairs is None else PairSample(self.key_data, self.pairs)

    @property
    def layout(self) -> Layout:
        return self.model.layout

    @property
    def names(self) -> tuple[str, ...]:
        return self.model.names

    @property
    def coefficient_signs(self) -> tuple[tuple[int, ...], ...]:
        """The signs allowed for each coefficient; none for a free one."""
        firsts = [places[0] for places in self.layout.block_positions]
        allowed = dict(zip(firsts, self.signs, strict=True))
        return tuple(allowed.get(place, ()) for place in range(len(self.names)))


def search_options(settings: Settings) -> dict[str, Any]:
    """The keywords that repeat a fit's search."""
    return {
        "sign": ["auto" if len(allowed) == 2 else allowed[0] for allowed in settings.signs],
        "bounds": tuple(np.asarray(settings.bounds)),
        "optimizer": settings.optimizer,
        "key": as_key(settings.key_data),
    } | ({} if settings.pairs is None else {"pairs": settings.pairs})


def make_settings(
    data: Data,
    method: str,
    *,
    sign: Sign,
    bounds: Bounds = None,
    tuning: str | Tuning = "auto",
    optimizer: Any = "auto",
    key: Array | None = None,
    sieve: Sieve | None = None,
    model: Model | None = None,
    first_stage: Any = None,
    pairs: int | None = None,
) -> Settings:
    model, tuning = model or Model(data.layout), as_tuning(tuning, data.is_panel)
    return Settings(
        bounds=_checked_bounds(bounds, len(model.names), data.high.dtype),
        key_data=np.zeros(2, np.uint32) if key is None else key_data(key),  # type: ignore[arg-type]
        tuning=tuning if current_edition() > 1 else dataclasses.replace(tuning, adjust=False),
        first_stage=first_stage,
        method=method,
        model=model,
        signs=_checked_signs(sign, data.layout),
        optimizer=as_optimizer(optimizer),
        sieve=sieve,
        pairs=_checked_pairs(pairs),
        edition=current_edition(),
    )


def _checked_pairs(pairs: Any) -> int | None:
    if pairs is None:
        return None
    if not isinstance(pairs, numbers.Real) or not _FEWEST_PAIRS <= pairs < 2**62 or pairs % 1:  # type: ignore[operator]
        raise ValueError(
            f"pairs must be a whole number of {_FEWEST_PAIRS:,} or more, or None for all the "
            f"pairs, not {pairs!r}."
        )
    return int(pairs)  # type: ignore[call-overload]


def coefficient_box(data: Data, bounds: Array, model: Model) -> Array:
    """`(3, n)`: lower bounds, upper bounds, and natural sizes.

    At its natural size a coefficient moves its index as much as the normalised one does.
    """
    size = model.largest_by_coefficient(data.moments.size)
    scale = size[np.array(model.normalisers)] / size
    default = _DEFAULT_RATIO * jnp.stack([-scale, scale])
    return jnp.vstack([jnp.where(jnp.isnan(bounds), default, bounds), scale])


def _checked_signs(sign: Sign, layout: Layout) -> tuple[tuple[int, ...], ...]:
    if is_traced(sign):
        raise TypeError("sign must be known when compiling: close over it, or mark it static.")
    n_blocks, n_betas = len(layout.block_indices), layout.n_good_blocks
    given = list(sign) if isinstance(sign, tuple | list) else [sign] * n_blocks
    if len(given) == 2 != n_blocks:
        given = given[:1] * n_betas + given[1:] * (n_blocks - n_betas)
    if len(given) != n_blocks or not all(one in ("auto", 1, -1) for one in given):
        raise ValueError(
            f'sign must be "auto", 1 or -1, a pair of those for beta and gamma, or one for each '
            f"of {list(layout.block_labels)}, not {sign!r}."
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
