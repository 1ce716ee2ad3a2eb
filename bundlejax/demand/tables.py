"""The demand tables: effects, elasticities, diversion and complements."""

import contextlib
import itertools
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from .._errors import DataError, warn
from ..data.container import Data
from ..data.source import ArraySource, Source, Variable, source_of
from ..estimators.sieve.choice_model import SieveModel
from ..estimators.sieve.tastes import linearised, pair_summaries
from ..execution.plan import Memory
from ..inference.bootstrap import Draws
from ..inference.intervals import holm
from ..model.choices import FEW_GOODS, good_pairs
from .averages import Predictor, Term, Terms, as_they_are
from .changes import ChangeOf, marginal_change, percent_change
from .groups import Groups, groups_of, table
from .relatives import warn_of_derived
from .uncertainty import Uncertainty

if TYPE_CHECKING:
    import pandas as pd

# The chance that a right model gets a warning on one table, at most.
_FALSE_ALARMS = 0.02
# A smaller change gets no warning: in the model's standard errors, since intervals widen for it,
# and as a share of the effect.
_TOLERATED, _NEGLIGIBLE = 4.0, 0.1


class Question(NamedTuple):
    predictor: Predictor
    data: Data
    source: Source
    groups: Groups
    uncertainty: Uncertainty

    @property
    def goods(self) -> list[str]:
        return list(self.source.layout.goods)

    def totals(self, terms: Terms = as_they_are) -> np.ndarray:
        """`(versions, groups, goods)` shares that buy each good, alone or in any bundle."""
        return self.predictor.shares(
            self.source, self.groups, self.source.layout.goods_bought, terms
        )

    def responses(self, change_of: ChangeOf) -> np.ndarray:
        """`(versions, groups, goods)` the change in those shares."""

        def terms(part: Source) -> list[Term]:
            before, after, direction = change_of(part)
            if after is None:
                return self.predictor.along(before, direction)
            return [Term(after), Term(before, -1.0)]

        return self.totals(terms)


class Responses(NamedTuple):
    changed: list[str]
    versions: np.ndarray  # (versions, groups, demand, changed)


def _responses(
    question: Question, keys: dict[str, Hashable], change_of: Callable[[Source, Any], ChangeOf]
) -> Responses:
    """How each good's share responds as each of `keys` changes."""
    versions = []
    for key in keys.values():
        versions.append(question.responses(change_of(question.source, key)))
        warn_of_derived(question.source, key)
    return Responses(list(keys), np.stack(versions, -1))


def check(question: Question, found: Responses, subject: str) -> None:
    """Warn if a correction moves a response by more than noise, and by much."""
    uncertainty, model = question.uncertainty, found.versions[0]
    degrees = (uncertainty.clusters or np.inf) - 1
    critical = stdtrit(degrees, 1 - _FALSE_ALARMS / 4 / model.size)
    error = np.nan_to_num(uncertainty.model_errors(found.versions))
    large = np.maximum(_TOLERATED * error, _NEGLIGIBLE * np.abs(model))
    for change, own_error, noise in uncertainty.corrected(found.versions):
        if len(apart := np.argwhere(np.abs(change) > np.maximum(critical * noise, large))):
            at = tuple(apart[0])
            warn(
                f"The model and a model-free correction disagree by more than sampling error on "
                f"{len(apart)} of {model.size} effects of {subject}. For "
                f"{question.goods[at[1]]!r} as {found.changed[at[2]]!r} changes, the model gives "
                f"{model[at]:.3g} and the correction {model[at] + change[at]:.3g} (standard error "
                f"{own_error[at]:.2g}). Try the flexible link, other transforms, own coefficients "
                "or more controls, and compare them by goodness_of_fit()."
            )
            return


def _by_demand(question: Question, found: Responses, figures: dict) -> "pd.DataFrame":
    labels = {
        "demand": [good for good in question.goods for _ in found.changed],
        "changed": found.changed * len(question.goods),
    }
    return table(question.groups, labels, figures)


