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
from ..inference.derived import with_other_peaks
from ..inference.intervals import Ratios, allows_robust, offsets, tidy_columns
from ..inference.variance import deviations, error_root, ratio_roots
from ..model.coefficients import Entry
from .changes import ChangeOf, finite_derivatives, is_dummy, marginal_change
from .groups import Groups, add_by_group, table
from .occasions import Room

if TYPE_CHECKING:
    import pandas as pd


class _Mean(NamedTuple):
    """A willingness to pay in each group, with what its error depends on."""

    value: np.ndarray  # (groups,)
    by_coef: np.ndarray  # (groups, n) its derivatives
    by_sensitivity: np.ndarray  # (groups, columns) in the slopes of `SieveModel.sensitivity`
    scale_by_coef: np.ndarray  # (groups, n) those of the logarithm of the price's slope


@dataclasses.dataclass(frozen=True)
class Valuation:
    """The mean over occasions of minus an index's slope in a term over its slope in the price.

    A coefficient that the goods share is averaged over them too.
    """

    fit: Fit
    draws: Draws | None
    model: SieveModel | None
    room: Room
    interval: str

    def table(
        self, source: Source, groups: Groups, price: Variable, level: float
    ) -> "pd.DataFrame":
        indices, goods = self.fit.model.indices, self.fit.layout.goods
        by_term: dict[int, list[_Mean]] = {}
        for label, key in source.locate(price).items():
            if is_dummy(source, key):
                raise DataError(f"{price!r} is a dummy. Willingness to pay needs a price.")
            for index in [indices[goods.index(label)]] if label in goods else indices[: len(goods)]:
                for place, mean in self._in_index(index, source, groups, key):
                    by_term.setdefault(place, []).append(mean)
        if not by_term:
            raise DataError(
                f"No good's index has both {price!r} and another estimated term to value in its "
                'units. Add terms to x, or use method="sieve" for those of s.'
            )
        places = sorted(by_term)
        means = [jax.tree.map(lambda *each: np.mean(each, 0), *by_term[place]) for place in places]
        flat = jax.tree.map(lambda *each: np.stack(each, 1).reshape(-1, *each[0].shape[1:]), *means)
        columns = self._columns(flat, np.tile(places, len(groups.labels)), level)
        return table(groups, {"term": [self.fit.names[place] for place in places]}, columns)

    def _columns(self, means: _Mean, places: np.ndarray, level: float) -> dict[str, np.ndarray]:
        draws = self.draws
        if draws is None:
            return tidy_columns(means.value, np.full(len(places), np.nan), level, None)
        clusters = None if draws._clusters is None else np.asarray(draws._clusters)

        def moves(of_coef: np.ndarray, *, by_replicate: bool = False) -> np.ndarray:
            found = np.where(self.fit.normalised, 0, of_coef) @ means.by_coef.T
            if self.model and means.by_sensitivity.any():
                own = (np.asarray(draws._parameters) - self.model.parameters) / (
                    1 if by_replicate else len(draws.coef) ** 0.5
                )
                if draws._root is not None and not by_replicate:
                    own = self.model.estimate.root.T
                found[: len(own)] += self.model.sensitivity(own) @ means.by_sensitivity.T
            return found

        columns = tidy_columns(
            means.value, np.linalg.norm(moves(error_root(draws)), axis=0), level, clusters
        )
        plain = moves(np.asarray(deviations(draws, calibrated=False)), by_replicate=True)
        ends = offsets(plain, columns["std_error"], level, self.interval, clusters)
        noise = columns["std_error"]
        if allows_robust(draws, self.interval):
            of_coef, of_scale = ratio_roots(draws)
            of_price = (
                of_scale[:, places]
                + np.where(self.fit.normalised, 0, of_coef) @ means.scale_by_coef.T
            )
            ratios = Ratios.of(means.value, moves(of_coef), of_price)
            is_weak = (
                ratios.is_weak | Ratios.of(means.value, moves(of_coef), of_scale[:, places]).is_weak
            )
            is_robust = is_weak | (self.interval == "robust")
            ends = np.where(is_robust, ratios.offsets(level, clusters), ends)
            noise = np.where(is_robust, ratios.numerator_error, columns["std_error"])
            if ratios.is_weak.any():
                warn(
                    "The price's coefficient is within three standard errors of zero, so the "
                    "intervals of willingness to pay may be unbounded."
                )
        columns |= {"conf_low": means.value + ends[0], "conf_high": means.value + ends[1]}
        slopes = np.where(self.fit.normalised, 0, means.by_coef).T
        return with_other_peaks(columns, noise, draws, slopes, level, self.interval)

    def _in_index(
        self, index: Sequence[Entry], source: Source, groups: Groups, price: Hashable
    ) -> Iterator[tuple[int, _Mean]]:
        """Each other term's place in `coef`, and the willingness to pay for it."""
        places, columns, _ = np.transpose(index)
        is_priced = np.isin(columns, source.columns_of[price])
        if not is_priced.any():
            return
        slope = finite_derivatives(source, price)
        changes = {column: _change_of(source, column, columns) for column in columns[~is_priced]}
        plain = [column for column, change in changes.items() if change is None]
        found: dict[int, _Mean] = {}
        for valued in [plain] * bool(plain) + [
            [column] for column in changes if column not in plain
        ]:
            means = self._means(index, source, groups, price, slope, valued, changes[valued[0]])
            found |= dict(zip(valued, means, strict=True))
        yield from zip(places[~is_priced], map(found.__getitem__, changes), strict=True)

    def _means(
        self,
        index: Sequence[Entry],
        source: Source,
        groups: Groups,
        price: Hashable,
        slope: Callable[[Source], np.ndarray],
        valued: list[int],
        change_of: ChangeOf | None,
    ) -> list[_Mean]:
        """For the columns `valued`, which move alone or else as `change_of` says."""
        places, columns, _ = np.transpose(index)
        coef, n_columns = np.asarray(self.fit.coef, float), len(source.layout.column_names)
        own, weight = coef[places], source.weight * source.matters(price)
        delta = centre = np.zeros(n_columns)
        if self.model and set(self.model.money_columns) & set(source.columns_of[price]):
            delta = self.model.sensitivity(self.model.parameters)
            centre = self.model.estimate.scaling.centre
        widths = np.cumsum([1, len(own), n_columns])
        with np.errstate(invalid="ignore"):
            share, signs = (
                np.nan_to_num(groups.shares(weight)),
                np.zeros((len(groups.labels), 1, 2)),
            )
        sums = np.zeros((len(groups.labels), len(valued), widths[-1] + len(own)))
        for rows, part in self.room.chunks(source, sums.size):
            around, gains, paying = (
                part.regressors() - centre,
                np.eye(n_columns)[valued][:, None],
                part,
            )
            if change_of is not None:
                change = change_of(part)
                gains = (change.direction / change.direction[:, valued])[None]
                if change.after is not None:  # The price that offsets a dummy is paid with it on.
                    paying = part.changed(source.keys_of(valued[0])[0], np.ones(len(around)))
            costs = slope(paying)[:, columns]
            per_util, paid = 1 / (costs @ own * np.exp(around @ delta)), part.numbers(price)
            relative = costs / (costs @ own)[:, None]
            add_by_group(
                signs, groups.codes[rows], share[rows][None], np.c_[per_util < 0, per_util > 0]
            )
            for at, gain in enumerate(gains):
                value = -(gain[:, columns] @ own) * per_util
                by_coef = -gain[:, columns] * per_util[:, None] - value[:, None] * relative
                # A term of sensitivity also changes what the price already paid is worth.
                by_delta = -(value[:, None] * around + gain * paid[:, None]) * (delta != 0)
                parts = np.c_[value - (gain @ delta) * paid, by_coef, by_delta, relative]
                add_by_group(sums[:, at : at + 1], groups.codes[rows], share[rows][None], parts)
        if signs.all(-1).any():
            raise DataError(
                "The index rises with the price on some occasions and falls on others, so "
                "willingness to pay is unbounded. Let the price enter more simply, or use by= to "
                "part the two."
            )
        sums[~signs.any((1, 2))] = np.nan  # The good is never on offer in that group.
        spread = np.eye(len(coef))[places]
        return [
            _Mean(value[:, 0], by_coef @ spread, by_delta, relative @ spread)
            for value, by_coef, by_delta, relative in (
                np.split(one, widths, 1) for one in sums.swapaxes(0, 1)
            )
        ]


def _change_of(source: Source, column: int, index: np.ndarray) -> ChangeOf | None:
    """How the regressors move with one that others of its `index` hold, if it rises steadily with
    a single variable; and None if it moves alone.
    """
    keys, names = source.keys_of(column), source.layout.column_names
    holding = set.intersection(*(set(source.columns_of[key]) for key in keys))
    others = sorted(holding.intersection(index) - {column})
    if not others:
        return None
    with contextlib.suppress(DataError):  # It is a category, or it jumps.
        change_of = marginal_change(source, keys[0])
        direction = change_of(source.sample(keys[0])).direction
        own, moving = direction[:, column], np.flatnonzero(direction.any(0))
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
