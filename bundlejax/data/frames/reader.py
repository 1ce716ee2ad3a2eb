"""The work behind `from_frame`."""

import contextlib
import dataclasses
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import DataError, suggestion, warn
from ...model.layout import Bundle, Layout, goods_in
from ...model.names import clean_name, good_label
from ..assemble import Discrete, Rows, assemble, check_rows, count_panel_pairs
from ..checks import (
    check_constant_within,
    check_enough_rows,
    check_goods,
    check_identified,
    sorted_bundles,
    warn_of_codes,
)
from ..choice_sets import read_menu, with_rules
from ..container import Data, stored_rows
from ..instruments import made_of_itself, with_first_stage
from ..source import Occasions
from .columns import as_truth, labels, period_codes
from .formula_text import TRANSFORMS
from .formulas import Formula
from .frame import Frame, own_columns, stems, wide_columns
from .source import FrameSource, Variables
from .specification import (
    Field,
    Keys,
    OutcomeForm,
    Part,
    Reading,
    Specification,
    are_ticked_boxes,
    names_goods,
    require_known_blanks,
    require_some_no,
    weights_and_counts,
)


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


@contextlib.contextmanager
def naming_a_row_of_units(frame: Frame) -> Iterator[None]:
    """Blame an error on a row of units under the header, if the frame has one."""
    try:
        yield
    except DataError as error:
        if not frame.misread([]) and (units := frame.units_row()):
            raise DataError(
                f"The frame's first row holds {units}, above columns of numbers, and so seems to "
                "be a row of units under the header. Read the file with skiprows=[1]."
            ) from error
        raise


def read_frame(frame: Frame, spec: Specification, discrete: Discrete) -> Data:
    """Apply the formulas, check the rows, and pack them."""
    keys = spec.keys
    fields = spec.outcomes + spec.regressor_fields + spec.key_fields + spec.instrument_fields
    found = spec.read(frame, fields)
    count = int(found.complete.sum())
    check_enough_rows(count)
    for field in dict.fromkeys(spec.regressor_fields):
        if pd.api.types.is_numeric_dtype(column := found.values[field]):
            warn_of_codes(f"The column {field.name!r}", column.to_numpy(float))
    weight, counts = weights_and_counts(found.values, keys, count)
    values = np.hstack([part.fit(found.values, counts) for part in spec.parts])
    excluded = _excluded(spec, found, counts)
    layout = spec.layout()
    available, offered = spec.offers(found.values, count)
    shared = {field.name: found.values[field] for field in spec.key_fields}
    agent, period = _agents_and_periods(shared, keys, count)
    for role, numbers in (("weights", weight), ("counts", counts)):
        if name := getattr(keys, role):
            check_constant_within(numbers, agent, f"The {role} column {name!r}")
    rows = Rows(
        y=spec.bought(found.values),
        values=values,
        weight=weight * counts,
        agent=agent,
        period=period,
        cluster=None if keys.cluster is None else labels(shared[keys.cluster])[0],
        position=np.flatnonzero(found.complete),
        available=available,
        offered=offered,
        counts=counts if keys.counts else None,
        shifters=np.column_stack(list(excluded.values())) if excluded else None,
    )
    # A table of counts may list a choice that nobody could make.
    used = rows.take(rows.weight != 0)
    check_rows(used, layout, lambda position: frame.label(found.grid[position].max()))
    check_identified(used.values, used.agent, layout, keys.time is not None)
    del used  # Packing needs the memory.
    data = assemble(
        rows,
        layout,
        n_given=len(found.grid),
        n_agents=int(agent.max()) + 1,
        n_periods=None if keys.time is None else int(period.max()) + 1,
        max_panel_pairs=count_panel_pairs(agent),
        discrete=discrete,
        dropped=found.dropped,
    )
    _check_continuous_first(data, values)

    occasions = Occasions.of(data, stored_rows(data, rows.position))
    source = FrameSource(layout, occasions, Variables(spec, frame, found, available), frame, found)
    if spec.instruments:
        data = with_first_stage(data, source, list(spec.instruments), excluded)
    data = dataclasses.replace(data, has_named_goods=True)
    object.__setattr__(data, "source", dataclasses.replace(source, layout=data.layout))
    if found.dropped:
        lacking = ", ".join(map(repr, found.lacking))
        cause = f"missing values in {lacking}" if lacking else "incomplete occasions"
        warn(f"Dropped {found.dropped:,} of {frame.n_rows:,} rows, for {cause}.")
    return data


def _excluded(spec: Specification, found: Reading, counts: np.ndarray) -> dict[str, np.ndarray]:
    """Return the instruments by name. One that the goods share counts once."""
    excluded: dict[str, np.ndarray] = {}
    for part in spec.instruments.values():
        table = part.fit(found.values, counts).reshape(len(counts), len(spec.goods), -1)
        for name, by_good in zip(part.formula.names, table.T, strict=True):
            if (by_good == by_good[0]).all():
                excluded[name] = by_good[0]
            else:
                for good, column in zip(spec.goods, by_good, strict=True):
                    excluded[f"{name}[{good}]"] = column
    return excluded


def _agents_and_periods(
    shared: dict[str, pd.Series], keys: Keys, count: int
) -> tuple[np.ndarray, np.ndarray]:
    period = np.zeros(count, int) if keys.time is None else period_codes(shared[keys.time])
    if keys.id is None:
        return np.arange(count), period
    agent = labels(shared[keys.id])[0]
    repeated = pd.MultiIndex.from_arrays([agent, period]).duplicated()
    if repeated.any():
        name = shared[keys.id].iloc[repeated.argmax()]
        if keys.time is None:
            raise DataError(
                f"The id column {keys.id!r} repeats the value {name}. Pass time= for a panel; or "
                f"for a pooled cross-section, leave out id and pass cluster={keys.id!r}."
            )
        raise DataError(
            f"({keys.id}, {keys.time}) = ({name}, {shared[keys.time].iloc[repeated.argmax()]}) is "
            "repeated. Keep one row for each id and time, or pass good= if the frame is long."
        )
    return np.arange(count) if keys.time is None else agent, period


def _check_continuous_first(data: Data, values: np.ndarray) -> None:
    """Refuse a dummy in first place. A price with a few values is left to the estimators."""
    layout = data.layout
    discrete = np.asarray(data.discrete)
    for indices in layout.block_indices:
        first, *rest = layout.index_columns[indices[0]]
        smooth = [column for column in rest if not discrete[column]]
        if discrete[first] and smooth and len(levels := np.unique(values[:, first])) <= 2:
            name = layout.column_names[first]
            listed = ", ".join(f"{value:g}" for value in levels)
            raise DataError(
                f"The first regressor, {name!r}, is discrete (its values are {listed}), and the "
                "one whose coefficient is normalised must be continuous. Put "
                f"{layout.column_names[smooth[0]]!r} first, or pass discrete={{{name!r}: False}}."
            )
