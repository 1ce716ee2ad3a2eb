"""Whole jobs and searches beside R's DEoptim and SciPy."""

import shutil

import jax
import numpy as np

import bundlejax as bj
from bundlejax.estimators.lad.fitting import predict_choices
from bundlejax.estimators.lad.loss import lad_plan

from ..support.measure import cold_and_warm, in_fresh_process, seconds
from ..support.printing import print_table
from . import baselines

PAPER = {"tuning": "paper", "sign": 1, "bounds": (-5, 5)}
REPLICATES, R_FITS, R_LAD_GENERATIONS = 299, 3, 5


def has_r():
    if shutil.which("Rscript") is None:
        print("R is not installed, so this comparison is left out. It needs DEoptim.\n")
    return shutil.which("Rscript") is not None


def bootstrap_rows():
    for name, design, n in (("mrc", 1, 1000), ("max_score", 3, 5000)):
        estimator, key = getattr(bj, name), jax.random.key(0)
        in_r = []
        for seed in range(R_FITS):
            data = bj.simulate(jax.random.key(seed), design, n)
            tables = [baselines.rank_table(data, estimator(data, **PAPER), step) for step in (0, 1)]
            in_r.append(sum(baselines.deoptim("rank", table, seed)[0] for table in tables))
        total = np.mean(in_r) * (REPLICATES + 1)

        def job(data=data, estimator=estimator, key=key):
            return bj.bootstrap(key, estimator(data, **PAPER), data, REPLICATES, progress=False)

        warm = cold_and_warm(job)[1]
        cold = in_fresh_process(f"""
            data = bj.simulate(key, {design}, {n})
            fit = bj.{name}(data, **{PAPER})
            bj.confint(bj.bootstrap(key, fit, data, {REPLICATES}, progress=False))
        """)
        ratios = (f"{total / warm:,.0f}", f"{total / cold['seconds']:,.0f}")
        yield [
            f"`{name}`, Design {design}, N = {n}",
            f"{total:,.0f}",
            f"{warm:.3f}",
            ratios[0],
            f"{cold['seconds']:.1f}",
            ratios[1],
            f"{cold['gb']:.2f}",
        ]


def bootstraps():
    if has_r():
        header = ["Job", "R (s)", "Warm (s)", "Ratio", "Cold process (s)", "Ratio", "Peak GB"]
        print_table(f"A fit and {REPLICATES} replicates", header, bootstrap_rows())


def search_row(n, regressors, with_r, samples):
    def run_scipy(table, seed):
        return baselines.scipy_evolution(
            lambda b: -baselines.rank_value(table, b), regressors - 1, seed
        )

    rivals = [run_scipy] + [lambda table, seed: baselines.deoptim("rank", table, seed)] * with_r
    times, wins = np.zeros((samples, 1 + len(rivals))), np.ones((samples, len(rivals)), bool)
    for seed in range(samples):
        data = bj.simulate(jax.random.key(5000 + seed), 1, n, regressors=regressors)
        times[seed, 0], fit = seconds(lambda data=data: bj.mrc(data, **PAPER))
        for step, coef in enumerate((fit.beta, fit.gamma)):
            table = baselines.rank_table(data, fit, step)
            ours = baselines.rank_value(table, np.asarray(coef[1:], float))
            rounding = 1e-6 * np.abs(table[:, 0]).sum()
            for place, rival in enumerate(rivals):
                elapsed, free = rival(table, seed)
                times[seed, 1 + place] += elapsed
                wins[seed, place] &= ours >= baselines.rank_value(table, free) - rounding
    ours, *theirs = np.median(times, 0)
    cells = [
        cell
        for time, won in zip(theirs, wins.sum(0), strict=True)
        for cell in (f"{time:.3f}", f"{won} of {samples}")
    ]
    return [n, regressors, f"{ours:.3f}", *cells, *["not run", ""] * (not with_r)]


def searches():
    header = [
        "N",
        "Regressors",
        "Ours (s)",
        "SciPy (s)",
        "Ours as good in",
        "DEoptim (s)",
        "Ours as good in",
    ]
    # At N = 1000, R takes half a minute a sample with three regressors, and longer with five.
    cases = ((300, 3, True, 20), (300, 5, True, 20), (1000, 3, True, 5), (1000, 5, False, 20))
    rows = (search_row(n, size, with_r and has_r(), count) for n, size, with_r, count in cases)
    print_table("Several free coefficients", header, rows)


def lad_search(samples=20, n=1000):
    times, wins = [], []
    for seed in range(samples):
        data = bj.simulate(jax.random.key(5000 + seed), 1, n)
        plan = lad_plan(data, None, None)
        stage = predict_choices(
            jax.tree.map(np.asarray, data),
            bj.KernelRegression(),
            np.zeros(2, np.uint32),
            None,
            plan=plan,
        )
        chances = np.asarray(stage.probabilities)[np.argsort(data.origin[:n, 0])]
        chances = chances / chances.sum(1, keepdims=True)
        elapsed, fit = seconds(lambda d=data, p=chances: bj.lad(d, first_stage=p, **PAPER))
        table = baselines.lad_table(data, chances)
        single, double = (np.ascontiguousarray(table.T, kind) for kind in (np.float32, float))
        baselines.lad_value(single, np.ones(4))
        rival, free = baselines.scipy_evolution(
            lambda b, t=single: baselines.lad_value(t, b), 4, seed
        )
        ours = np.asarray(fit.coef, float)[[1, 3, 4, 5]]
        wins.append(baselines.lad_value(double, ours) <= baselines.lad_value(double, free))
        times.append([elapsed, rival])
    ours, scipy = np.median(times, 0)
    in_r = baselines.deoptim("lad", table, 0, R_LAD_GENERATIONS)[0] if has_r() else np.nan
    header = [
        "Ours (s)",
        "R (s)",
        "Ratio",
        "SciPy and numba (s)",
        "Ratio",
        "Loss as low as SciPy's",
    ]
    row = [
        f"{ours:.3f}",
        f"{in_r:.0f}",
        f"{in_r / ours:.0f}",
        f"{scipy:.2f}",
        f"{scipy / ours:.1f}",
    ]
    print_table("The LAD search", header, [[*row, f"{sum(wins)} of {samples}"]])
