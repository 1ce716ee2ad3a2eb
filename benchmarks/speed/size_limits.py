"""The accelerator's plan beside the CPU's, both on the CPU, at the limits on counts of pairs."""

import jax
import numpy as np

import bundlejax as bj
from bundlejax.search.breakpoints import _MAX_CAPACITY

from ..support.printing import print_table
from .a100 import accelerator_plan

EVERY_PAIR = bj.Tuning(order=2, bandwidth=50.0)


def with_live_pairs(count):
    """A sample with exactly `count` pairs of a buyer and a non-buyer. Beta is (1, 1)."""
    side, rng = int(count**0.5), np.random.default_rng(0)
    rest = count - side * (count // side)
    groups = [side, count // side, min(rest, 1), rest]
    bought, cell = np.repeat([1, 0, 1, 0], groups), np.repeat([0, 0, 1, 1], groups)
    x = rng.normal(size=(len(cell), 2, 2))
    x[:, 0] += bought[:, None]
    # Everyone buys the second good, so it adds no pairs.
    return bj.from_arrays(np.c_[bought, np.ones_like(bought)], x, s=cell if rest else None)


def compared(label, data, refit, tuning="auto"):
    def job():
        running = {"memory": "14GB", "progress": False}
        fit = bj.mrc(data, tuning=tuning, **running)
        draws = bj.bootstrap(jax.random.key(0), fit, data, 8, refit=refit, **running)
        return np.r_[fit.coef[1], draws.coef[:, 1]]

    expected = job()
    with accelerator_plan(batches := []):
        found = job()
    gap = np.abs(found - expected).max()
    return [label, refit, batches[-1][1].plan.side, f"{expected.std():.3f}", f"{gap:.5f}"]


def rows():
    for label, count in (
        ("2^24 + 1 live", 2**24 + 1),
        ("2^24 live", 2**24),
        ("live: the CPU's largest segment, plus 1", _MAX_CAPACITY + 1),
    ):
        yield compared(label, with_live_pairs(count), "global", EVERY_PAIR)
    yield compared("over 2^31 in all", bj.simulate(jax.random.key(0), 1, 66_000), "linear")


def size_limits():
    header = ["Pairs", "Refits", "Side of a tile", "Spread of 8 draws", "Largest gap between plans"]
    print_table("The plans at their size limits", header, rows())
