"""Menus, traits and sensitivity; best prices beside a fixed one, and equilibria.

python -m benchmarks.monte_carlo.surveys
"""

import functools
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..support import surveys
from ..support.printing import print_table
from ..support.surveys import Shoppers
from . import runner
from .runner import field

MARKETS = {
    "menus": Shoppers(menus=True),
    "menus, no interaction": Shoppers(interaction=0, menus=True),
    "a trait in W": Shoppers(trait=0.7),
    "sensitivity to income": Shoppers(sensitivity=-0.3),
    "complements": Shoppers(interaction=2.0),
    "substitutes": Shoppers(interaction=-2.0),
}
COST, FIXED, RIVALS, MERGED = 0.5, 2.0, {"A": ["a"], "B": ["b"]}, {"AB": ["a", "b"]}


@functools.cache
def truth(market, task):
    shoppers = MARKETS[market]
    population = shoppers.frame(1, 400_000 if task == "demand" else 50_000)
    if task == "demand":
        return shoppers.elasticities(population)
    shares = functools.partial(shoppers.shares, population)
    apart, merged = (
        surveys.equilibrium(shares, COST, sellers) for sellers in ([[0], [1]], [[0, 1]])
    )
    profits = shares(apart) @ surveys.GOODS * (apart - COST)
    return np.r_[surveys.beside_a_fixed_price(shares, COST, FIXED), apart, profits, merged - apart]


class Cell(NamedTuple):
    market: str
    task: str  # "demand" or "prices"
    link: str
    n: int = 3000
    samples: int = 200
    first_seed: int = 10_000

    def sample(self, seed):
        shoppers = MARKETS[self.market]
        results, record = shoppers.results(shoppers.frame(seed, self.n), self.link), {}
        if self.task == "demand":
            table = results.elasticities("price")
            record["undecided"] = "is undecided" in results.summary()
        else:
            tables = [
                results.optimal_prices("price", COST, "separate", fixed={"b": FIXED})[:1],
                results.equilibrium("price", COST, RIVALS)[:4],
                results.equilibrium("price", COST, MERGED, against=RIVALS)[:2],
            ]
            table = pd.concat(tables)
        true = truth(self.market, self.task)
        covered = (table.conf_low <= true) & (true <= table.conf_high)
        return record | {"covered": covered.tolist(), "estimate": table.estimate.tolist()}


DEMAND = [
    Cell(market, "demand", link, samples=samples)
    for market in list(MARKETS)[:4]
    for link, samples in (("logit", 200), ("flexible", 100))
]
PRICES = [Cell(market, "prices", "logit") for market in list(MARKETS)[4:]]


def report(folder):
    def percent(values):
        return f"{100 * values.mean():.1f}"

    rows = []
    for cell in DEMAND:
        covered = field(cell, folder, "covered")
        shares = covered[:, [0, 3]], covered[:, [1, 2]], field(cell, folder, "undecided")
        rows.append([cell.market, cell.link, cell.samples, *map(percent, shares)])
    print_table(
        "Elasticities",
        ["Market", "Link", "Samples", "Own covered", "Cross covered", "Undecided"],
        rows,
    )
    rows = []
    for cell in PRICES:
        mean = field(cell, folder, "estimate")[:, -1].mean()
        change = f"{mean:+.3f} ({truth(cell.market, 'prices')[-1]:+.3f})"
        rows.append(
            [
                cell.market,
                *map(percent, np.split(field(cell, folder, "covered"), [1, 3, 5], 1)),
                change,
            ]
        )
    header = [
        "Market",
        "Beside a fixed price",
        "Equilibrium prices",
        "Profits",
        "Merger",
        "Its change in price (true)",
    ]
    print_table("Prices", header, rows)


if __name__ == "__main__":
    runner.main(__doc__, DEMAND + PRICES, report)
