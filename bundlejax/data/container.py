"""The data set that every estimator takes."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._errors import DataError
from .._numerics import padded_size, scramble, take
from .._tracing import AnyArray, is_traced, on_device, on_host, pytree, static, xp
from ..model.coefficients import Model
from ..model.layout import Bundle, Columns, Layout
from .checks import check_identified
from .moments import Moments

# Pairs of periods are numbered in 32 bits.
MOST_PANEL_PAIRS = 2**30


@pytree
class Instruments:
    """What a first stage is estimated from."""

    variables: AnyArray  # (rows, variables) the endogenous ones, as the user gave them
    shifters: AnyArray  # (rows, instruments)
    counted: AnyArray  # (rows, variables) 1 where the variable's good is on offer
    shifter_names: tuple[str, ...] = static()
    # For each variable, the regressors that hold it, and those of them that hold nothing else.
    columns: tuple[Columns, ...] = static()
    own_columns: tuple[Columns, ...] = static()


class FirstStage(NamedTuple):
    """The regressions of the instrumented variables on the exogenous regressors and instruments."""

    design: AnyArray  # (rows, k) those, made orthonormal under the weights
    residuals: AnyArray  # (rows, variables) in standard deviations; 0 where it is not counted
    strength: AnyArray  # (2, variables) the conditional F statistic, and the partial R squared
    counted: AnyArray  # (rows, variables) as in `Instruments`
    in_logs: AnyArray  # (variables,) whether it is the logarithm that is regressed
    # The variables as regressed, the instruments and what is on offer, standardised, in a panel.
    # Residuals are within agents, so the agents' means of these hold the rest of unseen demand.
    averaged: AnyArray  # (rows, m)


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
    regressors: Array  # (rows, columns)
    rounding: Array  # (rows, columns) what their precision left out, for exact differences
    discrete: Array  # (columns,) matched exactly
    weight: Array  # (rows,) zero in unused rows, and 1 for the average agent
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
    has_named_goods: bool = static(default=False)  # by the user, in a frame
    offered: Array | None = None  # (rows, menu) which of the layout's menu are
    counts: Array | None = None  # (rows,) the agents that a row stands for, which `weight` includes
    n_counted: int = static(default=0)  # the sum of those, padded
    instruments: Instruments | None = None
    user_terms: Any = None  # the rows and the term of a user's own score
    # The frame and formulas, which `from_frame` sets. They are no part of the pytree, where a
    # compiled function's cache could hand them to other data.
    source: ClassVar[Any] = None

    @property
    def is_panel(self) -> bool:
        return self.n_periods is not None

    @property
    def dtype(self) -> np.dtype:
        return self.regressors.dtype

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

    def open_choices(self, rows: Array) -> Array | None:
        """`(choices, rows)`; see `Layout.open_choices`."""
        rules = (None if one is None else take(one, rows) for one in (self.available, self.offered))
        return self.layout.open_choices(*rules)

    def _regressors(self, columns: Columns) -> Array:
        return self.as_given(self.regressors[..., columns[0] : columns[-1] + 1])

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


def require_identified(data: Data, *, allow_traits: bool = False) -> None:
    """Raise the errors that building the data put off.

    A prediction needs no variation, and only the sieve takes a panel's traits that never change.
    """
    if is_traced(data):
        return
    refuses_traits = data.is_panel and not allow_traits
    if not (data.faulty or (refuses_traits and not np.asarray(data.moments.unclipped.size).all())):
        return
    used = np.asarray(data.weight) != 0
    values = np.add(np.asarray(data.regressors), np.asarray(data.rounding), dtype=float)[used]
    if np.isfinite(values).all():
        agent = np.asarray(data.origin)[used, 1]
        check_identified(values, agent, data.layout, data.is_panel, allow_traits=allow_traits)


def stored_rows(data: Data, position: np.ndarray) -> np.ndarray:
    """Where the occasions at these positions of the input stand in the data."""
    stored = np.asarray(data.origin)[: int(data.unpadded_rows), 0]
    order = np.argsort(stored)
    return order[np.searchsorted(stored, position, sorter=order)]


def with_more(data: Data, marks: AnyArray, **fields: Any) -> Data:
    """The data with further `fields`, which `marks` `(rows,)` bring into its fingerprint."""
    regressors, weight, before = on_host((data.regressors, data.weight, data.moments.fingerprint))
    known = regressors[:, 0].astype(np.float32).view(np.uint32)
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
        has_named_goods=False,
        n_given=padded_size(data.n_given),
        n_agents=padded_size(data.n_agents),
        n_periods=2 if data.is_panel else None,
        max_panel_pairs=padded_size(data.max_panel_pairs),
    )


def with_tails(data: Data) -> Data:
    """The data with no limits on the first stage's inputs."""
    tails = data.moments.tails._replace(limit=xp.full_like(data.moments.tails.limit, np.inf))
    return dataclasses.replace(data, moments=data.moments._replace(tails=tails))


def deviations(data: Data, *, within_agents: bool = True) -> Array:
    """`(rows, columns)` regressors less those of a row that they are compared with.

    Differences between rows are kept, and large common shifts are gone.
    """
    if data.is_panel and within_agents:
        anchor = data.history_start
    else:
        anchor = (data.moments.n_agents / 2).astype(jnp.int32)[None]
    moved = (data.regressors - take(data.regressors, anchor)) + (
        data.rounding - take(data.rounding, anchor)
    )
    return xp.where(data.weight[:, None] != 0, moved, 0)


def resampled_weight(data: Data, multiplier: Array | None, rows: Array | None = None) -> Array:
    """The weights of some rows or of all, under a resample's `multiplier` for each unit, if any."""

    def of_rows(values: Array) -> Array:
        return values if rows is None else take(values, rows)

    if multiplier is None:
        return of_rows(data.weight)
    factor = take(multiplier, of_rows(data.unit))
    if data.counts is not None and not data.clustered:
        # The mean of a row's independent agents varies less than one of them does.
        factor = 1 + (factor - 1) / xp.sqrt(of_rows(data.counts))
    return of_rows(data.weight) * factor


def difference_sizes(data: Data) -> Array:
    """`(columns,)` root mean squares of the regressors' differences over pairs."""
    return data.moments.size * (1 if data.is_panel else 2**0.5)


def searched_products(products: Array) -> Array:
    """`(k, k)` these mean cross products of differences, as a criterion takes them."""
    # Rounding must not leave an index with no spread.
    return products + 16 * np.finfo(products.dtype).eps * xp.eye(
        len(products), dtype=products.dtype
    )


def traits_of(data: Data, model: Model) -> Array:
    """`(n,)` the coefficients whose regressors never change within an agent of a panel."""
    return model.largest_by_coefficient(data.moments.unclipped.size) == 0


def require_few_panel_pairs(data: Data) -> None:
    if data.max_panel_pairs > MOST_PANEL_PAIRS:
        raise DataError(
            "The panel has over 2^30 pairs of periods, the most that this estimator compares. "
            "Split the longest histories into several agents, and cluster by the original id; or "
            "use "
            'method="sieve", which forms no pairs.'
        )
