"""Sellers' profits as functions of a scheme's terms, when everyone faces the same prices."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._errors import DataError
from ..data.source import Source, Variable
from ..model.layout import Bundle, as_bits
from ..model.names import amounts_by_good
from .averages import Question, Summand, SummandsOf
from .occasions import sample_occasions
from .scenarios import require_money
from .schemes import SCHEMES, Scheme, scheme_of

_SEARCHED_ROWS = 2048
# A difference through the formulas takes this step, in a price's units.
_STEP = 1e-3


class Seller(NamedTuple):
    owned: np.ndarray  # (terms,) whose revenue it gets
    free: np.ndarray  # the terms that it sets
    costs: np.ndarray  # (choices,)


class Profits(NamedTuple):
    values: np.ndarray  # (sellers,)
    gradient: np.ndarray  # (sellers, terms)
    shares: np.ndarray  # (choices,)


def _distribution(source: Source, key: Hashable) -> tuple[np.ndarray, np.ndarray]:
    """Sort a good's prices where it is on offer, and give their cumulative weights."""
    is_on = source.matters(key)
    prices = source.numbers(key)[is_on]
    order = np.argsort(prices)
    return prices[order], np.cumsum(source.weight[is_on][order])


class Market:
    """A market is one group of occasions under one scheme.

    Attributes
    ----------
    held
        `(terms,)` the value of a term that nobody sets, and NaN for the others.
    absent
        `(terms,)` which are for a good that is never on offer.
    redundant
        `(terms,)` which the menus leave nothing to do, beside the seller's other terms.
    units
        `(terms,)` a change that matters to demand, by the spread of the observed prices.
    """

    def __init__(
        self,
        question: Question,
        variable: Variable,
        cost: Any,
        scheme: str,
        owners: Sequence[Bundle],
        fixed: Mapping[Bundle, float],
    ) -> None:
        source = question.source
        layout = self.layout = source.layout
        self._question = question
        self._keys = _price_keys(question, variable, scheme)
        self._money = list(question.model.money_columns)
        is_on = [source.matters(key).any() for key in self._keys]
        self._observed = [
            _distribution(source if on else question.predictor.source, key)
            for key, on in zip(self._keys, is_on, strict=True)
        ]
        self.least = self.prices_at(0.0)
        self.most = self.prices_at(1.0)
        self._median = self.prices_at(0.5)
        given = [fixed.get((good,), np.nan) for good in range(layout.n_goods)]
        name = variable if isinstance(variable, str) else "price"
        self.scheme = scheme_of(
            scheme, layout, name, np.fmin(self.least, given), np.fmax(self.most, given), owners
        )

        if strays := [one for one in fixed if one not in self.scheme.goods]:
            raise DataError(
                f"fixed= names {layout.label(strays[0])}, which has no term under "
                f"scheme={scheme!r}."
            )
        self.absent = np.array([not all(is_on[good] for good in one) for one in self.scheme.goods])
        self.never_varied = np.array(
            [
                len(one) == 1 and self.least[one] == self.most[one] and one not in fixed
                for one in self.scheme.goods
            ]
        )
        usual = self.scheme.terms_at(np.where(np.isnan(given), self._median, given), 0.0)
        held = np.array([fixed.get(one, np.nan) for one in self.scheme.goods])
        held = np.where(np.isnan(held) & (self.absent | self.never_varied), usual, held)

        ownerships = [
            np.array([set(one) <= set(own) for one in self.scheme.goods]) for own in owners
        ]
        self.redundant = _redundant(self.scheme, source, ownerships, np.isnan(held))
        # A discount can undo a high price, but not a low one.
        idle = self.scheme.terms_at(self.prices_at(1.0 if scheme == "mixed" else 0.5), 0.0)
        self.held = np.where(self.redundant, idle, held)

        spread = self.prices_at(0.75) - self.prices_at(0.25)
        spread = np.where(spread > 0, spread, (self.most - self.least) / 2)
        spread = np.where(spread > 0, spread, spread.max() or 1.0)
        self.units = np.array(
            [spread[list(one) or slice(None)].mean() for one in self.scheme.goods]
        )
        costs = amounts_by_good(layout, cost, "cost")
        self.sellers = []
        for own, owned in zip(owners, ownerships, strict=True):
            its_costs = costs[list(own)] @ layout.goods_bought[list(own)]
            self.sellers.append(
                Seller(owned, np.flatnonzero(owned & np.isnan(self.held)), its_costs)
            )
        self._n_searched = min(_SEARCHED_ROWS, question.predictor.room.rows())
        self._on_sample = self._curve(*sample_occasions(source, self._n_searched))

    def prices_at(self, quantile: np.ndarray | float) -> np.ndarray:
        """Give quantiles `(J,)` of the observed prices."""
        shares = np.broadcast_to(quantile, len(self._observed))
        return np.array(
            [
                prices[np.searchsorted(cumulative, share * cumulative[-1])]
                for (prices, cumulative), share in zip(self._observed, shares, strict=True)
            ]
        )

    def terms_at(self, quantile: np.ndarray | float, depth: float) -> np.ndarray:
        """Make terms within the limits, from quantiles of the prices and a depth of discount."""
        prices = self.prices_at(quantile)
        for goods, value in zip(self.scheme.goods, self.held, strict=True):
            if len(goods) == 1 and not np.isnan(value):
                prices[goods] = value
        return np.where(np.isnan(self.held), self.scheme.terms_at(prices, depth), self.held)

    def margins(self, terms: np.ndarray) -> np.ndarray:
        """Give what each seller earns from each choice, `(sellers, choices)`."""
        return np.array(
            [(terms * one.owned) @ self.scheme.totals - one.costs for one in self.sellers]
        )

    def profits(self, terms: np.ndarray, *, every_row: bool = False) -> Profits:
        """Compute the profits and their gradient, by default on a sample of the occasions."""
        margins = self.margins(terms)
        source = self._question.source
        curves: Iterable[Callable] = [self._on_sample]
        if every_row and len(source.weight) > self._n_searched:
            total = source.weight.sum()
            chunks = self._question.predictor.room.chunks(source, 0, 3 * margins.size)
            curves = (self._curve(part, part.weight / total) for _, part in chunks)
        shares, by_demand = map(sum, zip(*(curve(terms, margins) for curve in curves), strict=True))
        sold = [one.owned * (self.scheme.totals @ shares) for one in self.sellers]
        return Profits(margins @ shares, by_demand + np.array(sold), np.asarray(shares))

    def rises_with_price(self, terms: np.ndarray) -> np.ndarray:
        """Tell whether each good's demand does. The scheme must begin with the goods' prices."""
        return np.diag(self._on_sample(terms, self.layout.goods_bought)[1]) > 0

    def profit_versions(self, terms: np.ndarray) -> np.ndarray:
        """Give the profits `(versions, sellers)`."""
        return self._offering(terms).shares(self.margins(terms), self._priced(terms))[:, 0]

    def surplus_versions(self, terms: np.ndarray) -> np.ndarray:
        """Give the change in surplus from the observed prices, `(versions,)`."""
        after = self._offering(terms).surplus(self._priced(terms))
        return (after - self._question.surplus())[:, 0, 0]

    def _offering(self, terms: np.ndarray) -> Question:
        rebates = self._rebates(terms) if self._money else None
        return self._question._replace(rebates=rebates, withdrawn=self.scheme.withdrawn)

    def _rebates(self, terms: np.ndarray) -> np.ndarray:
        return self._median @ self.layout.goods_bought - terms @ self.scheme.totals

    def _priced(self, terms: np.ndarray) -> SummandsOf:
        return lambda part: [Summand(self._regressors(part, terms))]

    def _regressors(self, part: Source, terms: np.ndarray) -> np.ndarray:
        """Set the prices. With money they are the medians, and rebates make up the difference."""
        if self._money:
            regressors = part.regressors()
            regressors[:, self._money] = 0  # No observed discount is given.
            regressors[:, self._money[: self.layout.n_goods]] = self._median
            return regressors
        for key, price in zip(self._keys, terms, strict=True):
            part = part.changed(key, np.full(len(part.weight), price))
        return part.regressors()

    def _curve(self, part: Source, weight: np.ndarray) -> Callable:
        """Make the demand curve of some occasions, as a function of the terms and the margins.

        It gives the shares `(choices,)`, and the gradient `(sellers, terms)` of the expected
        margins through those shares.
        """
        question = self._question._replace(withdrawn=self.scheme.withdrawn)
        if self._money:
            situations = question.situations(part, self._regressors(part, self.held))
            respond = question.model.demand_curve(situations, weight)

            def in_money(terms: np.ndarray, margins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
                shares, by_rebate = respond(self._rebates(terms), margins)
                return shares, -by_rebate @ self.scheme.totals.T

            return in_money

        def shares_at(terms: np.ndarray) -> np.ndarray:
            situations = question.situations(part, self._regressors(part, terms))
            return weight @ question.model.probabilities(situations)

        def by_differences(terms: np.ndarray, margins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            shares = shares_at(terms)
            steps = self.inward(terms, _STEP)
            changes = [shares_at(terms + step) - shares for step in np.diag(steps)]
            return shares, margins @ np.transpose(changes) / steps

        return by_differences

    def inward(self, terms: np.ndarray, size: float) -> np.ndarray:
        """Give steps `(terms,)` of `size` units. They point inward, since a spline has ends."""
        signs = 1 if self._money else np.where(2 * terms > self.least + self.most, -1, 1)
        return size * self.units * signs


def _redundant(
    scheme: Scheme, source: Source, ownerships: list[np.ndarray], is_free: np.ndarray
) -> np.ndarray:
    """Mark the terms of choices that no menu shows, if other free terms can do their work."""
    layout = source.layout
    kept = is_free.copy()
    if source.occasions.offered is None:
        return np.zeros_like(is_free)
    is_shown = layout.open_choices(None, source.occasions.offered[source.weight != 0]).any(1)  # type: ignore[union-attr]
    totals = scheme.totals[:, is_shown]
    shown = set(layout.choices[is_shown].tolist())
    for owned in ownerships:
        rank = np.linalg.matrix_rank(totals * (owned & kept)[:, None])
        for term in np.flatnonzero(owned & kept):
            if not scheme.goods[term] or as_bits(scheme.goods[term]) not in shown:
                kept[term] = False
                kept[term] = np.linalg.matrix_rank(totals * (owned & kept)[:, None]) < rank
    return is_free & ~kept


def _price_keys(question: Question, variable: Variable, scheme: str) -> list[Hashable]:
    """Find each good's price. If the fit has money, as all but separate prices need, it is that."""
    source = question.predictor.source
    goods = question.goods
    located = source.locate(variable)
    if missing := [good for good in goods if good not in located]:
        raise DataError(
            f"{variable!r} is not a variable of the good {missing[0]!r}. Name the price."
        )
    keys = [located[good] for good in goods]
    money = question.model.money_columns
    if money or scheme in SCHEMES[1:]:
        require_money(question.model, f"scheme={scheme!r}")
        if [key for column in money[: len(goods)] for key in source.keys_of(column)] != keys:
            raise DataError(f"{variable!r} is not the variable that money= names. Pass that one.")
    return keys
