"""Simulate `mrc(match="indices")`, and print the tables of docs/indices.md.

python -m benchmarks.monte_carlo.indices
"""

from typing import NamedTuple

import jax
import numpy as np

import bundlejax as bj

from ..support import designs, markets
from ..support.printing import print_table
from . import runner
from .runner import field

FITS = {
    "indices": lambda data: bj.mrc(data, match="indices"),
    "all pairs": lambda data: bj.mrc(data, progress=False),
    "sieve": lambda data: bj.sieve(data, progress=False),
}


class Cell(NamedTuple):
    design: str
    n: int
    method: str
    samples: int
    first_seed: int = 10_000  # The defaults were chosen on seeds below 1,000.

    def sample(self, seed):
        if self.design == "market":
            data, truth = markets.draw(markets.Market(self.n), seed)[1], markets.COEFFICIENTS
        else:
            data = designs.draw(self.design, self.n, seed, regressors=3)
            truth = np.insert(designs.truth(self.design, 3)[:4], [0, 2], 1)
        fit = FITS[self.method](data)
        free = np.flatnonzero(~np.array(fit.normalised[: len(truth)]))
        record = {"error": (np.asarray(fit.coef)[free] - np.take(truth, free)).tolist()}
        if self.method == "indices":
            ends = np.asarray(bj.confint(bj.bootstrap(jax.random.key(seed), fit, data)))[free]
            record["covers"] = (np.diff(ends > np.take(truth, free)[:, None])[:, 0]).tolist()
        return record | {"status": int(fit.status)}


DESIGNS = ("1", "2", "correlated", "market")
SAMPLES = {1000: 100, 3000: 100, 10_000: 200, 100_000: 50}
CELLS = [Cell(design, n, "indices", count) for n, count in SAMPLES.items() for design in DESIGNS]
CELLS.append(Cell("correlated", 1_000_000, "indices", 8))
# Each rival stands beside the same samples.
RIVALS = [Cell("correlated", 10_000, method, 20) for method in FITS]


def report(folder):
    def rmse(cell):
        return f"{np.sqrt((field(cell, folder, 'error') ** 2).mean()):.4f}"

    def row(cell):
        shares = (field(cell, folder, "covers").mean(), (field(cell, folder, "status") != 0).mean())
        return [cell.design, f"{cell.n:,}", cell.samples, rmse(cell), *(f"{s:.1%}" for s in shares)]

    print_table(
        "Coverage", ["Design", "N", "Samples", "RMSE", "Covered", "Flagged"], map(row, CELLS)
    )
    print_table("Rivals", ["Fit", "RMSE"], ([cell.method, rmse(cell)] for cell in RIVALS))


if __name__ == "__main__":
    runner.main(__doc__, CELLS + RIVALS[1:], report)
