"""A fitted sieve as pure functions: probabilities, profit and surplus."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..._errors import DataError
from ..._numerics import matmul, take
from ..._tracing import AnyArray, is_traced, jit, jit_or_numpy, map_rows, on_host, xp
from ...data.container import Data, require_data, with_padded_sizes
from ...execution.entry import entry_point
from ...execution.plan import chunks_of, uses_accelerator
from ...model.names import discounts_by_choice
from ..base.fit import Fit, as_fit
from .diagnostics import demand_rises
from .estimate import Estimate
from .fitting import at_own_coefficients, fitted_sieve
from .mixture import Mixture, mixture_at, occasions_at
from .parameters import Sieve, features_of, n_stage_means
from .probability import best_utility, probabilities
from .rows import on_rows

ROWS_AT_ONCE = 4096


@entry_point
def predict(fit: Fit, data: Data) -> Array:
    """Choice probabilities from a `sieve` fit: `(N, 2^J)`, or `(N, T, 2^J)` for a panel.

    Columns are the feasible choices in the order of `sum_j y_j 2^j`, and
    an occasion that is not observed gets NaN. `data`
    may be new, with the same regressors; a panel's means are then its own. The function is pure.
    For a new frame use `Results.predict`, which applies the fitted formulas and means.

    Parameters
    ----------
    fit
        From an estimator, or `Results`.
    data
        The occasions to predict.

    Returns
    -------
    Array
        The probabilities.

    Examples
    --------
    >>> import jax, bundlejax as bj
    >>> data = bj.simulate(jax.random.key(0), "market", n=1000)
    >>> predict(bj.sieve(data, link="logit"), data).shape
    (1000, 4)
    """
    require_data(data)
    fit = as_fit(fit)
    family, estimate = at_own_coefficients(fit, "predict")
    data = like_the_fitted(fit, data)
    place = jax.device_put if uses_accelerator() else on_host
    predicted = _predictions(family, *place((estimate, with_padded_sizes(data))))
    return _as_given(data, predicted)


@jit
def _as_given(data: Data, predicted: AnyArray) -> Array:
    """In one program, a NaN that fills nothing does not trip `jax.debug_nans`."""
    return data.as_given(jnp.where(data.weight[..., None] != 0, predicted, np.nan), np.nan)


def like_the_fitted(fit: Fit, data: Data) -> Data:
    """Give the data as the fit reads them, if they have its regressors."""
    data = fit._settings.as_fitted(require_data(data))
    family = fitted_sieve(fit)[0]
    if data.layout != fit.layout or data.is_panel != family.is_panel:
        raise DataError(
            f"The fit is for the goods {fit.layout.goods} and the regressors "
            f"{fit.layout.column_names}, and these are {data!r}. Build them like the fitted data."
        )
    if n_stage_means(data) != family.n_stage_means:
        raise DataError("These data have other instruments. Build them like the fitted data.")
    return data


@jit_or_numpy
def _predictions(family: Sieve, estimate: Estimate, data: Data) -> AnyArray:
    mixture = mixture_at(family, estimate.parameters, estimate.scaling)
    features = features_of(data, estimate.scaling)

    def of_rows(rows: AnyArray) -> AnyArray:
        own = take(features, rows).T
        return _choice_probabilities(family, mixture, own, data.open_choices(rows)).T

    predicted = map_rows(of_rows, chunks_of(data.n_rows, ROWS_AT_ONCE)).reshape(data.n_rows, -1)
    return xp.where(data.weight[:, None] != 0, predicted, 0)


def _choice_probabilities(
    family: Sieve, mixture: Mixture, features: AnyArray, is_open: AnyArray
) -> AnyArray:
    """Give the probabilities, `(choices, rows)`."""
    rows = occasions_at(family, mixture, features, is_open).rows
    return on_rows(probabilities, mixture.nodes, mixture.utility, rows)


def _best_in_money(
    family: Sieve, mixture: Mixture, features: AnyArray, is_open: AnyArray
) -> AnyArray:
    """Give the expected utility of the best choice over the worth of money, `(rows,)`."""
    occasions = occasions_at(family, mixture, features, is_open)
    best = on_rows(best_utility, mixture.nodes, mixture.utility, occasions.rows)
    return best / (mixture.worth * occasions.sensitivity)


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
    shares = _mean_at(_choice_probabilities, *_money_inputs(fit, data), prices, rebates)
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
    after = _mean_at(_best_in_money, *inputs, _by_good(prices, "prices", data), rebates)
    return after - _mean_at(_best_in_money, *inputs, None, None)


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
    every = features_of(data, scaling)
    mixture = mixture_at(family, at, scaling)._replace(rebates=rebates)

    @jax.checkpoint
    def of_rows(rows: Array) -> Array:
        features = take(every, rows).T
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
