"""Markets like those of applied studies, as frames, with their true answers.

Each of two goods has a lognormal price, two promotions that go with low prices, and its own
coefficients on those and on eight skewed or binary, correlated traits: 22 coefficients, and no W.
No market is in the sieve's starting family: none has logistic errors.
"""

import functools
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

import bundlejax as bj

GOODS = ["a", "b"]
TRAITS = ["income", "age", "size", "distance", "urban", "degree", "children", "member"]
BETA = np.array([[-1, 0.25, 0.35], [-1, 0.4, 0.15]])
RHO = np.array([[15, -6, 8, -5, 10, -10, 12, 20], [-8, 10, 5, -12, 15, 6, -10, 0]]) / 100
COEFFICIENTS = np.r_[BETA.ravel(), RHO.ravel()]
FREE = np.flatnonzero(COEFFICIENTS != -1)


class Market(NamedTuple):
    n: int
    tastes: str = "skewed"  # or one of the others in `population`
    correlation: float = 0.65  # of the normals behind the tastes
    interaction: float = 0.5
    level: float = -0.9  # sets the purchase rates
    curved: bool = False  # utility is cubic in one good's index, and concave in the other's
    periods: int = 1
    income_spread: float = 0.0  # the tastes' log standard deviation rises by this much with income
    price_spread: float = 0.0  # the log standard deviation of people's sensitivity to prices
    weeks: int = 0  # if any, prices and a shock to demand vary only by week, which is the cluster


MARKETS = {
    "skewed": Market(3000),
    "two-humped, nonlinear": Market(3000, "two-humped", 0.5, -0.5, curved=True),
    "rare": Market(12_000, "normal", 0.5, level=-3.0),
    "panel": Market(1000, periods=4),
    "correlated tastes": Market(3000, correlation=0.8, interaction=0),
    "correlated tastes, panel": Market(1000, correlation=0.8, interaction=0, periods=4),
    "opposed tastes": Market(3000, "normal", -0.6),
    "opposed tastes, no interaction": Market(3000, "normal", -0.6, interaction=0),
    "strongly skewed": Market(3000, "strongly skewed"),
    "strongly skewed, large": Market(30_000, "strongly skewed"),
    "spread by income": Market(3000, income_spread=0.5),
    "varied price sensitivity": Market(3000, price_spread=0.5),
    "15 weeks": Market(3000, weeks=15),
    # No default was chosen on these three.
    "heavy-tailed": Market(3000, "heavy-tailed", 0.3, 0.3),
    "left-skewed, substitutes": Market(3000, "left-skewed", 0.4, -0.4),
    "uniform, unequal": Market(3000, "uniform", -0.3, 0.6, level=-1.4),
}


class Population(NamedTuple):
    market: Market
    frame: pd.DataFrame
    tastes: np.ndarray  # (rows, 2), with any fixed effects
    sensitivity: np.ndarray  # (rows,) to prices, with a mean of 1

    def choices(self, factors=(1, 1)):
        """`(rows, 2)` purchases, with the prices multiplied by `factors`."""
        utilities = []
        for good, beta, rho, factor in zip(GOODS, BETA, RHO, factors, strict=True):
            own = self.frame[[f"price_{good}", f"display_{good}", f"feature_{good}"]].to_numpy()
            own = np.c_[self.sensitivity * np.log(factor * own[:, 0]), own[:, 1:]]
            utilities.append(2.5 * (own @ beta + self.frame[TRAITS].to_numpy() @ rho))
        a, b = utilities
        if self.market.curved:
            a, b = a + 0.08 * a**3, 2 * np.arcsinh(b / 1.5)
        a, b = (np.c_[a, b] + self.market.level + self.tastes).T
        choice = np.argmax([0 * a, a, b, a + b + self.market.interaction], 0)
        return np.c_[choice & 1, choice >> 1]


