"""What can be chosen: exclusive groups, a cap on the goods, and what is on offer."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from .._errors import DataError
from .._namespace import AnyArray, on_host, xp
from .._numerics import take
from ..model.choices import FEW_GOODS
from ..model.coefficients import goods_of
from ..model.layout import Layout
from .container import Data, with_more


def with_rules(layout: Layout, exclusive: Any, most: Any, *, has_availability: bool) -> Layout:
    """Read a user's `exclusive=` and `most=`."""
    groups = [] if exclusive is None else list(exclusive)
    if not all(isinstance(group, list | tuple) and len(set(group)) > 1 for group in groups):
        raise DataError(
            f"exclusive must list groups of two or more goods, as in [{list(layout.goods[:2])}], "
            f"not {exclusive!r}."
        )
    if most is not None and (not isinstance(most, int | np.integer) or most < 1):
        raise DataError(f"most must be a whole number of goods, 1 or more, not {most!r}.")
    layout = dataclasses.replace(
        layout,
        exclusive=tuple(sorted(goods_of(layout, group, "exclusive") for group in groups)),
        most=None if most is None or most >= layout.n_goods else int(most),
        has_availability=has_availability,
    )
    for bundle in layout.bundles:
        if not layout.can_buy(bundle):
            raise DataError(
                f"w has regressors for {layout.label(bundle)}, which exclusive= or most= rules "
                "out. Leave them out."
            )
    return layout


def as_codes(bought: np.ndarray) -> np.ndarray:
    """From `(rows, J)` zeros and ones."""
    return ((bought != 0) << np.arange(bought.shape[1], dtype=np.int32)[None]).sum(
        1, dtype=np.int32
    )


def check_feasible(
    layout: Layout, bought: np.ndarray, available: np.ndarray | None, label: Callable[[int], Any]
) -> None:
    """Refuse the first of the rows `(rows, J)` whose choice breaks a rule."""
    rules = {
        f"exclusive= allows one of {[layout.goods[good] for good in group]}": bought[:, group].sum(
            1
        )
        > 1
        for group in layout.exclusive
    }
    rules[f"most= allows {layout.most}"] = bought.sum(1) > (layout.most or layout.n_goods)
    if available is not None:
        for good, name in enumerate(layout.goods):
            rules[f"available= says that {name!r} is not on offer"] = (
                bought[:, good] > available[:, good]
            )
    for rule, is_broken in rules.items():
        if is_broken.any():
            row = int(is_broken.argmax())
            goods = layout.label(tuple(np.flatnonzero(bought[row])))
            raise DataError(
                f"Row {label(row)!r} buys {goods}, and {rule}; {is_broken.sum():,} rows break that "
                "rule. Correct or drop them, or relax the rule."
            )


def with_availability(data: Data, available: AnyArray) -> Data:
    """`available` `(occasions, J)` is for all the input's occasions."""
    position = xp.minimum(on_host(data.origin)[:, 0], len(available) - 1)
    is_used = on_host(data.weight) != 0
    codes = xp.where(is_used, take(as_codes(available), position), 2**data.layout.n_goods - 1)
    return with_more(data, codes, available=codes.astype(np.int32))


def breaks_a_rule(data: Data) -> AnyArray:
    """`check_feasible` as one flag, for values that are only known at run time."""
    is_broken = take(data.layout.choices, data.layout.choice_numbers(data.choice)) != data.choice
    if data.available is not None:
        is_broken |= data.choice & ~data.available != 0
    return is_broken.any()


def require_each_available(layout: Layout, available: np.ndarray) -> None:
    if not available.any(0).all():
        good = layout.goods[int(available.any(0).argmin())]
        raise DataError(f"The good {good!r} is never available. Leave it out of goods.")


def require_plain_choices(data: Data, method: str) -> None:
    """For an estimator that takes every subset of a few goods, at exogenous prices."""
    layout = data.layout
    unsupported = {
        "exclusive= or most=": layout.is_restricted,
        "available=": layout.has_availability,
        "instruments=": bool(layout.instrumented),
        f"more than {FEW_GOODS} goods": layout.n_goods > FEW_GOODS,
    }
    for what, is_used in unsupported.items():
        if is_used:
            raise DataError(f'{method} cannot honour {what}. Use method="sieve", which can.')
