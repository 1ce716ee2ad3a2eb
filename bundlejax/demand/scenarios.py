"""Scenarios: what becomes of the shares and of consumer surplus on changed occasions."""

import math
from collections.abc import Hashable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._errors import DataError, warn
from ..data.source import Source
from ..estimators.sieve.choice_model import SieveModel
from ..estimators.sieve.money import demand_rises
from ..model.choices import FEW_CHOICES
from ..model.names import amounts_by_good, choices_of, rebates_of
from .averages import Predictor, Term
from .changes import Change, slopes
from .groups import Groups, groups_of, table
from .occasions import AS_OBSERVED, Offer, lacks_residual
from .relatives import warn_of_derived, warn_of_overlap
from .tables import Question, Responses, check

if TYPE_CHECKING:
    import pandas as pd

# Of the quadrature under a demand curve, for each stretch over which demand changes much.
_POINTS = 6
# No correction can see the error in a discount that was never observed. In simulated markets it is
# about this share of the discount's effect.
_UNOBSERVED_ERROR = 0.05


def read_scenario(predictor: Predictor, new: Any, *, to_average: bool) -> Source:
    """New occasions, with warnings where the data say little about them."""
    fitted, data = predictor.source, predictor.data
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
    names, outside = [], np.zeros(len(source.weight), bool)
    for key in fitted.columns_of:
        seen, values = fitted.observed(key), source.observed(key)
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


class Scenario(NamedTuple):
    source: Source
    groups: Groups
    offer: Offer
    changed: list[Hashable] | None  # the variables; None if the occasions are not the fitted ones


def scenario_of(question: Question, new: Any, discount: Any, withdraw: Any) -> Scenario:
    old, offer, by_name = question.source, AS_OBSERVED, question.data.has_named_goods
    if discount is not None:
        require_money(question.predictor.model, "A discount")
        offer = offer._replace(rebates=rebates_of(old.layout, discount, by_name=by_name))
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
        offer = offer._replace(withdrawn=np.isin(np.arange(old.layout.n_choices), places))
    if new is None:
        return Scenario(old, question.groups, offer, [])
    source = read_scenario(question.predictor, new, to_average=True)
    if not source.is_like(old):
        _warn_of_other_occasions(old, source)
        return Scenario(
            source, groups_of(source, question.groups.by, question.groups.labels), offer, None
        )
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
    return Scenario(source, question.groups, offer, changed)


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
    predictor, old, groups, layout = (
        question.predictor,
        question.source,
        question.groups,
        question.source.layout,
    )
    source, its_groups, offer, _ = scenario_of(question, new, discount, withdraw)
    listed = layout.n_choices if layout.n_choices <= FEW_CHOICES else 1
    outcomes = np.vstack([np.eye(listed, layout.n_choices), layout.goods_bought])
    labels = [*layout.choice_labels[:listed], *(f"any {good}" for good in question.goods)]
    earnings = None if cost is None else _Earnings(question, cost)

    def means(source: Source, groups: Groups, offer: Offer) -> np.ndarray:
        shares = predictor.shares(source, groups, outcomes, offer=offer)
        return (
            shares
            if earnings is None
            else np.concatenate([shares, earnings.means(source, groups, offer)], -1)
        )

    before, after = means(old, groups, AS_OBSERVED), means(source, its_groups, offer)
    change, bias = after - before, np.zeros(())
    if offer.rebates is not None and len(predictor.model.money_columns) == layout.n_goods:
        is_only = new is None and withdraw is None
        without = before if is_only else means(source, its_groups, offer._replace(rebates=None))
        bias = _UNOBSERVED_ERROR * (after - without)[0]
    check(
        question,
        Responses(["the scenario"], change[..., listed : len(outcomes), None]),
        "the scenario",
    )
    figures = {"before": before[0].ravel(), "after": after[0].ravel()}
    figures |= question.uncertainty.columns(change, bias) | question.uncertainty.model_free(change)
    return table(groups, {"outcome": labels + ["revenue", "profit"] * (cost is not None)}, figures)


