"""Coverage of the default intervals with more regressors and with messy ones.

    python -m benchmarks.coverage

It prints the tables of docs/coverage.md. Stop it at any time: it goes on from the samples kept
under benchmarks/out.
"""

from typing import NamedTuple

import jax
import numpy as np

import bundlejax as bj
from bundlejax.inference.intervals import standard_errors

from . import designs, montecarlo
from .montecarlo import field
from .printing import print_table

CROSS, PANELS = ("1", "correlated", "nonlinear"), ("3", "correlated panel", "nonlinear panel")


class Cell(NamedTuple):
    design: str
    n: int
    method: str  # "rank", "smoothed", "lad" or "sieve"
    regressors: int
    samples: int
    refit: str = "auto"
    replicates: int = 64
    first_seed: int = 10_000  # The defaults were chosen on seeds below 1,000.

    @property
    def estimator(self):
        rank = "max_score" if designs.EVERY[self.design].is_panel else "mrc"
        return rank if self.method in ("rank", "smoothed") else self.method

    @property
    def label(self):
        return f"`{self.estimator}`" + ", smoothed" * (self.method == "smoothed")

    def sample(self, seed):
        data = designs.draw(self.design, self.n, seed, regressors=self.regressors)
        options = {"optimizer": "smoothed"} if self.method == "smoothed" else {}
        fit = getattr(bj, self.estimator)(data, progress=False, **options)
        draws = bj.bootstrap(
            jax.random.key(seed), fit, data, self.replicates, refit=self.refit, progress=False
        )
        free = ~np.array(fit.normalised)
        truth = designs.truth(self.design, self.regressors)[: free.sum()]
        return {
            "error": (np.asarray(fit.coef)[free] - truth).tolist(),
            "std_error": np.asarray(standard_errors(draws))[free].tolist(),
            "status": int(fit.status),
            "refit": draws.refit,
        }


def cell(design, method, regressors, samples, **options):
    n = (
        (2500 if method in ("rank", "smoothed") else 1000)
        if designs.EVERY[design].is_panel
        else 500
    )
    return Cell(design, n, method, regressors, samples, **options)


# Each sample has more coefficients to cover as the regressors grow, so it takes fewer.
SIZES = (3, 5, 10)
SAMPLES = {"rank": (60, 30, 12), "smoothed": (100, 60, 30), "lad": (24, 12, 6)}
MANY = [
    [cell(design, method, *both) for both in zip(SIZES, SAMPLES[method], strict=True)]
    for method in SAMPLES
    for design in CROSS + PANELS
]
MESSY = [
    [
        cell(design, method, 2, samples)
        for method, samples in (("rank", 100), ("lad", 20), ("sieve", 50))
    ]
    for design in designs.MESSY
]
AGAINST_GLOBAL = [
    [cell(design, method, 3, 8, refit=refit, replicates=32) for refit in ("auto", "global")]
    for design, method in (
        ("1", "rank"),
        ("3", "rank"),
        ("1", "smoothed"),
        ("3", "smoothed"),
        ("1", "lad"),
    )
]


def covers(cell, folder):
    """`(samples, coefficients)`."""
    return abs(field(cell, folder, "error")) <= 1.96 * field(cell, folder, "std_error")


def report(folder):
    def covered(cell):
        return f"{100 * covers(cell, folder).mean():.1f}"

    rows = ([row[0].label, row[0].design, row[0].n, *map(covered, row)] for row in MANY)
    print_table("More regressors", ["Estimator", "Design", "N", "3", "5", "10"], rows)

    def covered_or_flagged(cell):
        flagged = field(cell, folder, "status") != 0
        either = covers(cell, folder) | flagged[:, None]
        return f"{covered(cell)} / {100 * either.mean():.1f} / {100 * flagged.mean():.0f}"

    rows = ([row[0].design, *map(covered_or_flagged, row)] for row in MESSY)
    print_table("Messy regressors", ["Regressors", "Rank", "`lad`", "`sieve`"], rows)

    def against_global(fast, slow):
        errors = [field(one, folder, "std_error") for one in (fast, slow)]
        ratio = np.exp(np.log(errors[0] / errors[1]).mean())
        kinds = " or ".join(np.unique(field(fast, folder, "refit")))
        return [fast.label, kinds, f"{ratio:.2f}", covered(fast), covered(slow)]

    header = [
        "Estimator",
        "Default",
        "Standard errors over global ones",
        "Cover: default",
        "Cover: global",
    ]
    print_table("Beside global refits", header, (against_global(*row) for row in AGAINST_GLOBAL))


if __name__ == "__main__":
    montecarlo.main(
        __doc__, [cell for row in MANY + MESSY + AGAINST_GLOBAL for cell in row], report
    )
