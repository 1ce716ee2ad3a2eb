"""The data set that every estimator takes."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._namespace import AnyArray, on_device, on_host, xp
from .._numerics import scramble, take
from .._pytree import is_traced, pytree, static
from ..model.choices import Bundle
from ..model.layout import Columns, Layout
from .checks import check_identified
from .moments import Moments
from .padding import padded_size


class FirstStage(NamedTuple):
    """The regressions of the instrumented terms on the exogenous regressors and instruments."""

    design: AnyArray  # (rows, k) those, made orthonormal under the weights
    residuals: AnyArray  # (rows, terms) in standard deviations
    strength: AnyArray  # (2, terms) the conditional F statistic, and the partial R squared


@pytree
class Data:
    """A cross-section or a panel, as a pytree. Build one with `from_frame` or `from_arrays`.

    The public attributes are `y`, `x`, `w`, `s`, `observed`, `n_agents`, `is_panel` and
    `dropped`. The rest is storage: one row for each choice occasion, so that a few long
    histories cost no more than their rows. Rows stand in an order set by their values, which
    makes resamples independent of the input's order, with unused rows last. Unused rows also
    pad the arrays to one of a few sizes; see `with_padded_sizes`.
    """

    choice: Array  # (rows,) sum of y_j 2^j, or -1 where y is not zeros and ones
    high: Array  # (rows, columns) regressors
    low: Array  # (rows, columns) what rounding took from `high`; keeps differences accurate
    discrete: Array  # (columns,) matched exactly
    weight: Array  # (rows,) zero in unused rows, with a mean of 1 in the others
    unit: Array  # (rows,) the agent or cluster that a resample draws, from 0
    # (rows, 2) where clusters cut across a panel's agents: they, and their parts by agent, from 0
    two_way: Array | None
    available: Array | None  # (rows,) the code of the goods on offer
    first_stage: FirstStage | None
    cells: Array  # (rows, groups) numbers the distinct rows of each of `dummy_groups`
    history_start: Array  # (rows,) the agent's first row
    origin: Array  # (rows, 3) the input's row, agent and period
    dropped: Array  # () input rows left out for missing values
    faulty: Array  # () from values that no estimator takes; see `require_identified`
    unpadded_rows: Array  # ()
    unpadded_pairs: Array  # () `max_panel_pairs` as it was built
    moments: Moments
    layout: Layout = static()
    n_given: int = static()  # occasions in the input
    n_agents: int = static()
    n_periods: int | None = static()
    max_panel_pairs: int = static()
    clustered: bool = static()
    max_two_way: int = static()  # above the number of those clusters
    dummy_groups: tuple[Columns, ...] = static()  # many dummies, matched as one variable
    user_terms: Any = None  # the rows and the term of a user's own score
    # The frame and formulas, which `from_frame` sets. They are no part of the pytree, where a
    # compiled function's cache could hand them to other data.
    source: ClassVar[Any] = None

    @property
    def is_panel(self) -> bool:
        return self.n_periods is not None

    @property
    def n_rows(self) -> int:
        return self.choice.shape[-1]

    @property
    def y(self) -> Array:
        """`(N, J)` zeros and ones; `(N, T, J)` in a panel."""
        bits = [self.choice >> good & 1 for good in range(self.layout.n_goods)]
        return self.as_given(jnp.stack(bits, -1))

    @property
    def x(self) -> Array | dict[int, Array]:
        """`(N, J, k1)`, or with own coefficients a dict from a good's position to `(N, k)`.

        A panel has a period axis second.
        """
        goods = list(map(self._regressors, self.layout.index_columns[: self.layout.n_goods]))
        return jnp.stack(goods, -2) if self.layout.shared else dict(enumerate(goods))

    @property
    def w(self) -> Array | dict[Bundle, Array] | None:
        """`(N, k2)`, or a dict from bundle to such arrays with three or more goods."""
        layout = self.layout
        arrays = [self._regressors(columns) for columns in layout.index_columns[layout.n_goods :]]
        if not arrays:
            return None
        return arrays[0] if layout.n_goods == 2 else dict(zip(layout.bundles, arrays, strict=True))

    @property
    def s(self) -> Array | None:
        """`(N, k3)`; `(N, T, k3)` in a panel."""
        return self._regressors(self.layout.s_columns) if self.layout.s_names else None

    @property
    def observed(self) -> Array:
        """`(N,)`, or `(N, T)` in a panel: the occasions that enter the estimate."""
        return self.as_given((self.weight != 0)[..., None])[..., 0]

    def _regressors(self, columns: Columns) -> Array:
        return self.as_given(self.high[..., columns[0] : columns[-1] + 1])

    def as_given(self, values: Array, filler: float = 0) -> Array:
        """`(rows, k)` values in the input's order and shape, with `filler` where it had none."""

        def place(rows: Array, origin: Array) -> Array:
            grid = jnp.full(
                (self.n_agents, self.n_periods or 1, rows.shape[-1]), filler, rows.dtype
            )
            grid = grid.at[origin[:, 1], origin[:, 2]].set(rows, mode="drop")
            return grid if self.is_panel else grid[:, 0]

        for _ in self.choice.shape[:-1]:
            place = jax.vmap(place)
        return place(values, self.origin)

    def __repr__(self) -> str:
        kind = f"panel of {self.n_periods} periods" if self.is_panel else "cross-section"
        layout = self.layout
        return (
            f"Data({kind}, {self.n_agents} agents, goods={layout.goods}, x={layout.x_names}, "
            f"w={sum(layout.w_names, ())}, s={layout.s_names})"
        )


