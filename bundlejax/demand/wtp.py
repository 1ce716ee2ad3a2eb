"""Willingness to pay: the rise in price that offsets one more unit of a term."""

import contextlib
import dataclasses
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from .._errors import DataError, warn
from ..data.source import Source, Variable
from ..estimators.base.fit import Fit
from ..estimators.sieve.choice_model import SieveModel
from ..inference.bootstrap import Draws
from ..inference.derived import as_for_coefficients
from ..inference.intervals import Ratios, allows_robust, offsets, tidy_columns
from ..inference.variance import error_factor, ratio_factors, scaled_deviations
from ..model.coefficients import Entry
from .changes import ChangeOf, finite_derivatives, is_dummy, marginal_change
from .occasions import Groups, Room, add_by_group, table

if TYPE_CHECKING:
    import pandas as pd


class _Mean(NamedTuple):
    """This is a willingness to pay in each group, with what its error depends on."""

    value: np.ndarray  # (groups,)
    by_coef: np.ndarray  # (groups, n) its gradient
    by_sensitivity: np.ndarray  # (groups, columns) its gradient in `SieveModel.sensitivity`
    scale_by_coef: np.ndarray  # (groups, n) that of the log of the index's derivative in the price


@dataclasses.dataclass(frozen=True)
class Valuation:
    """It averages -(dv/dx) / (dv/dp) over occasions, for an index v, a term x and the price p.

    A coefficient that the goods share is averaged over them too.
    """

    fit: Fit
    draws: Draws | None
    model: SieveModel | None
    room: Room
    source: Source
    groups: Groups

    def table(self, price: Variable, level: float, interval: str) -> "pd.DataFrame":
        indices = self.fit.model.indices
        goods = self.fit.layout.goods
        by_term: dict[int, list[_Mean]] = {}
        for label, key in self.source.locate(price).items():
            if is_dummy(self.source, key):
                raise DataError(f"{price!r} is a dummy. Willingness to pay needs a price.")
            for index in [indices[goods.index(label)]] if label in goods else indices[: len(goods)]:
                for place, mean in self._in_index(index, key):
                    by_term.setdefault(place, []).append(mean)
        if not by_term:
            raise DataError(
                f"No good's index has both {price!r} and another estimated term to value in its "
                'units. Add terms to x, or use method="sieve" for those of s.'
            )
        places = sorted(by_term)
        means = [jax.tree.map(lambda *each: np.mean(each, 0), *by_term[place]) for place in places]
        flat = jax.tree.map(lambda *each: np.stack(each, 1).reshape(-1, *each[0].shape[1:]), *means)
        columns = self._columns(flat, np.tile(places, len(self.groups.labels)), level, interval)
        return table(self.groups, {"term": [self.fit.names[place] for place in places]}, columns)

    def _columns(
        self, means: _Mean, places: np.ndarray, level: float, interval: str
    ) -> dict[str, np.ndarray]:
        """Find the intervals of these means, whose terms have these `places` in `coef`."""
        draws = self.draws
        if draws is None:
            return tidy_columns(means.value, np.full(len(places), np.nan), level, None)
        gradient = np.where(self.fit.normalised, 0, means.by_coef).T
        # The sensitivity errs too: in each replicate, and along each row of a covariance's factor.
        by_replicate = by_factor = np.zeros((0, len(places)))
        if self.model and means.by_sensitivity.any():
            drawn = np.asarray(draws._parameters) - self.model.parameters
            factor = (
                drawn / len(drawn) ** 0.5 if draws._root is None else self.model.estimate.root.T
            )
            by_replicate = self.model.sensitivity(drawn) @ means.by_sensitivity.T
            by_factor = self.model.sensitivity(factor) @ means.by_sensitivity.T

        def moves(of_coef: np.ndarray, by_sensitivity: np.ndarray) -> np.ndarray:
            found = of_coef @ gradient
            found[: len(by_sensitivity)] += by_sensitivity
            return found

        error = np.linalg.norm(moves(error_factor(draws), by_factor), axis=0)
        columns = tidy_columns(means.value, error, level, draws._clusters)
        replicates = moves(np.asarray(scaled_deviations(draws, calibrated=False)), by_replicate)
        ends = means.value + offsets(replicates, error, level, interval, draws._clusters)
        columns["conf_low"], columns["conf_high"] = ends
        ratios = None
        is_robust = False
        if allows_robust(draws, interval):
            of_coef, of_scale = ratio_factors(draws)
            own = moves(of_coef, by_factor)
            of_price = of_coef @ np.where(self.fit.normalised, 0, means.scale_by_coef).T
            ratios = Ratios.of(means.value, own, of_scale[:, places] + of_price)
            has_weak_scale = Ratios.of(means.value, own, of_scale[:, places]).is_weak
            is_robust = ratios.is_robust(interval) | has_weak_scale
            if ratios.is_weak.any():
                warn(
                    "The price's coefficient is within three standard errors of zero, so the "
                    "intervals of willingness to pay may be unbounded."
                )
        return as_for_coefficients(columns, draws, gradient, level, interval, ratios, is_robust)

    def _in_index(self, index: Sequence[Entry], price: Hashable) -> Iterator[tuple[int, _Mean]]:
        """Yield each other term's place in `coef`, and the willingness to pay for it."""
        places, columns, _ = np.transpose(index)
        is_priced = np.isin(columns, self.source.columns_of[price])
        if not is_priced.any():
            return
        by_price = finite_derivatives(self.source, price)
        changes = {own: _change_of(self.source, own, columns) for own in columns[~is_priced]}
        # The terms that move alone share one pass over the occasions.
        alone = [column for column, change in changes.items() if change is None]
        passes = [[column] for column in changes if column not in alone]
        for valued in filter(None, [alone, *passes]):
            means = self._means(index, price, by_price, valued, changes[valued[0]])
            yield from zip(places[np.isin(columns, valued)], means, strict=True)

    def _means(
        self,
        index: Sequence[Entry],
        price: Hashable,
        by_price: Callable[[Source], np.ndarray],
        valued: list[int],
        change_of: ChangeOf | None,
    ) -> list[_Mean]:
        """Value the columns `valued`, which move alone or else as `change_of` says."""
        source = self.source
        groups = self.groups
        places, columns, _ = np.transpose(index)
        beta = np.asarray(self.fit.coef, float)[places]
        n_columns = len(source.layout.column_names)
        # The price's coefficient is multiplied by exp((regressors - centre) @ delta).
        delta = centre = np.zeros(n_columns)
        if self.model and set(self.model.money_columns) & set(source.columns_of[price]):
            delta = self.model.sensitivity(self.model.parameters)
            centre = self.model.estimate.scaling.centre
        with np.errstate(invalid="ignore"):
            share = np.nan_to_num(groups.shares(source.weight * source.matters(price)))
        edges = np.cumsum([1, len(beta), n_columns])
        signs = np.zeros((len(groups.labels), 2))
        sums = np.zeros((len(valued), len(groups.labels), edges[-1] + len(beta)))
        for rows, part in self.room.chunks(source, sums.size):
            around = part.regressors() - centre
            gains = np.eye(n_columns)[valued][:, None]
            paying = part
            if change_of is not None:
                change = change_of(part)
                gains = (change.direction / change.direction[:, valued])[None]
                if change.after is not None:  # The price that offsets a dummy is paid with it on.
                    paying = part.changed(source.keys_of(valued[0])[0], np.ones(len(around)))
            costs = by_price(paying)[:, columns]
            per_util = 1 / (costs @ beta * np.exp(around @ delta))
            paid = part.numbers(price)
            relative = costs / (costs @ beta)[:, None]
            add_by_group(signs, groups.codes[rows], share[rows], np.c_[per_util < 0, per_util > 0])
            for total, gain in zip(sums, gains, strict=True):
                value = -(gain[:, columns] @ beta) * per_util
                by_coef = -gain[:, columns] * per_util[:, None] - value[:, None] * relative
                # A term of sensitivity also changes what the price already paid is worth.
                by_delta = -(value[:, None] * around + gain * paid[:, None]) * (delta != 0)
                parts = np.c_[value - (gain @ delta) * paid, by_coef, by_delta, relative]
                add_by_group(total, groups.codes[rows], share[rows], parts)
        if signs.all(1).any():
            raise DataError(
                "The index rises with the price on some occasions and falls on others, so "
                "willingness to pay is unbounded. Let the price enter more simply, or use by= to "
                "part the two."
            )
        sums[:, ~signs.any(1)] = np.nan  # The good is never on offer in that group.
        value, by_coef, by_delta, relative = np.split(sums, edges, -1)
        to_coef = np.eye(len(self.fit.coef))[places]
        return list(map(_Mean, value[..., 0], by_coef @ to_coef, by_delta, relative @ to_coef))


