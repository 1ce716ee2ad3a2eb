"""A user's `instruments=`, and the first stage of their control function.

Unseen demand may add to a price or multiply it, and the instruments may move it along a curve.
The data choose both, since a residual on the wrong scale biases the price's effect.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np

from .._errors import DataError
from .._numerics import sum_in_groups
from .._tracing import AnyArray, is_traced, on_host
from .basis import centre_and_scale
from .container import Data, FirstStage, Instruments, with_more
from .design import SamplingDesign
from .source import EVERY_GOOD, Source

# The earlier columns must leave at least this share of a column's length.
_INDEPENDENT = 1e-6
# Up to this many clusters, each can pull a first stage toward itself.
_FEW_CLUSTERS = 200
# At 1, as with a dummy of its own, a cluster could not be left out.
_MOST_LEVERAGE = 0.99
# At these t statistics the other scale is taken, and a curved term is added.
_OTHER_SCALE = 2.0
_CURVED = 3.5


class _Regression(NamedTuple):
    """This holds the right-hand side of a first stage, for the used rows."""

    exogenous: np.ndarray  # (rows, k)
    shifters: np.ndarray  # (rows, instruments)
    design: SamplingDesign
    agent: AnyArray | None  # (rows,) in a panel

    @property
    def root_weight(self) -> np.ndarray:
        return np.sqrt(self.design.weight)[:, None]

    def take(self, rows: np.ndarray) -> "_Regression":
        agent = None if self.agent is None else self.agent[rows]
        return _Regression(self.exogenous[rows], self.shifters[rows], self.design.take(rows), agent)

    def agent_means(self, columns: np.ndarray) -> np.ndarray:
        """Give each row its agent's means `(rows, k)`. A cross-section gets no columns."""
        if self.agent is None:
            return columns[:, :0]
        sums: AnyArray = sum_in_groups(
            self.agent, np.c_[columns, np.ones(len(columns))], self.agent.max() + 1
        )
        return (sums[:, :-1] / np.maximum(sums[:, -1:], 1))[self.agent]

    def weighted(self, columns: np.ndarray) -> np.ndarray:
        """Return the columns as least squares takes them, which in a panel is within agents."""
        within = columns if self.agent is None else columns - self.agent_means(columns)
        is_rounding = abs(within).max(0) <= 1e-12 * abs(columns).max(0)
        return self.root_weight * np.where(is_rounding, 0, within)

    def t_statistic(self, one: np.ndarray, other: np.ndarray) -> float:
        """Return the t statistic of the covariance of two columns `(rows,)`."""
        share = self.design.weight / self.design.weight.sum()
        products = (one - share @ one) * (other - share @ other)
        error = self.design.error_of_mean(products)
        return abs(share @ products) / error if error > 0 else 0.0


def first_stage(data: Data, given: Instruments, *, is_linear: bool = False) -> FirstStage:
    """Regress the endogenous variables on the instruments.

    A stage that `is_linear` takes both as they are, and gives the sieve no agents' means.
    """
    data = on_host(data)
    rows = np.flatnonzero(data.weight)
    values = np.add(data.regressors[rows], data.rounding[rows], dtype=float)
    variables = np.asarray(given.variables, float)[rows]
    counted = np.asarray(given.counted)[rows] != 0
    # An agent's mean holds a filler as often as the good is not on offer, so that share joins it.
    on_offer = counted[:, ~counted.all(0) & (data.is_panel and not is_linear)]
    regression = _Regression(
        exogenous=np.c_[np.delete(values, sum(given.columns, ()), 1), on_offer],
        shifters=np.asarray(given.shifters, float)[rows],
        design=SamplingDesign.of(data, rows),
        agent=np.asarray(data.history_start)[rows] if data.is_panel else None,
    )
    curves = _curves(regression.shifters)
    in_logs = np.zeros(len(given.columns), bool)
    is_added = np.zeros(curves.shape[1], bool)
    for at, on in enumerate(() if is_linear else counted.T):
        own = regression.take(on)
        variable = variables[on, at]
        terms = values[on][:, list(given.own_columns[at])]
        in_logs[at] = _is_multiplied(own, curves[on], variable, terms)
        if in_logs[at]:
            # Where the good is not on offer, its value is only a filler.
            variables[:, at] = np.log(np.where(variables[:, at] > 0, variables[:, at], 1))
        is_added |= _needed_curves(own, curves[on], variables[on, at])
    stage = _regressed(data, given, regression, curves[:, is_added], variables, counted)
    averaged = np.c_[variables, regression.shifters, on_offer]
    if is_linear or not data.is_panel:
        averaged = averaged[:, :0]
    weight = regression.design.weight
    centre, scale = centre_and_scale(averaged, weight / weight.sum())

    def stored(columns: np.ndarray) -> np.ndarray:
        table = np.zeros((data.n_rows, columns.shape[1]), data.dtype)
        table[rows] = columns
        return table

    return FirstStage(
        design=stored(stage.design),
        residuals=stored(stage.residuals),
        strength=stage.strength.astype(data.dtype),
        counted=stored(counted),
        in_logs=in_logs,
        averaged=stored((averaged - centre) / scale),
    )


