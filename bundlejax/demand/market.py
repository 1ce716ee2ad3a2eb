"""A market's sellers, their schemes of prices, and their profits."""

import itertools
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._errors import DataError
from ..data.source import Source, Variable
from ..model.layout import Bundle, Layout, as_bits, goods_in
from ..model.names import amounts_by_good
from .averages import Question, Summand, SummandsOf
from .occasions import sample_occasions
from .scenarios import require_money

SCHEMES = ("separate", "mixed", "pure", "size")
# Mixed prices discount every bundle if there are this few, and otherwise the largest ones.
_MOST_DISCOUNTS = 12


class Limit(NamedTuple):
    """A limit requires `weights @ terms >= least`."""

    weights: np.ndarray  # (terms,)
    least: float
    edge_of: int | None = None  # the term that it keeps within the observed prices


class Scheme(NamedTuple):
    names: list[str]  # of the terms
    goods: list[Bundle]  # that each term is for; none for the price of a number of goods
    totals: np.ndarray  # (terms, choices) what a unit of each adds to a choice's cost
    limits: list[Limit]
    # It makes terms within the limits, from the goods' prices and a depth of discount from 0 to 1.
    terms_at: Callable[[np.ndarray, float], np.ndarray]
    withdrawn: np.ndarray | None = None  # (choices,)


def scheme_of(
    name: str,
    layout: Layout,
    variable: str,
    least: np.ndarray,
    most: np.ndarray,
    owners: Sequence[Bundle],
) -> Scheme:
    """Make the scheme of this name.

    `least` and `most` `(J,)` are the ends of the observed prices. `owners` are each seller's goods,
    among which alone it can give discounts.
    """
    if name not in SCHEMES:
        raise ValueError(f"scheme must be one of {SCHEMES}, not {name!r}.")
    if name in ("pure", "size"):
        return (_pure if name == "pure" else _by_size)(layout, variable, least, most)
    return _with_discounts(layout, variable, least, most, owners if name == "mixed" else [])


def _discounted(layout: Layout, own: Bundle) -> list[Bundle]:
    every = (goods_in(code, layout.n_goods) for code in layout.choices)
    bundles = [goods for goods in every if len(goods) > 1 and set(goods) <= set(own)]
    if len(bundles) > _MOST_DISCOUNTS:
        bundles = [goods for goods in bundles if len(goods) == max(map(len, bundles))]
    if len(bundles) > _MOST_DISCOUNTS or (not bundles and len(own) == layout.n_goods):
        raise DataError(
            f'That would take {len(bundles)} discounts. Use scheme="size" or "separate".'
        )
    return sorted(bundles, key=len)


def _between(weights: np.ndarray, least: float, most: float, term: int) -> list[Limit]:
    return [Limit(weights, least, term), Limit(-weights, -most, term)]


def _with_discounts(
    layout: Layout, variable: str, least: np.ndarray, most: np.ndarray, owners: Sequence[Bundle]
) -> Scheme:
    """A bundle's discount adds to those of the bundles within it, and so may be negative."""
    count = layout.n_goods
    bundles = [one for own in owners for one in _discounted(layout, own)]
    goods = [*layout.index_goods[:count], *bundles]
    totals = layout.includes(goods) * np.where(np.arange(len(goods)) < count, 1, -1)[:, None]
    limits = [
        one
        for at in range(count)
        for one in _between(np.eye(len(goods))[at], least[at], most[at], at)
    ]

    def cost_of(members: Iterable[int]) -> np.ndarray:
        return totals[:, np.searchsorted(layout.choices, as_bits(tuple(members)))]

    for at, bundle in enumerate(bundles, count):
        limits.append(Limit(cost_of(bundle), least[list(bundle)].sum(), at))
        # Nobody would pay more than for one of its goods and the rest apart.
        apart = (cost_of([good]) + cost_of(set(bundle) - {good}) for good in bundle)
        limits += [Limit(one - cost_of(bundle), 0.0) for one in np.unique(list(apart), axis=0)]
    largest = [not any(set(one) < set(other) for other in bundles) for one in bundles]

    def terms_at(prices: np.ndarray, depth: float) -> np.ndarray:
        room = [(prices - least)[list(bundle)].sum() for bundle in bundles]
        return np.r_[prices, depth * np.multiply(room, largest)]

    names = [f"{variable if len(one) == 1 else 'discount'}[{layout.label(one)}]" for one in goods]
    return Scheme(names, goods, totals, limits, terms_at)


def _pure(layout: Layout, variable: str, least: np.ndarray, most: np.ndarray) -> Scheme:
    every = tuple(range(layout.n_goods))
    if not layout.can_buy(every):
        raise DataError('The goods cannot all be bought together. Use scheme="mixed" or "size".')
    is_whole = layout.includes([every])
    return Scheme(
        [f"{variable}[{layout.label(every)}]"],
        [every],
        is_whole,
        _between(np.ones(1), least.sum(), most.sum(), 0),
        lambda prices, depth: np.array([prices.sum() - depth * (prices - least).sum()]),
        withdrawn=(is_whole[0] == 0) & (layout.choices != 0),
    )


def _by_size(layout: Layout, variable: str, least: np.ndarray, most: np.ndarray) -> Scheme:
    sizes = layout.goods_bought.sum(0).astype(int)
    counts = np.arange(1, sizes.max() + 1)
    each = np.diag(1 / counts)
    limits = [
        Limit(-each[0], -most.max(), 0),
        *(Limit(one, least.min(), at) for at, one in enumerate(each)),
    ]
    # The price of a good falls with the number bought, or people would buy them one by one.
    limits += [Limit(fewer - more, 0.0) for fewer, more in itertools.pairwise(each)]

    def terms_at(prices: np.ndarray, depth: float) -> np.ndarray:
        return counts * (
            least.min() + (prices.mean() - least.min()) * (1 - depth) ** (1 - 1 / counts)
        )

    names = [f"{variable}[{count} {'good' if count == 1 else 'goods'}]" for count in counts]
    return Scheme(names, [()] * len(counts), 1.0 * (counts[:, None] == sizes), limits, terms_at)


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
            return weight @ question.model.shares(situations)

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
