"""Reading the arguments of `from_frame`."""

import contextlib
import dataclasses
import re
from collections.abc import Callable, Iterable, Mapping, Sized
from typing import Any

import numpy as np

from ..._errors import DataError, suggestion
from ...model.choices import Bundle, goods_in
from ...model.layout import Layout
from ...model.names import clean_name, good_label
from ..checks import check_goods, sorted_bundles
from ..choice_sets import read_menu, with_rules
from ..instruments import made_of_itself
from .columns import as_truth, labels
from .formula_parser import TRANSFORMS
from .formulas import Formula
from .frame import Frame
from .occasions import own_columns, stems, wide_columns
from .outcomes import (
    OutcomeForm,
    are_ticked_boxes,
    names_goods,
    require_known_blanks,
    require_some_no,
)
from .specification import Field, Keys, Part, Specification


def specify(
    frame: Frame,
    goods: Any,
    y: Any,
    x: Any,
    w: Any,
    s: Any,
    keys: Keys,
    *,
    drop: bool,
    caller: Mapping[str, Any],
    instruments: Mapping[str, Any],
    available: str | None,
    exclusive: Any,
    most: int | None,
    offered: Mapping[Any, Any] | None,
) -> Specification:
    """Read the arguments of `from_frame`, whose `caller` has these variables."""
    roles = keys._asdict().items()
    keys = Keys(*(None if name is None else frame.require(name, role) for role, name in roles))
    goods = _goods(frame, goods, keys)
    known = frame.names + ([] if keys.good else stems(frame, goods))

    def formula_of(text: Any, role: str) -> Formula:
        # A caller's array with a value for each row is a column, so that rows are dropped alike.
        words = re.findall(r"\w+", text) if isinstance(text, str) else []
        arrays = [
            word
            for word in words
            if word not in known and word not in TRANSFORMS and _has_rows(caller.get(word), frame)
        ]
        formula = Formula(text, role, known + arrays, caller)
        for name in formula.variables:
            if name in arrays:
                frame.add(name, caller[name])
                known.append(name)
        return formula

    def per_good(name: str, role: str, among: tuple[str, ...]) -> list[Field]:
        if keys.good is None:
            return list(map(Field, wide_columns(frame, clean_name(name), among, role)))
        return [Field(frame.require(name, role), goods.index(good)) for good in among]

    def of_goods(text: Any, among: tuple[str, ...], role: str = "x") -> Part:
        formula = formula_of(text, role)
        return Part(formula, {name: per_good(name, role, among) for name in formula.variables})

    def of_occasions(text: Any, role: str) -> Part:
        formula = formula_of(text, role)
        return Part(formula, {v: [Field(frame.require(v, role))] for v in formula.variables})

    form = OutcomeForm.TRUTHS
    if isinstance(y, str) and _is_one_column(frame, clean_name(y), goods, keys):
        form = OutcomeForm.LABELS
        outcomes = [Field(clean_name(y))]
    elif isinstance(y, str):
        outcomes = per_good(y, "y", goods)
    elif (
        not isinstance(y, Iterable)
        or getattr(y, "dtype", np.dtype(object)).kind in "biuf"
        or getattr(y, "ndim", 1) > 1
    ):
        raise DataError(
            f"y must be a name, or a list of one column name for each good, and it is of type "
            f"{type(y).__name__}. Put the outcomes in the frame, or use from_arrays."
        )
    else:
        outcomes = [
            Field(frame.require(n, "y"), at if keys.good else None) for at, n in enumerate(y)
        ]
    if form is not OutcomeForm.LABELS and len(outcomes) != len(goods):
        raise DataError(
            f"y lists {len(outcomes)} columns for {len(goods)} goods. Give one for each."
        )
    if form is OutcomeForm.TRUTHS and are_ticked_boxes(
        [frame.column(one.name) for one in outcomes]
    ):
        form = OutcomeForm.TICKS
    shared = not isinstance(x, Mapping)
    bundles = _bundles(w, goods)
    if _is_empty(x):
        raise DataError(
            "x is empty, and the model needs a regressor that is specific to each good, such as "
            'its price: pass x="price". Variables of the agent alone belong in s.'
        )
    if shared:
        parts = [of_goods(x, goods)]
    else:
        parts = [of_goods(text, (good,)) for good, text in _by_good(x, goods).items()]
    parts += [of_occasions(text, "w") for text in bundles.values()]
    parts += [] if _is_empty(s) else [of_occasions(s, "s")]
    stocked = [] if available is None else per_good(available, "available", goods)
    if not isinstance(instruments, Mapping):
        raise DataError('instruments must be a dict, such as {"price": "log(cost)"}.')
    shifters = {name: of_goods(text, goods, "instruments") for name, text in instruments.items()}
    _refuse_own_instruments(shifters, per_good, goods)
    layout = Layout(goods, ((),) * len(goods), shared, tuple(bundles), ((),) * len(bundles), ())
    layout = with_rules(layout, exclusive, most, has_availability=bool(stocked), by_name=True)

    def flag(code: int, given: Any) -> Field | None:
        if isinstance(given, bool | np.bool_):
            return None
        own = goods_in(code, len(goods))
        return Field(
            frame.require(given, "offered"), own[0] if keys.good and len(own) == 1 else None
        )

    menu = read_menu(layout, offered, by_name=True)
    if form is OutcomeForm.LABELS and menu.get(0) is not False:
        require_known_blanks(frame.column(outcomes[0].name), goods)
    # A good that is not on offer may leave its outcome blank.
    if form is OutcomeForm.TRUTHS and not (stocked or menu):
        require_some_no([frame.column(name) for name in dict.fromkeys(o.name for o in outcomes)])
    return Specification(
        outline=dataclasses.replace(layout, menu=tuple(menu)),
        keys=keys,
        outcomes=outcomes,
        form=form,
        parts=parts,
        drop=drop,
        available=stocked,
        offered=list(map(flag, menu, menu.values())),
        instruments=shifters,
    )


