"""From a new process to the sieve's tables, beside another checkout.

    python -m benchmarks.speed.sieve_answers path/to/a/checkout [--panel FILE] [job ...]

The two versions take turns, so that both meet the same load. Figures are medians over the turns.
"""

import argparse
import compileall
import tempfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import bundlejax as bj

from ..support import markets, shoppers
from ..support.measure import in_fresh_process
from ..support.printing import print_table

_SCRIPT = """
import pandas as pd
data = bj.from_frame(pd.read_pickle({path!r}), **{model!r})
results = timed("fit", lambda: bj.estimate(data, "sieve", progress=False, **{options!r}))
timed("tables", lambda: [len(table) for table in ({tables},)])
"""
_ELASTICITIES = 'results.elasticities("price")'
_VERDICT = f'results.complementarity("price"), {_ELASTICITIES}'
_PRICES = (
    'results.optimal_prices("price", 1), results.equilibrium("price", 1, {"A": "a", "B": "b"})'
)


def simulated(n, goods):
    data = bj.simulate(jax.random.key(0), "market", n, goods=goods)
    names = list("abcde"[:goods])
    frame = pd.DataFrame(np.asarray(data.s), columns=markets.TRAITS)
    for at, good in enumerate(names):
        own = [f"{name}_{good}" for name in ("price", "display", "feature")]
        frame[own] = np.asarray(data.x[at])
        frame[f"y_{good}"] = np.asarray(data.y[:, at])
    x = dict.fromkeys(names, "price + display + feature")
    return frame, {"goods": names, "x": x, "s": markets.TRAITS}


def shop(which):
    model = {"goods": which.names, "x": "price + display", "s": "income"}
    return shoppers.draw(which, 20_000)[0], model


def market():
    x = dict.fromkeys("ab", "log(price) + display + feature")
    frame = markets.draw(markets.MARKETS["skewed"], 20_000)[0]
    return frame, {"goods": ["a", "b"], "x": x, "s": markets.TRAITS}


def panel(path):
    """The file has the columns y, price, display and feature of goods a and b; id, week, other."""
    model = {"goods": ["a", "b"], "x": "price + display + feature", "s": "log(other)"}
    return pd.read_csv(path), model | {"id": "id", "time": "week", "cluster": "week"}


def jobs(panel_file):
    """Each makes its frame and model, and has its options and tables."""
    found = {
        "first": (market, {}, _VERDICT),
        "million": (lambda: simulated(10**6, 2), {}, _ELASTICITIES),
        "prices": (lambda: shop(shoppers.Shop(40_000)), {"money": "price"}, _PRICES),
        "three": (lambda: simulated(3000, 3), {}, _ELASTICITIES),
        "five": (lambda: simulated(3000, 5), {}, _ELASTICITIES),
        "ten": (lambda: shop(shoppers.TEN_GOODS), {}, _ELASTICITIES),
    }
    return found | ({"panel": (lambda: panel(panel_file), {}, _VERDICT)} if panel_file else {})


def row(name, job, earlier, turns):
    make, options, tables = job
    frame, model = make()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "frame.pkl")
        frame.to_pickle(path)
        script = _SCRIPT.format(path=str(path), model=model, options=options, tables=tables)
        runs = [[in_fresh_process(script, one) for one in (earlier, None)] for _ in range(turns)]
    figures = ("seconds", "fit", "tables", "gb")
    medians = np.median([[[one[f] for one in turn] for turn in runs] for f in figures], 1)
    return [name, *(f"{new:.3g} / {old:.3g} = {new / old:.2f}" for old, new in medians)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("checkout")
    parser.add_argument("jobs", nargs="*", help="by default all")
    parser.add_argument("--panel", help=panel.__doc__)
    parser.add_argument("--turns", type=int, default=3)
    args = parser.parse_intermixed_args()
    # An installed package has its byte code.
    for folder in (Path(args.checkout), Path(__file__).parents[2]):
        compileall.compile_dir(folder / "bundlejax", quiet=1)
    known = jobs(args.panel)
    rows = (row(name, known[name], args.checkout, args.turns) for name in args.jobs or known)
    header = ["Job", "Whole process (s)", "`estimate` (s)", "Tables (s)", "Peak GB"]
    print_table("This checkout / the other", header, rows)
