"""Simulate the sieve estimator and its answers, and print the tables of docs/sieve-evidence.md.

    python -m benchmarks.monte_carlo.sieve

Stop it at any time: it goes on from the samples kept under benchmarks/out.
"""

import contextlib
import warnings
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np

import bundlejax as bj
from bundlejax.demand.uncertainty import Uncertainty

from ..support import designs, markets
from ..support.markets import COEFFICIENTS, FREE, MARKETS
from ..support.printing import print_table
from . import runner as montecarlo
from .paper import PAPERS, PRINTED
from .runner import field

SAMPLES = 200
FEWER = {"strongly skewed, large": 100}
COVERED = (
    "skewed",
    "strongly skewed",
    "15 weeks",
    "spread by income",
    "varied price sensitivity",
    "two-humped, nonlinear",
    "panel",
    "rare",
    "strongly skewed, large",
    "heavy-tailed",
    "left-skewed, substitutes",
    "uniform, unequal",
)
NULLS = ("correlated tastes", "opposed tastes, no interaction")
INTERACTIONS = (0.2,)
ANSWER_PLACES = ([0, 3], [1, 2], [4], [5])
ENDS = ["conf_low", "conf_high"]


@contextlib.contextmanager
def model_errors():
    """A list of each table's standard errors as they would be if the model were surely right."""
    found, columns = [], Uncertainty.columns

    def recording(self, versions, *more):
        found.append(self.model_errors(versions).ravel().tolist())
        return columns(self, versions, *more)

    with mock.patch.object(Uncertainty, "columns", recording):
        yield found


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
        with warnings.catch_warnings(record=True) as seen, model_errors() as narrow:
            warnings.simplefilter("always", bj.BundleWarning)
            # A scenario leaves the observed prices in a few rows, which is no fault of the fit.
            warnings.filterwarnings("ignore", ".*outside the range")
            replicates = 0 if self.task == "point" else 999
            results = bj.estimate(data, "sieve", replicates, seed, link=self.link, progress=False)
            record = {"error": (np.asarray(results.fit.coef) - COEFFICIENTS)[FREE].tolist()}
            if self.task == "verdict":
                record["verdict"] = results.complementarity("price").verdict[0]
            if self.task == "answers":
                tables = [results.tidy().iloc[FREE], results.elasticities("price")]
                tables.append(results.what_if(frame.assign(price_a=1.2 * frame.price_a)).tail(2))
                record["ends"] = np.vstack([table[ENDS] for table in tables]).tolist()
                record["estimates"] = [*tables[1].estimate, *tables[2].estimate]
                record["narrow"] = [*narrow[-2], *narrow[-1][-2:]]
        return record | {"warned": bool(seen), "status": int(results.fit.status)}


class ManyGoods(NamedTuple):
    goods: int
    n: int
    samples: int
    first_seed: int = 10_000

    def sample(self, seed):
        data = bj.simulate(jax.random.key(seed), "market", self.n, goods=self.goods)
        fit = bj.sieve(data, progress=False)
        return {"status": int(fit.status), "steps": int(fit._state.found["steps"])}


def of_market(name, task, samples, **options):
    return Cell(name, MARKETS[name].n, task, samples, **options)


PAPER = [Cell(d, designs.DESIGNS[d].sizes[0], "point", 40) for d in ("1", "3")]
ANSWERS = [of_market(name, "answers", FEWER.get(name, SAMPLES)) for name in COVERED]
ANSWERS.append(of_market("skewed", "answers", 40, link="logit"))
NULL = [of_market(name, "verdict", 50) for name in NULLS]
POWER = [of_market("opposed tastes", "verdict", 50, interaction=size) for size in INTERACTIONS]
GROWTH = [
    Cell("two-humped, nonlinear", n, "point", samples) for n, samples in ((1000, 20), (10_000, 20))
]


FIVE_GOODS = ManyGoods(5, 2000, 20)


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
        ratios, answers = np.split(covers, [len(FREE)], 1)
        lengths = (
            np.diff(ends[:, len(FREE) :])[..., 0].mean(0)
            / 3.92
            / field(cell, folder, "narrow").mean(0)
        )
        errors = field(cell, folder, "estimates") - truth[len(FREE) :]
        return [
            cell.design + (", logit link" if cell.link == "logit" else ""),
            len(covers),
            percent(ratios),
            *(f"{percent(answers[:, at])} ({lengths[at].mean():.2f})" for at in ANSWER_PLACES),
            f"{np.sqrt((errors[:, [1, 2]] ** 2).mean()):.3f}",
            percent(field(cell, folder, "warned")),
        ]

    header = ["Market", "Samples", "Coefficients", "Own elasticities", "Cross elasticities"]
    header += ["Price rise: own", "Price rise: other", "Cross RMSE", "Any warning"]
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

    def convergence_row(name, cell):
        stopped = field(cell, folder, "status") & bj.Status.NOT_CONVERGED
        return [name, f"{cell.n:,}", f"{(stopped == 0).sum()} of {cell.samples}"]

    hard = {"rare": of_market("rare", "answers", SAMPLES), "five goods": FIVE_GOODS}
    print_table(
        "Convergence", ["Market", "N", "Converged"], map(convergence_row, hard, hard.values())
    )


if __name__ == "__main__":
    montecarlo.main(__doc__, [*ANSWERS, *NULL, *PAPER, *POWER, *GROWTH, FIVE_GOODS], report)
