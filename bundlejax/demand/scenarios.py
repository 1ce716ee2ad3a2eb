"""Scenarios, predictions and the goodness of fit."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from .._errors import DataError, warn
from .._numerics import solve_positive
from ..data.design import sample_of
from ..data.source import Source
from ..estimators.sieve.choice_model import SieveModel
from ..estimators.sieve.diagnostics import demand_rises
from ..model.layout import FEW_CHOICES
from ..model.names import amounts_by_good, choices_of, discounts_by_choice
from .averages import Predictor, Question, Summand
from .changes import Change, derivatives, warn_of_derived, warn_of_overlap
from .occasions import groups_of, lacks_residual, situations_of, table
from .tables import check, responses

if TYPE_CHECKING:
    import pandas as pd

# The area under a demand curve takes this many points for each stretch where demand changes much.
_POINTS = 6
# No correction can see the error in a discount that was never observed. In simulated markets it is
# about this share of the discount's effect.
_UNOBSERVED_ERROR = 0.05


def read_scenario(predictor: Predictor, new: Any, *, to_average: bool) -> Source:
    """Read new occasions, and warn where the data say little about them."""
    fitted = predictor.source
    data = predictor.model.data
    source = fitted.read(new, to_average=to_average)
    for _, part in predictor.room.chunks(source):
        part.regressors()  # An unseen level is an error, which comes before any warning.
    _warn_of_range(fitted, source)
    is_new = source.occasions.fitted < 0
    if data.first_stage is not None and is_new.any():
        cause = (
            f"{100 * is_new.mean():.3g}% of the rows were not fitted, and so have no first stage."
        )
        if to_average:
            raise DataError(
                f"{cause} A scenario must change the fitted rows, and keep their labels or an id."
            )
        warn(f"{cause} They get the typical unseen demand, a residual of zero.")
    if data.first_stage is not None and (lacks := lacks_residual(data, source).any(1)).any():
        warn(
            f"{100 * lacks.mean():.3g}% of the rows offer a good that they did not when fitted, so "
            "its unseen demand there is unknown. They borrow other rows' residuals, which is right "
            "if its new price does not answer to that demand."
        )
    if data.is_panel and (strangers := source.occasions.agent < 0).any():
        warn(
            f"{100 * strangers.mean():.3g}% of the rows are of agents that the fit has "
            "not seen. They get the average agent's means, and so its fixed effects."
        )
    return source


def _warn_of_range(fitted: Source, source: Source) -> None:
    names = []
    outside = np.zeros(len(source.weight), bool)
    for key in fitted.columns_of:
        seen = fitted.observed(key)
        values = source.observed(key)
        if seen is not None and values is not None and len(seen):
            # Single precision may round a value to just past the range.
            slack = 1e-6 * np.abs(seen).max()
            is_out = (values < seen.min() - slack) | (values > seen.max() + slack)
            outside[source.matters(key)] |= is_out
            names += [repr(fitted.name(key))] if is_out.any() else []
    if names:
        warn(
            f"In {100 * outside.mean():.3g}% of the rows, {', '.join(names)} lies outside the "
            "range of the fitted data. Predictions there rest on the model's form alone."
        )


def require_money(model: SieveModel, purpose: str) -> None:
    if not model.money_columns:
        raise _lacks_money(purpose)
    if not model.parameters[model.family.money_place] < 0:
        raise demand_rises(model.data.layout.column_names[model.money_columns[0]])


def _lacks_money(purpose: str) -> DataError:
    return DataError(
        f"{purpose} needs utility in money, which this fit lacks. Estimate with "
        'money="price", where the price is a plain term of every good.'
    )


def _scenario(question: Question, new: Any, discount: Any, withdraw: Any) -> Question:
    """Ask the same question of the occasions `new`, under a discount and a withdrawal."""
    old = question.source
    by_name = question.model.data.has_named_goods
    if discount is not None:
        require_money(question.model, "A discount")
        question = question._replace(
            rebates=discounts_by_choice(old.layout, discount, by_name=by_name)
        )
    if withdraw is not None:
        listed = [withdraw] if isinstance(withdraw, str) else withdraw
        # Elsewhere a tuple is one bundle, so here it could mean either.
        if not isinstance(listed, list | set) and not (
            isinstance(listed, tuple) and len(listed) < 2
        ):
            raise DataError(
                f"withdraw must be a list of choices, such as [{old.layout.goods[0]!r}] or "
                f"[{old.layout.label((0, 1))!r}]."
            )
        places = choices_of(old.layout, listed, "withdraw", by_name=by_name)
        question = question._replace(withdrawn=np.isin(np.arange(old.layout.n_choices), places))
    if new is None:
        return question
    source = read_scenario(question.predictor, new, to_average=True)
    if not source.is_like(old):
        _warn_of_other_occasions(old, source)
        groups = groups_of(source, question.groups.by, question.groups.labels)
        return question._replace(source=source, groups=groups)
    changed = [key for key in old.columns_of if old.differs(source, key)]
    if not np.allclose(source.weight / source.weight.mean(), old.weight / old.weight.mean(), 1e-4):
        warn(
            "The scenario has other weights or counts than the fitted data, so the change includes "
            "a change in who is counted."
        )
    warn_of_overlap(old, source, changed)
    for key in changed:
        warn_of_derived(old, key, changed)
    if not changed and old.offers_alike(source) and (unread := old.unread_changes(source)):
        warn(
            f"The scenario changes only {', '.join(map(repr, unread))}, which the model does not "
            f"read. Its variables are {list(map(old.name, old.columns_of))[:20]}."
        )
    # A row stays in its fitted group, even if the scenario changes that column.
    return question._replace(source=source)


def _warn_of_other_occasions(old: Source, scenario: Source) -> None:
    counts = [np.count_nonzero(source.weight) for source in (scenario, old)]
    if counts[0] != counts[1]:
        warn(
            f"The scenario has {counts[0]:,} occasions and the fitted data have {counts[1]:,}, so "
            "the change includes a change in who is counted. To isolate a price's effect, keep "
            "every row, and use by= for a subgroup."
        )
    elif (scenario.occasions.fitted < 0).any():
        warn(
            "The scenario's rows could not be matched to the fitted ones, so they count as other "
            "people, which widens the intervals. Keep the rows' labels, or fit with id=."
        )


def what_if(
    question: Question, new: Any, discount: Any, withdraw: Any, cost: Any
) -> "pd.DataFrame":
    layout = question.source.layout
    scenario = _scenario(question, new, discount, withdraw)
    listed = layout.n_choices if layout.n_choices <= FEW_CHOICES else 1
    outcomes = np.vstack([np.eye(listed, layout.n_choices), layout.goods_bought])
    labels = [*layout.choice_labels[:listed], *(f"any {good}" for good in question.goods)]

    def means(asked: Question) -> np.ndarray:
        earnings = [] if cost is None else [_earnings(asked, cost)]
        return np.concatenate([asked.shares(outcomes), *earnings], -1)

    before = means(question)
    after = means(scenario)
    change = after - before
    bias = 0.0
    if discount is not None and len(question.model.money_columns) == layout.n_goods:
        is_only = new is None and withdraw is None
        without = before if is_only else means(scenario._replace(rebates=None))
        bias = _UNOBSERVED_ERROR * (after[0] - without[0])
    check(question, change[..., listed : len(outcomes), None], ["the scenario"], "the scenario")
    figures = {"before": before[0].ravel(), "after": after[0].ravel()}
    figures |= question.uncertainty.columns(change, bias) | question.uncertainty.model_free(change)
    labels += [] if cost is None else ["revenue", "profit"]
    return table(question.groups, {"outcome": labels}, figures)


def _earnings(question: Question, cost: Any) -> np.ndarray:
    """Average the revenue and the profit at each occasion's own prices, `(versions, groups, 2)`."""
    fitted = question.predictor.source
    layout = fitted.layout
    costs = amounts_by_good(layout, cost, "cost") @ layout.goods_bought
    money = question.model.money_columns
    keys = [fitted.keys_of(column)[0] for column in money]
    if not money:
        prices = fitted.variables().get("price", {})
        if not set(layout.goods) <= set(prices):
            raise DataError(
                'cost= needs each good\'s price. Call that variable "price", or fit with money=.'
            )
        keys = [prices[good] for good in layout.goods]
    # Each price is paid by its good's buyers, and an observed discount is given to its bundle's.
    discounted = [
        bundle
        for bundle, columns in zip(layout.index_goods, layout.index_columns, strict=True)
        if set(columns) & set(money[layout.n_goods :])
    ]
    rebates = 0 * costs if question.rebates is None else question.rebates
    given = (-layout.includes([bundle]) for bundle in discounted)
    outcomes = np.vstack([layout.goods_bought, *given, -rebates, -costs])

    def summands(part: Source) -> list[Summand]:
        factors = [*map(part.numbers, keys), *np.ones((2, len(part.weight)))]
        return [Summand(part.regressors(), np.transpose(factors))]

    return question.shares(outcomes, summands).cumsum(-1)[..., -2:]