def _is_one_column(frame: Frame, y: str, goods: tuple[str, ...], keys: Keys) -> bool:
    """Tell whether `y` is a column of labels."""
    if y not in frame.names:
        return False
    column = frame.column(y)
    if keys.good is not None:
        return names_goods(column, goods)
    if any(own_columns(frame, y, good) for good in goods):
        return False
    if len(column) and column.isna().all():
        raise DataError(f"The column {y!r} is blank in every row. Fill it in, or check y.")
    if column.dropna().astype(object).map(as_truth).notna().all() and not {"0", "1"} <= set(goods):
        raise DataError(
            f"y is the single column {y!r}, which says yes or no but not to which good. Pass good= "
            "if the frame is long. Otherwise give y a column for each good, or labels such as "
            f"{goods[0]!r} and 'none'."
        )
    return True


def _refuse_own_instruments(
    shifters: dict[str, Part], per_good: Callable, goods: tuple[str, ...]
) -> None:
    for name in shifters:
        own = {name}
        with contextlib.suppress(DataError):  # The first stage says what is wrong with the name.
            own |= {field.name for field in per_good(name, "instruments", goods)}
        for part in shifters.values():
            if own & {field.name for field in part.all_fields}:
                raise made_of_itself(part.formula.text, name)


def _has_rows(value: Any, frame: Frame) -> bool:
    shape = getattr(value, "shape", None)
    return isinstance(shape, tuple) and shape[:1] == (frame.n_rows,)


def _is_empty(terms: Any) -> bool:
    return terms is None or (isinstance(terms, Sized) and len(terms) == 0)


def _goods(frame: Frame, goods: Any, keys: Keys) -> tuple[str, ...]:
    if keys.id is None and (keys.time or keys.good):
        raise DataError(
            f"{'time' if keys.time else 'good'}= needs id=, the column of agents. Pass both."
        )
    if goods is None and keys.good is not None:
        goods = labels(frame.column(keys.good).dropna())[1]
    if goods is None or isinstance(goods, str):
        raise DataError('List the goods, as in goods=["1", "2"], or pass good= for a long frame.')
    names = tuple(good_label(good) for good in goods)
    if len(set(names)) < len(names):
        raise DataError(f"goods={list(names)} names a good twice. Keep one entry.")
    check_goods(len(names))
    return names


def _by_good(x: Mapping, goods: tuple[str, ...]) -> dict[str, Any]:
    """Return each good's formula, in the order of `goods`."""
    given = {good_label(good): text for good, text in x.items()}
    if strays := [name for name in given if name not in goods]:
        name = strays[0]
        raise DataError(
            f"x has the key {name!r}, which is not a good.{suggestion(name, goods)} "
            f"Use each of {list(goods)} once."
        )
    if len(given) < len(x):
        raise DataError("x lists a good twice. Keep one entry.")
    for good in goods:
        if _is_empty(given.get(good)):
            raise DataError(
                f"x has no regressors for the good {good!r}. Give each good at least one of its "
                "own, such as its price."
            )
    return {good: given[good] for good in goods}


def _bundles(w: Any, goods: tuple[str, ...]) -> dict[Bundle, Any]:
    if _is_empty(w):
        return {}
    if isinstance(w, Mapping):
        named = (
            (tuple(map(good_label, k)) if isinstance(k, tuple) else k, None if _is_empty(v) else v)
            for k, v in w.items()
        )
        return sorted_bundles(named, goods)
    if len(goods) > 2:
        raise DataError(
            f"With {len(goods)} goods, w must say which bundle it belongs to. Pass a dict such as "
            f"{{{goods[:2]!r}: {w!r}}}."
        )
    return {(0, 1): w}
