"""The demand tables: effects, elasticities, diversion and complements."""

import contextlib
import copy
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import stdtrit

from .._errors import DataError, warn
from ..data.source import ArraySource, Source, Variable
from ..inference.intervals import holm
from ..model.layout import FEW_GOODS, good_pairs
from .averages import Predictor, Question, Summand
from .changes import ChangeOf, marginal_change, percent_change, warn_of_derived
from .occasions import table

if TYPE_CHECKING:
    import pandas as pd

# A right model gets a warning on one table with at most this chance.
_FALSE_ALARMS = 0.02
# Intervals widen for a correction, so one of fewer standard errors than this gets no warning.
_TOLERATED = 4.0
# Nor does one that is less than this share of the effect.
_NEGLIGIBLE = 0.1
# A central difference takes this step, in standard deviations of the regressors.
_STEP = 0.004


def responses(
    question: Question, changes: list[ChangeOf], *, with_base: bool = False
) -> np.ndarray:
    """Give the changes `(versions, groups, goods, changes)` in the share that buys each good.

    `with_base` adds the shares themselves, as a last column. One pass gives all.
    """
    sizes = question.model.data.moments.whitening.size
    each = np.eye(len(changes) + with_base)

    def summands(part: Source) -> Iterator[Summand]:
        base = part.regressors()
        in_base = each[-1] * with_base
        for own, change_of in zip(each, changes, strict=False):
            before, after, direction = change_of(part)
            if after is None:
                speed = (np.abs(direction) / sizes).max(1, keepdims=True)
                step = _STEP * direction / np.where(speed > 0, speed, 1)
                factor = speed / (2 * _STEP)
                yield Summand(before + step, factor, tuple(own))
                yield Summand(before - step, factor, tuple(-own))
                continue
            yield Summand(after, signs=tuple(own))
            if np.array_equal(before, base):
                in_base = in_base - own
            else:
                yield Summand(before, signs=tuple(-own))
        if in_base.any():
            yield Summand(base, signs=tuple(in_base))

    return question.shares_together(question.source.layout.goods_bought, summands, len(each))


def _checked_responses(
    question: Question,
    variable: Variable,
    keys: dict[str, Hashable],
    change_of: Callable[[Source, Hashable], ChangeOf] = marginal_change,
    *,
    with_base: bool = False,
) -> np.ndarray:
    """Give the `responses` as each of a variable's keys changes, with any warnings."""
    changes = [change_of(question.source, key) for key in keys.values()]
    versions = responses(question, changes, with_base=with_base)
    for key in keys.values():
        warn_of_derived(question.source, key)
    check(question, versions[..., : len(keys)], list(keys), repr(variable))
    return versions


def check(question: Question, versions: np.ndarray, changed: list[str], subject: str) -> None:
    """Warn if a correction moves a response by more than noise, and by much.

    `versions` is `(versions, groups, goods, changed)`.
    """
    uncertainty = question.uncertainty
    model = versions[0]
    degrees = (uncertainty.clusters or np.inf) - 1
    critical = stdtrit(degrees, 1 - _FALSE_ALARMS / 4 / model.size)
    error = np.nan_to_num(uncertainty.model_errors(versions))
    large = np.maximum(_TOLERATED * error, _NEGLIGIBLE * np.abs(model))
    for change, own_error, noise in uncertainty.corrected(versions):
        if len(apart := np.argwhere(np.abs(change) > np.maximum(critical * noise, large))):
            at = tuple(apart[0])
            warn(
                f"The model and a model-free correction disagree by more than sampling error on "
                f"{len(apart)} of {model.size} effects of {subject}. For "
                f"{question.goods[at[1]]!r} as {changed[at[2]]!r} changes, the model gives "
                f"{model[at]:.3g} and the correction {model[at] + change[at]:.3g} (standard error "
                f"{own_error[at]:.2g}). Try other transforms, own coefficients, more controls "
                "or another link, and compare them by goodness_of_fit()."
            )
            return


def _by_demand(question: Question, changed: list[str], columns: dict) -> "pd.DataFrame":
    labels = {
        "demand": [good for good in question.goods for _ in changed],
        "changed": changed * len(question.goods),
    }
    return table(question.groups, labels, columns)


def effects(question: Question, variable: Variable) -> "pd.DataFrame":
    keys = question.source.locate(variable)
    versions = _checked_responses(question, variable, keys)
    columns = question.uncertainty.columns(versions) | question.uncertainty.model_free(versions)
    return _by_demand(question, list(keys), columns)


def elasticities(question: Question, variable: Variable) -> "pd.DataFrame":
    keys = question.source.locate(variable)
    versions = _checked_responses(question, variable, keys, percent_change, with_base=True)
    percent = 100 * _ratio(question, versions[..., :-1], versions[..., -1:], question.goods)
    return _by_demand(question, list(keys), question.uncertainty.columns(percent))


def _ratio(question: Question, top: np.ndarray, bottom: np.ndarray, goods: list[str]) -> np.ndarray:
    """Divide by `bottom` `(versions, groups, goods, ...)`. A good never on offer gets NaN."""
    if len(absent := np.argwhere(bottom[0] == 0)):
        group, good = absent[0][:2]
        where = question.groups.where(question.groups.labels[group])
        warn(f"The good {goods[good]!r} is never on offer{where}, so its rows there are NaN.")
    return top / np.where(bottom[:1] == 0, np.nan, bottom)


