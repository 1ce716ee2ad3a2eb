"""What counted rows and an equilibrium cost, beside a warm fit."""

import functools

import numpy as np
from scipy.special import softmax

import bundlejax as bj

from ..support.printing import print_table
from ..support.surveys import GOODS, Shoppers
from .gradients import warm_seconds


def decisions():
    shoppers, rng, rows = Shoppers(), np.random.default_rng(0), []
    frame, cells = shoppers.frame(0, 10_000), shoppers.frame(0, 250)
    counts = np.ravel([rng.multinomial(4 * 10**6, p) for p in softmax(shoppers.utility(cells), 1)])
    cells = cells.loc[cells.index.repeat(4)].assign(n=counts)
    cells[["y_a", "y_b"]] = np.tile(GOODS, (250, 1))
    read = functools.partial(bj.from_frame, goods=["a", "b"], x="price + ad", s="income")
    for link in ("logit", "normal", "flexible"):
        fit, thousand, billion = (
            warm_seconds(
                functools.partial(bj.sieve, data, link=link, money="price", progress=False)
            )
            for data in (read(frame), read(frame[:1000]), read(cells, counts="n"))
        )
        results = shoppers.results(frame, link, 999)
        # Given its data, a table starts afresh.
        rivals = warm_seconds(
            functools.partial(
                results.equilibrium, "price", 0.5, {"A": "a", "B": "b"}, data=results._data
            )
        )
        rows.append([link, f"{fit:.2f}", f"{rivals / fit:.1f}", f"{billion / thousand:.1f}"])
    header = [
        "Link",
        "Warm fit at N = 10,000, s",
        "Equilibrium / fit",
        "A billion in 1,000 cells / 1,000 rows",
    ]
    print_table("Decisions", header, rows)
