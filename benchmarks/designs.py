"""The paper's four designs, and two harder ones, each as a cross-section and as a panel.

"correlated": every regressor loads on one factor, and each good's second regressor follows the
other good's first, so loose matching shows as bias.

"nonlinear": utilities are cubic and concave in the indices; errors are skewed, heavy-tailed and
correlated; coefficients differ in sign and scale.
"""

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


def draw(name, n, seed, effect=1.0):
    """One sample. Different designs and sizes get unrelated draws from one seed."""
    rng = np.random.default_rng([list(DESIGNS).index(name), n, seed])
    if name.isdigit():
        return bj.simulate(jax.random.key(rng.integers(2**31)), int(name), n, effect=effect)
    shape = (n, 2 if DESIGNS[name].is_panel else 1)
    x, w, s, alone, together = (_correlated if "correlated" in name else _nonlinear)(rng, shape)
    utilities = [0 * together, *np.moveaxis(alone, -1, 0), alone.sum(-1) + effect * together]
    choice = np.argmax(utilities, 0)
    arrays = (np.stack([choice % 2, choice // 2], -1), x, w, s)
    return bj.from_arrays(*(array if shape[1] > 1 else array[:, 0] for array in arrays))


def _fixed_effect(first_regressor):
    return first_regressor.mean(1, keepdims=True) / 2 if first_regressor.shape[1] > 1 else 0


def _correlated(rng, shape):
    def following(leader, correlation, width):
        noise = rng.normal(size=(*shape, width))
        return correlation * leader + np.sqrt(1 - correlation**2) * noise

    factor = rng.normal(size=(*shape, 1))
    first = following(factor, 0.8, 2)
    x = np.stack([1.8 * first, following(first[..., ::-1], 0.7, 2)], -1)
    w, s = following(factor, 0.7, 2) * [1.8, 1], following(factor, 0.7, 1)
    alone = x.sum(-1) + s + _fixed_effect(x[..., 0]) + rng.normal(size=(*shape, 2))
    return x, w, s, alone, rng.beta(2, 2, shape) * (w.sum(-1) + _fixed_effect(w[..., 0]))


def _nonlinear(rng, shape):
    beta, gamma, *rho = _NONLINEAR
    x = np.stack([rng.logistic(size=(*shape, 2)), rng.exponential(0.5, (*shape, 2)) - 0.5], -1)
    w = np.stack([rng.logistic(size=shape), rng.uniform(-7, 7, shape)], -1)
    s = rng.normal(size=(*shape, 1))
    index = x @ [-1, beta] + s * rho + _fixed_effect(x[..., 0])
    errors = np.exp(0.8 * rng.normal(size=(*shape, 1))) - 1.4 + 0.6 * rng.standard_t(3, (*shape, 2))
    together = rng.gamma(2, 0.6, shape) * np.arcsinh(w @ [1, gamma] + _fixed_effect(w[..., 0]))
    return x, w, s, index + 0.03 * index**3 + errors, together
