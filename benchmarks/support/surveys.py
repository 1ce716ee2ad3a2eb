"""Shoppers who maximise utility among menus of two goods, and the logit's exact answers."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import minimize, minimize_scalar
from scipy.special import softmax

import bundlejax as bj

GOODS = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])


class Shoppers(NamedTuple):
    """Utility has a logit's errors, so probabilities, profits and equilibria are known."""

    interaction: float = 0.8
    sensitivity: float = 0.0  # of the logarithm of the price's coefficient, in income
    menus: bool = False  # the bundle, and buying nothing, are each hidden from some
    trait: float = 0.0  # the effect on the bundle of a household's size, in a panel of 4 weeks

    def frame(self, seed, n):
        rng = np.random.default_rng(seed)
        frame = pd.DataFrame(
            {"income": rng.gamma(4, 0.5, n) - 2, "id": np.arange(n) // 4, "week": np.arange(n) % 4}
        )
        frame["household"] = rng.normal(size=n)[frame.id]
        frame[["price_a", "price_b"]] = rng.uniform(0.7, 3.2, (n, 2))
        frame[["ad_a", "ad_b"]] = rng.exponential(size=(n, 2))
        frame["shown"], frame["may_decline"] = rng.random((2, n)) < (0.6 if self.menus else 1)
        choice = (self.utility(frame) + rng.gumbel(size=(n, 4))).argmax(1)
        frame[["y_a", "y_b"]] = GOODS[choice]
        return frame

    def utility(self, frame, prices=None, discount=0.0):
        """`(rows, 4)`."""
        prices = frame[["price_a", "price_b"]].to_numpy() if prices is None else np.asarray(prices)
        income = frame[["income"]].to_numpy()
        worth = 2 * np.exp(self.sensitivity * income)
        utility = (
            2.5 + 0.3 * income + 0.4 * frame[["ad_a", "ad_b"]].to_numpy() - worth * prices
        ) @ GOODS.T
        utility[:, 3] += self.interaction + self.trait * frame.household + discount * worth[:, 0]
        utility[~frame.shown, 3] = utility[~frame.may_decline, 0] = -np.inf
        return utility

    def shares(self, frame, prices=None, discount=0.0):
        return softmax(self.utility(frame, prices, discount), 1).mean(0)

    def elasticities(self, frame):
        prices = frame[["price_a", "price_b"]].to_numpy()
        raised = [self.shares(frame, prices * (1 + 0.01 * one)) @ GOODS for one in np.eye(2)]
        return (100 * (raised / (self.shares(frame) @ GOODS) - 1)).T.ravel()

    def results(self, frame, link="logit", replicates=199):
        options = {"offered": {"a+b": "shown", "none": "may_decline"}} if self.menus else {}
        options |= {"w": "household", "id": "id", "time": "week"} if self.trait else {}
        data = bj.from_frame(frame, ["a", "b"], x="price + ad", s="income", **options)
        sensitivity = "income" if self.sensitivity else None
        return bj.estimate(
            data,
            "sieve",
            replicates,
            link=link,
            money="price",
            sensitivity=sensitivity,
            progress=False,
        )


def best_reply(shares, prices, cost, own):
    """The prices with those of the goods `own` at their best, by a search with no derivatives."""

    def loss(mine):
        trial = np.array(prices, float)
        trial[own] = mine
        return -((shares(trial) @ GOODS) * (trial - cost))[own].sum()

    found = np.array(prices, float)
    found[own] = minimize(
        loss, found[own], method="Nelder-Mead", options={"xatol": 1e-4, "fatol": 1e-9}
    ).x
    return found


def equilibrium(shares, cost, sellers):
    """`shares(prices)` gives those of the four choices, and `sellers` lists each one's goods."""
    prices = np.full(2, 1.5)
    for own in sellers * (8 if len(sellers) > 1 else 1):
        prices = best_reply(shares, prices, cost, own)
    return prices


def beside_a_fixed_price(shares, cost, fixed):
    """The first good's best price for a seller of both."""

    def loss(price):
        prices = np.array([price, fixed])
        return -(shares(prices) @ GOODS) @ (prices - cost)

    return minimize_scalar(loss, bounds=(0.5, 4)).x