def _curves(shifters: np.ndarray) -> np.ndarray:
    """Return `(rows, m)` the logarithms of the positive instruments, then the squares of all."""
    positive = shifters[:, (shifters > 0).all(0)]
    return np.c_[np.log(positive), (shifters - np.median(shifters, 0)) ** 2]


def _exogenous_basis(regression: _Regression) -> np.ndarray:
    columns = np.c_[regression.root_weight, regression.weighted(regression.exogenous)]
    return orthonormal(columns, columns[:, :0])[0]


def _is_multiplied(
    regression: _Regression, curves: np.ndarray, variable: np.ndarray, terms: np.ndarray
) -> bool:
    """Tell whether a variable's shocks multiply it, where `terms` are the regressors made of it.

    On the right scale, the size of a residual has nothing to do with the instruments. Where the
    data cannot tell, the scale of the model's own terms does the least harm.
    """
    if not (variable > 0).all():
        return False
    root = regression.root_weight[:, 0]
    exogenous = _exogenous_basis(regression)
    shifters = orthonormal(regression.weighted(np.c_[regression.shifters, curves]), exogenous)[0]

    def heteroskedasticity(scaled: np.ndarray) -> float:
        target = regression.weighted(scaled[:, None])[:, 0]
        shifted = shifters @ (shifters.T @ target)
        residual = target - exogenous @ (exogenous.T @ target) - shifted
        return regression.t_statistic(abs(residual / root), shifted / root)

    def is_a_term(scaled: np.ndarray) -> bool:
        return any(abs(np.corrcoef(scaled, term)[0, 1]) > 1 - 1e-7 for term in terms.T)

    logs = np.log(variable)
    evidence = heteroskedasticity(variable) ** 2 - heteroskedasticity(logs) ** 2
    if abs(evidence) > _OTHER_SCALE**2:
        return evidence > 0
    with np.errstate(all="ignore"):
        return is_a_term(logs) and not is_a_term(variable)


def _needed_curves(regression: _Regression, curves: np.ndarray, variable: np.ndarray) -> np.ndarray:
    """Tell `(m,)` which `curves` clearly add to the fit, one at a time with the best first."""
    root = regression.root_weight[:, 0]
    basis = _exogenous_basis(regression)
    basis = np.c_[basis, orthonormal(regression.weighted(regression.shifters), basis)[0]]
    target = regression.weighted(variable[:, None])[:, 0]
    curves = regression.weighted(curves)
    is_needed = np.zeros(curves.shape[1], bool)
    while True:
        residual = target - basis @ (basis.T @ target)
        left = curves - basis @ (basis.T @ curves)
        lengths = np.linalg.norm(left, axis=0)
        is_new = lengths > _INDEPENDENT * np.linalg.norm(curves, axis=0)
        gains = np.where(is_new, abs(residual @ left) / np.where(is_new, lengths, 1), 0)
        best = gains.argmax()
        if (
            not gains[best]
            or regression.t_statistic(residual / root, left[:, best] / root) < _CURVED
        ):
            return is_needed
        is_needed[best] = True
        basis = np.c_[basis, left[:, best] / lengths[best]]


class _Regressed(NamedTuple):
    """These are the fields of `FirstStage`, for the used rows."""

    design: np.ndarray
    residuals: np.ndarray
    strength: np.ndarray


