"""A simulated market of plans in tiers, which are not always on offer."""

import dataclasses
from typing import Any

import numpy as np
from jax import Array

from .._keys import key_data
from ..data.arrays import from_arrays
from ..data.container import Data
from ..model.choices import feasible_choices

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
