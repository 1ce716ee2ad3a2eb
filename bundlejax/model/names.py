"""What a user's name for a good, a bundle or a choice means."""

import decimal
import math
import numbers
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from jax import Array

from .._errors import DataError, suggestion
from .._tracing import AnyArray, is_traced, xp
from .layout import Bundle, Layout, as_bits


def clean_name(name: Any) -> str:
    """Strip a name of stray spaces, and give an accent one spelling, however it was typed."""
    return unicodedata.normalize("NFC", str(name)).strip()


def good_label(value: Any) -> str:
    """Name a good by text, so that 1, 1.0 and "1" are the same good."""
    whole = isinstance(value, float) and value.is_integer()
    return clean_name(int(value) if whole else value)


def bundles_of(layout: Layout, entries: Iterable[Any], role: str, *, by_name: bool) -> list[Bundle]:
    """Return the goods of each entry: a good, a tuple of them, or a choice's label such as "a+b".

    Where the user named the goods, and so `by_name`, numbers that are all names of goods mean
    those goods. Any others are positions from 0, as they are for arrays.
    """
    nothing = layout.choice_labels[0]

    def members(entry: Any) -> list[Any]:
        if isinstance(entry, str) and clean_name(entry) not in layout.goods:
            return [] if clean_name(entry) == nothing else entry.split("+")
        return list(entry) if isinstance(entry, tuple | list | set | frozenset) else [entry]

    listed = list(map(members, entries))
    numbers = [one for entry in listed for one in entry if not isinstance(one, str)]
    are_names = by_name and all(good_label(one) in layout.goods for one in numbers)

    def position(member: Any) -> int:
        if isinstance(member, str) or are_names:
            if good_label(member) in layout.goods:
                return layout.goods.index(good_label(member))
        elif member in range(layout.n_goods):
            return int(member)
        raise DataError(
            f"{role} names the good {member!r}.{suggestion(member, layout.goods)} Use the "
            f"names {list(layout.goods)}, or positions from 0."
        )

    return [tuple(sorted(set(map(position, entry)))) for entry in listed]


def choices_of(layout: Layout, entries: Iterable[Any], role: str, *, by_name: bool) -> list[int]:
    """Return the places of these choices among the feasible ones."""
    bundles = bundles_of(layout, entries, role, by_name=by_name)
    for at, bundle in enumerate(bundles):
        if not layout.can_buy(bundle):
            raise DataError(
                f"{role} names {layout.label(bundle)}, which exclusive= or most= rules out. Name "
                "a bundle that can be bought."
            )
        if bundle in bundles[:at]:
            raise DataError(f"{role} names {layout.label(bundle) or 'none'} twice. Keep one entry.")
    return np.searchsorted(layout.choices, list(map(as_bits, bundles))).tolist()


def is_number(value: Any) -> bool:
    """Tell whether this is one finite number, or a traced one."""
    if is_traced(value):
        return np.ndim(value) == 0
    is_real = isinstance(value, numbers.Real | decimal.Decimal | np.ndarray | Array)
    return is_real and np.ndim(value) == 0 and math.isfinite(value)


def amounts_by_good(layout: Layout, amounts: Any, role: str) -> np.ndarray:
    """Read amounts `(J,)` from one number for all, or from a dict with every good's name."""
    given = amounts if hasattr(amounts, "items") else dict.fromkeys(layout.goods, amounts)
    given = {good_label(good): value for good, value in given.items()}
    if set(given) != set(layout.goods) or not all(map(is_number, given.values())):
        raise DataError(
            f"{role} must be one number, or a dict with a number for each of {list(layout.goods)}."
        )
    return np.array([given[good] for good in layout.goods], float)


def discounts_by_choice(
    layout: Layout, discount: Mapping[Any, Any] | None, *, by_name: bool
) -> AnyArray:
    """Return the money off each choice `(choices,)`, which sums the discounts on its bundles."""
    discount = {} if discount is None else discount
    if not isinstance(discount, Mapping):
        raise DataError(f"discount must be a dict, such as {{{layout.label((0, 1))!r}: 5.0}}.")
    total = xp.zeros(layout.n_choices)
    bundles = bundles_of(layout, discount, "discount", by_name=by_name)
    for bundle, (name, amount) in zip(bundles, discount.items(), strict=True):
        if not (bundle and layout.can_buy(bundle) and is_number(amount)):
            raise DataError(
                f"discount= must give a number for a bundle that can be bought, "
                f"not {name!r}: {amount!r}."
            )
        total = total + xp.asarray(amount, total.dtype) * layout.includes([bundle])[0]
    return total
