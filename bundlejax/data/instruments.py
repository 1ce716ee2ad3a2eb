"""The first stage of a control function: what is left of each endogenous term."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from .._errors import DataError
from .container import Data, FirstStage, stored_rows, with_more
from .moments import sum_by
from .source import Source

# Of a column's length, the least that the earlier ones must leave.
_INDEPENDENT = 1e-6


def with_first_stage(
    data: Data, source: Source, variables: Sequence[str], excluded: Mapping[str, np.ndarray]
) -> Data:
    """`excluded` holds each instrument by name, in the order of the source's occasions."""
    layout, values = data.layout, source.regressors()
    keys = [key for variable in variables for key in source.locate(variable).values()]
    made_of = [source.keys_of(column) for column in range(values.shape[1])]
    is_exogenous = np.array([not set(keys) & set(own) for own in made_of])
    # A variable stands in its first stage as in its first term, such as its logarithm.
    terms = {}
    for key in keys:
        own = [c for c, used in enumerate(made_of) if key in used]
        column = min(own, key=lambda c: len(made_of[c]))
        terms[layout.column_label(column)] = (
            values[:, column] if len(made_of[column]) == 1 else source.numbers(key)
        )
    if len(excluded) < len(keys) or len(terms) < len(keys):
        raise DataError(
            f"The {len(keys)} variables behind {list(terms)} need a term and an instrument each, "
            f"and the instruments are {list(excluded)}. Add a shifter for each good."
        )
    endogenous, shifters = np.transpose(list(terms.values())), np.transpose(list(excluded.values()))
    exogenous = np.c_[np.ones(len(values)), values[:, is_exogenous]]
    if data.is_panel:
        # With these means, the residuals are those of a regression within agents.
        every = np.c_[exogenous[:, 1:], shifters, endogenous]
        sums = sum_by(
            np,
            source.agent,
            np.c_[every, source.weight != 0] * (source.weight != 0)[:, None],
            data.n_agents,
        )
        exogenous = np.c_[exogenous, (sums[:, :-1] / np.maximum(sums[:, -1:], 1))[source.agent]]

    rows = stored_rows(data, source.position)
    root = np.sqrt(np.asarray(data.weight, float)[rows, None])
    basis = _orthonormal(root * exogenous, np.zeros((len(root), 0)))[0]
    own_basis, is_new = _orthonormal(root * shifters, basis)
    if not is_new.all():
        raise DataError(
            f"The instrument {list(excluded)[is_new.argmin()]!r} is constant, or collinear with "
            "the regressors and the other instruments. An instrument must be left out of x, w and s"
            + (", and vary within agents." if data.is_panel else ".")
        )
    partialled = root * endogenous - basis @ (basis.T @ (root * endogenous))
    residuals = partialled - own_basis @ (own_basis.T @ partialled)
    shares = (residuals**2).sum(0) / (partialled**2).sum(0)
    if not (shares > _INDEPENDENT).all():
        raise DataError(
            f"The instruments explain {list(terms)[np.nan_to_num(shares).argmin()]!r} exactly. An "
            "instrument cannot be the price itself: use a cost, or another shifter."
        )
    clusters = [data.unit] if data.two_way is None else [data.unit, data.two_way[:, 0]]
    f = np.min(
        [_conditional_f(partialled, own_basis, np.asarray(way)[rows]) for way in clusters], 0
    )

    def stored(weighted: np.ndarray) -> np.ndarray:
        table = np.zeros((data.n_rows, weighted.shape[1]), data.high.dtype)
        table[rows] = weighted / np.where(root > 0, root, 1)
        return table

    strength = np.array([f, 1 - shares], data.high.dtype)
    stage = FirstStage(
        stored(np.c_[basis, own_basis]), stored(residuals / residuals.std(0)), strength
    )
    marks = np.zeros(data.n_rows, np.uint32)
    marks[rows] = np.ascontiguousarray(shifters, np.float32).view(np.uint32).sum(1, dtype=np.uint32)
    layout = dataclasses.replace(layout, instrumented=tuple(terms))
    return with_more(data, marks, first_stage=stage, layout=layout)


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
    endogenous: np.ndarray, instruments: np.ndarray, cluster: np.ndarray
) -> list[float]:
    """Sanderson and Windmeijer's: the instruments' hold on a term, beyond that on the others.

    The instruments are orthonormal, and the variance is by cluster.
    """
    slopes, found = instruments.T @ endogenous, []
    for term in range(endogenous.shape[1]):
        others = np.arange(endogenous.shape[1]) != term
        shared = np.linalg.lstsq(slopes[:, others], slopes[:, term])[0]
        own = endogenous[:, term] - endogenous[:, others] @ shared
        slope = instruments.T @ own
        scores = sum_by(
            np, cluster, instruments * (own - instruments @ slope)[:, None], cluster.max() + 1
        )
        found.append(
            slope @ np.linalg.pinv(scores.T @ scores) @ slope / (len(slope) - others.sum())
        )
    return found
