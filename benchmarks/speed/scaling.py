"""Large samples, more coefficients and more goods."""

import jax
import numpy as np

import bundlejax as bj

from ..support.measure import cold_and_warm, in_fresh_process, seconds
from ..support.printing import print_table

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
    ("`mrc`", 1, 100_000, _MRC, False, False),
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


def exact_search_rows(samples=5):
    for estimator, design, n, size in (
        (bj.mrc, 1, 1000, 5),
        (bj.mrc, 1, 500, 10),
        (bj.max_score, 3, 5000, 10),
    ):
        keys = (jax.random.key(6000 + seed) for seed in range(samples))
        draws, found = [bj.simulate(key, design, n, regressors=size) for key in keys], {}
        for optimizer in ("evolution", "auto", "hybrid"):
            # One round, so that all the searches face the same criterion for beta.
            options = {"optimizer": optimizer, "tuning": bj.Tuning(), "progress": False}
            runs = [seconds(lambda d=d, o=options, e=estimator: e(d, **o)) for d in draws]
            found[optimizer] = np.array([(time, fit.criterion[0]) for time, fit in runs]).T
        times, scores = np.stack(list(found.values()), 1)
        gains = (f"{np.mean(score / scores[0] - 1):+.3%}" for score in scores[1:])
        medians = (f"{time:.2f}" for time in np.median(times, 1))
        yield [f"`{estimator.__name__}`", n, size, *medians, *gains]


def exact_searches():
    names = ('`"evolution"`', '`"auto"`', '`"hybrid"`')
    header = ["Estimator", "N", "Regressors", *(f"{name} (s)" for name in names)]
    header += [f"Score: {name}" for name in names[1:]]
    print_table("The exact searches", header, exact_search_rows())


def three_good_rows(samples=10):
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


_LOOP = """
whole = bj.simulate(key, 1, {most})
arrays, times = [np.asarray(part) for part in (whole.y, whole.x, whole.w, whole.s)], []
for n in np.{spacing}({least}, {most}, {count}).astype(int):
    data = bj.from_arrays(*(part[:n] for part in arrays))
    timed("one", lambda: bj.estimate(data, replicates={replicates}, progress=False).fit)
    times.append(found["one"])
found.update(first=times[0], total=sum(times), maps=len(open("/proc/self/maps").readlines()))
"""


def many_sizes():
    rows = []
    for least, most, count, replicates, spacing in (
        (300, 1200, 60, 999, "linspace"),
        (100, 20_000, 300, 8, "geomspace"),
    ):
        found = in_fresh_process(
            _LOOP.format(
                least=least, most=most, count=count, replicates=replicates, spacing=spacing
            )
        )
        times = (
            f"{found['first']:.1f}",
            f"{found['total']:.0f}",
            f"{found['total'] / found['first']:.1f}",
        )
        rows.append(
            [f"{count} from {least:,} to {most:,}", replicates, *times, f"{found['maps']:,}"]
        )
    header = ["Sizes", "Replicates", "First call (s)", "All (s)", "Ratio", "Memory maps"]
    print_table("Many sample sizes", header, rows)


def many_levels(n=6000):
    rng, rows = np.random.default_rng(0), []
    whole = bj.simulate(jax.random.key(0), 1, n)
    for levels in (3, 30, 300):
        dummies = np.eye(levels)[rng.integers(levels, size=n), 1:]
        data = bj.from_arrays(whole.y, whole.x, whole.w, np.c_[whole.s, dummies])
        cold, warm = cold_and_warm(lambda data=data: bj.mrc(data), 3)
        rows.append([levels, f"{cold:.1f}", f"{warm:.2f}"])
    print_table("A category in S", ["Levels", "First call (s)", "Warm (s)"], rows)


OWN_BETA = np.array([[-1, 0.5], [-1, 1.5], [1, -1]])


def own_sample(seed, goods, lead):
    """Correlated regressors, one of them skewed; an interaction; and in a panel, fixed effects."""
    rng = np.random.default_rng([goods, seed])
    x = rng.normal(size=(*lead, goods, 2)) + 0.5 * rng.normal(size=(*lead, 1, 1))
    x[..., 1] = np.exp(0.5 * x[..., 1]) - 1.2
    alone = 1.5 * (x * OWN_BETA[:goods]).sum(-1) + rng.normal(size=(*lead, goods))
    alone += x[..., 0].mean(1, keepdims=True) / 2 if len(lead) > 1 else 0
    choices = np.arange(2**goods)[:, None] >> np.arange(goods) & 1
    y = choices[(alone @ choices.T + 0.5 * (choices.sum(1) > 1)).argmax(-1)]
    return bj.from_arrays(y, dict(enumerate(np.moveaxis(x, -2, 0))))


def own_coefficients(samples=20):
    rows = []
    for estimator, lead in ((bj.mrc, (2000,)), (bj.max_score, (5000, 3)), (bj.lad, (1000,))):
        for goods in (2, 3):
            fits = [estimator(own_sample(9000 + s, goods, lead)) for s in range(samples)]
            errors = np.array([fit.beta for fit in fits]) - OWN_BETA[:goods].ravel()
            figures = (errors.mean(0), np.sqrt((errors**2).mean(0)))
            listed = (", ".join(f"{value:.2f}" for value in part[1::2]) for part in figures)
            signs = f"{(errors[:, ::2] == 0).all(1).sum()} of {samples}"
            rows.append([f"`{estimator.__name__}`, N = {lead[0]}", goods, *listed, signs])
    print_table("Own coefficients", ["Estimator", "Goods", "Bias", "RMSE", "Signs right"], rows)
