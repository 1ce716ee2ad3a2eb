"""The sieve beside xlogit, and its draws and tables beside its fit."""

import contextlib
import io

import jax
import numpy as np

import bundlejax as bj

from ..support.markets import MARKETS, draw
from ..support.measure import cold_and_warm, in_fresh_process, seconds
from ..support.printing import print_table

CHOICES = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])


def xlogit_job(data):
    """The same table with bundles as alternatives, and a normal error shared by the goods."""
    from xlogit import MixedLogit

    count = data.n_agents
    goods = [np.c_[data.x[good], data.s, np.ones(count)] for good in (0, 1)]
    columns = [CHOICES[None, :, good, None] * goods[good][:, None] for good in (0, 1)]
    extra = np.broadcast_to(np.c_[CHOICES.prod(1), CHOICES.sum(1)], (count, 4, 2))
    # The error component's mean stands in for the second good's constant.
    table = np.concatenate([columns[0], columns[1][..., :-1], extra], 2).reshape(4 * count, -1)
    names = [f"v{column}" for column in range(table.shape[1])]
    chosen = (np.asarray(data.y)[:, None] == CHOICES).all(2).ravel()
    keys = np.tile(range(4), count), np.repeat(range(count), 4)

    def job():
        with contextlib.redirect_stdout(io.StringIO()):
            MixedLogit().fit(table, chosen, names, *keys, {names[-1]: "n"}, n_draws=200, verbose=0)

    return job


def sieve_speed():
    samples = [draw(MARKETS["skewed"], 20_000 + seed)[1] for seed in range(5)]
    rival, rows = np.median([seconds(xlogit_job(data))[0] for data in samples]), []
    for link in ("normal", "flexible"):
        cold, fit = seconds(lambda link=link: bj.sieve(samples[0], link=link))
        warm = np.median(
            [cold_and_warm(lambda d=d, k=link: bj.sieve(d, link=k), 3)[1] for d in samples]
        )
        draws = [
            cold_and_warm(
                lambda f=fit, r=refit: bj.bootstrap(
                    jax.random.key(0), f, samples[0], refit=r, progress=False
                ),
                1,
            )[1]
            for refit in ("linear", "local")
        ]
        times = (f"{rival:.2f}", f"{cold:.1f}", f"{warm:.3f}", f"{rival / warm:.0f}")
        rows.append([f"`{link}`", *times, *(f"{time / warm:.2f}" for time in draws)])
    header = ["Link", "xlogit (s)", "First call (s)", "Warm (s)", "Ratio"]
    print_table("The sieve", [*header, "999 linear draws, in fits", "999 local, in fits"], rows)


_LARGE = """
data = bj.simulate(key, "market", {n})
timed("first", lambda: bj.sieve(data, progress=False))
fit = timed("fit", lambda: bj.sieve(data, progress=False))
found["status"] = int(fit.status)
"""
_TABLE = """
from benchmarks.support.markets import MARKETS, draw
data = draw(MARKETS["skewed"]._replace(n=100_000), 20_000)[1]
results = bj.estimate(data, "sieve", progress=False)
timed("fit", lambda: bj.sieve(data, progress=False))
timed("first", lambda: results.elasticities("price"))
timed("table", lambda: results.elasticities("price"))
"""


def sieve_large():
    found = {n: in_fresh_process(_LARGE.format(n=n)) for n in (100_000, 1_000_000)}
    rows = [
        [f"{n:,}", *(f"{one[k]:.1f}" for k in ("first", "fit")), f"{one['gb']:.2f}", one["status"]]
        for n, one in found.items()
    ]
    print_table(
        "The sieve on large samples", ["N", "First call (s)", "Warm (s)", "Peak GB", "Status"], rows
    )
    table = in_fresh_process(_TABLE)
    header = ["Warm fit (s)", "First table (s)", "Warm table (s)", "Peak GB"]
    row = [f"{table[name]:.2f}" for name in ("fit", "first", "table", "gb")]
    print_table("Elasticities at N = 100,000", header, [row])
