"""A price rise's own effect under instruments, whether shocks add to the price or multiply it.

python -m benchmarks.monte_carlo.instruments
"""

import functools
from typing import NamedTuple

import numpy as np
import pandas as pd

import bundlejax as bj

from ..support.printing import print_table
from . import runner
from .runner import field

RISE, PERIODS, POPULATION = 1.1, 5, 2_000_000
CHOICES = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])
TERMS = {
    "price": lambda price: -1.6 * (price - 3),
    "log(price)": lambda price: -4.5 * np.log(price / 3),
}


def priced(process, cost, shock):
    """The price, and the instrument that the user has, from two standard normals."""
    if process == "multiplied":
        return 3 * np.exp(0.25 * cost + 0.15 * shock), cost
    if process == "markup on cost":
        wholesale = np.exp(0.3 * cost)
        return 3 * wholesale * np.exp(0.15 * shock), wholesale
    wholesale = np.exp(0.3 * cost)
    return (0.6 + 2.3 * wholesale + 0.4 * shock).clip(0.2), wholesale


class Market(NamedTuple):
    frame: pd.DataFrame
    prices: np.ndarray  # (rows, 2)
    rest: np.ndarray  # (rows, 4) each choice's utility, apart from the prices


def market(process, term, n, is_panel, rng):
    """In the panel, purchases are rare, and a lasting taste raises an agent's prices."""
    cost, shock, taste = rng.normal(size=(3, n, 2))
    agent, income = np.arange(n) // PERIODS, rng.lognormal(0, 0.5, n)
    lasting = rng.normal(size=(n, 2))[agent] * is_panel
    prices, instruments = priced(process, cost + 0.4 * lasting, shock)
    promoted = rng.random((n, 2)) < 0.2
    alone = 0.8 * shock + 0.6 * taste + 0.5 * promoted + 0.3 * income[:, None] + 0.5 * lasting
    alone -= 3.2 if is_panel else 1.0
    rest = alone @ CHOICES.T + 0.5 * CHOICES.prod(1) + rng.gumbel(size=(n, 4))
    bought = CHOICES[(rest + TERMS[term](prices) @ CHOICES.T).argmax(1)]
    columns = {"y": bought, "price": prices, "cost": instruments, "promoted": promoted}
    frame = pd.DataFrame(
        {
            f"{name}_{good}": one[:, at]
            for name, one in columns.items()
            for at, good in enumerate("ab")
        }
    )
    return Market(frame.assign(income=income, id=agent, week=np.arange(n) % PERIODS), prices, rest)


@functools.cache
def true_effect(process, term, is_panel):
    _, prices, rest = market(process, term, POPULATION, is_panel, np.random.default_rng(0))
    before, after = (
        CHOICES[(rest + TERMS[term](prices * [rise, 1]) @ CHOICES.T).argmax(1), 0].mean()
        for rise in (1, RISE)
    )
    return after - before


class Cell(NamedTuple):
    process: str
    term: str
    n: int
    is_panel: bool = False
    link: str = "flexible"
    samples: int = 200
    first_seed: int = 10_000

    def sample(self, seed):
        rng = np.random.default_rng(seed)
        frame = market(self.process, self.term, self.n, self.is_panel, rng).frame
        keys = {"id": "id", "time": "week"} if self.is_panel else {}
        model = {"x": f"{self.term} + promoted", "s": "income", "instruments": {"price": "cost"}}
        data = bj.from_frame(frame, ["a", "b"], **model, **keys)
        results = bj.estimate(data, "sieve", 199, link=self.link, progress=False)
        row = results.what_if(frame.assign(price_a=RISE * frame.price_a)).iloc[-2]
        return {
            "effect": [row.estimate, row.conf_low, row.conf_high],
            "in_logs": float((results.instruments().scale == "log").mean()),
        }


CELLS = [
    *(Cell(process, term, 5000) for process in ("added", "multiplied") for term in TERMS),
    Cell("markup on cost", "price", 5000, link="normal", samples=100),
    Cell("added", "log(price)", 10_000, True, "normal"),
    Cell("multiplied", "price", 10_000, True, "normal"),
]


def report(folder):
    def row(cell):
        truth = true_effect(cell.process, cell.term, cell.is_panel)
        estimate, low, high = field(cell, folder, "effect").T
        bias, error = runner.mean_and_error(100 * (estimate / truth - 1))
        return [
            cell.process,
            f"`{cell.term}`",
            "panel" if cell.is_panel else "cross-section",
            cell.link,
            f"{100 * field(cell, folder, 'in_logs').mean():.0f}",
            f"{bias:+.1f} ({error:.1f})",
            f"{100 * ((low <= truth) & (truth <= high)).mean():.1f}",
        ]

    header = ["Prices", "Term", "Data", "Link", "In logs (%)", "Bias (%)", "Covered (%)"]
    print_table("A price rise under instruments", header, map(row, CELLS))


if __name__ == "__main__":
    runner.main(__doc__, CELLS, report)
