"""Sellers' profits as functions of a scheme's terms, when everyone faces the same prices."""

import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._errors import DataError
from ..data.source import Source, Variable
from ..model.choices import Bundle, as_bits
from ..model.names import amounts_by_good
from .averages import Predictor, Term, Terms
from .groups import Groups, groups_of
from .occasions import Offer
from .scenarios import require_money
from .schemes import SCHEMES, Scheme, scheme_of

_SEARCHED_ROWS = 2048
# Of a difference through the formulas, in a price's units.
_STEP = 1e-3


class Seller(NamedTuple):
    owned: np.ndarray  # (terms,) whose revenue it gets
    free: np.ndarray  # the terms that it sets
    costs: np.ndarray  # (choices,)


class Profits(NamedTuple):
    values: np.ndarray  # (sellers,)
    slopes: np.ndarray  # (sellers, terms)
    shares: np.ndarray  # (choices,)


class _Observed(NamedTuple):
    """A good's prices where it is on offer, in rising order."""

    prices: np.ndarray
    through: np.ndarray  # the weight of that price and all earlier ones

    @staticmethod
    def of(source: Source, key: Hashable) -> "_Observed":
        is_on = source.matters(key)
        prices, weight = source.numbers(key)[is_on], source.weight[is_on]
        order = np.argsort(prices)
        return _Observed(prices[order], np.cumsum(weight[order]))

    def quantile(self, share: float) -> float:
        return self.prices[np.searchsorted(self.through, share * self.through[-1])]


