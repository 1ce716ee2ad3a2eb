"""The first stage of a control function: what is left of each endogenous variable."""

import contextlib
import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from .._errors import DataError
from .container import Data, FirstStage, FormerStage, with_more
from .design import Design
from .moments import sum_by
from .source import EVERY_GOOD, Source

# Of a column's length, the least that the earlier ones must leave.
_INDEPENDENT = 1e-6
# Up to this many clusters, each can pull a first stage toward itself.
_FEW_CLUSTERS = 200
# At 1, as with a dummy of its own, a cluster could not be left out.
_MOST_LEVERAGE = 0.99
# With fewer values, a real instrument may order them exactly.
_MANY_VALUES = 30


def with_first_stage(
    data: Data, source: Source, variables: Sequence[str], excluded: Mapping[str, np.ndarray]
) -> Data:
    """`excluded` holds each instrument by name, in the order of the source's occasions."""
    layout, values = data.layout, source.regressors()
    located = [(name, *one) for name in variables for one in source.locate(name).items()]
    keys = [key for *_, key in located]
    if len(excluded) < len(keys) or len(set(keys)) < len(keys):
        raise DataError(
            f"The {len(keys)} variables {list(map(source.name, keys))} need an instrument each, "
            f"and the instruments are {list(excluded)}. Add a shifter for each good."
        )
    raw, first_terms = {}, {}
    for name, good, key in located:
        numbers, columns = source.numbers(key), source.columns_of[key]
        plain = [column for column in columns if np.array_equal(values[:, column], numbers)]
        label = name if good == EVERY_GOOD else f"{name}[{good}]"
        raw[layout.column_label(plain[0]) if plain else label] = numbers
        first = min(columns, key=lambda column: len(source.keys_of(column)))
        is_alone = len(source.keys_of(first)) == 1
        first_terms[layout.column_label(first)] = values[:, first] if is_alone else numbers
        _refuse_transforms(source.name(key), numbers, excluded, source.matters(key))

    exogenous = np.delete(values, [c for key in keys for c in source.columns_of[key]], 1)
    counted = np.transpose(list(map(source.matters, keys)))
    every_row = np.broadcast_to((source.weight != 0)[:, None], counted.shape)
    stage, former = _first_stage(data, source, raw, exogenous, excluded, counted), None
    if list(first_terms) != list(raw) or not np.array_equal(counted, every_row):
        with contextlib.suppress(DataError):
            earlier = _first_stage(data, source, first_terms, exogenous, excluded, every_row)
            former = FormerStage(earlier, tuple(first_terms))
    marks = np.zeros(data.n_rows, np.uint32)
    shifters = np.ascontiguousarray(np.transpose(list(excluded.values())), np.float32)
    marks[source.occasions.fitted] = shifters.view(np.uint32).sum(1, dtype=np.uint32)
    layout = dataclasses.replace(layout, instrumented=tuple(raw))
    return with_more(data, marks, first_stage=stage, former_stage=former, layout=layout)


def is_monotone_in(values: np.ndarray, variable: np.ndarray) -> bool:
    """Whether `values` rise or fall with a variable of many values, with no exception."""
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


