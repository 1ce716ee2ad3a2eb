"""Times and answers beside another checkout, each job in a new process with no cache.

    python -m benchmarks.speed.versus_release path/to/a/checkout [table ...]

The two versions take turns, so that both meet the same load. Figures are medians over the turns.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np

from ..support.markets import MARKETS, draw
from ..support.measure import in_fresh_process
from ..support.printing import print_table
from .first_answer import XLOGIT, seconds_from_import

_ESTIMATE = "bj.estimate(data, {!r}, progress=False).draws"
# The data, the job, and how many warm calls follow the first.
FIRST_CALLS = {
    "`mrc`, 2 regressors": ("1, 1000", _ESTIMATE.format("mrc"), 5),
    "`mrc`, 5 regressors": ("1, 1000, regressors=5", _ESTIMATE.format("mrc"), 3),
    "`max_score`": ("3, 1000", _ESTIMATE.format("max_score"), 15),
    "`lad`": ("1, 1000", _ESTIMATE.format("lad"), 2),
}
OTHERS = {
    "`mrc`, fit, N = 1000": ("1, 1000", "bj.mrc(data)", 15),
    "`mrc`, fit, N = 10,000": ("1, 10_000", "bj.mrc(data)", 3),
    "`mrc`, fit, N = 50,000": ("1, 50_000", "bj.mrc(data)", 1),
    "`mrc`, 3 regressors, N = 5000": ("1, 5000, regressors=3", _ESTIMATE.format("mrc"), 1),
    "`mrc`, 3 regressors, sampled pairs, N = 200,000": (
        "1, 200_000, regressors=3",
        "bj.bootstrap(key, bj.mrc(data, pairs=10**7), data)",
        1,
    ),
    "`mrc`, smoothed, 20 regressors": (
        "1, 1000, regressors=20",
        "bj.mrc(data, optimizer='smoothed')",
        3,
    ),
    "`max_score`, fit, N = 1000": ("3, 1000", "bj.max_score(data)", 15),
    "`max_score`, N = 5000": ("3, 5000", _ESTIMATE.format("max_score"), 5),
    "`max_score`, 4 regressors, N = 5000": ("3, 5000, regressors=4", _ESTIMATE.format(None), 2),
    "`max_score`, fit, a million agents": ("3, 10**6", "bj.max_score(data)", 2),
    "`max_score`, N = 500,000": ("3, 500_000", _ESTIMATE.format("max_score"), 1),
    "`lad`, fit, N = 5000": ("1, 5000", "bj.lad(data)", 1),
}
_SCRIPT = """
data = bj.simulate(key, {data})
timed("first", lambda: {job})
found["warm"] = np.median([timed("again", lambda: {job}) and found["again"] for _ in range({warm})])
"""


def compared(jobs, earlier, turns):
    for name, (data, job, warm) in jobs.items():
        script = _SCRIPT.format(data=data, job=job, warm=warm)
        runs = [
            [in_fresh_process(script, folder, TQDM_DISABLE="1") for folder in (earlier, None)]
            for _ in range(turns)
        ]
        figures = [[[one[f] for one in turn] for turn in runs] for f in ("first", "warm", "gb")]
        medians = np.median(figures, 1)
        yield [name, *(f"{new:.3g} / {old:.3g} = {new / old:.2f}" for old, new in medians)]


def first_calls(earlier, turns):
    header = ["`estimate`", "First call (s)", "Warm (s)", "Peak GB"]
    print_table("This checkout / the other", header, compared(FIRST_CALLS, earlier, turns))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "market.csv")
        draw(MARKETS["skewed"], 20_000)[0].to_csv(path)
        seconds = np.median([seconds_from_import(XLOGIT, path) for _ in range(turns)])
    print(f"xlogit's first answer takes {seconds:.1f} s from import.\n")


def others(earlier, turns):
    header = ["Job", "First call (s)", "Warm (s)", "Peak GB"]
    print_table("This checkout / the other", header, compared(OTHERS, earlier, turns))


_PROOFS = """
from benchmarks.support import designs
samples = [designs.draw({design!r}, {n}, 30_000 + s, regressors={size}) for s in range(6)]
found["warm"], found["proved"] = [], 0
for data in samples[:1] + samples:
    fit = timed("one", lambda: bj.{method}(data, optimizer={optimizer!r}, progress=False))
    found["warm"].append(found["one"])
    found["proved"] += bool(fit.certified) and len(found["warm"]) > 1