def surplus_table(question: Question, new: Any, discount: Any, withdraw: Any) -> "pd.DataFrame":
    has_money = bool(question.model.money_columns)
    if has_money or withdraw is not None:
        require_money(question.model, "The surplus from withdrawing a choice")
    scenario = _scenario(question, new, discount, withdraw)
    if has_money:
        change = scenario.surplus() - question.surplus()
    else:
        change = _area_under_demand(question, scenario.source)
    return table(question.groups, {}, question.uncertainty.columns(change))


def _area_under_demand(question: Question, new: Source) -> np.ndarray:
    """For a change in one good's price, this is the surplus under any utility (Bhattacharya)."""
    old = question.source
    lacks_money = _lacks_money("Surplus from more than a change in one good's price")
    if not (new.is_like(old) and old.offers_alike(new)):
        raise lacks_money
    changed = [key for key in old.columns_of if old.differs(new, key)]
    if not changed:
        return 0 * question.totals()[..., :1]
    owners = {key: good for keys in old.variables().values() for good, key in keys.items()}
    key = changed[0]
    if len(changed) > 1 or owners[key] not in question.goods or old.observed(key) is None:
        raise lacks_money
    good = question.goods.index(owners[key])
    start = old.numbers(key)
    extent = start.min(), start.max()

    def price_rise(part: Source) -> Change:
        return Change(part.regressors(), None, derivatives(part, key, extent))

    slope = responses(question, [price_rise])[0, :, good, 0]
    if (slope >= 0).all():
        raise _lacks_money("Surplus from a variable that raises demand, and so is no price,")
    # Demand changes within this distance of the observed price, and the points thin out beyond it.
    share = question.totals()[0, :, good]
    reach = (share * (1 - share)).sum() / abs(slope).sum()
    rise = np.zeros(old.occasions.fitted.max() + 1)
    rise[old.occasions.fitted] = np.arcsinh((new.numbers(key) - start) / reach)
    points, weights = np.polynomial.legendre.leggauss(_POINTS * math.ceil(abs(rise).max() / 2))

    def summands(part: Source) -> Iterator[Summand]:
        own = rise[part.occasions.fitted]
        for point, weight in zip((1 + points) / 2, weights / 2, strict=True):
            regressors = part.regressors(key, part.numbers(key) + reach * np.sinh(point * own))
            yield Summand(regressors, -(weight * reach * own * np.cosh(point * own))[:, None])

    return question.shares(old.layout.goods_bought[[good]], summands)


