"""The possible choices. Choice `sum_j y_j 2^j` buys the goods j with `y_j = 1`."""

import itertools
from collections.abc import Sequence

import numpy as np

Bundle = tuple[int, ...]
# For each choice, the numbers of the goods and bundles that it includes.
Members = tuple[tuple[int, ...], ...]


def n_choices(n_goods: int) -> int:
    return int(2**n_goods)


def goods_in(choice: int, n_goods: int) -> Bundle:
    return tuple(good for good in range(n_goods) if choice >> good & 1)


def includes(n_goods: int, sets: Sequence[Bundle]) -> np.ndarray:
    """`(sets, choices)` which choices include all the goods of each set."""
    choices = [set(goods_in(choice, n_goods)) for choice in range(n_choices(n_goods))]
    return np.array([[choice >= set(goods) for choice in choices] for goods in sets])


def good_pairs(n_goods: int) -> list[tuple[int, int]]:
    return list(itertools.combinations(range(n_goods), 2))
