"""Coverage of the default intervals with more regressors and with messy ones.

    python -m benchmarks.monte_carlo.coverage

It prints the tables of docs/coverage.md. Stop it at any time: it goes on from the samples kept
under benchmarks/out.
"""

import itertools
from typing import NamedTuple

import jax
import numpy as np

import bundlejax as bj
from bundlejax.inference.variance import standard_errors

from ..support import designs
from ..support.printing import print_table
from . import runner as montecarlo
from .runner import field

CROSS, PANELS = ("1", "correlated", "nonlinear"), ("3", "correlated panel", "nonlinear panel")


class Cell(NamedTuple):
    design: str
    n: int
    method: str  # "rank", "smoothed", "lad" or "smoothed lad"
    regressors: int
    samples: int
    refit: str = "auto"
    replicates: int = 64
    first_seed: int = 20_000  # No default was chosen on these.

    @property
    def estimator(self):
        rank = "max_score" if designs.EVERY[self.design].is_panel else "mrc"
        return rank if self.method in ("rank", "smoothed") else self.method.split()[-1]

    @property
    def label(self):
        return f"`{self.estimator}`" + ", smoothed" * ("smoothed" in self.method)

    def sample(self, seed):
        data = designs.draw(self.design, self.n, seed, regressors=self.regressors)
        options = {"optimizer": "smoothed"} if "smoothed" in self.method else {}
        fit = getattr(bj, self.estimator)(data, progress=False, **options)
        truth = designs.truth(self.design, self.regressors)
        return errors_of(fit, data, truth, seed, self.replicates, self.refit)


class ThreeGoods(NamedTuple):
    """The paper's design with three goods, in which every coefficient is 1."""

    estimator: str
    design: int
    n: int
    regressors: int
    samples: int
    replicates: int = 32
    first_seed: int = 20_000

    def sample(self, seed):
        key = jax.random.key(seed)
        data = bj.simulate(key, self.design, self.n, goods=3, regressors=self.regressors)
        fit = getattr(bj, self.estimator)(data, progress=False)
        return errors_of(fit, data, np.ones(len(fit.names)), seed + 1, self.replicates, "auto")


def errors_of(fit, data, truth, seed, replicates, refit):
    """`truth` begins with the free coefficients' true values."""
    draws = bj.bootstrap(jax.random.key(seed), fit, data, replicates, refit=refit, progress=False)
    free = ~np.array(fit.normalised)
    return {
        "error": (np.asarray(fit.coef)[free] - truth[: free.sum()]).tolist(),
        "std_error": np.asarray(standard_errors(draws))[free].tolist(),
        "status": int(fit.status),
        "refit": draws.refit,
    }


class Matching(NamedTuple):
    """Rank estimates as in the replication, with or without the adjustment within matches."""

    design: str
    n: int
    adjust: bool
    samples: int
    first_seed: int = 10_000

    def sample(self, seed):
        data = designs.draw(self.design, self.n, seed)
        tuning = bj.Tuning(rounds=1 + data.is_panel, adjust=self.adjust)
        estimator = bj.max_score if data.is_panel else bj.mrc
        fit = estimator(data, sign=1, bounds=designs.BOUNDS, tuning=tuning, progress=False)
        return {"error": (np.asarray(fit.coef)[[1, 3]] - 1).tolist(), "status": int(fit.status)}


def cell(design, method, regressors, samples, **options):
    is_rank, is_panel = method in ("rank", "smoothed"), designs.EVERY[design].is_panel
    n = 2000 if design in designs.STUDY else (2500 if is_rank else 1000) if is_panel else 500
    return Cell(design, n, method, regressors, samples, **options)


def cells(design, method, sizes, samples):
    return [cell(design, method, *both) for both in zip(sizes, samples, strict=False)]


# Each sample has more coefficients to cover as the regressors grow, so it takes fewer.
MANY = [
    cells(design, method, (3, 5, 10), samples)
    for method, some, samples in (
        ("rank", CROSS, (60, 60, 8)),
        ("rank", PANELS, (80, 80, 12)),
        ("smoothed", CROSS + PANELS, (200, 200, 60)),
        ("lad", CROSS + PANELS, (30, 20, 5)),
        ("smoothed lad", ("1", "3"), (40, 20, 10)),
    )
    for design in some
]
STUDY = [
    cells(design, method, (5, 20, 40), samples)
    for method, samples in (
        ("rank", (30,)),
        ("smoothed", (60, 30, 15)),
        ("lad", (20,)),
    )
    for design in designs.STUDY
]
MESSY = [
    [
        cell(design, method, 2, samples, first_seed=20_000 if method == "lad" else 10_000)
        for method, samples in (("rank", 100), ("lad", 30))
    ]
    for design in designs.MESSY
]
AGAINST_GLOBAL = [
    [cell(design, method, 3, samples, refit=refit, replicates=32) for refit in ("auto", "global")]
    for method, samples in (("rank", 20), ("smoothed", 60), ("lad", 8))
    for design in ("1", "3")
]
THREE_GOODS = [
    ThreeGoods("mrc", 1, 2000, 2, 20),
    ThreeGoods("max_score", 3, 5000, 3, 20),
    ThreeGoods("lad", 1, 500, 2, 20),
    ThreeGoods("lad", 3, 2500, 2, 20),
    ThreeGoods("lad", 3, 10_000, 2, 8),
]
BIAS = [
    [Matching(design, n, adjust, 400) for adjust in (False, True)]
    for design, n in (("correlated", 1000), ("correlated panel", 5000), ("trend panel", 2500))
]
FLAGS = [Matching(d, n, True, 200) for d, n in (("1", 500), ("2", 500), ("3", 2500), ("4", 2500))]


