"""Coverage for users' own scores.

    python -m benchmarks.monte_carlo.scores

The first three designs are those of Cattaneo, Jansson and Nagasawa, "Bootstrap-Based Inference for
Cube Root Asymptotics": y = 1[x1 + x2 + u >= 0], with x1 from N(0, 1) and x2 from N(1, 1).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import bundlejax as bj

from ..support.printing import print_table
from . import runner
from .runner import field

_UNIT_LOGISTIC = 3**0.5 / np.pi
# Each design's error, and the length of their feasible interval at N = 1000.
CJN = {
    "logistic": (lambda rng, z: rng.logistic(0, _UNIT_LOGISTIC / 2**0.5, len(z)), 0.508),
    "t(3)": (lambda rng, z: rng.standard_t(3, len(z)) / 3**0.5, 0.518),
    "heteroskedastic": (
        lambda rng, z: (1 + z**2) ** 2 / 4 * rng.logistic(0, _UNIT_LOGISTIC, len(z)),
        0.278,
    ),
}


def manski(row):
    return 2 * row["y"] - 1, row["x"]


def ranks(one, other):
    return jnp.sign(one["y"] - other["y"]), one["x"] - other["x"]


def skewed(rng, shape, size):
    """Correlated regressors, of which every second is lognormal; and their coefficients."""
    x = 0.85 * rng.normal(size=(*shape, size)) + 0.5 * rng.normal(size=(*shape, 1))
    x[..., 1::2] = 1.6 * (np.exp(0.5 * x[..., 1::2]) - 1.13)
    return x, np.r_[1, (-1.0) ** np.arange(size - 1) / np.sqrt(size - 1)]


def draw(design, n, size, rng):
    """A score, and its true coefficients."""
    if design in CJN:
        x = rng.normal(size=(n, 2)) + np.array([0, 1])
        y = x.sum(1) + CJN[design][0](rng, x.sum(1)) >= 0
        return bj.sum_over_rows(manski, {"y": y, "x": x}), np.ones(2)
    x, truth = skewed(rng, (n, 3) if design == "panel" else (n,), size)
    index = x @ truth
    if design == "Han":
        y = np.exp(index + 0.7 * rng.standard_t(4, n)).round(1)
        return bj.sum_over_pairs(ranks, {"y": y, "x": x}), truth
    if design.startswith("Manski"):
        y = index + (0.3 + 0.2 * abs(x[:, 1])) * rng.logistic(size=n) > 0
        if design == "Manski, uncentred":
            x, truth = np.c_[x + 10, np.ones(n)], np.r_[truth, -10 * truth.sum()]
        return bj.sum_over_rows(manski, {"y": y, "x": x}), truth
    y = 1.0 * (index + x[..., 0].mean(1, keepdims=True) + 0.5 * rng.logistic(size=(n, 3)) > 0)
    rows = {"y": y.ravel(), "x": x.reshape(-1, size)}
    return bj.sum_over_pairs(ranks, rows, within=np.repeat(range(n), 3)), truth


class Cell(NamedTuple):
    design: str
    n: int
    regressors: int
    samples: int = 500
    replicates: int = 192
    first_seed: int = 20_000  # No default was chosen on these.

    def sample(self, seed):
        score, truth = draw(self.design, self.n, self.regressors, np.random.default_rng(seed))
        fit = bj.maximise(score, sign=1, progress=False)
        draws = bj.bootstrap(jax.random.key(seed), fit, score, self.replicates, progress=False)
        low, high = np.asarray(bj.confint(draws), float)[1:].T
        return {
            "covers": ((low <= truth[1:]) & (truth[1:] <= high)).tolist(),
            "length": (high - low).tolist(),
            "error": (np.asarray(fit.coef) - truth)[1:].tolist(),
            "status": int(fit.status),
        }


CELLS = [
    *(Cell(design, 1000, 2) for design in CJN),
    Cell("Han", 300, 2),
    Cell("Han", 200, 5, 300),
    Cell("Manski", 2000, 3, 300),
    Cell("Manski", 2000, 5, 300),
    Cell("Manski, uncentred", 2000, 2, 300),
    Cell("panel", 1500, 2, 300),
    Cell("panel", 1500, 4, 300),
]


def report(folder):
    def row(cell):
        length = np.median(field(cell, folder, "length"), 0).mean()
        ideal = 2 * np.quantile(abs(field(cell, folder, "error")), 0.95, 0).mean()
        theirs = f"{length / CJN[cell.design][1]:.2f}" if cell.design in CJN else ""
        shares = (field(cell, folder, "covers").mean(), (field(cell, folder, "status") != 0).mean())
        covers, flagged = (f"{100 * share:.1f}" for share in shares)
        return [*cell[:4], covers, f"{length:.3f}", theirs, f"{length / ideal:.2f}", flagged]

    header = [
        "Design",
        "N",
        "Regressors",
        "Samples",
        "Covers",
        "Length",
        "Over theirs",
        "Over ideal",
        "Flagged",
    ]
    print_table("Your own scores", header, map(row, CELLS))


if __name__ == "__main__":
    runner.main(__doc__, CELLS, report)
