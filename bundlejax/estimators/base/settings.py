"""The keywords that all estimators share, checked and kept for the bootstrap and for files."""

import dataclasses
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

from ..._errors import DataError
from ..._keys import key_data
from ..._tracing import is_traced, pytree, static, xp
from ...data.container import (
    Data,
    with_padded_sizes,
    with_tails,
)
from ...data.instruments import with_former_stage
from ...model.coefficients import Model, SEnters
from ...model.layout import Layout
from ...pairs.kernels import ORDERS
from ...pairs.sources import PairSample
from ...search.maximise import Optimizer, Search, as_optimizer

Sign = str | int | Sequence[str | int]
Bounds = tuple[Any, Any] | None

_FEWEST_PAIRS = 1000


@pytree
class Tuning:
    """Kernels and bandwidths of `mrc` and `max_score`, as a value for `tuning=`.

    What is left as None follows `rule`. `order` and `bandwidth` take one value for all steps,
    a pair for beta and for gamma, or one for each step. `fit.tuning` has every field filled,
    and so repeats the same bandwidths on other rows.

    Attributes
    ----------
    order
        Order of the Gaussian kernel: 2, 4 or 6.
    bandwidth
        In standard deviations of each matched variable.
    epsilon
        Step size of the numerical bootstrap.
    spread
        `(steps, variables)` those standard deviations: of each column of regressors (each good's X,
        each W, S), and then of each estimated index.
    rounds
        2 repeats the steps, matching on the first round's estimated indices. The "auto" rule does
        so for a panel.
    rule
        "auto" or "paper". The first keeps heavy tails out of the standard deviations.
    adjust
        Under the "auto" rule, allow for what the matched variables still differ by, where they are
        strongly correlated with the regressors that are being estimated.

    Examples
    --------
    >>> wider_for_gamma = Tuning(bandwidth=(0.8, 1.2))  # for bj.mrc(data, tuning=...)
    """

    order: Any = None
    bandwidth: Any = None
    epsilon: Any = None
    spread: Any = None
    rounds: Any = static(default=None)
    rule: str = static(default="auto")
    adjust: bool = static(default=True)


def as_tuning(tuning: str | Tuning, is_panel: bool) -> Tuning:
    """The checked value that a user's `tuning=` stands for."""
    tuning = Tuning(rule=tuning) if isinstance(tuning, str) else tuning
    if not isinstance(tuning, Tuning) or tuning.rule not in ("auto", "paper"):
        raise ValueError(f'tuning must be "auto", "paper" or a Tuning, not {tuning!r}.')
    if tuning.rounds is None:
        tuning = dataclasses.replace(tuning, rounds=2 if is_panel and tuning.rule == "auto" else 1)
    if tuning.rounds not in (1, 2):
        raise ValueError(f"Tuning.rounds must be 1 or 2, not {tuning.rounds!r}.")
    if is_traced(tuning):
        return tuning
    if tuning.order is not None and not np.isin(tuning.order, ORDERS).all():
        raise ValueError(f"The kernel's order must be one of {ORDERS}, not {tuning.order}.")
    for name in ("bandwidth", "epsilon", "spread"):
        value = getattr(tuning, name)
        if value is not None and not (np.isfinite(value) & np.greater(value, 0)).all():
            raise ValueError(f"Tuning.{name} must be positive and finite, not {value}.")
    return tuning


def default_smoothing(data: Data) -> Array:
    """Smoothing whose bias vanishes faster than each estimator's noise."""
    return data.moments.n_comparisons ** (-1 / 5 if data.is_panel else -1 / 3)


@pytree
class Settings:
    """Everything but the data that a fit depends on."""

    bounds: Array  # (2, n), NaN for the default
    key_data: Array
    tuning: Tuning
    options: Any  # the estimator's own, as a pytree
    method: str = static()  # the key in the registry, with any variant after a colon
    model: Model = static()
    signs: tuple[tuple[int, ...], ...] = static()  # allowed for each block's first coefficient
    optimizer: Optimizer = static()
    pairs: int | None = static(default=None)
    # An older file's instruments have the first stage "linear" or "linear in terms".
    former_stage: str | None = static(default=None)

    @property
    def search(self) -> Search:
        return Search(self.optimizer)

    def as_fitted(self, data: Data) -> Data:
        """The data with the first stage that the fit had. A file holds no residuals."""
        if self.former_stage is None:
            return data
        return with_former_stage(data, of_first_terms=self.former_stage == "linear in terms")

    def view(self, data: Data) -> Data:
        """The data as these settings compute with them."""
        data = with_padded_sizes(self.as_fitted(data))
        return with_tails(data) if self.tuning.rule == "paper" else data

    @property
    def sign(self) -> Sign:
        """As `sign=` takes it."""
        return tuple("auto" if len(allowed) > 1 else allowed[0] for allowed in self.signs)

    @property
    def s_enters(self) -> SEnters:
        """As `s_enters=` takes it."""
        goods = (self.model.index_goods[index] for index in self.model.s_enters)
        return [tuple(self.layout.goods[good] for good in one) for one in goods]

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
    def normalised(self) -> tuple[bool, ...]:
        return tuple(map(bool, self.coefficient_signs))

    @property
    def is_sign_fixed(self) -> tuple[bool, ...]:
        return tuple(len(allowed) == 1 for allowed in self.coefficient_signs)

    @property
    def coefficient_signs(self) -> tuple[tuple[int, ...], ...]:
        """The signs allowed for each coefficient; none for a free one."""
        firsts = [places[0] for places in self.layout.block_positions]
        allowed = dict(zip(firsts, self.signs, strict=True))
        return tuple(allowed.get(place, ()) for place in range(len(self.names)))


