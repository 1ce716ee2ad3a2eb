"""Large samples, more coefficients and more goods."""

import jax
import numpy as np

import bundlejax as bj

from .measure import in_fresh_process, seconds
from .printing import print_table

_FIT = """
data = bj.simulate(key, {design}, {n})
if {double}:
    jax.config.update("jax_enable_x64", True)
    data = bj.from_arrays(data.y, data.x, data.w, data.s)
job = lambda: {job}
fit = timed("first", job)
if {again}:
    found["warm"] = np.median([timed("warm", job) and found["warm"] for _ in range(3)])
found["coef"] = np.asarray(fit.coef).reshape(-1, len(fit.names))[0, 1:4:2].tolist()
"""
_MRC, _MAX_SCORE = "bj.mrc(data, progress=False)", "bj.max_score(data, progress=False)"
_REPLICATES = "bj.estimate(data, replicates=999, progress=False).fit"
_LAD = "bj.lad(data, first_stage=bj.KernelRegression(), progress=False)"
JOBS = [
    ("`mrc`", 1, 10_000, _MRC, False, True),
    ("`mrc`", 1, 100_000, _MRC, False, True),
    ("`mrc`, float64", 1, 100_000, _MRC, True, False),
    ("`max_score`", 3, 100_000, _MAX_SCORE, False, True),
    ("`max_score`", 3, 1_000_000, _MAX_SCORE, False, True),
    ("`estimate`, 999 replicates", 1, 10_000, _REPLICATES, False, False),
    ("`lad`, kernel first stage", 1, 20_000, _LAD, False, False),
]


def large_rows():
    for name, design, n, job, double, again in JOBS:
        found = in_fresh_process(
            _FIT.format(design=design, n=n, job=job, double=double, again=again)
        )
        times = [f"{found['first']:.1f}", f"{found['warm']:.2f}" if again else ""]
        yield [
            name,
            f"{n:,}",
            *times,
            f"{found['gb']:.2f}",
            ", ".join(f"{c:.5f}" for c in found["coef"]),
        ]


def large():
    header = ["Job", "N", "First call (s)", "Warm (s)", "Peak GB", "beta, gamma"]
    print_table("Large samples", header, large_rows())


def first_run():
    script = "exec(open('examples/simulated.py').read())"
    runs = [in_fresh_process(script)["seconds"] for _ in range(3)]
    warm = in_fresh_process(f"{script}; timed('warm', lambda: {script})")["warm"]
    row = [f"{np.median(runs):.1f}", f"{warm:.2f}"]
    print_table("The first run", ["From starting Python (s)", "Run again (s)"], [row])


def hybrid_rows(samples=10):
    for estimator, design, n in ((bj.mrc, 1, 500), (bj.max_score, 3, 5000)):
        found = {}
        for optimizer in ("evolution", "hybrid"):
            draws = [
                bj.simulate(jax.random.key(6000 + s), design, n, regressors=10)
                for s in range(samples)
            ]
            # One round, so that both searches face the same criterion for beta.
            options = {"optimizer": optimizer, "tuning": bj.Tuning()}
            runs = [seconds(lambda d=d, o=options, e=estimator: e(d, **o)) for d in draws]
            found[optimizer] = np.array([(time, fit.criterion[0]) for time, fit in runs])
        gain = found["hybrid"][:, 1] / found["evolution"][:, 1] - 1
        times = (f"{np.median(runs[:, 0]):.2f}" for runs in found.values())
        yield [
            f"`{estimator.__name__}`, N = {n}",
            *times,
            f"{gain.mean():+.2%}",
            f"{(gain >= 0).sum()} of {samples}",
        ]


def hybrid():
    header = [
        "Ten regressors",
        "Evolution (s)",
        "Hybrid (s)",
        "Hybrid's score",
        "Hybrid as good in",
    ]
    print_table("Smoothed-then-exact search", header, hybrid_rows())


def three_good_rows(samples=20):
    for estimator, design, sizes in (
        (bj.mrc, 1, (500, 2000)),
        (bj.max_score, 3, (2500, 20_000)),
        (bj.lad, 1, (250, 1000)),
        (bj.lad, 3, (2500, 20_000)),
    ):
        for n in sizes:
            draws = (
                bj.simulate(jax.random.key(7000 + s), design, n, goods=3) for s in range(samples)
            )
            errors = np.array([estimator(data, sign=1, bounds=(-5, 5)).coef for data in draws]) - 1
            parts = (errors[:, 1], errors[:, 3:10:2])
            yield [
                f"`{estimator.__name__}`",
                design,
                n,
                *(f"{np.sqrt((e**2).mean()):.3f}" for e in parts),
            ]


def three_goods():
    header = ["Estimator", "Design", "N", "RMSE of beta", "RMSE of the gammas"]
    print_table("Three goods", header, three_good_rows())


def smoothing_rows(samples=100):
    for estimator, design, n in ((bj.mrc, 1, 500), (bj.max_score, 3, 5000)):
        draws = [bj.simulate(jax.random.key(8000 + s), design, n) for s in range(samples)]
        for optimizer in ("auto", "smoothed"):
            fits = [estimator(data, sign=1, bounds=(-5, 5), optimizer=optimizer) for data in draws]
            errors = np.array([fit.coef for fit in fits])[:, 1::2] - 1
            figures = (
                ", ".join(f"{v:.2f}" for v in f)
                for f in (errors.mean(0), np.sqrt((errors**2).mean(0)))
            )
            yield [f"`{estimator.__name__}`, N = {n}", f'`"{optimizer}"`', *figures]


def smoothing():
    header = ["Estimator", "Optimizer", "Bias of beta, gamma", "RMSE"]
    print_table("The smoothed estimator", header, smoothing_rows())
