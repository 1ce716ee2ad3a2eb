"""Ways to price the choices. In each, what a choice costs is linear in the scheme's terms."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from .._errors import DataError
from ..model.layout import Bundle, Layout, as_bits, goods_in

SCHEMES = ("separate", "mixed", "pure", "size")
# Mixed prices discount every bundle if there are this few, and otherwise the largest ones.
_MOST_DISCOUNTS = 12


class Limit(NamedTuple):
    """A limit requires `weights @ terms >= least`."""

    weights: np.ndarray  # (terms,)
    least: float
    edge_of: int | None = None  # the term that it keeps within the observed prices


class Scheme(NamedTuple):
    names: list[str]  # of the terms
    goods: list[Bundle]  # that each term is for; none for the price of a number of goods
    totals: np.ndarray  # (terms, choices) what a unit of each adds to a choice's cost
    limits: list[Limit]
    # It makes terms within the limits, from the goods' prices and a depth of discount from 0 to 1.
    terms_at: Callable[[np.ndarray, float], np.ndarray]
    withdrawn: np.ndarray | None = None  # (choices,)


def scheme_of(
    name: str,
    layout: Layout,
    variable: str,
    least: np.ndarray,
    most: np.ndarray,
    owners: Sequence[Bundle],
) -> Scheme:
    """Make the scheme of this name.

    `least` and `most` `(J,)` are the ends of the observed prices. `owners` are each seller's goods,
    among which alone it can give discounts.
    """
    if name not in SCHEMES:
        raise ValueError(f"scheme must be one of {SCHEMES}, not {name!r}.")
    if name in ("pure", "size"):
        return (_pure if name == "pure" else _by_size)(layout, variable, least, most)
    return _with_discounts(layout, variable, least, most, owners if name == "mixed" else [])


def _discounted(layout: Layout, own: Bundle) -> list[Bundle]:
    every = (goods_in(code, layout.n_goods) for code in layout.choices)
    bundles = [goods for goods in every if len(goods) > 1 and set(goods) <= set(own)]
    if len(bundles) > _MOST_DISCOUNTS:
        bundles = [goods for goods in bundles if len(goods) == max(map(len, bundles))]
    if len(bundles) > _MOST_DISCOUNTS or (not bundles and len(own) == layout.n_goods):
        raise DataError(
            f'That would take {len(bundles)} discounts. Use scheme="size" or "separate".'
        )
    return sorted(bundles, key=len)


def _between(weights: np.ndarray, least: float, most: float, term: int) -> list[Limit]:
    return [Limit(weights, least, term), Limit(-weights, -most, term)]


def _with_discounts(
    layout: Layout, variable: str, least: np.ndarray, most: np.ndarray, owners: Sequence[Bundle]
) -> Scheme:
    """A bundle's discount adds to those of the bundles within it, and so may be negative."""
    count = layout.n_goods
    bundles = [one for own in owners for one in _discounted(layout, own)]
    goods = [*layout.index_goods[:count], *bundles]
    totals = layout.includes(goods) * np.where(np.arange(len(goods)) < count, 1, -1)[:, None]
    limits = [
        one
        for at in range(count)
        for one in _between(np.eye(len(goods))[at], least[at], most[at], at)
    ]

    def cost_of(members: Iterable[int]) -> np.ndarray:
        return totals[:, np.searchsorted(layout.choices, as_bits(tuple(members)))]

    for at, bundle in enumerate(bundles, count):
        limits.append(Limit(cost_of(bundle), least[list(bundle)].sum(), at))
        # Nobody would pay more than for one of its goods and the rest apart.
        apart = (cost_of([good]) + cost_of(set(bundle) - {good}) for good in bundle)
        limits += [Limit(one - cost_of(bundle), 0.0) for one in np.unique(list(apart), axis=0)]
    largest = [not any(set(one) < set(other) for other in bundles) for one in bundles]

    def terms_at(prices: np.ndarray, depth: float) -> np.ndarray:
        room = [(prices - least)[list(bundle)].sum() for bundle in bundles]
        return np.r_[prices, depth * np.multiply(room, largest)]

    names = [f"{variable if len(one) == 1 else 'discount'}[{layout.label(one)}]" for one in goods]
    return Scheme(names, goods, totals, limits, terms_at)


def _pure(layout: Layout, variable: str, least: np.ndarray, most: np.ndarray) -> Scheme:
    every = tuple(range(layout.n_goods))
    if not layout.can_buy(every):
        raise DataError('The goods cannot all be bought together. Use scheme="mixed" or "size".')
    is_whole = layout.includes([every])
    return Scheme(
        [f"{variable}[{layout.label(every)}]"],
        [every],
        is_whole,
        _between(np.ones(1), least.sum(), most.sum(), 0),
        lambda prices, depth: np.array([prices.sum() - depth * (prices - least).sum()]),
        withdrawn=(is_whole[0] == 0) & (layout.choices != 0),
    )


def _by_size(layout: Layout, variable: str, least: np.ndarray, most: np.ndarray) -> Scheme:
    sizes = layout.goods_bought.sum(0).astype(int)
    counts = np.arange(1, sizes.max() + 1)
    each = np.diag(1 / counts)
    limits = [
        Limit(-each[0], -most.max(), 0),
        *(Limit(one, least.min(), at) for at, one in enumerate(each)),
    ]
    # The price of a good falls with the number bought, or people would buy them one by one.
    limits += [Limit(fewer - more, 0.0) for fewer, more in itertools.pairwise(each)]

    def terms_at(prices: np.ndarray, depth: float) -> np.ndarray:
        return counts * (
            least.min() + (prices.mean() - least.min()) * (1 - depth) ** (1 - 1 / counts)
        )

    names = [f"{variable}[{count} {'good' if count == 1 else 'goods'}]" for count in counts]
    return Scheme(names, [()] * len(counts), 1.0 * (counts[:, None] == sizes), limits, terms_at)