def make_settings(
    data: Data,
    method: str,
    model: Model | None = None,
    options: Any = None,
    /,
    *,
    sign: Sign = "auto",
    bounds: Bounds = None,
    tuning: str | Tuning = "auto",
    optimizer: Any = "auto",
    key: Array | None = None,
    pairs: int | None = None,
) -> Settings:
    model = model or Model(data.layout)
    return Settings(
        bounds=_checked_bounds(bounds, len(model.names), data.dtype),
        key_data=xp.zeros(2, np.uint32) if key is None else key_data(key),
        tuning=as_tuning(tuning, data.is_panel),
        options=options,
        method=method,
        model=model,
        signs=_checked_signs(sign, data.layout),
        optimizer=as_optimizer(optimizer),
        pairs=_checked_pairs(pairs),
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


def _checked_signs(sign: Sign, layout: Layout) -> tuple[tuple[int, ...], ...]:
    if is_traced(sign):
        raise TypeError("sign must be known when compiling: close over it, or mark it static.")
    n_blocks = len(layout.block_indices)
    n_betas = layout.n_good_blocks
    given = list(sign) if isinstance(sign, tuple | list) else [sign] * n_blocks
    if len(given) == 2 != n_blocks:
        given = given[:1] * n_betas + given[1:] * (n_blocks - n_betas)
    if len(given) != n_blocks or not all(one in ("auto", 1, -1) for one in given):
        raise ValueError(
            f'sign must be "auto", 1 or -1, a pair of those for beta and gamma, or one for each '
            f"of {list(layout.block_labels)}, not {sign!r}."
        )
    return tuple((1, -1) if one == "auto" else (int(one),) for one in given)  # type: ignore[arg-type]


def _checked_bounds(bounds: Any, size: int, dtype: np.dtype) -> Array:
    if bounds is None:
        return xp.full((2, size), np.nan, dtype)
    try:
        lower, upper = (xp.broadcast_to(xp.asarray(end, dtype), (size,)) for end in bounds)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"bounds must be (lo, hi), each a number or an array with the {size} entries of coef."
        ) from error
    given = () if is_traced(bounds) else [np.asarray(end, dtype) for end in bounds]
    if given and not (all(np.isfinite(end).all() for end in given) and np.less(*given).all()):
        raise ValueError(f"bounds must be finite, with lo below hi, not {bounds!r}.")
    return xp.stack([lower, upper])


@dataclasses.dataclass(frozen=True)
class _Unsaved:
    """Stands in for a user's optax optimizer or network, which is code and cannot be saved."""

    name: str

    def __call__(self, *args: Any, **options: Any) -> Any:
        raise DataError(
            f"This fit used its own {self.name}, which a file cannot hold. Fit again with it."
        )

    init = update = __call__


_CODE = {"optimizer": "optax optimizer", "network": "network"}


def as_tuples(value: Any) -> Any:
    """JSON's lists as the tuples that they were."""
    return tuple(map(as_tuples, value)) if isinstance(value, list) else value


def encode_option(option: Any) -> Any:
    if isinstance(option, str):
        return option
    fields = {field.name: getattr(option, field.name) for field in dataclasses.fields(option)}
    fields |= {name: "custom" for name in _CODE if fields.get(name) is not None}
    return {
        "type": type(option).__name__,
        **{name: np.asarray(v).tolist() for name, v in fields.items()},
    }


def decode_option(encoded: Any, *types: type) -> Any:
    if not isinstance(encoded, dict):
        return encoded
    fields = {name: as_tuples(value) for name, value in encoded.items() if name != "type"}
    fields |= {name: _Unsaved(_CODE[name]) for name in _CODE if fields.get(name) is not None}
    return {kind.__name__: kind for kind in types}[encoded["type"]](**fields)
