"""The accelerator's plan beside the CPU's, both on the CPU, where a slab of pairs is just full."""

import jax
import numpy as np

import bundlejax as bj
from bundlejax.search.slabs import _MAX_CAPACITY

from .a100 import accelerator_plan
from .printing import print_table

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


def rows():
    for label, count in (
        ("2^24 + 1", 2**24 + 1),
        ("2^24", 2**24),
        ("the CPU's largest slab, plus 1", _MAX_CAPACITY + 1),
    ):
        data = with_live_pairs(count)

        def job(data=data):
            running = {"memory": "14GB", "progress": False}
            fit = bj.mrc(data, tuning=EVERY_PAIR, **running)
            draws = bj.bootstrap(jax.random.key(0), fit, data, 8, refit="global", **running)
            return np.r_[fit.coef[1], draws.coef[:, 1]]

        expected = job()
        with accelerator_plan(batches := []):
            found = job()
        yield [
            label,
            batches[-1][1].plan.side,
            f"{expected.std():.3f}",
            f"{np.abs(found - expected).max():.5f}",
        ]


def size_limits():
    header = ["Live pairs", "Side of a tile", "Spread of 8 draws", "Largest gap between the plans"]
    print_table("The plans at their size limits", header, rows())
