"""Simulate shoppers, and print the tables of docs/prices.md and docs/choice-sets.md.

python -m benchmarks.monte_carlo.shops
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

import bundlejax as bj

from ..support.printing import print_table
from ..support.shoppers import LASTING, TEN_GOODS, TIERS, Shop, draw, population
from . import runner
from .runner import field

SHOPS = {
    "endogenous prices": Shop(3000, endogeneity=0.5),
    "endogenous, no interaction": Shop(3000, interaction=0, endogeneity=0.5),
    "exogenous prices": Shop(3000, price_noise=0.5),
    "complements": Shop(10_000),
    "substitutes": Shop(10_000, interaction=-0.4, correlation=0.3, tastes="two-humped"),
    "opposed tastes": Shop(10_000, interaction=0, correlation=-0.6),
    "tiers": TIERS,
    "ten goods": TEN_GOODS,
    "lasting": LASTING,
    "lasting, no interaction": LASTING._replace(interaction=0),
}
COST, DISCOUNT = (1.0, 1.2), 0.3
FIGURES = ["estimate", "conf_low", "conf_high"]


@functools.cache
def people(name):
    return population(SHOPS[name], 150_000 if name == "ten goods" else 500_000)


class Cell(NamedTuple):
    design: str
    task: str
    samples: int
    first_seed: int = 10_000  # The defaults were chosen on seeds below 1,000.

    def sample(self, seed):
        options = {"instruments": {"price": "cost"}} if self.task == "instruments" else {}
        frame, data = draw(SHOPS[self.design], seed, **options)
        fit = functools.partial(bj.estimate, data, "sieve", seed=seed, progress=False)
        if self.task == "prices":
            results, discount = fit(money="price"), {"a+b": DISCOUNT}
            best = results.optimal_prices("price", dict(zip("ab", COST, strict=True)))
            tables = (
                results.surplus(discount=discount),
                results.what_if(discount=discount).iloc[[3]],
            )
            figures = np.vstack([table[FIGURES] for table in (*tables, best.tail(1))])
            return {
                "best": best.estimate[:3].tolist(),
                "figures": figures.tolist(),
                "status": int(results.fit.status),
            }
        if self.task == "lasting":
            both = [
                fit(link="normal", lasting=lasting)._overview[:, :, 0] for lasting in (False, True)
            ]
            return {"overviews": np.array(both).tolist()}
        results = fit()
        record = {"figures": results.elasticities("price")[FIGURES].to_numpy().tolist()}
        if self.task == "instruments":
            record["p"] = results.instruments().exogeneity_p_value.tolist()
            record["undecided"] = "undecided" in results.summary()
        if self.task == "withdrawal":
            table = results.what_if(frame.assign(offered_a=False)).tail(SHOPS[self.design].goods)
            record["withdrawal"] = table[FIGURES].to_numpy().tolist()
        return record | {"status": int(results.fit.status)}


INSTRUMENTS = [
    Cell("endogenous prices", "plain", 20),
    Cell("endogenous prices", "instruments", 200),
    Cell("endogenous, no interaction", "instruments", 200),
    Cell("exogenous prices", "instruments", 200),
]
PRICES = [Cell(name, "prices", 200) for name in ("complements", "substitutes", "opposed tastes")]
SETS = [Cell("tiers", "withdrawal", 200), Cell("ten goods", "plain", 50)]
PANELS = [Cell("lasting", "lasting", 10), Cell("lasting, no interaction", "lasting", 30)]


def covered(figures, truth):
    return (figures[..., 1] <= truth) & (truth <= figures[..., 2])


def best_profit(crowd, starts):
    """The most that mixed prices, and separate ones, earn from these shoppers."""

    def loss(point):
        return -crowd.profit(point[:2], max(point[2:], default=0), COST)

    options = {"xatol": 0.01, "fatol": 1e-5}
    return [
        -minimize(loss, start, method="Nelder-Mead", options=options).fun
        for start in (starts, starts[:2] - starts[2] / 2)
    ]


def report(folder):
    def elasticity_row(cell):
        figures, truth = field(cell, folder, "figures"), people(cell.design).elasticities()
        is_own = np.eye(SHOPS[cell.design].goods, dtype=bool).ravel()
        bias, covers = figures[..., 0].mean(0) - truth, covered(figures, truth)
        relative = np.abs(bias) / figures[..., 0].std(0)
        return [
            f"{cell.design}, {cell.task}",
            len(figures),
            f"{np.abs(bias[is_own] / truth[is_own]).mean():.0%}",
            *(f"{relative[part].mean():.2f}" for part in (is_own, ~is_own)),
            *(f"{covers[:, part].mean():.1%}" for part in (is_own, ~is_own)),
            f"{(field(cell, folder, 'status') != 0).mean():.0%}",
        ]

    header = [
        "Market",
        "Samples",
        "Own: bias",
        "Own: bias / sd",
        "Cross: bias / sd",
        "Own: covered",
        "Cross: covered",
        "Flagged",
    ]
    print_table("Elasticities", header, map(elasticity_row, INSTRUMENTS + SETS))
    rows = (
        [
            cell.design,
            f"{field(cell, folder, 'undecided').mean():.1%}",
            f"{(field(cell, folder, 'p') < 0.05).mean():.1%}",
        ]
        for cell in INSTRUMENTS[1:]
    )
    print_table("Tests with instruments", ["Market", "Undecided", "Exogeneity rejected"], rows)

    def price_row(cell):
        crowd, best = people(cell.design), field(cell, folder, "best")
        earned = np.array([crowd.profit(point[:2], point[2], COST) for point in best])
        mixed, separate = best_profit(crowd, best.mean(0))
        after, before = crowd.utilities(discount=DISCOUNT), crowd.utilities()
        truth = [
            (after.max(1) - before.max(1)).mean(),
            np.mean(after.argmax(1) == 3) - np.mean(before.argmax(1) == 3),
            mixed - separate,
        ]
        shares = [
            earned.mean() / max(mixed, earned.max()),
            *covered(field(cell, folder, "figures"), truth).mean(0),
            (field(cell, folder, "status") != 0).mean(),
        ]
        gains = f"{field(cell, folder, 'figures')[:, -1, 0].mean():.3f}; {truth[-1]:.3f}"
        return [cell.design, len(best), *(f"{share:.1%}" for share in shares), gains]

    header = [
        "Market",
        "Samples",
        "Of the best profit",
        "Surplus covered",
        "Discount covered",
        "Gain covered",
        "Flagged",
        "Gain: mean; true",
    ]
    print_table("Prices", header, map(price_row, PRICES))

    crowd = people("tiers")
    truth = crowd.bought(withdrawn=0).mean(0) - crowd.bought().mean(0)
    row = [f"{share:.0%}" for share in covered(field(SETS[0], folder, "withdrawal"), truth).mean(0)]
    print_table("Withdrawing the first tier: covered", TIERS.names, [row])

    def panel_row(cell):
        found = field(cell, folder, "overviews")  # samples, fits, figures, quantities
        errors = np.median(found[:, :, 2, 2] - found[:, :, 1, 2], 0) / 3.92
        undecided = covered(found[..., 0], 0).mean(0)
        return [
            cell.design,
            len(found),
            *(f"{e:.3f}" for e in errors),
            *(f"{u:.0%}" for u in undecided),
        ]

    header = ["Market", "Samples", "Error", "Error, lasting", "Undecided", "Undecided, lasting"]
    print_table("The interaction in a panel", header, map(panel_row, PANELS))


if __name__ == "__main__":
    runner.main(__doc__, PRICES + INSTRUMENTS + SETS + PANELS, report)
