"""Profit and surplus as pure functions."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..._errors import DataError
from ..._numerics import matmul, take
from ..._tracing import is_traced, jit
from ...data.container import Data, with_padded_sizes
from ...execution.entry import entry_point
from ...execution.plan import chunks_of
from ...model.names import discounts_by_choice
from ..base.fit import Fit, as_fit
from .estimate import Estimate
from .features import agent_means, features_at
from .fitting import at_own_coefficients
from .mixture import mixture_at
from .money import demand_rises
from .parameters import Sieve
from .prediction import (
    ROWS_AT_ONCE,
    best_in_money,
    choice_probabilities,
    like_the_fitted,
    with_money,
)


@entry_point
def profit(
    fit: Fit,
    data: Data,
    prices: ArrayLike,
    cost: ArrayLike,
    discount: Mapping[Any, ArrayLike] | None = None,
) -> Array:
    """The mean profit on an occasion when everyone faces `prices`, from a fit with `money=`.

    The function is pure, and can be differentiated and mapped in `prices`, `cost` and `discount`.

    Parameters
    ----------
    fit
        A `sieve` fit.
    data
        The occasions to average over.
    prices
        `(J,)`.
    cost
        `(J,)` of each good sold.
    discount
        From a bundle, such as `"tv+net"` or `(0, 1)`, to the money off it. It takes the place of
        any observed discount.

    Returns
    -------
    Array
        `()`.

    Examples
    --------
    >>> import jax, bundlejax as bj
    >>> data = bj.simulate(jax.random.key(0), "market", n=1000)
    >>> fit = bj.sieve(data, link="logit", money="price")
    >>> jax.grad(lambda prices: profit(fit, data, prices, [0, 0]))(jax.numpy.ones(2)).shape
    (2,)
    """
    fit = as_fit(fit)
    real = data.dtype
    prices = _by_good(prices, "prices", data)
    cost = _by_good(cost, "cost", data)
    rebates = jnp.asarray(
        discounts_by_choice(fit.layout, discount, by_name=data.has_named_goods), real
    )
    shares = _mean_at(choice_probabilities, *_money_inputs(fit, data), prices, rebates)
    margins = matmul(prices - cost, fit.layout.goods_bought.astype(real))
    return matmul(shares, margins - rebates)


@entry_point
def surplus(
    fit: Fit, data: Data, prices: ArrayLike, discount: Mapping[Any, ArrayLike] | None = None
) -> Array:
    """The mean change in consumer surplus from the data's own prices to `prices` for everyone.

    It is pure, and its arguments are those of `profit`.

    Parameters
    ----------
    fit
        From an estimator, or `Results`.
    data
        The occasions to average over.
    prices
        `(J,)`.
    discount
        As for `profit`.

    Returns
    -------
    Array
        `()` in the units of the price.

    Examples
    --------
    >>> import jax, bundlejax as bj
    >>> data = bj.simulate(jax.random.key(0), "market", n=1000)
    >>> bool(surplus(bj.sieve(data, link="logit", money="price"), data, [0.5, 0.5]) > 0)
    True
    """
    fit = as_fit(fit)
    real = data.dtype
    inputs = _money_inputs(fit, data)
    rebates = jnp.asarray(
        discounts_by_choice(fit.layout, discount, by_name=data.has_named_goods), real
    )
    after = _mean_at(best_in_money, *inputs, _by_good(prices, "prices", data), rebates)
    return (after - _mean_at(best_in_money, *inputs, None, None))[0]


def _by_good(values: ArrayLike, name: str, data: Data) -> Array:
    """Check `values` `(J,)`. One number serves every good."""
    values = jnp.asarray(values, data.dtype)
    count = data.layout.n_goods
    if values.shape not in ((), (count,)):
        raise DataError(
            f"{name} has shape {values.shape}. Give one number for each of the {count} goods."
        )
    return jnp.broadcast_to(values, (count,))


def _money_inputs(fit: Fit, data: Data) -> tuple[Sieve, Estimate, Data]:
    family, estimate = at_own_coefficients(fit, "profit or surplus")
    data = like_the_fitted(fit, data)
    if not family.link.money:
        raise DataError('profit and surplus need utility in money. Fit with money="price".')
    if not is_traced(estimate) and estimate.parameters[family.money_place] >= 0:
        raise demand_rises(fit.layout.column_names[family.link.money[0]])
    return family, estimate, with_padded_sizes(data)


@jit(static_argnames="function")
def _mean_at(
    function: Callable,
    family: Sieve,
    estimate: Estimate,
    data: Data,
    prices: Array | None,
    rebates: Array | None,
) -> Array:
    """Average `function` over the rows. A panel's means stay at the data's own prices."""
    at = estimate.parameters
    scaling = estimate.scaling
    columns = np.array(family.link.money)
    means = agent_means(data, scaling)
    mixture = mixture_at(family, at, scaling)
    mixture = with_money(family, mixture, at, scaling, rebates)

    @jax.checkpoint
    def of_rows(rows: Array) -> Array:
        features = features_at(data, scaling, means, rows)
        if prices is not None:
            money = jnp.pad(prices, (0, len(columns) - len(prices)))
            money = (money - scaling.centre[columns]) / scaling.scale[columns]
            features = features.at[columns].set(money[:, None], unique_indices=True)
        return matmul(
            function(family, mixture, features, data.open_choices(rows)), take(data.weight, rows)
        )

    # Sums of chunks stay accurate, and so do their derivatives, where one long sum would not.
    chunks = chunks_of(data.n_rows, ROWS_AT_ONCE)
    found = jax.lax.map(of_rows, chunks).sum(0) / data.weight[chunks].sum(1).sum()
    return jnp.where(at[family.money_place] < 0, found, np.nan)
