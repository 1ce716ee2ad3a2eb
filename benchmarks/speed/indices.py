"""`mrc(match="indices")` beside all the pairs, and beside a sample of them."""

from ..support.measure import in_fresh_process
from ..support.printing import print_table

_SCRIPT = """
from benchmarks.support.designs import draw
data = draw("correlated", {n}, 20_000, regressors=3)
def job():
    fit = bj.mrc(data, progress=False, {options})
    return bj.bootstrap(key, fit, data, progress=False)
draws = timed("first", job)
found["errors"] = np.std(np.asarray(draws.coef), 0)[[1, 2, 4, 5]].tolist()
if {n} <= 100_000:
    timed("warm", job)
"""
_INDICES = "match='indices'"
_JOBS = [
    (10_000, ""),
    (10_000, _INDICES),
    (100_000, _INDICES),
    (1_000_000, "pairs=50_000_000"),
    (1_000_000, _INDICES),
    (10_000_000, _INDICES),
]


def indices():
    def row(n, options):
        found = in_fresh_process(_SCRIPT.format(n=n, options=options))
        times = (f"{found[name]:.2f}" if name in found else "" for name in ("first", "warm"))
        errors = ", ".join(f"{error:.4f}" for error in found["errors"])
        return [
            f"{n:,}",
            f"`{options}`" if options else "all pairs",
            *times,
            f"{found['gb']:.1f}",
            errors,
        ]

    header = [
        "N",
        "Fit",
        "First call (s)",
        "Warm (s)",
        "Peak GB",
        "Standard errors of beta and gamma",
    ]
    print_table("Fit and 999 draws", header, (row(*job) for job in _JOBS))
