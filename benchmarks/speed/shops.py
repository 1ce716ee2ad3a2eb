"""Prices, lasting tastes and many goods: their cost, and checks on public data."""

import importlib.util
import runpy
from pathlib import Path

import numpy as np
import pandas as pd

import bundlejax as bj

from ..support.measure import cold_and_warm, in_fresh_process
from ..support.printing import print_table
from ..support.shoppers import Shop, draw

_LASTING = """
from benchmarks.support.shoppers import LASTING, draw
frame, data = draw(LASTING, 20_000)
timed("sieve", lambda: bj.sieve(data, link="normal", lasting=True, progress=False))

from xlogit import MixedLogit
n, choices = len(frame), LASTING.choices
own = [frame[[f"{name}_a", f"{name}_b"]].to_numpy() @ choices.T for name in ("price", "display")]
fixed = np.broadcast_to(np.c_[choices.prod(1), choices, choices.sum(1)], (n, 4, 4))
table = np.dstack([*own, frame.income.to_numpy()[:, None, None] * choices, fixed])
table = np.delete(table, 5, 2).reshape(4 * n, -1)
names = [f"v{column}" for column in range(table.shape[1])]
chosen = (frame[["y_a", "y_b"]].to_numpy()[:, None] == choices).all(2).ravel()
keys = np.tile(range(4), n), np.repeat(range(n), 4)
tastes, panels = dict.fromkeys(names[-2:], "n"), np.repeat(frame.id.to_numpy(), 4)
options = {"panels": panels, "n_draws": 200, "verbose": 0}
timed("xlogit", lambda: MixedLogit().fit(table, chosen, names, *keys, tastes, **options))
"""
_TEN_GOODS = """
from benchmarks.support.shoppers import TEN_GOODS, draw
data = draw(TEN_GOODS._replace(n=20_000), 20_000)[1]
found["status"] = int(timed("fit", lambda: bj.sieve(data, progress=False)).status)
"""


def shops():
    data = draw(Shop(10_000), 20_000)[1]
    results = bj.estimate(data, "sieve", money="price")
    fit = cold_and_warm(lambda: bj.sieve(data, money="price"), 2)[1]
    prices = cold_and_warm(lambda: results.optimal_prices("price", 1.0).shape, 2)[1]
    panel, ten = in_fresh_process(_LASTING), in_fresh_process(_TEN_GOODS)
    rows = [
        ["`optimal_prices` at N = 10,000, warm", f"{prices:.1f} s, or {prices / fit:.1f} fits"],
        ["Lasting tastes, first call", f"{panel['sieve']:.1f} s; xlogit {panel['xlogit']:.1f} s"],
        [
            "Ten goods at N = 20,000",
            f"{ten['fit']:.0f} s, {ten['gb']:.1f} GB, status {ten['status']}",
        ],
    ]
    print_table("Prices and choice sets", ["Job", "Cost"], rows)


def swissmetro():
    """Bierlaire, Axhausen and Abay's survey, as Biogeme ships it. The train is the outside good."""
    from xlogit import MultinomialLogit

    folder = Path(importlib.util.find_spec("biogeme").origin).parent
    survey = pd.read_csv(folder / "data" / "data" / "swissmetro.dat", sep="\t").query("CHOICE > 0")
    modes = ["TRAIN", "SM", "CAR"]
    time, cost, offered = (
        survey[[f"{m}_{name}" for m in modes]].to_numpy() for name in ("TT", "CO", "AV")
    )
    x = np.dstack([time, cost * np.c_[survey.GA == 0, survey.GA == 0, survey.GA >= 0]]) / 100
    chosen = survey.CHOICE.to_numpy()[:, None] == [1, 2, 3]
    data = bj.from_arrays(
        chosen[:, 1:], x[:, 1:] - x[:, :1], available=offered[:, 1:], exclusive=[(0, 1)]
    )
    fit, other, n = bj.sieve(data, link="logit"), MultinomialLogit(), len(survey)
    table = np.dstack([x, np.broadcast_to(np.eye(3)[:, 1:], (n, 3, 2))]).reshape(3 * n, -1)
    keys = np.tile(range(3), n), np.repeat(range(n), 3)
    other.fit(table, chosen.ravel(), list("abcd"), *keys, avail=offered.ravel(), verbose=0)
    rows = [
        ["`sieve`", f"{fit.coef[1]:.5f}", f"{fit.criterion[0]:.3f}"],
        ["xlogit", f"{other.coeff_[1] / abs(other.coeff_[0]):.5f}", f"{other.loglikelihood:.3f}"],
    ]
    print_table("Swissmetro", ["Fit", "Cost over time", "Log likelihood"], rows)


def grocery_history():
    table = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "grocery.py"))[
        "build_table"
    ]()
    table = table[table.household_id.isin(table.household_id.value_counts().index[:400])]
    is_late = table.week > table.week.quantile(0.75)
    early, late = table[~is_late], table[is_late]
    data = bj.from_frame(
        early, ["dogs", "buns"], x="log(price) + display + feature", id="household_id", time="week"
    )
    results = bj.estimate(data, "sieve", 0, link="normal", lasting=True, progress=False)
    places = np.arange(len(late)), (late.y_dogs + 2 * late.y_buns).to_numpy(int)
    scores = [
        np.log(results.predict(late, history=h).to_numpy()[places]).mean() for h in (False, True)
    ]
    print_table(
        "Log score of the last weeks", ["Without history", "With"], [[f"{s:.4f}" for s in scores]]
    )
