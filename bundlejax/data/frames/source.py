"""A frame as the source of a data set, and new frames read through its fitted formulas."""

import dataclasses
import functools
import itertools
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import DataError, warn
from ..choice_sets import as_codes, check_feasible
from ..container import Data
from ..design import SamplingDesign
from ..source import COMPARED_COLUMNS, EVERY_GOOD, Occasions, Source, fitted_rows
from .columns import are_unequal, places_among, regressor
from .frame import Frame, common_value, own_columns, stems
from .specification import Field, Reading, Specification, weights_and_counts

Key = tuple[Field, ...]


@dataclasses.dataclass(frozen=True)
class Variables:
    specification: Specification
    frame: Frame
    reading: Reading
    available: np.ndarray | None  # (occasions, goods)

    @functools.cached_property
    def keys(self) -> dict[Field, Key]:
        """Give each field its key.

        In a long frame, a column that never differs between the available goods is one variable.
        """
        fields = list(dict.fromkeys(self.specification.regressor_fields))
        keys: dict[Field, Key] = {field: (field,) for field in fields}
        if self.specification.keys.good is None:
            return keys
        grid = self.reading.grid[self.reading.complete]
        is_on = np.ones(grid.shape, bool) if self.available is None else self.available
        for name in {field.name for field in fields}:
            codes = pd.factorize(self.frame.column(name))[0][grid]
            is_known = is_on & (codes >= 0)
            greatest = np.where(is_known, codes, -1).max(1, keepdims=True)
            if (codes == greatest)[is_known].all() and (is_known.sum(1) > 1).any():
                same = tuple(field for field in fields if field.name == name)
                keys |= dict.fromkeys(same, same)
        return keys

    @functools.cached_property
    def by_column(self) -> list[list[Hashable]]:
        """Return the variables that each regressor is made of."""
        return [
            list(
                dict.fromkeys(
                    self.keys[part.fields[name][copy]] for name in part.formula.term_variables(term)
                )
            )
            for part in self.specification.parts
            for copy in range(len(next(iter(part.fields.values()))))
            for term in range(len(part.formula.names))
        ]

    @functools.cached_property
    def by_name(self) -> dict[str, dict[str, Hashable]]:
        """See `Source.variables`."""
        spec = self.specification
        used_by = {key: set[str]() for key in self.keys.values()}
        names: dict[str, dict[tuple[Field, ...], None]] = {}
        for at, part in enumerate(spec.parts):
            goods = spec.goods if spec.shared else spec.goods[at : at + 1]
            for name, fields in part.fields.items():
                for place, field in enumerate(fields):
                    for alias in (name, field.name):
                        names.setdefault(alias, {})[self.keys[field]] = None
                    if at < len(spec.good_parts):
                        used_by[self.keys[field]].add(goods[place])
        owners = {
            key: min(goods) if len(goods) == 1 else EVERY_GOOD for key, goods in used_by.items()
        }
        if spec.keys.good is None:
            # `price_a` is the price of the good "a", whichever formulas use it.
            for stem, good in itertools.product(stems(self.frame, spec.goods), spec.goods):
                is_per_good = all(own_columns(self.frame, stem, other) for other in spec.goods)
                for column in own_columns(self.frame, stem, good):
                    if (key := (Field(column),)) in owners and (is_per_good or stem in names):
                        owners[key] = good
                        names.setdefault(stem, {})[key] = None
        order = [*spec.goods, EVERY_GOOD]
        return {
            name: {
                owners[key]: key for key in sorted(keys, key=lambda key: order.index(owners[key]))
            }
            for name, keys in names.items()
        }


