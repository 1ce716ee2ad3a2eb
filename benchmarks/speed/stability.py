"""How far the sieve's elasticities move under changes that should not matter."""

import runpy
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np

import bundlejax as bj
from bundlejax.estimators.sieve import link

from ..support import markets
from ..support.printing import print_table


class Change(NamedTuple):
    estimate: float  # the largest, in standard errors
    error: float  # the largest, as a share
    maximum: float  # of the log likelihood


def changes(frame, goods, x, s, money, **keys):
    def answer(frame=frame, goods=goods, s=s):
        data = bj.from_frame(frame, goods, "y", x, s=s, **keys)
        results = bj.estimate(data, "sieve", money=money, progress=False)
        table = results.elasticities("price").sort_values(["demand", "changed"])
        return table.estimate.values, table.std_error.values, float(results.fit.criterion[0])

    noise = np.random.default_rng(0).normal(size=len(frame))
    estimate, error, maximum = answer()
    others = {
        "noise column": answer(frame.assign(noise=noise), s=f"{s} + noise" if s else "noise"),
        "goods' order": answer(goods=goods[::-1]),
        "rows' order": answer(frame.sample(frac=1, random_state=0)),
    }
    doubled = link.SIZES._replace(points=tuple(2 * count for count in link.SIZES.points))
    with mock.patch.object(link, "SIZES", doubled):
        others["twice the nodes"] = answer()
    return {
        name: Change(
            max(abs(one[0] - estimate) / error), max(abs(one[1] / error - 1)), one[2] - maximum
        )
        for name, one in others.items()
    }


def tables():
    grocery = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "grocery.py"))
    rows = grocery["build_table"]().groupby("household_id").sample(1, random_state=0)
    yield (
        "grocery",
        (rows, grocery["GOODS"], "price + display + feature", None),
        {"cluster": "week"},
    )
    x = dict.fromkeys(markets.GOODS, "price + display + feature")
    for name in ("skewed", "strongly skewed", "two-humped, nonlinear", "heavy-tailed"):
        frame = markets.draw(markets.MARKETS[name], 20_000)[0]
        yield name, (frame, markets.GOODS, x, " + ".join(markets.TRAITS)), {}


def stability():
    def row(name, model, keys):
        both = [changes(*model, money, **keys) for money in (None, "price")]
        worst = (np.max([one[change] for one in both], 0) for change in both[0])
        cells = [f"{estimate:.2f}; {error:.0%}" for estimate, error, _ in worst]
        return [name, *cells, f"{min(one['noise column'].maximum for one in both):+.1f}"]

    header = ["Table", "Noise column", "Goods' order", "Rows' order", "Twice the nodes", "Maximum"]
    print_table("Stability of the sieve", header, (row(*table) for table in tables()))
