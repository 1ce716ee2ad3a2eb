"""Simulated shoppers who maximise a utility in money. True answers come from their choices.

None has logistic errors, and tastes are skewed or two-humped unless stated.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

import bundlejax as bj


class Shop(NamedTuple):
    n: int
    goods: int = 2
    interaction: float = 0.4  # between neighbouring goods, or between any two groups
    correlation: float = 0.5
    tastes: str = "skewed"  # or "two-humped" or "normal"
    endogeneity: float = 0.0  # how far prices answer to a shock to demand
    price_range: float = 1.0
    price_noise: float = 0.0  # beside the cost, and unrelated to demand
    exclusive: tuple = ()
    on_offer: float = 1.0
    periods: int = 1
    worth: float = 1.9

    @property
    def names(self):
        return list("abcdefghijkl"[: self.goods])

    @property
    def choices(self):
        every = np.arange(2**self.goods)[:, None] >> np.arange(self.goods) & 1
        for group in self.exclusive:
            every = every[every[:, group].sum(1) <= 1]
        return every


class Shoppers(NamedTuple):
    shop: Shop
    columns: dict  # of (rows, goods) arrays
    worth: np.ndarray  # (rows, goods)
    income: np.ndarray

    def utilities(self, price=None, discount=0.0, withdrawn=None):
        """`(rows, choices)`. The discount is on all the goods together."""
        shop, choices = self.shop, self.shop.choices
        alone = self.worth - (self.columns["price"] if price is None else price)
        alone = np.where(
            self.columns["offered"] & (np.arange(shop.goods) != withdrawn), alone, -1e6
        )
        pairs = choices.sum(1) == 2 if shop.exclusive else (choices[:, 1:] * choices[:, :-1]).sum(1)
        extra = shop.interaction * pairs + discount * choices.all(1)
        return alone.astype("f4") @ choices.T.astype("f4") + extra.astype("f4")

    def bought(self, *args, **changes):
        return self.shop.choices[self.utilities(*args, **changes).argmax(1)]

    def profit(self, prices, discount, cost):
        bought = self.bought(np.asarray(prices), discount)
        return (bought @ np.subtract(prices, cost) - discount * bought.all(1)).mean()

    def elasticities(self):
        """By demand and then price. A wider step than 1% has less simulation noise."""
        price, base = self.columns["price"], self.bought().mean(0)
        changes = [
            self.bought(price * (1 + 0.035 * own)).mean(0)
            - self.bought(price * (1 - 0.025 * own)).mean(0)
            for own in np.eye(self.shop.goods)
        ]
        return (np.array(changes) / 0.06 / base).T.ravel()


def shoppers(shop, rng):
    rows, goods = shop.n * shop.periods, shop.goods

    def normals(correlation, lasting=0.0):
        draws = rng.normal(size=(shop.n, shop.periods + 1, goods))
        draws = lasting**0.5 * draws[:, :1] + (1 - lasting) ** 0.5 * draws[:, 1:]
        return (
            draws.reshape(rows, goods)
            @ np.linalg.cholesky((1 - correlation) * np.eye(goods) + correlation).T
        )

    tastes, shock = normals(shop.correlation, 0.7), normals(0.3) * (shop.endogeneity > 0)
    if shop.tastes == "skewed":
        tastes = 1.5 * (np.exp(0.4 * tastes) - 1.08)
    else:
        tastes = 0.6 * tastes + (shop.tastes == "two-humped") * 0.9 * (rng.random((rows, 1)) < 0.3)
    cost = rng.uniform(-1, 1, (rows, goods))
    columns = {
        "cost": cost,
        "price": 2.2 + shop.price_range * cost + shop.endogeneity * shock,
        "display": 1.0 * (rng.random((rows, goods)) < 0.25),
        "offered": rng.random((rows, goods)) < shop.on_offer,
    }
    income = rng.lognormal(0, 0.5, rows) - 1.13
    if shop.price_noise:
        columns["price"] += shop.price_noise * normals(0.3)
    worth = shop.worth + 0.3 * columns["display"] + 0.2 * income[:, None] + tastes + 0.45 * shock
    return Shoppers(shop, columns, worth, income)


def draw(shop, seed, **options):
    """A frame, and the data built from it."""
    people = shoppers(shop, np.random.default_rng([shop.n, seed]))
    by_good = people.columns | {"y": people.bought()}
    frame = pd.DataFrame(
        {
            f"{name}_{good}": values[:, at]
            for name, values in by_good.items()
            for at, good in enumerate(shop.names)
        }
    ).assign(income=people.income)
    if shop.periods > 1:
        frame["id"], frame["week"] = np.divmod(np.arange(len(frame)), shop.periods)
        options |= {"id": "id", "time": "week"}
    options |= {"available": "offered"} if shop.on_offer < 1 else {}
    exclusive = [[shop.names[good] for good in group] for group in shop.exclusive]
    return frame, bj.from_frame(
        frame, shop.names, x="price + display", s="income", exclusive=exclusive, **options
    )


def population(shop, rows=1_000_000):
    return shoppers(shop._replace(n=rows // shop.periods), np.random.default_rng(0))


TIERS = Shop(3000, 5, exclusive=((0, 1, 2), (3, 4)), on_offer=0.85, worth=1.3)
TEN_GOODS = Shop(3000, 10, 0.3, 0.3, worth=1.4)
LASTING = Shop(1000, tastes="normal", correlation=0.7, price_range=0.25, periods=10)