def require_data(data: object) -> Data:
    if not isinstance(data, Data):
        raise TypeError(
            f"Expected Data, and got {type(data).__name__}. Use from_frame or from_arrays."
        )
    if data.choice.ndim != 1:
        raise ValueError("The data hold a stack of data sets. Map over them with jax.vmap.")
    return data


def require_identified(data: Data) -> None:
    """Raise the error that `from_arrays` put off, since a prediction needs no variation."""
    if is_traced(data) or not data.faulty:
        return
    used = np.asarray(data.weight) != 0
    values = np.add(np.asarray(data.high), np.asarray(data.low), dtype=float)[used]
    if np.isfinite(values).all():
        check_identified(values, np.asarray(data.origin)[used, 1], data.layout, data.is_panel)


def stored_rows(data: Data, position: np.ndarray) -> np.ndarray:
    """Where the occasions at these positions of the input stand in the data."""
    stored = np.asarray(data.origin)[: int(data.unpadded_rows), 0]
    order = np.argsort(stored)
    return order[np.searchsorted(stored, position, sorter=order)]


def with_more(data: Data, marks: np.ndarray, **fields: Any) -> Data:
    """The data with further `fields`, which `marks` `(rows,)` bring into its fingerprint."""
    high, weight, before = on_host((data.high, data.weight, data.moments.fingerprint))
    known = high[:, 0].astype(np.float32).view(np.uint32)
    hashed = xp.where(weight != 0, scramble(scramble(known) + marks.astype(np.uint32)), 0)
    fingerprint = xp.append(hashed, before).sum(dtype=np.uint32)
    return on_device(
        dataclasses.replace(data, moments=data.moments._replace(fingerprint=fingerprint), **fields)
    )


def with_padded_sizes(data: Data) -> Data:
    """The same rows with padded static sizes, so that nearby samples share compiled code.

    It is for computing only: its public attributes have the wrong shapes.
    """
    require_data(data)
    return dataclasses.replace(
        data,
        n_given=padded_size(data.n_given),
        n_agents=padded_size(data.n_agents),
        n_periods=2 if data.is_panel else None,
        max_panel_pairs=padded_size(data.max_panel_pairs),
    )


def with_tails(data: Data, *, in_scales: bool) -> Data:
    """The data with no limits on the first stage's inputs and, `in_scales`, none on any scale."""
    moments = data.moments
    tails = moments.tails._replace(limit=xp.full_like(moments.tails.limit, np.inf))
    scatter = moments.literal._asdict() if in_scales else {}
    return dataclasses.replace(data, moments=moments._replace(tails=tails, **scatter))


def deviations(data: Data, *, within_agents: bool = True) -> Array:
    """`(rows, columns)` regressors less those of a row that they are compared with.

    Differences between rows are kept, and large common shifts are gone.
    """
    if data.is_panel and within_agents:
        anchor = data.history_start
    else:
        anchor = (data.moments.n_agents / 2).astype(jnp.int32)[None]
    moved = (data.high - take(data.high, anchor)) + (data.low - take(data.low, anchor))
    return xp.where(data.weight[:, None] != 0, moved, 0)


def resampled_weight(data: Data, multiplier: Array | None) -> Array:
    """`(rows,)` weights under a resample's `multiplier` for each unit, or the sample's own."""
    return data.weight if multiplier is None else data.weight * take(multiplier, data.unit)


def difference_sizes(data: Data) -> Array:
    """`(columns,)` root mean squares of the regressors' differences over pairs."""
    return data.moments.size * (1 if data.is_panel else 2**0.5)