def covers(cell, folder):
    """`(samples, coefficients)`."""
    return abs(field(cell, folder, "error")) <= 1.96 * field(cell, folder, "std_error")


def report(folder):
    def covered(cell):
        return f"{100 * covers(cell, folder).mean():.1f}"

    rows = ([row[0].label, row[0].design, row[0].n, *map(covered, row)] for row in MANY)
    print_table("More regressors", ["Estimator", "Design", "N", "3", "5", "10"], rows)

    def covered_and_flagged(cell):
        flagged = (field(cell, folder, "status") != 0).mean()
        return covered(cell) + (f" ({flagged:.0%} flagged)" if flagged else "")

    rows = (
        [row[0].label, row[0].design, *map(covered_and_flagged, row), *["not run"] * (3 - len(row))]
        for row in STUDY
    )
    print_table("Like a real study", ["Estimator", "Design", "5", "20", "40"], rows)

    def by_block(rows):
        """Pooled over the designs and sizes, since a cell has few samples."""
        parts = [
            np.split(covers(one, folder), np.array([1, 2]) * (one.regressors - 1), 1)
            for row in rows
            for one in row
        ]
        blocks = (np.concatenate(block, None) for block in zip(*parts, strict=True))
        shares = (f"{100 * block.mean():.1f}" if block.size else "" for block in blocks)
        first = rows[0][0]
        return [first.label, "panels" if first.design in PANELS else "cross-sections", *shares]

    kinds = itertools.groupby(MANY, lambda row: (row[0].label, row[0].design in PANELS))
    groups = (list(rows) for _, rows in kinds)
    print_table(
        "By coefficient", ["Estimator", "Designs", "beta", "gamma", "rho"], map(by_block, groups)
    )

    rows = ([row[0].design, *map(covered_and_flagged, row)] for row in MESSY)
    print_table("Messy regressors", ["Regressors", "Rank", "`lad`"], rows)

    rows = (
        [
            f"`{one.estimator}`",
            one.design,
            one.n,
            one.regressors,
            one.samples,
            covered_and_flagged(one),
        ]
        for one in THREE_GOODS
    )
    header = ["Estimator", "Design", "N", "Regressors", "Samples", "Coverage"]
    print_table("Three goods", header, rows)

    def flagged(cell):
        status = field(cell, folder, "status") & (bj.Status.BIASED | bj.Status.SEPARATION)
        return f"{100 * (status != 0).mean():.1f}"

    def bias_row(cells):
        errors = [field(one, folder, "error")[:, 1] for one in cells]
        figures = (
            f(e) for f in (montecarlo.mean_and_error, montecarlo.rmse_and_error) for e in errors
        )
        return [
            *cells[0][:2],
            *(f"{value:.3f} ({error:.3f})" for value, error in figures),
            flagged(cells[1]),
        ]

    header = [
        "Design",
        "N",
        "Bias: without",
        "Bias: with",
        "RMSE: without",
        "RMSE: with",
        "Flagged",
    ]
    print_table("Adjusting within matches", header, map(bias_row, BIAS))
    rows = ([*cell[:2], flagged(cell)] for cell in FLAGS)
    print_table("False alarms", ["Design", "N", "Flagged as biased or separated"], rows)

    def against_global(fast, slow):
        errors = [field(one, folder, "std_error") for one in (fast, slow)]
        ratio = np.exp(np.log(errors[0] / errors[1]).mean())
        kinds = " or ".join(np.unique(field(fast, folder, "refit")))
        return [fast.label, fast.design, kinds, f"{ratio:.2f}", covered(fast), covered(slow)]

    header = [
        "Estimator",
        "Design",
        "Default",
        "Standard errors over global ones",
        "Cover: default",
        "Cover: global",
    ]
    print_table("Beside global refits", header, (against_global(*row) for row in AGAINST_GLOBAL))


if __name__ == "__main__":
    groups = [*MANY, *STUDY, *AGAINST_GLOBAL, *MESSY, THREE_GOODS, FLAGS, *BIAS]
    montecarlo.main(__doc__, [cell for group in groups for cell in group], report)
