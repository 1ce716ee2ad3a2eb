"""A user's `instruments=`: which variables are endogenous, and what shifts them."""

import dataclasses
from collections.abc import Mapping, Sequence

import jax
import numpy as np

from .._errors import DataError
from .._tracing import is_traced, on_host
from .container import Data, Instruments, with_more
from .first_stage import first_stage
from .source import EVERY_GOOD, Source

# With fewer values, a real instrument may order them exactly.
_MANY_VALUES = 30


def with_first_stage(
    data: Data, source: Source, variables: Sequence[str], excluded: Mapping[str, np.ndarray]
) -> Data:
    """Instrument the `variables`.

    `excluded` holds each instrument by name, in the order of the source's occasions.
    """
    layout = data.layout
    values = source.regressors()
    located = [(name, *one) for name in variables for one in source.locate(name).items()]
    # The price of a good that is always free answers to nothing, and needs no instrument.
    varying = [one for one in located if np.ptp(source.numbers(one[-1]))]
    if 0 < len(varying) < len(located):
        located = varying
        excluded = {name: shifter for name, shifter in excluded.items() if np.ptp(shifter)}
    keys = [key for *_, key in located]
    if len(excluded) < len(keys) or len(set(keys)) < len(keys):
        raise DataError(
            f"The {len(keys)} variables {list(map(source.name, keys))} need an instrument each, "
            f"and the instruments are {list(excluded)}. Add a shifter for each good."
        )
    labels = []
    for name, good, key in located:
        numbers = source.numbers(key)
        plain = [c for c in source.columns_of[key] if np.array_equal(values[:, c], numbers)]
        label = name if good == EVERY_GOOD else f"{name}[{good}]"
        labels.append(layout.column_label(plain[0]) if plain else label)
        _refuse_transforms(source.name(key), numbers, excluded, source.matters(key))

    def stored(columns: Sequence[np.ndarray]) -> np.ndarray:
        table = np.zeros((data.n_rows, len(columns)))
        table[source.occasions.fitted] = np.transpose(columns)
        return table

    columns = tuple(tuple(source.columns_of[key]) for key in keys)
    given = Instruments(
        variables=stored(list(map(source.numbers, keys))),
        shifters=stored(list(excluded.values())),
        counted=stored(list(map(source.matters, keys))),
        shifter_names=tuple(excluded),
        columns=columns,
        own_columns=tuple(tuple(c for c in own if len(source.keys_of(c)) == 1) for own in columns),
    )
    layout = dataclasses.replace(layout, instrumented=tuple(labels))
    return instrumented(dataclasses.replace(data, layout=layout), given)


def instrumented(data: Data, given: Instruments) -> Data:
    """Return the data with these instruments, by stored row, and with their first stage."""
    marks = given.shifters.astype(np.float32).view(np.uint32).sum(1, dtype=np.uint32)
    return with_more(data, marks, instruments=given, first_stage=first_stage(data, given))


@jax.core.eval_context()
def with_former_stage(data: Data, *, of_first_terms: bool) -> Data:
    """Return the data with the first stage of a file before version 7, which is linear in each
    variable.

    Before version 5 it was that `of_first_terms`, on every row.
    """
    if data.instruments is None:
        return data
    if is_traced(data):
        raise DataError(
            "This fit comes from an older file, whose first stage cannot be rebuilt under jit. "
            "Fit it again, or call this outside jit."
        )
    given = on_host(data.instruments)
    layout = data.layout
    if of_first_terms:
        variables = np.array(given.variables, float)
        firsts = []
        for at, (columns, own) in enumerate(zip(given.columns, given.own_columns, strict=True)):
            firsts.append((*own, *columns)[0])
            if own:
                variables[:, at] = np.asarray(data.regressors)[:, own[0]]
        counted = np.ones_like(variables) * (np.asarray(data.weight) != 0)[:, None]
        given = dataclasses.replace(given, variables=variables, counted=counted)
        layout = dataclasses.replace(layout, instrumented=tuple(map(layout.column_label, firsts)))
    stage = first_stage(data, given, is_linear=True)
    older = dataclasses.replace(data, first_stage=stage, layout=layout)
    source = data.source and dataclasses.replace(data.source, layout=layout)
    object.__setattr__(older, "source", source)
    return older


def is_monotone_in(values: np.ndarray, variable: np.ndarray) -> bool:
    """Tell whether `values` rise or fall with a variable of many values, with no exception."""
    steps = np.diff(values[np.unique(variable, return_index=True)[1]])
    return len(steps) >= _MANY_VALUES and bool((steps > 0).all() or (steps < 0).all())


def _refuse_transforms(
    name: str, variable: np.ndarray, excluded: Mapping[str, np.ndarray], rows: np.ndarray
) -> None:
    for instrument, values in excluded.items():
        if is_monotone_in(values[rows][:1000], variable[rows][:1000]):
            raise made_of_itself(instrument, name)


def made_of_itself(instrument: str, variable: str) -> DataError:
    return DataError(
        f"The instrument {instrument!r} is a function of {variable!r}, and so answers to the same "
        "unseen demand. An instrument cannot be the price itself: use a cost, or another shifter."
    )