@dataclasses.dataclass(frozen=True)
class FrameSource(Source):
    known: Variables  # of the fitted frame
    frame: Frame
    reading: Reading  # whose values are those of `occasions`

    @property
    def specification(self) -> Specification:
        return self.known.specification

    @property
    def _grid(self) -> np.ndarray:
        """Return the frame's rows `(occasions, goods)`."""
        return self.reading.grid[self.occasions.position]

    @functools.cached_property
    def _blocks(self) -> list[np.ndarray]:
        return [part.apply(self.reading.values) for part in self.specification.parts]

    def regressors(self, key: Any = None, values: np.ndarray | None = None) -> np.ndarray:
        if key is None or values is None:
            return np.hstack(self._blocks)
        changed = self.changed(key, values).reading.values
        parts = zip(self.specification.parts, self._blocks, strict=True)
        return np.hstack(
            [part.apply(changed) if set(key) & set(part.all_fields) else old for part, old in parts]
        )

    def changed(self, key: Any, values: np.ndarray) -> "FrameSource":
        old = self.reading.values
        new = {field: pd.Series(values, old[field].index, name=field.name) for field in key}
        return dataclasses.replace(self, reading=self.reading._replace(values=old | new))

    def _taken(self, rows: np.ndarray | slice) -> "FrameSource":
        values = {field: column.iloc[rows] for field, column in self.reading.values.items()}
        reading = self.reading._replace(values=values)
        return dataclasses.replace(self, occasions=self.occasions.take(rows), reading=reading)

    def given_weight(self) -> np.ndarray:
        keys = self.specification.keys
        weight, counts = weights_and_counts(self.reading.values, keys, len(self.weight))
        return weight * counts

    def choices(self) -> np.ndarray:
        spec = self.specification
        for field in spec.outcomes:
            self.frame.require(field.name, "y")
        found = spec.read(self.frame, spec.outcomes + list(self.reading.values))
        own = (np.cumsum(found.complete) - 1)[self.occasions.position]
        bought = spec.bought(found.values)[own]
        available, offered = spec.offers(self.reading.values, len(own))
        rows = self._grid.max(1)
        check_feasible(
            self.layout, bought, available, offered, lambda at: self.frame.label(rows[at])
        )
        return as_codes(bought)

    def is_regular(self, key: Any) -> bool:
        return not any(
            set(key) & set(part.fields[name])
            for part in self.specification.parts
            for name in part.formula.irregular
        )

    def keys_of(self, column: int) -> list[Hashable]:
        return self.known.by_column[column]

    def numbers(self, key: Any) -> np.ndarray:
        available = self.occasions.available
        fields = key if available is not None else key[:1]
        columns = [regressor(self.reading.values[one], as_category=False) for one in fields]
        if columns[0].dtype != float:
            raise DataError(
                f"The column {key[0].name!r} holds categories, which have no slope. Use what_if "
                "with a frame in which it is changed."
            )
        values = columns[0].to_numpy()
        # What the goods share stands in the rows of those that are available.
        for field, column in zip(fields[1:], columns[1:], strict=True):
            is_real = field.good is None or available >> field.good & 1 == 1
            values = np.where(is_real, column, values)
        return values

    def variables(self) -> dict[str, dict[str, Hashable]]:
        return self.known.by_name

    def name(self, key: Any) -> str:
        (name, good), *others = key
        return name if good is None or others else f"{name}[{self.layout.goods[good]}]"

    def column(self, name: str) -> Any:
        return common_value(self.frame.column(self.frame.require(name, "by")), self._grid)

    def read(self, new: Any, *, to_average: bool) -> Source:
        if isinstance(new, Data):
            if not isinstance(new.source, FrameSource):
                raise DataError("The model was fitted to a frame. Pass a frame, not Data.")
            frame = new.source.frame
        else:
            frame = self._with_stems(Frame(new, least_columns=1))
        spec = self.specification
        keys = self.specification.keys
        needed = [keys.time and keys.id, *([keys.id, keys.time] if keys.good else [])]
        needed += [keys.weights, keys.counts] if to_average else []
        fields = spec.regressor_fields + [Field(name) for name in needed if name]
        for name in [field.name for field in fields + spec.offer_fields] + [keys.good or ""]:
            if name:
                frame.require(name, "The model")
        if to_average and spec.drop:
            # Leave out the rows that the fit would, so that like is compared with like.
            rest = spec.outcomes + spec.key_fields + spec.instrument_fields
            fields += [field for field in rest if field.name in frame.names]
        found = spec.read(frame, fields)
        position = np.flatnonzero(found.complete)
        rows = found.grid[found.complete].max(1)
        if not len(position):
            raise DataError("The new frame has no complete row. Supply some.")
        weight, counts = weights_and_counts(found.values, keys, len(rows))
        available, offered = spec.offers(found.values, len(rows))
        occasions = Occasions(
            position,
            fitted=np.full(len(rows), -1),
            agent=self._fitted_agents(frame, rows),
            design=SamplingDesign(
                weight * counts, counts ** (keys.cluster is None), self._clusters(frame, rows)
            ),
            available=as_codes(available),
            offered=offered,
        )
        source = FrameSource(self.layout, occasions, self.known, frame, found)
        return self._as_fitted(source, self._fitted_positions(frame, rows), to_average)

    def _with_stems(self, frame: Frame) -> Frame:
        """Let a new column `price` set every good's own, where the formulas call those `price`."""
        for part in self.specification.good_parts:
            for stem, fields in part.fields.items():
                own = [field.name for field in fields if field.name != stem]
                if own and stem in frame.names and stem not in self.frame.names:
                    if changed := [name for name in own if self._was_edited(frame, name)]:
                        warn(
                            f"The frame has both {stem!r} and a changed {changed[0]!r}. The model "
                            f"reads only the goods' own columns, {own}."
                        )
                    else:
                        frame = frame.with_columns(dict.fromkeys(own, frame.column(stem)))
        return frame

    def _was_edited(self, frame: Frame, name: str) -> bool:
        if name not in frame.names:
            return False
        return not frame.column(name).isin(self.frame.column(name)).all()

    def _fitted_positions(self, frame: Frame, rows: np.ndarray) -> np.ndarray:
        """Find the occasion of the fitted frame that each of a new frame's `rows` is, or -1."""
        keys = self.specification.keys
        names = [name for name in (keys.id, keys.time) if name]
        own = self.reading.grid.max(1)
        if names and set(names) <= set(frame.names):
            old = np.zeros(len(own), int)
            new = np.zeros(len(rows), int)
            for name in names:
                codes, known = pd.factorize(self.frame.column(name).iloc[own])
                places = places_among(known, frame.column(name).iloc[rows])
                old = np.where((old < 0) | (codes < 0), -1, old * len(known) + codes)
                new = np.where((new < 0) | (places < 0), -2, new * len(known) + places)
            distinct, first = np.unique(old, return_index=True)
            # A row that was left out may repeat the id of one that was fitted.
            first[np.searchsorted(distinct, old[self.occasions.position])] = self.occasions.position
            return np.append(first, -1)[pd.Index(distinct).get_indexer(new)]
        suggestions = [rows] if frame.n_rows == self.frame.n_rows else []
        if frame.index is not None and self.frame.index is not None and self.frame.index.is_unique:
            suggestions.insert(0, self.frame.index.get_indexer(frame.index[rows]))
        shared = set(frame.numeric_names) & set(self.frame.numeric_names)
        used = [field.name for field in self.reading.values]
        names = [name for name in dict.fromkeys(used + frame.names) if name in shared]
        before, after = (
            {
                name: one.column(name).to_numpy(float, na_value=np.nan)[at]
                for name in names[:COMPARED_COLUMNS]
            }
            for one, at in ((self.frame, own), (frame, rows))
        )
        return fitted_rows(before, after, suggestions, len(rows))  # type: ignore[arg-type]

    def _fitted_agents(self, frame: Frame, rows: np.ndarray) -> np.ndarray:
        keys = self.specification.keys
        used = self.weight != 0
        if keys.id is None or keys.time is None:
            return np.full(len(rows), -1)
        agents, first = np.unique(self.occasions.agent[used], return_index=True)
        known = self.reading.values[Field(keys.id)].iloc[np.flatnonzero(used)[first]]
        places = places_among(known, frame.column(keys.id).iloc[rows])
        return np.where(places >= 0, agents[places], -1)

    def _clusters(self, frame: Frame, rows: np.ndarray) -> np.ndarray:
        """Return a new frame's clusters `(rows, ways)`, by its own columns where it has them."""
        keys = self.specification.keys
        ways = self.occasions.design.clusters.shape[1]
        codes = [np.arange(len(rows))] + [
            pd.factorize(frame.column(name).iloc[rows], use_na_sentinel=False)[0]
            for name in (keys.id, keys.cluster)
            if name in frame.names
        ]
        return np.stack(codes[-ways:], 1)

    def differs(self, other: Any, key: Any) -> bool:
        return any(
            are_unequal(self.reading.values[field], other.reading.values[field]) for field in key
        )

    def unread_changes(self, other: Any) -> list[str]:
        spec = self.specification
        read = {field.name for field in spec.regressor_fields + spec.offer_fields + spec.key_fields}

        def was_changed(name: str) -> bool:
            if self.frame.names.count(name) != 1 or other.frame.names.count(name) != 1:
                return name not in self.frame.names
            return are_unequal(
                *(one.frame.column(name).iloc[one._grid.ravel()] for one in (self, other))
            )

        return [name for name in other.frame.names if name not in read and was_changed(name)]

    @property
    def input_index(self) -> Any:
        return self.frame.index

    def by_input_row(self, values: np.ndarray) -> tuple[np.ndarray, Any]:
        rows = np.full((self.frame.n_rows, values.shape[1]), np.nan)
        rows[self._grid] = values[:, None]
        return rows, self.frame.index
