"""What a proof of the optimum costs, and how far it reaches.

    python -m benchmarks.speed.proofs FILE ...

Each CSV file holds a binary `y`, and then the regressors, with the normalised one first.
"""

import sys
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import bundlejax as bj

from ..monte_carlo.scores import manski
from ..support import designs
from ..support.measure import seconds
from ..support.mip import max_score_by_mip
from ..support.printing import print_table

MIP_SECONDS = 10
# The estimator, the design, N, and the regressors of an index.
REACH = [
    ("mrc", "1", 1000, 3),
    ("mrc", "1", 400, 4),
    ("max_score", "3", 30_000, 4),
    ("max_score", "3", 1000, 6),
    ("lad", "1", 300, 2),
]


def versus_mip():
    def row(seed):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(200, 4))
        y = x.sum(1) + rng.logistic(size=200) > 0

        def ours():
            score = bj.sum_over_rows(manski, {"y": y, "x": x})
            return bj.maximise(score, sign=1, bounds=(-5, 5), optimizer="certified")

        ours()
        (elapsed, fit), theirs = seconds(ours), max_score_by_mip(2.0 * y - 1, x, 5, MIP_SECONDS)
        assert fit.certified
        state = "proved" if theirs.is_proved else f"gap {theirs.gap:.1%}"
        ratio = f"{'' if theirs.is_proved else 'over '}{theirs.seconds / elapsed:.0f}"
        return [
            f"{elapsed:.3f}",
            f"{fit.criterion[0]:.0f}",
            f"{theirs.seconds:.0f}",
            f"{theirs.score:.0f}, {state}",
            ratio,
        ]

    header = ["Ours (s)", "Proved score", "`milp` (s)", "Its score", "Ratio"]
    print_table("Binary maximum score, N = 200, four regressors", header, map(row, range(3)))


def reach():
    def row(method, design, n, size):
        data = designs.draw(design, n, 30_000, regressors=size)
        elapsed, fit = seconds(
            lambda: getattr(bj, method)(data, optimizer="certified", progress=False)
        )
        shares = np.asarray(fit.gap)[-len(fit.criterion) :] / np.asarray(fit.criterion)
        gaps = "proved" if fit.certified else ", ".join(f"{share:.1%}" for share in shares)
        jax.clear_caches()
        return [f"`{method}`", design, f"{n:,}", size, f"{elapsed:.0f}", gaps]

    header = ["Estimator", "Design", "N", "Regressors", "First call (s)", "Gaps of the last steps"]
    print_table("How far a proof reaches", header, (row(*job) for job in REACH))


def real_data(paths, mip_seconds=60):
    """Our time includes compiling, and both signs. `milp` is given our sign and our bounds."""

    def row(path):
        frame = pd.read_csv(path)
        y, x = frame.pop("y").to_numpy() > 0, frame.assign(constant=1.0).to_numpy()
        start = time.process_time()
        score = bj.sum_over_rows(manski, {"y": y, "x": x})
        fit = bj.maximise(score, optimizer="certified", progress=False)
        elapsed = time.process_time() - start
        coef, bounds = np.asarray(fit.coef, float), abs(np.asarray(fit.bounds)).max(0)[1:]
        signed = np.c_[coef[0] * x[:, 0], x[:, 1:]]
        theirs = max_score_by_mip(2.0 * y - 1, signed, bounds, mip_seconds)
        return [
            Path(path).stem,
            f"{len(y):,}",
            x.shape[1],
            f"{elapsed:.0f}",
            ((x @ coef > 0) == y).sum(),
            "proved" if fit.certified else f"{float(fit.gap[0]) / 2:.0f} rows",
            f"{theirs.seconds:.0f}",
            f"{(theirs.score + len(y)) / 2:.0f}",
            "proved"
            if theirs.is_proved
            else f"{theirs.gap * (theirs.score + len(y)) / 2:.0f} rows",
        ]

    header = ["Data", "Rows", "Regressors", "Ours (CPU s)", "Right", "Gap", "`milp` (s)", "Right"]
    print_table("Binary maximum score on real data", [*header, "Gap"], map(row, paths))


if __name__ == "__main__":
    real_data(sys.argv[1:])
