"""Simulate the sieve estimator and its answers, and print the tables of docs/sieve-evidence.md.

    python -m benchmarks.monte_carlo.sieve

Stop it at any time: it goes on from the samples kept under benchmarks/out.
"""

import warnings
from typing import NamedTuple

import numpy as np

import bundlejax as bj

from ..support import designs, markets
from ..support.markets import COEFFICIENTS, FREE, MARKETS
from ..support.printing import print_table
from . import runner as montecarlo
from .paper import PAPERS, PRINTED
from .runner import field

COVERED = ("skewed", "two-humped, nonlinear", "rare", "panel")
NULLS = ("correlated tastes", "correlated tastes, panel")
INTERACTIONS = (0.0, 0.1, 0.2, 0.3, 0.5)
ENDS = ["conf_low", "conf_high"]


class Cell(NamedTuple):
    design: str
    n: int
    task: str  # "point", "answers" or "verdict"
    samples: int
    link: str = "flexible"
    interaction: float | None = None
    first_seed: int = 10_000  # The defaults were chosen on seeds below 1,000.

    @property
    def market(self):
        market = MARKETS[self.design]._replace(n=self.n)
        return market if self.interaction is None else market._replace(interaction=self.interaction)

    def sample(self, seed):
        if self.design in PAPERS:
            fit = bj.sieve(designs.draw(self.design, self.n, seed), sign=1)
            return {"error": (np.asarray(fit.coef)[designs.FREE] - 1).tolist()}
        frame, data = markets.draw(self.market, seed)
        replicates = 0 if self.task == "point" else 999
        results = bj.estimate(data, "sieve", replicates, seed, link=self.link, progress=False)
        error = (np.asarray(results.fit.coef) - COEFFICIENTS)[FREE]
        record = {"error": error.tolist(), "status": int(results.fit.status)}
        if self.task == "verdict":
            record["verdict"] = results.complementarity("price").verdict[0]
        if self.task == "answers":
            with warnings.catch_warnings(record=True) as seen:
                warnings.simplefilter("always")
                tables = [results.tidy().iloc[FREE], results.elasticities("price")]
            tables.append(results.what_if(frame.assign(price_a=1.2 * frame.price_a)).tail(2))
            record["ends"] = np.vstack([table[ENDS] for table in tables]).tolist()
            record["disagrees"] = any("model-free" in str(one.message) for one in seen)
        return record


def of_market(name, task, samples, **options):
    return Cell(name, MARKETS[name].n, task, samples, **options)


PAPER = [Cell(d, n, "point", 60) for d in PAPERS for n in designs.DESIGNS[d].sizes]
ANSWERS = [of_market(name, "answers", 100 if name == "rare" else 200) for name in COVERED]
NULL = [
    of_market(name, "verdict", samples, link=link)
    for name in NULLS
    for link, samples in (("flexible", 500), ("logit", 200))
]
POWER = [of_market("opposed tastes", "verdict", 60, interaction=size) for size in INTERACTIONS]
GROWTH = [
    Cell(COVERED[1], n, "point", samples)
    for n, samples in ((1000, 100), (10_000, 20), (100_000, 6))
]


def percent(values):
    return f"{100 * np.mean(values):.1f}"


def report(folder):
    def paper_row(cell):
        rmse = np.sqrt((field(cell, folder, "error") ** 2).mean(0))
        printed = (PRINTED[f"{cell.design}C", cell.n, name, "rmse"] for name in designs.PARAMETERS)
        both = (f"{ours:.3f} / {theirs:.3f}" for ours, theirs in zip(rmse, printed, strict=True))
        return [f"{cell.design}C", cell.n, *both]

    print_table("The paper's designs", ["Table", "N", *designs.PARAMETERS], map(paper_row, PAPER))

    def coverage_row(cell):
        truth, ends = (
            np.r_[COEFFICIENTS[FREE], markets.truth(cell.market)],
            field(cell, folder, "ends"),
        )
        covers = (ends[..., 0] <= truth) & (truth <= ends[..., 1])
        ratios, elasticities, rise = np.split(covers, [len(FREE), len(FREE) + 4], 1)
        return [
            cell.design,
            f"{percent(ratios)} ({percent(min(ratios.mean(0)))} to {percent(max(ratios.mean(0)))})",
            *map(percent, (elasticities[:, ::3], elasticities[:, 1:3], rise[:, 0], rise[:, 1])),
            percent(field(cell, folder, "status") != 0),
            percent(field(cell, folder, "disagrees")),
        ]

    header = ["Market", "Coefficients", "Own elasticities", "Cross elasticities"]
    header += ["Price rise: own", "Price rise: other", "Flagged", "Regression disagrees"]
    print_table("Coverage", header, map(coverage_row, ANSWERS))

    def verdict_row(cell):
        found = field(cell, folder, "verdict")
        shares = (percent(found == word) for word in ("undecided", "complements", "substitutes"))
        return [cell.design, f"{cell.market.interaction:g}", cell.link, cell.samples, *shares]

    header = ["Market", "Interaction", "Link", "Samples", "Undecided", "Complements", "Substitutes"]
    print_table("Verdicts", header, map(verdict_row, NULL + POWER))

    def growth_row(cell):
        rmse = np.sqrt((field(cell, folder, "error") ** 2).mean())
        return [f"{cell.n:,}", cell.samples, f"{rmse:.4f}", f"{rmse * cell.n**0.5:.2f}"]

    print_table("Growth", ["N", "Samples", "RMSE", "Times root N"], map(growth_row, GROWTH))


if __name__ == "__main__":
    montecarlo.main(__doc__, NULL + ANSWERS + PAPER + POWER + GROWTH, report)