class _Earnings:
    """Revenue and profit at each occasion's own prices."""

    def __init__(self, question: Question, cost: Any) -> None:
        source, layout, self._predictor = (
            question.source,
            question.source.layout,
            question.predictor,
        )
        self._costs = amounts_by_good(layout, cost, "cost") @ layout.goods_bought
        self._sold, columns = layout.goods_bought, question.predictor.model.money_columns
        self._keys = [source.keys_of(column)[0] for column in columns]
        if not columns:
            prices = source.variables().get("price", {})
            if not set(layout.goods) <= set(prices):
                raise DataError(
                    'cost= needs each good\'s price. Call that variable "price", or fit with '
                    "money=."
                )
            self._keys = [prices[good] for good in layout.goods]
        for discount in columns[layout.n_goods :]:
            (bundle,) = (
                b
                for b, own in zip(layout.index_goods, layout.index_columns, strict=True)
                if discount in own
            )
            self._sold = np.vstack([self._sold, -layout.includes([bundle])])

    def means(self, source: Source, groups: Groups, offer: Offer) -> np.ndarray:
        """`(versions, groups, 2)`."""
        rebates = 0 * self._costs if offer.rebates is None else offer.rebates

        def terms(part: Source) -> list[Term]:
            factors = [*map(part.numbers, self._keys), *np.ones((2, len(part.weight)))]
            return [Term(part.regressors(), np.transpose(factors))]

        outcomes = np.vstack([self._sold, -rebates, -self._costs])
        return self._predictor.shares(source, groups, outcomes, terms, offer).cumsum(-1)[..., -2:]


def surplus(question: Question, new: Any, discount: Any, withdraw: Any) -> "pd.DataFrame":
    predictor = question.predictor
    if predictor.model.money_columns or withdraw is not None:
        require_money(predictor.model, "The surplus from withdrawing a choice")
    scenario = scenario_of(question, new, discount, withdraw)
    if predictor.model.money_columns:
        change = predictor.surplus(scenario.source, scenario.groups, offer=scenario.offer)
        change -= predictor.surplus(question.source, question.groups)
    else:
        change = _area_under_demand(question, scenario)
    return table(question.groups, {}, question.uncertainty.columns(change))


def _area_under_demand(question: Question, scenario: Scenario) -> np.ndarray:
    """For a change in one good's price, this is the surplus under any utility (Bhattacharya)."""
    old, changed = (
        question.source,
        scenario.changed if question.source.offers_alike(scenario.source) else None,
    )
    if changed == []:
        return 0 * question.totals()[..., :1]
    owners = {key: good for keys in old.variables().values() for good, key in keys.items()}
    if (
        changed is None
        or len(changed) > 1
        or owners[changed[0]] not in question.goods
        or old.observed(changed[0]) is None
    ):
        raise _lacks_money("Surplus from more than a change in one good's price")
    key, good = changed[0], question.goods.index(owners[changed[0]])
    start, end = old.numbers(key), scenario.source.numbers(key)
    extent = start.min(), start.max()
    slope = question.responses(
        lambda part: Change(part.regressors(), None, slopes(part, key, extent))
    )[0, :, good]
    if (slope >= 0).all():
        raise _lacks_money("Surplus from a variable that raises demand, and so is no price,")
    # Demand changes within this distance of the observed price, and the points thin out beyond it.
    share = question.totals()[0, :, good]
    reach, rise = (
        (share * (1 - share)).sum() / abs(slope).sum(),
        np.zeros(old.occasions.fitted.max() + 1),
    )
    rise[old.occasions.fitted] = np.arcsinh((end - start) / reach)
    points, weights = np.polynomial.legendre.leggauss(_POINTS * math.ceil(abs(rise).max() / 2))

    def terms(part: Source) -> Iterator[Term]:
        own = rise[part.occasions.fitted]
        for point, weight in zip((1 + points) / 2, weights / 2, strict=True):
            regressors = part.regressors(key, part.numbers(key) + reach * np.sinh(point * own))
            yield Term(regressors, -(weight * reach * own * np.cosh(point * own))[:, None])

    return question.predictor.shares(old, question.groups, old.layout.goods_bought[[good]], terms)


def predictions(predictor: Predictor, new: Any, history: bool) -> "pd.DataFrame":
    import pandas as pd

    source = predictor.source if new is None else read_scenario(predictor, new, to_average=False)
    rows, index = source.by_input_row(predictor.probabilities(source, history=history))
    return pd.DataFrame(rows, index, list(source.layout.choice_labels), copy=False)
