"""Bootstraps with more regressors, more rows and real prices, beside the two-regressor job."""

import runpy
from pathlib import Path

import jax

import bundlejax as bj

from ..support.measure import cold_and_warm, in_fresh_process
from ..support.printing import print_table
from . import baselines
from .versus_r import has_r

KEY = jax.random.key(0)
GLOBAL_REPLICATES, R_GENERATIONS = 64, 10


def job_seconds(estimator, data, **options):
    """Of the first call and of a warm one, for a fit with 999 replicates; and their kind."""
    kinds = []

    def job():
        draws = bj.bootstrap(KEY, estimator(data, progress=False, **options), data, progress=False)
        kinds.append(draws.refit)
        return draws

    return *cold_and_warm(job, 3), kinds[0]


def regressor_rows(warm):
    for name, design, n, size, options in (
        ("mrc", 1, 1000, 2, {}),
        ("mrc", 1, 1000, 3, {}),
        ("mrc", 1, 1000, 5, {}),
        ("mrc", 1, 1000, 5, {"optimizer": "smoothed"}),
        ("lad", 1, 1000, 2, {}),
        ("max_score", 3, 5000, 4, {}),
    ):
        data = bj.simulate(KEY, design, n, regressors=size)
        first, time, refit = job_seconds(getattr(bj, name), data, **options)
        warm.setdefault((name, size), time)
        label = f"`{name}`" + ", smoothed" * bool(options)
        yield [label, n, size, refit, f"{first:.0f}", f"{time:.2f}", f"{time / warm['mrc', 2]:.1f}"]


def regressors():
    header = ["Estimator", "N", "Regressors", "Refits", "First call (s)", "Warm (s)", "Ratio"]
    warm = {}
    print_table("A fit and 999 replicates", header, regressor_rows(warm))

    data = bj.simulate(KEY, 3, 5000, regressors=4)
    fit = bj.max_score(data)
    some = cold_and_warm(
        lambda: bj.bootstrap(KEY, fit, data, GLOBAL_REPLICATES, refit="global", progress=False), 1
    )[1]
    rivals = [
        (
            "`max_score`, 4 regressors",
            'refit="global"',
            some * 1000 / GLOBAL_REPLICATES,
            warm["max_score", 4],
        )
    ]
    if has_r():
        data = bj.simulate(KEY, 1, 1000, regressors=5)
        tables = (baselines.rank_table(data, bj.mrc(data, tuning="paper"), step) for step in (0, 1))
        in_r = sum(baselines.deoptim("rank", table, 0, R_GENERATIONS)[0] for table in tables)
        rivals.append(("`mrc`, 5 regressors", "R with DEoptim", 1000 * in_r, warm["mrc", 5]))
    rows = (
        [job, rival, f"{theirs:,.0f}", f"{ours:.2f}", f"{theirs / ours:,.0f}"]
        for job, rival, theirs, ours in rivals
    )
    print_table("Beside slower routes", ["Job", "Rival", "Its time (s)", "Ours (s)", "Ratio"], rows)


_LARGE = """
data = bj.simulate(key, 1, {n}, regressors={size})
for turn in ("first ", ""):
    fit = timed(turn + "fit", lambda: bj.mrc(data, pairs={pairs}, progress=False))
    draws = timed(turn + "draws", lambda: bj.bootstrap(key, fit, data, progress=False))
ends = np.asarray(bj.confint(draws))[1]
found.update(refit=draws.refit, beta=f"{{fit.coef[1]:.4f}} [{{ends[0]:.4f}}, {{ends[1]:.4f}}]")
"""


def large_draws():
    rows = []
    for n, size, pairs in ((100_000, 2, None), (1_000_000, 3, 50_000_000)):
        found = in_fresh_process(_LARGE.format(n=n, size=size, pairs=pairs))
        times = (found["first fit"] + found["first draws"], found["fit"], found["draws"])
        shown = "all" if pairs is None else f"{pairs:,}"
        rows.append(
            [
                f"{n:,}",
                size,
                shown,
                found["refit"],
                *(f"{t:.1f}" for t in times),
                f"{found['gb']:.2f}",
                found["beta"],
            ]
        )
    header = [
        "N",
        "Regressors",
        "Pairs",
        "Refits",
        "First call (s)",
        "Warm fit (s)",
        "Warm draws (s)",
    ]
    print_table(
        "`mrc` with 999 draws on large samples", [*header, "Peak GB", "beta, truly 1"], rows
    )


def grocery():
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "grocery.py"))
    table, rows = example["build_table"](), []
    for x in ("log(price) + display", "log(price) + display + feature"):
        first, warm, refit = job_seconds(bj.max_score, example["panel"](table, x))
        rows.append([f"`{x}`", refit, f"{first:.0f}", f"{warm:.2f}"])
    print_table(
        "The grocery panel with 999 replicates", ["x", "Refits", "First call (s)", "Warm (s)"], rows
    )
