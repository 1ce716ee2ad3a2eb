"""Peak memory against the budget, what a checkpoint costs, and how quickly a limit refuses.

These read the process's own figures, and so need Linux.
"""

import collections
import functools
import gc
import itertools
import re
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import bundlejax as bj
from bundlejax.execution.runtime import return_freed_memory

from ..support import studies
from ..support.printing import print_table

BUDGET = 100e6
SIZES = ("usual", "rows", "levels", "clusters", "replicates")
# The usual rows, and the options of `estimate`.
ESTIMATORS = {
    "`sieve`": (20_000, {"method": "sieve", "link": "normal", "money": "price"}),
    '`match="indices"`': (20_000, {"method": "mrc", "match": "indices"}),
    "`mrc`": (1000, {"method": "mrc"}),
    "`max_score`": (6000, {"method": "max_score"}),
    "`lad`": (400, {"method": "lad"}),
}
TABLES = {
    "`elasticities`": lambda results, frame: results.elasticities("price", by="region"),
    "`effects`": lambda results, frame: results.effects("price"),
    "`what_if`": lambda results, frame: results.what_if(frame.assign(price_a=2.0), cost=0.5),
    "`surplus`": lambda results, frame: results.surplus(discount={"a+b": 0.2}),
    "`wtp`": lambda results, frame: results.wtp("price"),
    "`predict`": lambda results, frame: results.predict(),
    "`goodness_of_fit`": lambda results, frame: results.goodness_of_fit(),
    "`optimal_prices`": lambda results, frame: results.optimal_prices("price", 0.5),
    "`equilibrium`": lambda results, frame: results.equilibrium("price", 0.5, {"A": "a", "B": "b"}),
    "`subgroups`": lambda results, frame: results.subgroups("region", progress=False),
}


def shops(n, levels, clusters, seed=0):
    rng = np.random.default_rng(seed)
    agent = np.arange(n) // 2
    frame = pd.DataFrame({"id": agent, "week": np.arange(n) % 2, "region": agent // 7 % 3})
    frame = frame.assign(shop=rng.integers(levels, size=n), town=agent % clusters)
    price, size = rng.uniform(0.7, 3.2, (n, 2)), rng.exponential(size=(n, 2))
    frame[["price_a", "price_b", "size_a", "size_b"]] = np.c_[price, size]
    frame[["y_a", "y_b"]] = studies.chosen(rng, 2.5 - 2 * price + 0.6 * size, 0.5)
    return frame


def _status(name):
    return 1024 * int(re.search(rf"{name}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def _peak(job):
    """How far resident memory rises in a warm call, and the call's result."""
    job()
    gc.collect()
    return_freed_memory()
    Path("/proc/self/clear_refs").write_text("5")
    before, found = _status("VmRSS"), job()
    return _status("VmHWM") - before, found


def _within(job, budget):
    """The budget, the peak and the results. A refused job gets the size that it asks for."""
    try:
        return budget, *_peak(functools.partial(job, memory=budget))
    except bj.DataError as error:
        needed = 1e6 * float(re.search(r"needs \D*([\d,]+) MB", str(error))[1].replace(",", ""))
    return needed, *_peak(functools.partial(job, memory=needed))


def budgets():
    cells = collections.defaultdict(list)
    for (name, (n, options)), size in itertools.product(ESTIMATORS.items(), SIZES):
        times = {one: 10 if one == size else 1 for one in SIZES}
        frame = shops(
            n * times["rows"], (10 if n > 6000 else 2) * times["levels"], 15 * times["clusters"]
        )
        panel = {"id": "id", "time": "week"} if options["method"] == "max_score" else {}
        data = bj.from_frame(
            frame, ["a", "b"], x="price + size", s="C(shop)", cluster="town", **panel
        )
        replicates = (999 if n > 6000 else 49) * times["replicates"]
        job = functools.partial(bj.estimate, data, replicates=replicates, progress=False, **options)
        budget, peak, results = _within(job, BUDGET)
        asked = f" of {budget / 1e6:.0f} MB" if budget > BUDGET else ""
        cells[name].append(f"{peak / budget:.2f}{asked}")
        for label, table in TABLES.items() if options["method"] == "sieve" else ():
            peak = _peak(functools.partial(table, results, frame))[0]
            cells[label].append(f"{peak / budget:.2f}")
    header = ["Job", "Usual", *(f"10 × {size}" for size in SIZES[1:])]  # noqa: RUF001
    print_table(
        "Peak memory over a budget of 100 MB", header, [[name, *row] for name, row in cells.items()]
    )


def _seconds(job):
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def long_runs():
    data = bj.simulate(jax.random.key(0), "market", n=1000)
    run = functools.partial(bj.estimate, data, "sieve", link="logit", progress=False)
    run(999)
    with tempfile.TemporaryDirectory() as folder:
        plain, saving = (
            _seconds(functools.partial(run, 10**6, checkpoint=path))
            for path in (None, Path(folder, "run"))
        )
    rows = [
        ["A million replicates, with a checkpoint and without", f"{saving:.1f}", f"{plain:.1f}"]
    ]

    def sieve_of(frame, **model):
        return bj.estimate(
            bj.from_frame(frame, ["a", "b"], x="price + size", **model),
            "sieve",
            link="logit",
            progress=False,
        )

    few, many = (
        _seconds(
            functools.partial(sieve_of, shops(30_000, levels, 52), s="C(shop)", cluster="town")
        )
        for levels in (100, 300)
    )
    rows.append(["300 store dummies and 100, with 52 clusters", f"{many:.1f}", f"{few:.1f}"])
    results = sieve_of(shops(50_000, 1000, 2))
    results.elasticities("price")
    one, many = (
        _seconds(functools.partial(results.elasticities, "price", by=by)) for by in (None, "shop")
    )
    rows.append(["Elasticities in 1,000 groups and in one", f"{many:.1f}", f"{one:.1f}"])
    print_table("Long runs, in seconds", ["Job", "First", "Second"], rows)
