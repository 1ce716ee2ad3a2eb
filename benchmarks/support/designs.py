"""The paper's four designs, and two harder ones, each as a cross-section and as a panel.

"correlated": every regressor loads on one factor, and each good's second regressor follows the
other good's first, so loose matching shows as bias.

"nonlinear": utilities are cubic and concave in the indices; errors are skewed, heavy-tailed and
correlated; coefficients differ in sign and scale.

Any of them can have more regressors in X and in W. In the harder ones those are skewed and
correlated with each other, with coefficients of 0.5 and -0.5 by turns.

The `MESSY` family has regressors that are lognormal, mostly zero, heaped on round numbers, or
contaminated with 2% of values thirty times too large; and panels whose regressors trend together.

The `STUDY` designs are like real data: each good has its own coefficients, about 6% of the
agents buy it, and there is no W. Regressors are correlated within and across goods. After the
price, they are by turns lognormal, normal, lognormal and a promotion's dummy.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np

import bundlejax as bj

PARAMETERS = ("beta", "gamma", "rho1", "rho2")
FREE = [1, 3, 4, 5]
BOUNDS = (-5, 5)


class Design(NamedTuple):
    is_panel: bool
    truth: tuple  # of PARAMETERS
    sign: object

    @property
    def sizes(self):
        return (1000, 2500, 5000) if self.is_panel else (250, 500, 1000)


_NONLINEAR = (2.0, -0.25, 0.5, -1.5)
DESIGNS = {
    "1": Design(False, (1, 1, 1, 1), 1),
    "2": Design(False, (1, 1, 1, 1), 1),
    "3": Design(True, (1, 1, 1, 1), 1),
    "4": Design(True, (1, 1, 1, 1), 1),
    "correlated": Design(False, (1, 1, 1, 1), 1),
    "nonlinear": Design(False, _NONLINEAR, "auto"),
    "correlated panel": Design(True, (1, 1, 1, 1), 1),
    "nonlinear panel": Design(True, _NONLINEAR, "auto"),
}
_SHAPES = {
    "lognormal": lambda z, rng: np.exp(z) - 1.3,
    "zero-inflated": lambda z, rng: (
        np.where(rng.random(z.shape) < 0.6, 0, 2 * np.exp(0.7 * z)) - 0.7
    ),
    "heaped": lambda z, rng: np.where(rng.random(z.shape) < 0.6, np.round(1.3 * z), 1.3 * z),
    "contaminated": lambda z, rng: 1.3 * z * np.where(rng.random(z.shape) < 0.02, 30, 1),
}
MESSY = {
    f"{shape}{' panel' * is_panel}": Design(is_panel, (1, 1, 1, 1), "auto")
    for shape in _SHAPES
    for is_panel in (False, True)
} | {"trend panel": Design(True, (1, 1, 1, 1), "auto")}
STUDY = {"study": Design(False, (), "auto"), "study panel": Design(True, (), "auto")}
EVERY = DESIGNS | MESSY | STUDY


def truth(name, regressors=2):
    """The free coefficients of beta, of gamma, and then rho."""
    if name in STUDY:
        return _own_coefficients(regressors)[:, 1:].ravel()
    beta, gamma, *rho = EVERY[name].truth
    more = np.ones(regressors - 2) if name.isdigit() else _further(regressors)
    return np.r_[beta, more, gamma, more, rho]


def _further(regressors):
    return 0.5 * (-1.0) ** np.arange(regressors - 2)


def draw(name, n, seed, effect=1.0, regressors=2):
    """One sample. Different designs and sizes get unrelated draws from one seed."""
    rng = np.random.default_rng([list(EVERY).index(name), n, seed])
    if name.isdigit():
        return bj.simulate(
            jax.random.key(rng.integers(2**31)), int(name), n, effect=effect, regressors=regressors
        )
    if name in STUDY:
        return _study(rng, (n, 4 if EVERY[name].is_panel else 1), regressors)
    shape = (n, 2 if EVERY[name].is_panel else 1)
    normals = rng.spawn(1)[0].normal(size=(*shape, 3, regressors - 1))
    more = 1.5 * (np.exp(0.4 * normals[..., 1:] + 0.25 * normals[..., :1]) - 1.12)
    if name in MESSY:
        make = functools.partial(_messy, name.removesuffix(" panel"))
    else:
        make = _correlated if "correlated" in name else _nonlinear
    x, w, s, alone, together = make(rng, shape, more @ _further(regressors))
    x, w = np.concatenate([x, more[..., :2, :]], -1), np.concatenate([w, more[..., 2, :]], -1)
    utilities = [0 * together, *np.moveaxis(alone, -1, 0), alone.sum(-1) + effect * together]
    choice = np.argmax(utilities, 0)
    arrays = (np.stack([choice % 2, choice // 2], -1), x, w, s)
    return bj.from_arrays(*(array if shape[1] > 1 else array[:, 0] for array in arrays))


def _fixed_effect(first_regressor):
    return first_regressor.mean(1, keepdims=True) / 2 if first_regressor.shape[1] > 1 else 0


def _correlated(rng, shape, more):
    def following(leader, correlation, width):
        noise = rng.normal(size=(*shape, width))
        return correlation * leader + np.sqrt(1 - correlation**2) * noise

    factor = rng.normal(size=(*shape, 1))
    first = following(factor, 0.8, 2)
    x = np.stack([1.8 * first, following(first[..., ::-1], 0.7, 2)], -1)
    w, s = following(factor, 0.7, 2) * [1.8, 1], following(factor, 0.7, 1)
    alone = x.sum(-1) + more[..., :2] + s + _fixed_effect(x[..., 0]) + rng.normal(size=(*shape, 2))
    return (
        x,
        w,
        s,
        alone,
        rng.beta(2, 2, shape) * (w.sum(-1) + more[..., 2] + _fixed_effect(w[..., 0])),
    )


def _nonlinear(rng, shape, more):
    beta, gamma, *rho = _NONLINEAR
    x = np.stack([rng.logistic(size=(*shape, 2)), rng.exponential(0.5, (*shape, 2)) - 0.5], -1)
    w = np.stack([rng.logistic(size=shape), rng.uniform(-7, 7, shape)], -1)
    s = rng.normal(size=(*shape, 1))
    index = x @ [-1, beta] + more[..., :2] + s * rho + _fixed_effect(x[..., 0])
    errors = np.exp(0.8 * rng.normal(size=(*shape, 1))) - 1.4 + 0.6 * rng.standard_t(3, (*shape, 2))
    together = rng.gamma(2, 0.6, shape) * np.arcsinh(
        w @ [1, gamma] + more[..., 2] + _fixed_effect(w[..., 0])
    )
    return x, w, s, index + 0.03 * index**3 + errors, together


def _messy(kind, rng, shape, more):
    values = 0.95 * rng.normal(size=(*shape, 7)) + 0.3 * rng.normal(size=(*shape, 1))
    if kind == "trend":
        values[..., [0, 2, 4]] += np.array([-1.0, 1.0])[:, None]
    else:
        # A regressor that sets an index's scale must be continuous, so it has no mass at zero.
        firsts = "lognormal" if kind == "zero-inflated" else kind
        values[..., :6:2] = _SHAPES[firsts](values[..., :6:2], rng)
        values[..., [1, 3, 5, 6]] = _SHAPES[kind](values[..., [1, 3, 5, 6]], rng)
    x, w, s = values[..., :4].reshape(*shape, 2, 2), values[..., 4:6], values[..., 6:]
    alone = x.sum(-1) + more[..., :2] + s + _fixed_effect(x[..., 0]) + rng.normal(size=(*shape, 2))
    return (
        x,
        w,
        s,
        alone,
        2 * rng.beta(2, 2, shape) * (w.sum(-1) + more[..., 2] + _fixed_effect(w[..., 0])),
    )


def _own_coefficients(regressors):
    """`(goods, regressors)`. The others together matter about as much as the price."""
    places = np.arange(regressors - 1)
    others = np.stack([(-1.0) ** places, 1.3 * (-1.0) ** (places // 2)]) / np.sqrt(len(places))
    return np.c_[[-1, -1], others]


def _study(rng, shape, regressors):
    factors = 0.4 * rng.normal(size=(*shape, 2, 1)) + 0.35 * rng.normal(size=(*shape, 1, 1))
    x = 0.85 * rng.normal(size=(*shape, 2, regressors)) + factors
    x[..., 1::2] = 1.6 * (np.exp(0.5 * x[..., 1::2]) - 1.13)
    x[..., 4::4] = x[..., 4::4] > 1
    index = (x * _own_coefficients(regressors)).sum(-1) + _fixed_effect(x[..., 0])
    tastes = 0.5 * rng.normal(size=(shape[0], 1, 1)) + 0.5 * rng.logistic(size=(*shape, 2))
    alone = 1.2 * (index - index.mean((0, 1))) - 2.8 + tastes
    choice = np.argmax([0 * alone[..., 0], *np.moveaxis(alone, -1, 0), alone.sum(-1) + 0.7], 0)
    y = np.stack([choice % 2, choice // 2], -1)
    y, x = (array if shape[1] > 1 else array[:, 0] for array in (y, x))
    return bj.from_arrays(y, dict(enumerate(np.moveaxis(x, -2, 0))))
