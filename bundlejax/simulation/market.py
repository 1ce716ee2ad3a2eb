"""A simulated market like those of applied studies: many skewed, correlated regressors, no W."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._tracing import jit
from ..data.arrays import from_arrays
from ..data.container import Data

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