def _first_stage(
    data: Data,
    source: Source,
    variables: Mapping[str, np.ndarray],
    exogenous: np.ndarray,
    excluded: Mapping[str, np.ndarray],
    counted: np.ndarray,
) -> FirstStage:
    """Each variable is regressed on its `counted` rows `(occasions, variables)` alone."""
    endogenous, shifters = (np.transpose(list(one.values())) for one in (variables, excluded))
    design, rows, is_used = source.occasions.design, source.occasions.fitted, source.weight != 0
    if data.is_panel:
        # With these means, the residuals are those of a regression within agents.
        every, agent = np.c_[exogenous, shifters, endogenous, is_used], source.occasions.agent
        sums = sum_by(np, agent, every * is_used[:, None], data.n_agents)
        exogenous = np.c_[exogenous, (sums[:, :-1] / np.maximum(sums[:, -1:], 1))[agent]]
    # Another good's fillers must not pass for its values.
    exogenous = np.c_[np.ones(len(rows)), exogenous, counted[:, ~counted[is_used].all(0)]]

    root = np.sqrt(design.weight)[:, None]
    basis = _orthonormal(root * exogenous, np.zeros((len(root), 0)))[0]
    own_basis, is_new = _orthonormal(root * shifters, basis)
    if not is_new.all():
        raise DataError(
            f"The instrument {list(excluded)[is_new.argmin()]!r} is constant, or collinear with "
            "the regressors and the other instruments. An instrument must be left out of x, w and s"
            + (", and vary within agents." if data.is_panel else ".")
        )
    residuals, strength = np.zeros_like(endogenous), np.zeros((2, len(variables)))
    for at, name in enumerate(variables):
        others, own, on = basis, own_basis, counted[:, [at]]
        if not on[is_used].all():
            others = _orthonormal(on * basis, basis[:, :0])[0]
            own = _orthonormal(on * own_basis, others)[0]
        partialled = on * root * endogenous - others @ (others.T @ (on * root * endogenous))
        left = partialled[:, at] - own @ (own.T @ partialled[:, at])
        share = (left**2).sum() / (partialled[:, at] ** 2).sum()
        if not share > _INDEPENDENT:
            raise DataError(
                f"The instruments explain {name!r} exactly. An instrument cannot be the price "
                "itself: use a cost, or another shifter."
            )
        ways = range(design.clusters.shape[1])
        on_rows = partialled[on[:, 0]], others[on[:, 0]], own[on[:, 0]], design.take(on[:, 0])
        strength[:, at] = min(_conditional_f(at, *on_rows, way) for way in ways), 1 - share
        residuals[:, at] = left / (left[on[:, 0]].std() * design.weight[is_used].mean() ** -0.5)

    def stored(values: np.ndarray) -> np.ndarray:
        table = np.zeros((data.n_rows, values.shape[1]), data.high.dtype)
        table[rows] = values
        return table

    whole, residuals = (
        part / np.where(root > 0, root, 1) for part in (np.c_[basis, own_basis], residuals)
    )
    return FirstStage(
        stored(whole), stored(residuals), strength.astype(data.high.dtype), stored(counted)
    )


def refitted_stage(stage: FirstStage, rows: np.ndarray, weight: np.ndarray) -> FirstStage:
    """The same regressions on some rows alone. Their `strength` stays the whole sample's."""
    root, counted = np.sqrt(weight)[:, None], stage.counted[rows]
    design, residuals = (
        _orthonormal(root * stage.design[rows], root[:, :0])[0],
        root * stage.residuals[rows],
    )
    for left, on in zip(residuals.T, counted.T, strict=True):
        own = on[:, None] * design
        left -= own @ np.linalg.lstsq(own, left, 1e-5)[0]
    return FirstStage(design / root, residuals / root, stage.strength, counted)


def _orthonormal(columns: np.ndarray, earlier: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A basis of what the `earlier` one leaves of the columns, and which columns add to it."""
    basis, is_new = np.hstack([earlier, columns]).T.copy(), []
    count = earlier.shape[1]
    for column in columns.T:
        left = column - (basis[:count] @ column) @ basis[:count]
        left -= (basis[:count] @ left) @ basis[:count]  # Once more, for what rounding left.
        is_new.append(np.linalg.norm(left) > _INDEPENDENT * np.linalg.norm(column))
        if is_new[-1]:
            basis[count], count = left / np.linalg.norm(left), count + 1
    return basis[earlier.shape[1] : count].T, np.array(is_new)


def _conditional_f(
    at: int,
    endogenous: np.ndarray,
    exogenous: np.ndarray,
    instruments: np.ndarray,
    design: Design,
    way: int,
) -> float:
    """Sanderson and Windmeijer's: the instruments' hold on a variable, beyond that on the others.

    The exogenous regressors and the instruments are orthonormal. The variance is by cluster; a few
    are each left out in turn, and the statistic is then scaled as Hotelling's is.
    """
    slopes, others = instruments.T @ endogenous, np.arange(endogenous.shape[1]) != at
    shared = np.linalg.lstsq(slopes[:, others], slopes[:, at])[0]
    own = endogenous[:, at] - endogenous[:, others] @ shared
    slope, cluster = instruments.T @ own, design.clusters[:, way]
    left, labels = own - instruments @ slope, np.unique(cluster)
    if len(labels) > _FEW_CLUSTERS or (design.repeats > 1).any():
        moves = design.by_cluster(instruments * left[:, None], way)
        count = design.repeats[np.unique(cluster, return_index=True)[1]].sum()
    else:
        every, count = np.c_[instruments, exogenous], len(labels)

        def without(rows: np.ndarray) -> np.ndarray:
            rest = np.eye(every.shape[1]) - _MOST_LEVERAGE * every[rows].T @ every[rows]
            return np.linalg.solve(rest, every[rows].T @ left[rows])[: len(slope)]

        moves = np.array([without(cluster == label) for label in labels]) * (1 - 1 / count) ** 0.5
    wald = slope @ np.linalg.pinv(moves.T @ moves) @ slope
    return wald / max(len(slope) - others.sum(), 1) * max(count - len(slope), 0) / max(count - 1, 1)