def _regressed(
    data: Data,
    given: Instruments,
    regression: _Regression,
    curves: np.ndarray,
    endogenous: np.ndarray,
    counted: np.ndarray,
) -> _Regressed:
    """Regress each variable on its `counted` rows `(rows, variables)` alone."""
    design = regression.design
    root = regression.root_weight
    shifters = np.c_[regression.shifters, curves]
    exogenous = np.c_[
        np.ones(len(root)),
        regression.exogenous,
        # With these means, the residuals are those of a regression within agents.
        regression.agent_means(np.c_[regression.exogenous, shifters, endogenous]),
        # Another good's fillers must not pass for its values.
        counted[:, ~counted.all(0)],
    ]
    basis = orthonormal(root * exogenous, root[:, :0])[0]
    own_basis, is_new = orthonormal(root * shifters, basis)
    if not is_new[: len(given.shifter_names)].all():
        raise DataError(
            f"The instrument {given.shifter_names[is_new.argmin()]!r} is constant, or collinear "
            "with the regressors and the other instruments. An instrument must be left out of x, w "
            "and s" + (", and vary within agents." if data.is_panel else ".")
        )
    residuals = np.zeros_like(endogenous)
    strength = np.zeros((2, endogenous.shape[1]))
    for at, name in enumerate(data.layout.instrumented):
        others = basis
        own = own_basis
        on = counted[:, [at]]
        if not on.all():
            others = orthonormal(on * basis, basis[:, :0])[0]
            own = orthonormal(on * own_basis, others)[0]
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
        residuals[:, at] = left / np.sqrt((left**2).sum() / design.weight[on[:, 0]].sum())
    return _Regressed(np.c_[basis, own_basis] / root, residuals / root, strength)


def orthonormal(columns: np.ndarray, earlier: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a basis of what the `earlier` one leaves of the columns, and which of them add."""
    basis = np.hstack([earlier, columns]).T.copy()
    is_new = []
    count = earlier.shape[1]
    for column in columns.T:
        left = column - (basis[:count] @ column) @ basis[:count]
        left -= (basis[:count] @ left) @ basis[:count]  # Once more, for what rounding left.
        is_new.append(np.linalg.norm(left) > _INDEPENDENT * np.linalg.norm(column))
        if is_new[-1]:
            basis[count] = left / np.linalg.norm(left)
            count = count + 1
    return basis[earlier.shape[1] : count].T, np.array(is_new)


def _conditional_f(
    at: int,
    endogenous: np.ndarray,
    exogenous: np.ndarray,
    instruments: np.ndarray,
    design: SamplingDesign,
    way: int,
) -> float:
    """Return Sanderson and Windmeijer's F statistic, which measures the instruments' hold on a
    variable beyond that on the others.

    The exogenous regressors and the instruments are orthonormal. The variance is by cluster; a few
    are each left out in turn, and the statistic is then scaled as Hotelling's is.
    """
    coefficients = instruments.T @ endogenous
    others = np.arange(endogenous.shape[1]) != at
    shared = np.linalg.lstsq(coefficients[:, others], coefficients[:, at])[0]
    own = endogenous[:, at] - endogenous[:, others] @ shared
    coefficient = instruments.T @ own
    cluster = design.clusters[:, way]
    left = own - instruments @ coefficient
    labels = np.unique(cluster)
    if len(labels) > _FEW_CLUSTERS or (design.repeats > 1).any():
        influences = design.by_cluster(instruments * left[:, None], way)
        count = design.repeats[np.unique(cluster, return_index=True)[1]].sum()
    else:
        every = np.c_[instruments, exogenous]
        count = len(labels)

        def without(rows: np.ndarray) -> np.ndarray:
            rest = np.eye(every.shape[1]) - _MOST_LEVERAGE * every[rows].T @ every[rows]
            return np.linalg.solve(rest, every[rows].T @ left[rows])[: len(coefficient)]

        influences = (
            np.array([without(cluster == label) for label in labels]) * (1 - 1 / count) ** 0.5
        )
    wald = coefficient @ np.linalg.pinv(influences.T @ influences) @ coefficient
    return (
        wald
        / max(len(coefficient) - others.sum(), 1)
        * max(count - len(coefficient), 0)
        / max(count - 1, 1)
    )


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
