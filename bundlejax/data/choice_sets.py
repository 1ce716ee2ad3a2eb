"""What can be chosen: exclusive groups, a cap on the goods, and which goods and choices are on
offer.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._errors import DataError
from .._numerics import take
from .._tracing import AnyArray, on_host, xp
from ..model.layout import FEW_GOODS, Layout
from ..model.names import bundles_of, choices_of
from .container import Data


def with_rules(
    layout: Layout, exclusive: Any, most: Any, *, has_availability: bool, by_name: bool
) -> Layout:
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
        exclusive=tuple(sorted(bundles_of(layout, groups, "exclusive", by_name=by_name))),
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


def read_menu(layout: Layout, offered: Any, *, by_name: bool) -> dict[int, Any]:
    """Read a user's `offered=` by the sorted codes of the choices that are not always offered."""
    if not isinstance({} if offered is None else offered, Mapping):
        raise DataError(
            f'offered must be a dict by choice, such as {{{layout.choice_labels[-1]!r}: "shown", '
            '"none": False}.'
        )
    given = dict(offered or {})
    codes = layout.choices[choices_of(layout, given, "offered", by_name=by_name)].tolist()
    both = sorted(zip(codes, given.values(), strict=True), key=lambda pair: pair[0])
    return {code: value for code, value in both if value is not True and value is not np.True_}


def as_codes(bought: AnyArray) -> AnyArray:
    """Code each row of zeros and ones `(rows, J)` as a choice. None stays None."""
    if bought is None:
        return None
    bits = (bought != 0) << np.arange(bought.shape[1], dtype=np.int32)[None]
    return bits.sum(1, dtype=np.int32)


def check_feasible(
    layout: Layout,
    bought: np.ndarray,
    available: np.ndarray | None,
    offered: np.ndarray | None,
    label: Callable[[int], Any],
) -> None:
    """Refuse the first of the rows `(rows, J)` whose choice breaks a rule."""
    rules = {}
    for group in layout.exclusive:
        names = [layout.goods[good] for good in group]
        rules[f"exclusive= allows one of {names}"] = bought[:, group].sum(1) > 1
    rules[f"most= allows {layout.most}"] = bought.sum(1) > (layout.most or layout.n_goods)
    if available is not None:
        for good, name in enumerate(layout.goods):
            rules[f"available= says that {name!r} is not on offer"] = (
                bought[:, good] > available[:, good]
            )
    if offered is not None:
        is_hidden = ~offered & (as_codes(bought)[:, None] == layout.menu)
        rules["offered= says that this choice was not offered"] = is_hidden.any(1)
    for rule, is_broken in rules.items():
        if is_broken.any():
            row = int(is_broken.argmax())
            goods = layout.label(tuple(np.flatnonzero(bought[row]))) or "nothing"
            raise DataError(
                f"Row {label(row)!r} buys {goods}, and {rule}; {is_broken.sum():,} rows break that "
                "rule. Correct or drop them, or relax the rule."
            )


def breaks_a_rule(data: Data) -> AnyArray:
    """Make `check_feasible` one flag, for values that are only known at run time."""
    rows = xp.arange(data.n_rows)
    data = on_host(data)
    place = data.layout.choice_numbers(data.choice)
    is_open = data.open_choices(rows)
    is_broken = take(data.layout.choices, place) != data.choice
    return (is_broken if is_open is None else is_broken | ~is_open[place, rows]).any()


def require_each_on_offer(
    layout: Layout, available: np.ndarray | None, offered: np.ndarray | None
) -> None:
    is_on = layout.on_offer(as_codes(available), offered)
    if is_on is not None and not (ever := is_on.any(0)[: layout.n_goods]).all():
        good = layout.goods[int(ever.argmin())]
        raise DataError(f"The good {good!r} is never available. Leave it out of goods.")


def require_plain_choices(data: Data, method: str) -> None:
    """Refuse data unless every subset of a few goods can be bought, at exogenous prices."""
    layout = data.layout
    unsupported = {
        "exclusive= or most=": layout.is_restricted,
        "available=": layout.has_availability,
        "offered=": bool(layout.menu),
        "counts=": data.counts is not None,
        "instruments=": bool(layout.instrumented),
        f"more than {FEW_GOODS} goods": layout.n_goods > FEW_GOODS,
    }
    for what, is_used in unsupported.items():
        if is_used:
            raise DataError(f'{method} cannot honour {what}. Use method="sieve", which can.')