"""


def proofs(earlier, _):
    """A proof here, beside the default fit there."""

    def row(method, design, n, size):
        job = {"method": method, "design": design, "n": n, "size": size}
        old, new = (
            in_fresh_process(_PROOFS.format(optimizer=optimizer, **job), folder)
            for optimizer, folder in (("auto", earlier), ("certified", None))
        )
        theirs, ours = (np.median(one["warm"][1:]) for one in (old, new))
        ratio = f"{ours:.3g} / {theirs:.3g} = {ours / theirs:.1f}"
        return [f"`{method}`", design, n, size, f"{new['proved']} of 6", ratio]

    header = ["Estimator", "Design", "N", "Regressors", "Proved", "Warm (s)"]
    jobs = [
        ("mrc", "1", 400, 3),
        ("max_score", "3", 3000, 5),
        ("mrc", "study", 400, 3),
        ("max_score", "study panel", 3000, 5),
    ]
    print_table("Proofs", header, (row(*job) for job in jobs))


_FITS = """
from benchmarks.support import designs
samples = (designs.draw({design!r}, {n}, 30_000 + s, regressors={size}) for s in range({samples}))
fits = [getattr(bj, {method!r})(data, progress=False) for data in samples]
found["coef"] = [fit.coef.tolist() for fit in fits]
found["first_round"] = [fit.first_round.tolist() for fit in fits]
found["loss"] = [float(fit.criterion[0]) for fit in fits]
"""
SEARCHES = [
    ("mrc", "1", 1000, 2, 20),
    ("max_score", "3", 2500, 2, 20),
    ("mrc", "correlated", 500, 3, 20),
    ("mrc", "study", 1000, 5, 10),
    ("max_score", "3", 2500, 4, 20),
    ("lad", "correlated", 500, 3, 8),
]


def optima(earlier, _):
    """A later step's criterion depends on the earlier estimates, so the first one is compared."""
    import bundlejax as bj

    from ..support import designs

    def row(method, design, n, size, samples):
        script = _FITS.format(method=method, design=design, n=n, size=size, samples=samples)
        old, new = (in_fresh_process(script, folder) for folder in (earlier, None))
        gains = 1 - np.divide(new["loss"], old["loss"])
        for seed in range(samples * (method != "lad")):
            data = designs.draw(design, n, 30_000 + seed, regressors=size)
            betas = (one["first_round"][seed][: len(data.layout.x_names)] for one in (old, new))
            theirs, ours = (float(bj.criteria.goods_score(beta, data)) for beta in betas)
            gains[seed] = ours / theirs - 1
        same = (np.abs(np.subtract(old["coef"], new["coef"])).max(1) < 1e-4).sum()
        counts = [(gains > 1e-6).sum(), (gains < -1e-6).sum(), f"{100 * gains.mean():+.4f}%"]
        return [f"`{method}`", design, n, size, f"{same} of {samples}", *counts]

    header = ["Estimator", "Design", "N", "Regressors", "Same estimates", "Better", "Worse", "Mean"]
    print_table("Optima", header, (row(*search) for search in SEARCHES))


if __name__ == "__main__":
    tables = {table.__name__: table for table in (first_calls, others, proofs, optima)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("checkout")
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(tables)}; by default all")
    parser.add_argument("--turns", type=int, default=3)
    args = parser.parse_args()
    for name in args.tables or tables:
        tables[name](args.checkout, args.turns)