def prediction_table(predictor: Predictor, new: Any, history: bool) -> "pd.DataFrame":
    import pandas as pd

    source = predictor.source if new is None else read_scenario(predictor, new, to_average=False)
    rows, index = source.by_input_row(predictor.probabilities(source, history=history))
    return pd.DataFrame(rows, index, list(source.layout.choice_labels), copy=False)


def goodness_of_fit(predictor: Predictor, new: Any) -> "pd.DataFrame":
    import pandas as pd

    model = predictor.model
    fitted = predictor.source
    hessian = model.estimate.information.astype(float)
    # The penalty holds a share of each parameter, which does not count.
    held = np.trace(solve_positive(hessian, np.diag(model.family.penalty[1])))
    size = len(hessian) - held
    sample = sample_of(model.data)
    total = sample.n_occasions * np.average(
        _log_probabilities(predictor, fitted), weights=fitted.weight
    )
    # Weights and clusters make each parameter noisier, and so dearer (Lumley and Scott).
    effect = 1.0
    if sample.is_weighted or sample.is_panel or sample.n_clusters:
        factor = model.estimate.root.astype(float)
        effect = (np.sum(factor * (hessian @ factor)) - held) / size
    row = {
        "log_likelihood": total,
        "parameters": size,
        "aic": 2 * effect * size - 2 * total,
        "bic": np.log(sample.n_occasions / effect) * effect * size - 2 * total,
    }
    if new is not None:
        if fitted.layout.instrumented:
            raise DataError(
                "With instruments, the model does not predict new outcomes "
                "from prices alone. Leave out new."
            )
        source = fitted.read(new, to_average=True)
        scores = _log_probabilities(predictor, source)
        row["log_score"] = np.average(scores, weights=source.weight)
        row["log_score_std_error"] = source.occasions.design.error_of_mean(scores)
    return pd.DataFrame([row])


def _log_probabilities(predictor: Predictor, source: Source) -> np.ndarray:
    """Give the log probability of each occasion's own choice."""
    choice = source.layout.choice_numbers(source.choices())
    chosen = np.empty(len(choice))
    for rows, part in predictor.room.chunks(source):
        predicted = predictor.model.probabilities(situations_of(predictor.model.data, part))
        chosen[rows] = predicted[np.arange(len(predicted)), choice[rows]]
    return np.log(np.maximum(chosen, np.finfo(np.float32).tiny))
