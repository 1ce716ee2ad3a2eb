"""Robust intervals, joint tests, subgroups, and default intervals on designs that set no constant.

python -m benchmarks.monte_carlo.referee
"""

from typing import NamedTuple

import jax
import numpy as np

import bundlejax as bj
from bundlejax.inference.variance import standard_errors

from ..support import studies
from ..support.printing import print_table
from . import runner
from .runner import field

SAMPLES, REPLICATES = 300, 199
ESTIMATORS = {
    "mrc": {"method": "mrc"},
    "indices": {"method": "mrc", "match": "indices"},
    "smoothed": {"method": "max_score", "optimizer": "smoothed"},
    "max_score": {"method": "max_score"},
    "lad": {"method": "lad"},
    "sieve": {"method": "sieve"},
}


def _fit_and_draws(estimator, data, seed):
    options = dict(ESTIMATORS[estimator])
    fit = getattr(bj, options.pop("method"))(data, progress=False, **options)
    return fit, bj.bootstrap(jax.random.key(seed), fit, data, REPLICATES, progress=False)


class Coverage(NamedTuple):
    design: str  # a function of `studies`, or "weak"
    estimator: str
    n: int
    count: int = 0
    first: float = 0.0
    samples: int = SAMPLES
    first_seed: int = 10_000

    def sample(self, seed):
        if self.design == "weak":
            periods = (2,) if self.estimator == "smoothed" else ()
            data, truth = studies.weak_scale(seed, self.n, self.count, self.first, periods)
        else:
            data, truth = getattr(studies, self.design)(seed, self.n)
        fit, draws = _fit_and_draws(self.estimator, data, seed)
        free = ~np.array(fit.normalised)
        truth, errors = truth[free[1:]], np.asarray(standard_errors(draws), float)[free]
        record = {
            "error": (np.asarray(fit.coef)[free] - truth).tolist(),
            "std_error": errors.tolist(),
        }
        return record | {
            "ends": (np.asarray(bj.confint(draws))[free] - truth[:, None]).tolist(),
            "refit": draws.refit,
        }


class Test(NamedTuple):
    """Two halves of a sample, in which the second coefficient may differ by `shift`."""

    estimator: str
    n: int
    clusters: int
    shift: float
    samples: int = SAMPLES
    first_seed: int = 10_000

    def sample(self, seed):
        data, half, truth = studies.halves(
            seed, self.n, self.clusters, self.shift, self.estimator == "smoothed"
        )
        results = bj.Results.from_fit(*_fit_and_draws(self.estimator, data, seed), data)
        joint = results.hypotheses(
            lambda b: {"x2": b["x2"] - truth[0], "x3": b["x3"] - truth[1]}, joint=True
        )
        gap = results.subgroups(half, progress=False).query("contrast and term == 'x2'")
        return {"joint": float(joint.p_value[0]), "contrast": float(gap.p_value.iloc[0])}


SIZES = {"mrc": 600, "indices": 5000, "smoothed": 1000, "sieve": 600}
FIRSTS = (0.8, 0.1, 0.03)
# One free coefficient on a strong scale leaves the least margin, so it gets more samples.
WEAK = [
    Coverage("weak", name, n, count, first, 1500 if (count, first) == (2, 0.8) else SAMPLES)
    for name, n in SIZES.items()
    for count in (2, 5)
    for first in FIRSTS
]
NEW = [
    Coverage("skewed", "mrc", 600),
    Coverage("skewed", "sieve", 600),
    Coverage("skewed", "lad", 600),
    Coverage("unbalanced", "max_score", 500),
    Coverage("unbalanced", "sieve", 500),
    Coverage("long_tailed", "max_score", 300),
    Coverage("three_goods", "mrc", 500),
    Coverage("three_goods", "lad", 300),
    Coverage("three_with_w", "lad", 300),
]
TESTS = [
    Test(
        name, 2 * n if name != "indices" else 10_000, clusters, shift, SAMPLES if shift == 0 else 50
    )
    for name, n in SIZES.items()
    for clusters in (0, 40)
    for shift in (0.0, 0.4)
]


def covered(cell, folder):
    low, high = np.moveaxis(field(cell, folder, "ends"), -1, 0)
    return 100 * ((low <= 0) & (high >= 0)).mean()


def report_weak(folder):
    rows = []
    for cells in zip(*[iter(WEAK)] * len(FIRSTS), strict=True):
        strong, weakest = cells[0], cells[-1]
        symmetric = abs(field(weakest, folder, "error")) < 1.96 * field(
            weakest, folder, "std_error"
        )
        lengths = np.diff(field(strong, folder, "ends"))[..., 0]
        ratio = np.median(lengths / (2 * 1.96 * field(strong, folder, "std_error")))
        figures = [f"{covered(cell, folder):.1f}" for cell in cells]
        figures += [f"{100 * symmetric.mean():.0f}", f"{ratio:.2f}"]
        rows.append([strong.estimator, strong.n, strong.count, *figures])
    firsts = (f"First is {first}" for first in FIRSTS)
    header = ["Estimator", "N", "Regressors", *firsts, "Symmetric, at 0.03", "Length, at 0.8"]
    print_table("A weak scale", header, rows)


def report(folder):
    report_weak(folder)

    rows = []
    for cell in NEW:
        ratio = field(cell, folder, "std_error").mean(0) / field(cell, folder, "error").std(0)
        rows.append(
            [
                cell.design,
                cell.estimator,
                cell.n,
                f"{covered(cell, folder):.1f}",
                f"{ratio.max():.2f}",
            ]
        )
    print_table(
        "Default intervals", ["Design", "Estimator", "N", "Covered", "Error / spread"], rows
    )

    rows = []
    for null, other in zip(TESTS[::2], TESTS[1::2], strict=True):
        shares = (
            100 * (field(one, folder, name) < 0.05).mean()
            for name in ("joint", "contrast")
            for one in (null, other)
        )
        rows.append(
            [null.estimator, null.n, null.clusters or "none", *(f"{share:.1f}" for share in shares)]
        )
    print_table(
        "Rejections",
        ["Estimator", "N", "Clusters", "Joint: size", "Power", "Contrast: size", "Power"],
        rows,
    )


if __name__ == "__main__":
    runner.main(__doc__, WEAK + TESTS + NEW, report)