def _own_keys(question: Question, variable: Variable) -> dict[str, Hashable]:
    """Find the key of each good that has a `variable` of its own."""
    located = question.source.locate(variable)
    keys = {good: located[good] for good in question.goods if good in located}
    if not keys:
        raise DataError(
            f"{variable!r} is not any one good's own, so it cannot make one good more attractive "
            "than before and leave the others. Use a variable of x, such as the price."
        )
    return keys


def diversion(question: Question, variable: Variable) -> "pd.DataFrame":
    goods = question.goods
    keys = _own_keys(question, variable)
    versions = _checked_responses(question, variable, keys)
    rows = [(at, one, other) for at, one in enumerate(keys) for other in goods if other != one]
    places, changed, to = map(list, zip(*rows, strict=True))
    gained = versions[..., list(map(goods.index, to)), places]
    lost = -versions[..., list(map(goods.index, changed)), places]
    columns = question.uncertainty.columns(_ratio(question, gained, lost, changed))
    return table(question.groups, {"changed": changed, "to": to}, columns)


def _cross_effects(
    question: Question, changed: list[str], respond: Callable[[Question], np.ndarray]
) -> dict[tuple[int, int], np.ndarray]:
    """Give each pair's mean effect on one good of making the other more attractive.

    `respond` gives `(versions, groups, goods, changed)`. A menu that hides a bundle makes any two
    goods substitutes, so all choices are offered. Exclusive goods are substitutes on any menu, and
    keep the one that the data can speak of.
    """
    layout = question.source.layout

    @functools.cache
    def versions_on(all_choices: bool) -> np.ndarray:
        source = question.source.without_menus() if all_choices else question.source
        return respond(question._replace(source=source))

    found = {}
    for pair in good_pairs(layout.n_goods):
        versions = versions_on(bool(layout.menu) and layout.can_buy(pair))
        both_ways = [
            np.sign(versions[:1, :, good, at]) * versions[:, :, sum(pair) - good, at]
            for at, good in enumerate(map(layout.goods.index, changed))
            if good in pair
        ]
        if both_ways:
            found[pair] = np.mean(both_ways, 0)
    return found


def _pair_columns(question: Question, versions: np.ndarray, pairs: list) -> dict[str, np.ndarray]:
    """Give the flat columns of `versions` `(versions, m, pairs)`."""
    columns = question.uncertainty.columns(versions)
    layout = question.source.layout
    # Where the menus cannot show an interaction, only the model's form would give a figure.
    is_hidden = dict(zip(good_pairs(layout.n_goods), question.model.is_hidden, strict=True))
    for column in columns.values():
        column.reshape(-1, len(pairs))[:, [is_hidden[pair] for pair in pairs]] = np.nan
    # The sign of the effect between exclusive goods is known.
    columns["p_value"].reshape(-1, len(pairs))[:, [not layout.can_buy(pair) for pair in pairs]] = 0
    return columns


def verdict(low: float, high: float) -> str:
    """Judge a pair of goods by the interval of its cross effect."""
    return "complements" if low > 0 else "substitutes" if high < 0 else "undecided"


def complementarity(question: Question, variable: Variable) -> "pd.DataFrame":
    layout = question.source.layout
    keys = _own_keys(question, variable)
    pairs = _cross_effects(
        question, list(keys), lambda one: _checked_responses(one, variable, keys)
    )
    columns = _pair_columns(question, np.stack(list(pairs.values()), -1), list(pairs))
    can_buy = list(map(layout.can_buy, pairs))
    if not question.uncertainty.has_draws and any(can_buy):
        warn('Without replicates there are no intervals, so the verdicts are "undecided".')
    is_open = np.tile(can_buy, len(question.groups.labels))
    judged = list(map(verdict, columns["conf_low"], columns["conf_high"]))
    verdicts = np.where(is_open, judged, "substitutes").tolist()
    ceiling = np.where(is_open, np.inf, np.fmax(columns["estimate"], 0))
    columns["conf_high"] = np.minimum(columns["conf_high"], ceiling)
    if layout.is_restricted or layout.n_goods > FEW_GOODS:
        columns["p_adjusted"] = holm(columns["p_value"])
    labels = {"goods": list(map(layout.label, pairs))}
    return table(question.groups, labels, {"verdict": verdicts} | columns)


def first_cross_effects(predictor: Predictor, level: float, interval: str) -> dict[str, np.ndarray]:
    """Give the columns `(pairs,)` of `complementarity` for the variables of the first terms."""
    source, changes = _first_changes(predictor)
    if source is not predictor.source:
        predictor = copy.copy(predictor)
        predictor.source = source
    question = predictor.question(None, level, interval)
    crosses = _cross_effects(question, question.goods, lambda asked: responses(asked, changes))
    return _pair_columns(question, np.stack(list(crosses.values()), -1), list(crosses))


def _first_changes(predictor: Predictor) -> tuple[Source, list[ChangeOf]]:
    """Give a change in the variable of each good's first term, and the source that it is for.

    The term itself changes unless it is a smooth function of one variable of the good's own.
    """
    source = predictor.source
    layout = source.layout
    firsts = [columns[0] for columns in layout.index_columns[: layout.n_goods]]
    keys = [source.keys_of(column) for column in firsts]
    owners = {key: good for named in source.variables().values() for good, key in named.items()}
    if [[owners.get(key) for key in own] for own in keys] == [[good] for good in layout.goods]:
        with contextlib.suppress(DataError):
            source.take(slice(2)).regressors()  # A term may not carry over to changed rows.
            return source, [marginal_change(source, key) for (key,) in keys]
    source = ArraySource.of(predictor.model.data)
    return source, [marginal_change(source, column) for column in firsts]