def effects(question: Question, variable: Variable) -> "pd.DataFrame":
    found = _responses(question, question.source.locate(variable), marginal_change)
    check(question, found, repr(variable))
    extra = question.uncertainty.model_free(found.versions)
    return _by_demand(question, found, question.uncertainty.columns(found.versions) | extra)


def elasticities(question: Question, variable: Variable) -> "pd.DataFrame":
    found = _responses(question, question.source.locate(variable), percent_change)
    check(question, found, repr(variable))
    percent = 100 * _ratio(question, found.versions, question.totals()[..., None], question.goods)
    return _by_demand(question, found, question.uncertainty.columns(percent))


def _ratio(question: Question, top: np.ndarray, bottom: np.ndarray, goods: list[str]) -> np.ndarray:
    """NaN where the `bottom` `(versions, groups, goods, ...)` is 0, for a good never on offer."""
    if len(absent := np.argwhere(bottom[0] == 0)):
        group, good = absent[0][:2]
        where = question.groups.where(question.groups.labels[group])
        warn(f"The good {goods[good]!r} is never on offer{where}, so its rows there are NaN.")
    return top / np.where(bottom[:1] == 0, np.nan, bottom)


def _of_own_variable(question: Question, variable: Variable) -> tuple[Responses, list[int]]:
    """The responses to each good's own `variable`, and those goods' numbers."""
    located = question.source.locate(variable)
    keys = {good: located[good] for good in question.goods if good in located}
    if not keys:
        raise DataError(
            f"{variable!r} is not any one good's own, so it cannot make one good more attractive "
            "than before and leave the others. Use a variable of x, such as the price."
        )
    found = _responses(question, keys, marginal_change)
    check(question, found, repr(variable))
    return found, list(map(question.goods.index, keys))


def diversion(question: Question, variable: Variable) -> "pd.DataFrame":
    found, changed = _of_own_variable(question, variable)
    goods, versions = question.goods, found.versions
    rows = [(at, j, k) for at, j in enumerate(changed) for k in range(len(goods)) if k != j]
    gained = np.stack([versions[..., k, at] for at, _, k in rows], -1)
    lost = np.stack([-versions[..., j, at] for at, j, _ in rows], -1)
    ratios = _ratio(question, gained, lost, [goods[j] for _, j, _ in rows])
    labels = {"changed": [goods[j] for _, j, _ in rows], "to": [goods[k] for *_, k in rows]}
    return table(question.groups, labels, question.uncertainty.columns(ratios))


def _cross_effects(versions: np.ndarray, changed: list[int]) -> dict[tuple[int, int], np.ndarray]:
    """For each pair, the mean effect on one good of making the other more attractive."""
    found = {}
    for pair in good_pairs(versions.shape[-2]):
        both_ways = [
            np.sign(versions[:1, :, good, at]) * versions[:, :, sum(pair) - good, at]
            for at, good in enumerate(changed)
            if good in pair
        ]
        if both_ways:
            found[pair] = np.mean(both_ways, 0)
    return found


def _pair_effects(
    question: Question, responses: Callable[[Question], tuple[Responses, list[int]]]
) -> dict[tuple[int, int], np.ndarray]:
    """A menu that hides a bundle makes any two goods substitutes, so all choices are offered.

    Exclusive goods are substitutes on any menu, and keep the one that the data can speak of.
    """
    source = question.source

    def effects_on(menus: Source) -> dict[tuple[int, int], np.ndarray]:
        found, changed = responses(question._replace(source=menus))
        return _cross_effects(found.versions, changed)

    can_buy = list(map(source.layout.can_buy, good_pairs(source.layout.n_goods)))
    if not source.layout.menu or not any(can_buy):
        return effects_on(source)
    full = effects_on(source.without_menus())
    shown = full if all(can_buy) else effects_on(source)
    return {pair: (full if source.layout.can_buy(pair) else shown)[pair] for pair in full}