class Market:
    """One group of occasions under one scheme.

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
        predictor: Predictor,
        source: Source,
        variable: Variable,
        cost: Any,
        scheme: str,
        owners: Sequence[Bundle],
        fixed: Mapping[Bundle, float],
    ) -> None:
        self.predictor, self.source, layout = predictor, source, source.layout
        self._keys, self._money = _price_keys(predictor, variable, scheme)
        is_on = [source.matters(key) for key in self._keys]
        self._seen = [
            _Observed.of(source if on.any() else predictor.source, key)
            for key, on in zip(self._keys, is_on, strict=True)
        ]
        self.least, self.most = self.prices_at(0.0), self.prices_at(1.0)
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
        self.absent = np.array(
            [not all(is_on[good].any() for good in one) for one in self.scheme.goods]
        )
        self.never_varied = np.array(
            [
                len(one) == 1 and self.least[one] == self.most[one] and one not in fixed
                for one in self.scheme.goods
            ]
        )
        usual = self.scheme.terms_at(np.where(np.isnan(given), self.prices_at(0.5), given), 0.0)
        self.held = np.array([fixed.get(one, np.nan) for one in self.scheme.goods])
        self.held = np.where(
            np.isnan(self.held) & (self.absent | self.never_varied), usual, self.held
        )

        self.redundant = _redundant(self.scheme, source, owners, np.isnan(self.held))
        # A discount can undo a high price, but not a low one.
        idle = self.scheme.terms_at(self.prices_at(1.0 if scheme == "mixed" else 0.5), 0.0)
        self.held = np.where(self.redundant, idle, self.held)

        spread = self.prices_at(0.75) - self.prices_at(0.25)
        spread = np.where(spread > 0, spread, (self.most - self.least) / 2)
        spread = np.where(spread > 0, spread, spread.max() or 1.0)
        self.units = np.array(
            [spread[list(one) or slice(None)].mean() for one in self.scheme.goods]
        )
        costs = amounts_by_good(layout, cost, "cost")
        self.sellers = []
        for own in owners:
            owned = np.array([set(one) <= set(own) for one in self.scheme.goods])
            its_costs = costs[list(own)] @ layout.goods_bought[list(own)]
            self.sellers.append(
                Seller(owned, np.flatnonzero(owned & np.isnan(self.held)), its_costs)
            )
        self._few = self._curve(
            *predictor.sample(source, min(_SEARCHED_ROWS, predictor.room.rows()))
        )

    def prices_at(self, quantile: np.ndarray | float) -> np.ndarray:
        """`(J,)` quantiles of the observed prices."""
        places = np.broadcast_to(quantile, len(self._seen))
        return np.array([one.quantile(at) for one, at in zip(self._seen, places, strict=True)])

    def terms_at(self, quantile: np.ndarray | float, depth: float) -> np.ndarray:
        """Terms that keep to the limits, from quantiles of the prices and a depth of discount."""
        prices = self.prices_at(quantile)
        for goods, value in zip(self.scheme.goods, self.held, strict=True):
            if len(goods) == 1 and not np.isnan(value):
                prices[goods] = value
        return np.where(np.isnan(self.held), self.scheme.terms_at(prices, depth), self.held)

    def margins(self, terms: np.ndarray) -> np.ndarray:
        """`(sellers, choices)`."""
        return np.array(
            [(terms * one.owned) @ self.scheme.totals - one.costs for one in self.sellers]
        )

    def profits(self, terms: np.ndarray, *, every_row: bool = False) -> Profits:
        """By default on a sample of the occasions."""
        margins, curves = self.margins(terms), [self._few]
        if every_row and len(self.source.weight) > min(_SEARCHED_ROWS, self.predictor.room.rows()):
            total, chunks = (
                self.source.weight.sum(),
                self.predictor.room.chunks(self.source, 0, 3 * margins.size),
            )
            curves = (self._curve(part, part.weight / total) for _, part in chunks)  # type: ignore[assignment]
        shares, slopes = map(sum, zip(*(curve(terms, margins) for curve in curves), strict=True))
        sold = [one.owned * (self.scheme.totals @ shares) for one in self.sellers]
        return Profits(margins @ shares, slopes + np.array(sold), np.asarray(shares))

    def rises_with_price(self, terms: np.ndarray) -> np.ndarray:
        """`(J,)` whether a good's demand does, under a scheme that begins with the
        goods' prices.
        """
        return np.diag(self._few(terms, self.source.layout.goods_bought)[1]) > 0

    def profit_versions(self, terms: np.ndarray) -> np.ndarray:
        """`(versions, sellers)`."""
        return self.predictor.shares(
            self.source, self._whole, self.margins(terms), *self._scenario(terms)
        )[:, 0]

    def surplus_versions(self, terms: np.ndarray) -> np.ndarray:
        """`(versions,)` the change from the observed prices."""
        after = self.predictor.surplus(self.source, self._whole, *self._scenario(terms))
        return (after - self.predictor.surplus(self.source, self._whole))[:, 0, 0]

    @property
    def _whole(self) -> Groups:
        return groups_of(self.source, None)

    def _regressors(self, part: Source, terms: np.ndarray) -> np.ndarray:
        """With money, at the median prices and no observed discount. Rebates do the rest."""
        if self._money:
            regressors = part.regressors()
            regressors[:, self._money] = np.pad(
                self._usual, (0, len(self._money) - len(self._usual))
            )
            return regressors
        for key, price in zip(self._keys, terms, strict=True):
            part = part.changed(key, np.full(len(part.weight), price))
        return part.regressors()

    @functools.cached_property
    def _usual(self) -> np.ndarray:
        return self.prices_at(0.5)

    def _rebates(self, terms: np.ndarray) -> np.ndarray:
        return self._usual_totals - terms @ self.scheme.totals

    @functools.cached_property
    def _usual_totals(self) -> np.ndarray:
        return self._usual @ self.source.layout.goods_bought

    def _scenario(self, terms: np.ndarray) -> tuple[Terms, Offer]:
        offer = Offer(self._rebates(terms) if self._money else None, self.scheme.withdrawn)
        return lambda part: [Term(self._regressors(part, terms))], offer

    def _curve(self, part: Source, weight: np.ndarray) -> Callable:
        """From the terms and the margins: the shares, and the slopes of the expected margins."""
        predictor, model = self.predictor, self.predictor.model
        if self._money:
            situations = predictor.situations(
                part, self._regressors(part, self.held), Offer(None, self.scheme.withdrawn)
            )
            respond = model.demand_curve(situations, weight)

            def in_money(terms: np.ndarray, margins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
                shares, slopes = respond(self._rebates(terms), margins)
                return shares, -slopes @ self.scheme.totals.T

            return in_money

        def shares_at(terms: np.ndarray) -> np.ndarray:
            return weight @ model.probabilities(
                predictor.situations(part, self._regressors(part, terms))
            )

        def by_differences(terms: np.ndarray, margins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            shares, steps = shares_at(terms), self.inward(terms, _STEP)
            changes = [shares_at(terms + step) - shares for step in np.diag(steps)]
            return shares, margins @ np.transpose(changes) / steps

        return by_differences

    def inward(self, terms: np.ndarray, size: float) -> np.ndarray:
        """`(terms,)` steps of this size in units. A spline is not defined past the
        observed prices.
        """
        return (
            size
            * self.units
            * (1 if self._money else np.where(2 * terms > self.least + self.most, -1, 1))
        )


def _redundant(
    scheme: Scheme, source: Source, owners: Sequence[Bundle], is_free: np.ndarray
) -> np.ndarray:
    """`(terms,)` those of choices that no menu shows, whose work other free terms can do."""
    layout, kept = source.layout, is_free.copy()
    if source.occasions.offered is None:
        return np.zeros_like(is_free)
    is_shown = layout.open_choices(None, source.occasions.offered[source.weight != 0]).any(1)  # type: ignore[union-attr]
    totals, shown = scheme.totals[:, is_shown], set(layout.choices[is_shown].tolist())
    for own in owners:
        owned = np.array([set(goods) <= set(own) for goods in scheme.goods])
        rank = np.linalg.matrix_rank(totals * (owned & kept)[:, None])
        for term in np.flatnonzero(owned & kept):
            if not scheme.goods[term] or as_bits(scheme.goods[term]) not in shown:
                kept[term] = False
                kept[term] = np.linalg.matrix_rank(totals * (owned & kept)[:, None]) < rank
    return is_free & ~kept


def _price_keys(
    predictor: Predictor, variable: Variable, scheme: str
) -> tuple[list[Hashable], list[int]]:
    """Each good's price; and the columns that are money, if any are."""
    source, goods = predictor.source, predictor.source.layout.goods
    located = source.locate(variable)
    if missing := [good for good in goods if good not in located]:
        raise DataError(
            f"{variable!r} is not a variable of the good {missing[0]!r}. Name the price."
        )
    keys = [located[good] for good in goods]
    if scheme not in SCHEMES[1:] and not predictor.model.money_columns:
        return keys, []
    require_money(predictor.model, f"scheme={scheme!r}")
    columns = predictor.model.money_columns
    if [key for column in columns[: len(goods)] for key in source.keys_of(column)] != keys:
        raise DataError(f"{variable!r} is not the variable that money= names. Pass that one.")
    return keys, list(columns)
