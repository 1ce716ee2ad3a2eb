"""Answers and times beside an earlier release, each job in a new process with no cache.

    python -m benchmarks.speed.versus_release path/to/a/checkout

The two versions run at the same time, each on its own core.
"""

import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from ..support.measure import in_fresh_process
from ..support.printing import print_table

# The data, the estimator, and the refits that follow the default one.
JOBS = {
    "`mrc`, 2 regressors": ("design=1, n=1000", "mrc", ()),
    "`mrc`, 5 regressors": ("design=1, n=500, regressors=5", "mrc", ("linear", "local")),
    "`max_score`": ("design=3, n=1000", "max_score", ("local",)),
    "`lad`": ("design=1, n=300", "lad", ("global",)),
    "`sieve`": ("design='market', n=3000", "sieve", ("local", "global")),
}
_SCRIPT = """
import os
os.sched_setaffinity(0, {{{core}}})
data = bj.simulate(key, {design})
job = lambda: bj.estimate(data, "{method}", 199, progress=False)
results = timed("first", job)
found["warm"] = min(timed("again", job) and found["again"] for _ in range(3))
found["error"] = np.nan_to_num(results.tidy().std_error, nan=1).tolist()
found["estimate"] = results.fit.coef.tolist()
found["draws"] = [results.draws.coef.tolist()] + [
    bj.bootstrap(key, results, data, 4, refit=refit, progress=False).coef.tolist()
    for refit in {refits}
]
"""


def row(name, earlier):
    design, method, refits = JOBS[name]

    def run(core, folder):
        script = _SCRIPT.format(core=core, design=design, method=method, refits=refits)
        return in_fresh_process(script, folder)

    with ThreadPoolExecutor(2) as pool:
        old, new = pool.map(run, (0, 1), (earlier, None))

    def gap(one, other):
        return np.max(np.abs(np.subtract(one, other)) / old["error"])

    gaps = [gap(old["estimate"], new["estimate"]), *map(gap, old["draws"], new["draws"])]
    times = [f"{old[k]:.2f} / {new[k]:.2f} = {old[k] / new[k]:.2f}" for k in ("first", "warm")]
    return [name, *times, ", ".join(f"{one:.0e}" for one in gaps)]


if __name__ == "__main__":
    header = ["`estimate`", "First call (s)", "Warm (s)", "Largest gaps, in standard errors"]
    print_table("The release / this checkout", header, (row(name, sys.argv[1]) for name in JOBS))
