"""The feasible choices. A choice is coded as `sum_j y_j 2^j`, and they stand in that order."""

import functools
import itertools

import numpy as np

Bundle = tuple[int, ...]

# So there are at most 4,096 choices.
MAX_GOODS = 12
# Past this many goods, only pairs of them interact, and the paper's estimators match too few pairs.
FEW_GOODS = 5
# Past this many choices, tables and plots show the goods alone.
FEW_CHOICES = 32


def as_bits(goods: Bundle) -> int:
    """Return the bits that a choice must have to include these goods."""
    return sum(1 << good for good in goods)


def goods_in(choice: int, n_goods: int) -> Bundle:
    return tuple(good for good in range(n_goods) if choice >> good & 1)


@functools.cache
def feasible_choices(n_goods: int, exclusive: tuple[Bundle, ...], most: int | None) -> np.ndarray:
    """List the codes of the choices with at most one good of each `exclusive` group, and at most
    `most` in all.
    """
    codes = np.arange(2**n_goods, dtype=np.int32)
    is_feasible = np.bitwise_count(codes) <= (most or n_goods)
    for group in exclusive:
        is_feasible &= np.bitwise_count(codes & as_bits(group)) <= 1
    return codes[is_feasible]


def good_pairs(n_goods: int) -> list[tuple[int, int]]:
    return list(itertools.combinations(range(n_goods), 2))