def _pair_columns(question: Question, versions: np.ndarray, pairs: list) -> dict[str, np.ndarray]:
    """The columns of `versions` `(versions, m, pairs)`."""
    columns, model = question.uncertainty.columns(versions), question.predictor.model
    layout = question.source.layout
    # Where the menus cannot show an interaction, only the model's form would give a figure.
    is_hidden = dict(zip(good_pairs(layout.n_goods), model.is_hidden, strict=True))
    for column in columns.values():
        column.reshape(-1, len(pairs))[:, [is_hidden[pair] for pair in pairs]] = np.nan
    # The sign of the effect between exclusive goods is known.
    columns["p_value"].reshape(-1, len(pairs))[:, [not layout.can_buy(pair) for pair in pairs]] = 0
    return columns


def verdict(low: float, high: float) -> str:
    """From the interval of a cross effect."""
    return "complements" if low > 0 else "substitutes" if high < 0 else "undecided"


def complementarity(question: Question, variable: Variable) -> "pd.DataFrame":
    layout = question.source.layout
    pairs = _pair_effects(question, lambda asked: _of_own_variable(asked, variable))
    columns = _pair_columns(question, np.stack(list(pairs.values()), -1), list(pairs))
    can_buy = list(map(layout.can_buy, pairs))
    if not question.uncertainty.replicates and any(can_buy):
        warn('Without replicates there are no intervals, so the verdicts are "undecided".')
    verdicts = [
        verdict(low, high) if is_open else "substitutes"
        for low, high, is_open in zip(
            columns["conf_low"], columns["conf_high"], itertools.cycle(can_buy)
        )
    ]
    ceiling = np.where(np.resize(can_buy, len(verdicts)), np.inf, np.fmax(columns["estimate"], 0))
    columns["conf_high"] = np.minimum(columns["conf_high"], ceiling)
    if layout.is_restricted or layout.n_goods > FEW_GOODS:
        columns["p_adjusted"] = holm(columns["p_value"])
    labels = {"goods": list(map(layout.label, pairs))}
    return table(question.groups, labels, {"verdict": verdicts} | columns)


def overview(
    model: SieveModel, draws: Draws, data: Data, level: float, interval: str, memory: Memory
) -> np.ndarray:
    """`(4, 3, pairs)` for a summary: the estimate, its interval's ends and its p-value, each for
    the cross effect, the correlation of tastes and the interaction.

    The cross effect is that of `complementarity`, for the variables in the goods' first terms.
    """
    source, changes = _first_changes(data)
    predictor = Predictor(model, draws, source, memory)
    uncertainty = predictor.uncertainty(level, interval)
    question = Question(predictor, data, source, groups_of(source, None), uncertainty)

    def responses(asked: Question) -> tuple[Responses, list[int]]:
        versions = np.stack(list(map(asked.responses, changes)), -1)
        return Responses(asked.goods, versions), list(range(len(changes)))

    crosses = _pair_effects(question, responses)
    cross = np.stack(list(crosses.values()), -1)
    family = model.family
    tastes = predictor.versions(
        *linearised(pair_summaries, family, model.parameters),
        lambda parameters: pair_summaries(family.link, parameters[family.shape_start :]),
    )
    columns = _pair_columns(question, np.concatenate([cross, tastes], 1), list(crosses))
    names = ("estimate", "conf_low", "conf_high", "p_value")
    return np.stack([columns[name].reshape(3, -1) for name in names])


def _first_changes(data: Data) -> tuple[Source, list[ChangeOf]]:
    """A change in each good's first variable; or in its first term, if that is not made of one
    variable of the good's own with a slope.
    """
    source, layout = source_of(data), data.layout
    firsts = [columns[0] for columns in layout.index_columns[: layout.n_goods]]
    keys = [source.keys_of(column) for column in firsts]
    owners = {key: good for named in source.variables().values() for good, key in named.items()}
    if [[owners.get(key) for key in own] for own in keys] == [[good] for good in layout.goods]:
        with contextlib.suppress(DataError):
            source.take(slice(2)).regressors()  # A term may not carry over to changed rows.
            return source, [marginal_change(source, key) for (key,) in keys]
    source = ArraySource.of(data)
    return source, [marginal_change(source, column) for column in firsts]
