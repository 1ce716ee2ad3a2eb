"""The demand tables: effects, elasticities, diversion, complements and scenarios."""

from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from .._errors import DataError, warn
from ..data.container import Data
from ..data.source import ArraySource, Source, Variable
from ..inference.bootstrap import Draws
from ..model.choices import good_pairs
from ..model.probabilities import ChoiceModel, HasTastes
from .averages import Predictor
from .changes import Change, marginal_change, percent_change
from .groups import Groups, groups_of, table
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

    def totals(self, regressors: np.ndarray, direction: np.ndarray | None = None) -> np.ndarray:
        """`(versions, groups, goods)` shares that buy each good, alone or in any bundle."""
        outcomes = self.source.layout.goods_bought
        return self.predictor.shares(self.source, self.groups, outcomes, regressors, direction)


class Responses(NamedTuple):
    changed: list[str]
    versions: np.ndarray  # (versions, groups, demand, changed)


def _responses(
    question: Question, keys: dict[str, Hashable], change_of: Callable[[Source, Any], Change]
) -> Responses:
    """How each good's share responds as each of `keys` changes."""
    versions = []
    for key in keys.values():
        before, after, direction = change_of(question.source, key)
        if after is None:
            versions.append(question.totals(before, direction))
        else:
            versions.append(question.totals(after) - question.totals(before))
    return Responses(list(keys), np.stack(versions, -1))


def _check(question: Question, found: Responses, subject: str) -> None:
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
    _check(question, found, repr(variable))
    extra = question.uncertainty.model_free(found.versions)
    return _by_demand(question, found, question.uncertainty.columns(found.versions) | extra)


def elasticities(question: Question, variable: Variable) -> "pd.DataFrame":
    found = _responses(question, question.source.locate(variable), percent_change)
    _check(question, found, repr(variable))
    percent = 100 * found.versions / question.totals(question.source.regressors())[..., None]
    return _by_demand(question, found, question.uncertainty.columns(percent))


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
    _check(question, found, repr(variable))
    return found, list(map(question.goods.index, keys))


def diversion(question: Question, variable: Variable) -> "pd.DataFrame":
    found, changed = _of_own_variable(question, variable)
    goods, versions = question.goods, found.versions
    rows = [(at, j, k) for at, j in enumerate(changed) for k in range(len(goods)) if k != j]
    ratios = np.stack([-versions[..., k, at] / versions[..., j, at] for at, j, k in rows], -1)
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


def verdict(low: float, high: float) -> str:
    """From the interval of a cross effect."""
    return "complements" if low > 0 else "substitutes" if high < 0 else "undecided"


def complementarity(question: Question, variable: Variable) -> "pd.DataFrame":
    found, changed = _of_own_variable(question, variable)
    pairs = _cross_effects(found.versions, changed)
    columns = question.uncertainty.columns(np.stack(list(pairs.values()), -1))
    if not question.uncertainty.replicates:
        warn('Without replicates there are no intervals, so every verdict is "undecided".')
    verdicts = list(map(verdict, columns["conf_low"], columns["conf_high"]))
    labels = {"goods": list(map(question.source.layout.label, pairs))}
    return table(question.groups, labels, {"verdict": verdicts} | columns)


def overview(
    model: ChoiceModel, draws: Draws, data: Data, level: float, interval: str
) -> np.ndarray:
    """`(3, 3, pairs)` for a summary: the estimate and its interval's ends, each for the cross
    effect of the goods' first regressors, the correlation of tastes and the interaction.
    """
    source = ArraySource.of(data)
    predictor = Predictor(model, draws, data, source)
    uncertainty = predictor.uncertainty(level, interval)
    question = Question(predictor, data, source, groups_of(source, None), uncertainty)
    firsts = [columns[0] for columns in data.layout.index_columns[: data.layout.n_goods]]
    sizes = np.asarray(data.moments.size, float)[firsts]
    directions = np.eye(source.values.shape[1])[firsts] * sizes[:, None]
    slopes = [
        question.totals(source.values, np.broadcast_to(direction, source.values.shape))
        for direction in directions
    ]
    crosses = _cross_effects(np.stack(slopes, -1), list(range(len(firsts))))
    cross = np.stack(list(crosses.values()), -1)
    tastes = np.full((len(cross), 2, len(crosses)), np.nan)
    if isinstance(predictor.model, HasTastes):
        tastes = predictor.versions(*predictor.model.pair_summaries())
    columns = uncertainty.columns(np.concatenate([cross, tastes], 1))
    return np.stack(
        [columns[name].reshape(3, -1) for name in ("estimate", "conf_low", "conf_high")]
    )


def what_if(question: Question, new: Any) -> "pd.DataFrame":
    old, groups = question.source, question.groups
    scenario = read_scenario(old, new, question.data.is_panel, to_average=True)
    counts = [np.count_nonzero(source.weight) for source in (scenario, old)]
    if counts[0] != counts[1]:
        warn(
            f"The scenario has {counts[0]:,} occasions and the fitted data have {counts[1]:,}, so "
            "the change includes a change in who is counted. To isolate a price's effect, keep "
            "every row, and use by= for a subgroup."
        )
    outcomes = np.vstack([np.eye(old.layout.n_choices), old.layout.goods_bought])
    before, after = (
        question.predictor.shares(source, its_groups, outcomes, source.regressors())
        for source, its_groups in ((old, groups), (scenario, groups_of(scenario, *groups[:2])))
    )
    count = len(question.goods)
    _check(
        question, Responses(["the scenario"], (after - before)[..., -count:, None]), "the scenario"
    )
    labels = {"outcome": [*old.layout.choice_labels, *(f"any {good}" for good in question.goods)]}
    levels = {"before": before[0].ravel(), "after": after[0].ravel()}
    return table(
        groups,
        labels,
        levels
        | question.uncertainty.columns(after - before)
        | question.uncertainty.model_free(after - before),
    )


def predictions(predictor: Predictor, new: Any) -> "pd.DataFrame":
    import pandas as pd

    source = predictor.source
    if new is not None:
        source = read_scenario(source, new, predictor.data.is_panel, to_average=False)
    rows, index = source.by_input_row(predictor.probabilities(source))
    return pd.DataFrame(rows, index, list(source.layout.choice_labels))


def read_scenario(fitted: Source, new: Any, is_panel: bool, *, to_average: bool) -> Source:
    """New occasions, with warnings where the data say little about them."""
    source, seen = fitted.read(new, to_average=to_average), fitted.ranges()
    source.regressors()  # An unseen level is an error, which comes before any warning.
    outside = {}
    for name, values in source.ranges().items():
        if name in seen:
            least, most = (end(seen[name][fitted.weight != 0]) for end in (np.min, np.max))
            # Single precision may round a value to just past the range.
            slack = 1e-6 * max(abs(least), abs(most))
            outside[name] = (values < least - slack) | (values > most + slack)
    if names := [name for name, rows in outside.items() if rows.any()]:
        share = np.any(list(outside.values()), 0).mean()
        warn(
            f"In {100 * share:.3g}% of the rows, {', '.join(map(repr, names))} lies outside the "
            "range of the fitted data. Predictions there rest on the model's form alone."
        )
    if is_panel and (source.agent < 0).any():
        warn(
            f"{100 * (source.agent < 0).mean():.3g}% of the rows are of agents that the fit has "
            "not seen. They get the average agent's means, and so its fixed effects."
        )
    return source