def population(market, rng):
    n, periods = market.n, market.periods

    def normals(width, correlation, lasting=0.0):
        draws = rng.normal(size=(n, periods + 1, width))
        draws = lasting**0.5 * draws[:, :1] + (1 - lasting) ** 0.5 * draws[:, 1:]
        root = np.linalg.cholesky((1 - correlation) * np.eye(width) + correlation)
        return draws.reshape(-1, width) @ root.T

    # An unseen type of store sets the level of prices, and tastes through another function.
    store = np.repeat(rng.normal(size=(n, 1)), periods, 0) * (periods > 1)
    cost, traits = normals(2, 0.3) + 0.7 * store, normals(8, 0.25, 0.4)
    week = np.tile(np.arange(periods), n)
    if market.weeks:
        week = np.arange(n) % market.weeks
        cost = cost[week]
    columns = {"id": np.repeat(np.arange(n), periods), "week": week}
    promotions = [normals(2, 0.2) - 0.6 * cost > bar for bar in (0.9, 1.4)]
    own = {"price": np.exp(0.3 * cost), "display": promotions[0], "feature": promotions[1]}
    for name, values in own.items():
        columns |= {f"{name}_{good}": 1.0 * values[:, at] for at, good in enumerate(GOODS)}
    traits = np.c_[np.exp(0.5 * traits[:, :4]) - 1.13, traits[:, 4:] > 0.4]
    columns |= dict(zip(TRAITS, traits.T, strict=True))
    tastes = normals(2, market.correlation, 0.3)
    if market.tastes == "skewed":
        tastes = 1.4 * (np.exp(0.6 * tastes) - 1.2)
    elif market.tastes == "strongly skewed":
        tastes = 0.7 * (np.exp(tastes) - 1.65)
    elif market.tastes == "two-humped":
        tastes = 0.65 * tastes + 1.8 * ((rng.random((n * periods, 1)) < 0.35) - 0.35)
    elif market.tastes == "heavy-tailed":
        tastes = 0.8 * tastes / np.sqrt(rng.chisquare(4, (n * periods, 1)) / 4)
    elif market.tastes == "left-skewed":
        tastes = 1.4 * (1.2 - np.exp(0.6 * tastes))
    elif market.tastes == "uniform":
        tastes = (ndtr(tastes) - 0.5) * [2.5, 5]
    fixed = np.c_[0.6 * np.tanh(1.5 * store) + 0.15 * store**2, 0.5 * np.abs(store) + 0.3 * store]
    tastes *= np.exp(market.income_spread * np.log(traits[:, :1] + 1.13) / 0.5)
    sensitivity = np.exp(market.price_spread * normals(1, 0)[:, 0] - market.price_spread**2 / 2)
    if market.weeks:
        tastes += 0.15 * normals(2, 0.3)[week]
    return Population(market, pd.DataFrame(columns), tastes + fixed, sensitivity)


def draw(market, seed):
    """A frame, and the data built from it."""
    people = population(market, np.random.default_rng([market.n, seed]))
    frame = people.frame
    frame[["y_a", "y_b"]] = people.choices()
    keys = {"id": "id", "time": "week"} if market.periods > 1 else {}
    keys |= {"cluster": "week"} if market.weeks else {}
    x = dict.fromkeys(GOODS, "log(price) + display + feature")
    return frame, bj.from_frame(frame, GOODS, "y", x, s=TRAITS, **keys)


@functools.cache
def truth(market):
    """The population's elasticities, by demand and then price, and the changes in the two
    goods' shares when the first one's price rises by 20%. From four million occasions.
    """
    scenarios = [(1, 1), (1.2, 1), (1.055, 1), (0.957, 1), (1, 1.055), (1, 0.957)]
    shares = np.zeros((len(scenarios), 2))
    for seed in range(8):
        large = market._replace(n=500_000 // market.periods, weeks=500_000 if market.weeks else 0)
        people = population(large, np.random.default_rng(seed))
        shares += np.array([people.choices(factors).mean(0) for factors in scenarios]) / 8
    # A wider step than 1%, with the same middle, has less simulation noise.
    slopes = (shares[2::2] - shares[3::2]) / np.log(1.055 / 0.957) * 100 * np.log(1.01)
    return np.r_[(slopes / shares[0]).T.ravel(), shares[1] - shares[0]]
