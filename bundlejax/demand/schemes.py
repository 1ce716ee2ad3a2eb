"""Ways to price the choices. Each maps the unit cube into the observed prices."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._errors import DataError
from ..model.choices import Bundle, goods_in
from ..model.layout import Layout

SCHEMES = ("separate", "mixed", "pure", "size")
# Mixed prices discount every bundle if there are this few, and otherwise the largest ones.
_MOST_DISCOUNTS = 12


class Tariff(NamedTuple):
    """Prices, with any leading axes."""

    terms: np.ndarray  # (..., terms) as a table reports them
    totals: np.ndarray  # (..., choices) what each choice costs


class Scheme(NamedTuple):
    names: list[str]  # of the terms, one for each coordinate
    tariff: Callable[[np.ndarray], Tariff]
    offered: np.ndarray  # (choices,)
    # (terms, 2) whether a coordinate's lower and upper end is the edge of the observed prices
    edges: np.ndarray


def scheme_of(
    name: str, layout: Layout, variable: str, least: np.ndarray, most: np.ndarray
) -> Scheme:
    """`least` and `most` are `(J,)` the ends of the observed prices."""
    if name not in SCHEMES:
        raise ValueError(f"scheme must be one of {SCHEMES}, not {name!r}.")
    build = {"pure": _pure, "size": _by_size}.get(name)
    if build is None:
        return _with_discounts(
            layout, variable, least, most, _discounted(layout) if name == "mixed" else []
        )
    return build(layout, variable, least, most)


def _discounted(layout: Layout) -> list[Bundle]:
    bundles = [goods for code in layout.choices if len(goods := goods_in(code, layout.n_goods)) > 1]
    if len(bundles) > _MOST_DISCOUNTS:
        bundles = [goods for goods in bundles if len(goods) == max(map(len, bundles))]
    if not 0 < len(bundles) <= _MOST_DISCOUNTS:
        raise DataError(
            f'That would take {len(bundles)} discounts. Use scheme="size" or "separate".'
        )
    return sorted(bundles, key=len)


def _with_discounts(
    layout: Layout, variable: str, least: np.ndarray, most: np.ndarray, bundles: list[Bundle]
) -> Scheme:
    count = layout.n_goods
    members = np.array([[good in bundle for good in range(count)] for bundle in bundles]).reshape(
        -1, count
    )
    includes = layout.includes(bundles) if bundles else np.zeros((0, layout.n_choices))

    def tariff(point: np.ndarray) -> Tariff:
        above = point[..., :count] * (most - least)
        discounts = point[..., count:] * (above @ members.T)
        totals = (least + above) @ layout.goods_bought - discounts @ includes
        return Tariff(np.concatenate([least + above, discounts], -1), totals)

    names = [f"{variable}[{good}]" for good in layout.goods] + [
        f"discount[{layout.label(b)}]" for b in bundles
    ]
    edges = np.array([(True, True)] * count + [(False, True)] * len(bundles))
    return Scheme(names, tariff, np.ones(layout.n_choices, bool), edges)


def _pure(layout: Layout, variable: str, least: np.ndarray, most: np.ndarray) -> Scheme:
    every = tuple(range(layout.n_goods))
    if not layout.can_buy(every):
        raise DataError('The goods cannot all be bought together. Use scheme="mixed" or "size".')
    is_whole = layout.includes([every])[0]

    def tariff(point: np.ndarray) -> Tariff:
        price = least.sum() + point * (most - least).sum()
        return Tariff(price, price * is_whole)

    offered = (is_whole == 1) | (layout.choices == 0)
    return Scheme([f"{variable}[{layout.label(every)}]"], tariff, offered, np.ones((1, 2), bool))


def _by_size(layout: Layout, variable: str, least: np.ndarray, most: np.ndarray) -> Scheme:
    sizes = layout.goods_bought.sum(0).astype(int)
    counts = np.arange(1, sizes.max() + 1)

    def tariff(point: np.ndarray) -> Tariff:
        # The price of a good falls with the number bought, or people would buy them one by one.
        prices = counts * (least.min() + np.cumprod(point, -1) * (most.max() - least.min()))
        return Tariff(prices, prices @ (counts[:, None] == sizes))

    names = [f"{variable}[{count} {'good' if count == 1 else 'goods'}]" for count in counts]
    return Scheme(names, tariff, np.ones(layout.n_choices, bool), np.c_[counts > 0, counts == 1])
