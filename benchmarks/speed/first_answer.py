"""From `import` to a sieve's first answer, beside xlogit; and many models in one process."""

import compileall
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from ..support.markets import MARKETS, TRAITS, draw
from ..support.measure import in_fresh_process
from ..support.printing import print_table

_START = """
import time
start = time.perf_counter()
import numpy as np, pandas as pd
frame, traits = pd.read_csv({path!r}), {traits!r}
"""
_SIEVE = """
import bundlejax as bj
x = dict.fromkeys("ab", "log(price) + display + feature")
results = bj.estimate(bj.from_frame(frame, ["a", "b"], x=x, s=traits), "sieve")
results.complementarity("price"), results.elasticities("price")
"""
# Bundles are the alternatives, and the goods share a normal error, whose mean is a constant.
XLOGIT = """
from xlogit import MixedLogit
n, choices = len(frame), np.array([[0, 0], [1, 0], [0, 1], [1, 1]])
own = [frame[[f"price_{g}", f"display_{g}", f"feature_{g}", *traits]].to_numpy() for g in "ab"]
own = [np.c_[np.log(values[:, 0]), values[:, 1:]] for values in own]
fixed = np.broadcast_to(np.c_[choices[:, 0], choices.prod(1), choices.sum(1)], (n, 4, 3))
table = np.concatenate([choices[None, :, [j]] * own[j][:, None] for j in (0, 1)] + [fixed], 2)
names = [f"v{column}" for column in range(table.shape[2])]
chosen = (frame[["y_a", "y_b"]].to_numpy()[:, None] == choices).all(2).ravel()
keys = np.tile(range(4), n), np.repeat(range(n), 4)
table = table.reshape(4 * n, -1)
MixedLogit().fit(table, chosen, names, *keys, {names[-1]: "n"}, n_draws=200, verbose=0)
"""


def seconds_from_import(script, path):
    code = (
        _START.format(path=str(path), traits=TRAITS) + script + "print(time.perf_counter() - start)"
    )
    output = subprocess.run([sys.executable, "-c", code], stdout=subprocess.PIPE, check=True)
    return json.loads(output.stdout.splitlines()[-1])


def first_answer():
    # An installed package has its byte code, as xlogit does.
    compileall.compile_dir(Path(__file__).parents[2] / "bundlejax", quiet=1)
    with tempfile.TemporaryDirectory() as folder:
        times, path = [], Path(folder, "market.csv")
        for seed in range(20_000, 20_003):
            draw(MARKETS["skewed"], seed)[0].to_csv(path)
            times.append([seconds_from_import(script, path) for script in (_SIEVE, XLOGIT)])
    ours, theirs = np.median(times, 0)
    row = [f"{ours:.1f}", f"{theirs:.1f}", f"{ours / theirs:.2f}"]
    print_table("From import to the answer", ["Sieve (s)", "xlogit (s)", "Ratio"], [row])


_MODELS = """
from benchmarks.support.markets import MARKETS, TRAITS, draw
frame, rng, ratios = draw(MARKETS["skewed"], 20_000)[0], np.random.default_rng(0), []
for model in range(200):
    rows, traits = rng.integers(1500, 3000), list(rng.choice(TRAITS, rng.integers(1, 9), False))
    x = rng.choice(["log(price)", "price"]) + rng.choice(["", " + display", " + display + feature"])
    def job():
        data = bj.from_frame(frame[:rows], ["a", "b"], x=dict.fromkeys("ab", str(x)), s=traits)
        return bj.estimate(data, "sieve", progress=False).elasticities("price").shape
    timed("new", job)
    if model % 5 == 1:
        timed("warm", job)
        ratios.append(found["new"] / found["warm"])
found["ratio"] = np.median(ratios)
"""


def many_models():
    found = in_fresh_process(_MODELS)
    row = [f"{found['ratio']:.2f}", f"{found['seconds']:.0f}", f"{found['gb']:.2f}"]
    print_table("200 formulas and sizes", ["New over warm, median", "All (s)", "Peak GB"], [row])
