"""What a proof of the optimum costs, and how far it reaches."""

import jax
import numpy as np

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