def _change_of(source: Source, column: int, index: np.ndarray) -> ChangeOf | None:
    """Find how the regressors move with one that others of its `index` hold, as in an interaction.

    It must rise steadily with a single variable. Otherwise it moves alone, and the result is None.
    """
    keys = source.keys_of(column)
    names = source.layout.column_names
    holding = set.intersection(*(set(source.columns_of[key]) for key in keys))
    others = sorted(holding.intersection(index) - {column})
    if not others:
        return None
    with contextlib.suppress(DataError):  # It is a category, or it jumps.
        change_of = marginal_change(source, keys[0])
        direction = change_of(source.sample(keys[0])).direction
        own = direction[:, column]
        moving = np.flatnonzero(direction.any(0))
        is_only = not any(
            source.keys_of(int(c)) == keys and names[c] != names[column] for c in moving
        )
        is_steady = np.allclose(own, own[0], rtol=1e-4) or (
            is_only and ((own > 0).all() or (own < 0).all())
        )
        if len(keys) == 1 and own[0] != 0 and is_steady:
            return change_of
    if joint := [c for c in others if len(source.keys_of(c)) > len(keys)]:
        label = source.layout.column_label
        warn(
            f"The willingness to pay for {label(column)!r} leaves out {label(joint[0])!r}. "
            "To count it, write the variable as numbers or as dummies of 0 and 1."
        )
    return None
