"""Simulated data: the paper's designs, a market, and tiers."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array
from jax.scipy.special import erfc

from .._keys import key_data
from .._tracing import is_tracing, jit, xp
from ..data.arrays import from_arrays
from ..data.checks import check_goods
from ..data.container import Data
from ..execution.entry import entry_point
from ..model.layout import feasible_choices

_OWN = ("price", "display", "feature")
_COMMON = ("income", "age", "size", "distance", "urban", "degree", "children", "member")
_RHO = np.array([0.12, -0.05, 0.06, -0.06, 0.1, -0.08, 0.1, 0.15])
_SHARED_TASTE = 0.65
_PRICE_WEIGHT = 3.0
_INTERACTION = 0.8


def market(key: Array, n: int, goods: int, periods: int, effect: float | Array) -> Data:
    """See `simulate`. One period makes a cross-section."""
    y, x, s = _draw_market(key, effect, n, goods, periods)
    data = from_arrays(y, dict(enumerate(x)), s=s)
    layout = dataclasses.replace(data.layout, good_names=(_OWN,) * goods, s_names=_COMMON)
    return dataclasses.replace(data, layout=layout)


@jit(static_argnames=("n", "goods", "periods"))
def _draw_market(key: Array, effect: Array, n: int, goods: int, periods: int) -> tuple:
    keys = iter(jax.random.split(key, 16))

    def normals(width: int, shared: float, lasting: float = 0.0) -> Array:
        """Draw `(n, periods, width)`, with these shares of variance across columns and periods."""
        draws = jax.random.normal(next(keys), (n, periods + 1, width + 1))
        draws = lasting**0.5 * draws[:, :1] + (1 - lasting) ** 0.5 * draws[:, 1:]
        return shared**0.5 * draws[..., :1] + (1 - shared) ** 0.5 * draws[..., 1:]

    cost = normals(goods, 0.3, 0.3)
    price = jnp.exp(0.3 * cost)
    display, feature = (normals(goods, 0.2) - 0.6 * cost > bar for bar in (0.9, 1.4))
    traits = normals(len(_COMMON), 0.25, 0.5)
    skewed = jnp.exp(0.5 * traits[..., :4]) - 1.13
    s = jnp.concatenate([skewed, (traits[..., 4:] > 0.4).astype(skewed.dtype)], -1)

    x = []
    alone = []
    tastes = jnp.exp(0.6 * normals(goods, _SHARED_TASTE, 0.5)) - 1.2
    for good in range(goods):
        own = [part[..., good].astype(price.dtype) for part in (price, display, feature)]
        beta = (-1, 0.2 + 0.1 * good, 0.3 - 0.1 * good)
        rho = (_RHO * (-0.5) ** good).astype(s.dtype)[None, None]
        index = sum(b * column for b, column in zip(beta, own, strict=True)) + (s * rho).sum(-1)
        fixed_effect = (own[0].mean(1, keepdims=True) - 1) / 2 if periods > 1 else 0
        x.append(jnp.stack(own, -1))
        alone.append(_PRICE_WEIGHT * (index + fixed_effect + 0.55) + 1.5 * tastes[..., good])
    choices = np.array(list(itertools.product((0, 1), repeat=goods)), s.dtype)
    n_pairs = choices.sum(1) * (choices.sum(1) - 1) / 2
    utility = (jnp.stack(alone, -1)[..., None, :] * choices[None, None]).sum(-1)
    utility = utility + effect * _INTERACTION * n_pairs[None, None]
    drawn = (jnp.asarray(choices)[utility.argmax(-1)], x, s)
    return drawn if periods > 1 else jax.tree.map(lambda array: array[:, 0], drawn)


_GOODS = ("basic", "plus", "premium", "slow", "fast")
_GROUPS = ((0, 1, 2), (3, 4))
_USUAL_PRICE = np.array([2.0, 3.0, 4.0, 2.0, 3.0])
_WORTH = np.array([1.2, 2.1, 2.9, 1.4, 2.2])
_ON_OFFER = 0.85
_TIERS_INTERACTION = 0.6


def tiers(key: Array, n: int, periods: int, effect: float | Array) -> Data:
    """See `simulate`. One period makes a cross-section."""
    rng = np.random.default_rng(np.asarray(key_data(key)))
    shape = (n, periods, len(_GOODS))
    price = _USUAL_PRICE * np.exp(0.2 * rng.normal(size=shape))
    promoted = rng.random(shape) < 0.2
    income = rng.lognormal(0, 0.4, (n, periods, 1))
    # A taste for each group, half of which lasts, and a smaller one for each plan.
    normals = rng.normal(size=(n, periods + 1, 3))
    normals = (normals[:, :1] + normals[:, 1:]) / 2**0.5
    by_group = np.exp(0.4 * (normals[..., :1] + normals[..., 1:])) - 1
    tastes = by_group[..., [0, 0, 0, 1, 1]] + 0.4 * rng.normal(size=shape)
    available = rng.random(shape) < _ON_OFFER
    alone = np.where(available, _WORTH + 0.3 * promoted + 0.2 * income + tastes - price, -1e9)
    choices = feasible_choices(len(_GOODS), _GROUPS, None)[:, None] >> np.arange(len(_GOODS)) & 1
    utility = alone @ choices.T + float(effect) * _TIERS_INTERACTION * (choices.sum(1) == 2)
    drawn: list[Any] = [
        choices[utility.argmax(-1)],
        np.stack([price, promoted], -1),
        income,
        available,
    ]
    y, x, s, available = drawn if periods > 1 else (part[:, 0] for part in drawn)
    data = from_arrays(y, x, s=s, available=available, exclusive=_GROUPS)
    names: dict[str, Any] = {
        "good_names": (("price", "promoted"),) * len(_GOODS),
        "s_names": ("income",),
    }
    return dataclasses.replace(data, layout=dataclasses.replace(data.layout, goods=_GOODS, **names))


_CORRELATION: dict[Any, float] = {1: 0.0, 2: 0.5, 3: 0.0, 4: 0.25}
_MARKETS = ("market", "market_panel", "tiers", "tiers_panel")
_UPPER_THIRD = 0.4307272992954576  # of the standard normal


@entry_point
def simulate(
    key: Array,
    design: int | str = 1,
    n: int = 1000,
    *,
    goods: int = 2,
    regressors: int = 2,
    periods: int = 2,
    effect: float | Array = 1.0,
) -> Data:
    """Draw `n` agents from a design of the paper, or a market. Traceable in `key` and `effect`.

    The utility of a choice d is

        sum_j (X_j'beta + S rho_j + e_j) d_j + effect * eta * (W'gamma) d_1 d_2,

    and every coefficient is 1. Designs 1 and 2 are cross-sections. Designs 3 and 4 are panels
    whose fixed effects are half the agent's mean of each index's first regressor. In Design 2,
    X and e have correlation 0.5 across goods. In Design 4 they have correlation 0.25 across goods
    and periods, as S, W and eta have across periods.

    A market has own coefficients and no W. Good j, from 0, has a lognormal `price` and two
    promotions that go with low prices, with beta (-1, 0.2 + 0.1 j, 0.3 - 0.1 j). S holds eight
    skewed or binary, correlated traits. Tastes are lognormal with a correlation near 0.6, and
    each pair of goods has an interaction in proportion to `effect`.

    In the market of tiers, which cannot be traced, an agent takes at most one of three TV plans and
    one of two internet plans. Each is on offer 85% of the time, and has a `price` and may be
    `promoted`, with beta (-1, 0.3). Half of the agents' taste for each kind of plan lasts.

    Parameters
    ----------
    key
        A JAX random key.
    design
        1 to 4, "market", "market_panel", "tiers" or "tiers_panel".
    n
        Number of agents.
    goods
        With more than two, every bundle gets its own W and eta.
    regressors
        Length of beta and of each gamma in Designs 1 to 4. Those after the second are normal.
    periods
        Length of a panel.
    effect
        Scales the bundle effect; 0 removes it.

    Returns
    -------
    Data
        What every estimator takes.

    Examples
    --------
    >>> simulate(jax.random.key(0), design=3, n=100).x.shape
    (100, 2, 2, 2)
    """
    if design not in (*_CORRELATION, *_MARKETS):
        raise ValueError(f"design must be 1, 2, 3, 4 or one of {_MARKETS}, not {design!r}.")
    if min(n, periods) < 2 or regressors < 1:
        raise ValueError("simulate needs n and periods of 2 or more, and 1 regressor or more.")
    check_goods(goods)
    if design in ("tiers", "tiers_panel"):
        return tiers(key, n, periods if design == "tiers_panel" else 1, effect)
    if design in _MARKETS:
        return market(key, n, goods, periods if design == "market_panel" else 1, effect)
    shape = (n, periods if design in (3, 4) else 1, goods, regressors)
    y, x, w, s = _draw(key, effect, _CORRELATION[design], shape)
    return from_arrays(y, x, w, s, discrete=["x2"] if regressors > 1 else [])


def _erfc(z: Any) -> Any:
    return erfc(z) if is_tracing() else scipy.special.erfc(z)


def _logistic(z: Any) -> Any:
    return xp.log(_erfc(-z / 2**0.5) / _erfc(z / 2**0.5))


def _bernoulli(z: Any) -> Any:
    return (z > _UPPER_THIRD).astype(z.dtype)


def _beta(z: Any) -> Any:
    return 0.5 + xp.sin(xp.arcsin(1 - _erfc(z / 2**0.5)) / 3)


def _normal(z: Any) -> Any:
    return z


@functools.cache
@jax.core.eval_context()
def _latent_correlation(marginal: Callable, target: float) -> float:
    """Return the correlation of two normals whose images under `marginal` have correlation
    `target`.

    By Mehler's formula the latter is a power series in the former.
    """
    if target == 0:
        return 0.0
    z = np.linspace(-8, 8, 20001)
    density = np.exp(-(z**2) / 2) / np.exp(-(z**2) / 2).sum()
    values = marginal(z)
    values = values - density @ values
    factorials = np.array([math.factorial(degree) for degree in range(16)], float)
    series = ((density * values) @ np.polynomial.hermite_e.hermevander(z, 15)) ** 2 / factorials
    latent = np.linspace(0, 0.9, 901)
    implied = np.polynomial.polynomial.polyval(latent, series) / (density @ values**2)
    return float(np.interp(target, implied, latent))


@jit(static_argnames=("correlation", "shape"))
def _draw(key: Array, effect: Array, correlation: float, shape: tuple[int, ...]) -> tuple:
    n, periods, goods, size = shape
    bundles = [b for k in range(2, goods + 1) for b in itertools.combinations(range(goods), k)]
    x_kinds = ([_logistic, _bernoulli] + [_normal] * size)[:size]
    w_kinds = ([_logistic] + [_normal] * size)[:size]

    # Every variable has a normal for each period and good, and one that they share.
    n_variables = size + 2 + len(bundles) * (size + 1)
    normals = iter(jax.random.normal(key, (n_variables, n, periods * goods + 1)))

    def variable(marginal: Callable, width: int) -> Array:
        normal = next(normals)
        share = _latent_correlation(marginal, correlation)
        mixed = share**0.5 * normal[:, :1] + (1 - share) ** 0.5 * normal[:, 1 : 1 + periods * width]
        return marginal(mixed).reshape(n, periods, width)

    def index(regressors: Array) -> Array:
        fixed_effect = regressors[..., 0].mean(1, keepdims=True) / 2 if periods > 1 else 0
        return regressors.sum(-1) + fixed_effect

    x = jnp.stack([variable(kind, goods) for kind in x_kinds], -1)
    s = variable(_normal, 1)
    w = {bundle: jnp.concatenate([variable(kind, 1) for kind in w_kinds], -1) for bundle in bundles}
    choices = np.array(list(itertools.product((0, 1), repeat=goods)))
    alone = index(x) + s + variable(_normal, goods)
    utility = (alone[..., None, :] * choices[None, None].astype(x.dtype)).sum(-1)
    for bundle in bundles:
        together = effect * variable(_beta, 1) * index(w[bundle])[..., None]
        utility = utility + jnp.where(choices[None, None, :, list(bundle)].all(-1), together, 0)
    drawn = (jnp.asarray(choices)[utility.argmax(-1)], x, w, s)
    return drawn if periods > 1 else jax.tree.map(lambda array: array[:, 0], drawn)
