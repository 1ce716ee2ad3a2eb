"""A frame as the source of a data set, and new frames read through its fitted formulas.

A key is a tuple of the fields that change together.
"""

import dataclasses
import functools
import itertools
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import DataError
from ..checks import check_weights
from ..choice_sets import as_codes, check_feasible
from ..container import Data
from ..source import EVERY_GOOD, Source
from .columns import outcomes, regressor
from .frame import Frame
from .occasions import common_value, own_columns, stems
from .specification import Field, Occasions, Specification


@dataclasses.dataclass(frozen=True)
class FrameSource(Source):
    specification: Specification
    frame: Frame
    occasions: Occasions

    @functools.cached_property
    def _blocks(self) -> list[np.ndarray]:
        return [part.apply(self.occasions.values) for part in self.specification.parts]

    def regressors(self, key: Any = None, values: np.ndarray | None = None) -> np.ndarray:
        if key is None or values is None:
            return np.hstack(self._blocks)
        changed = self.changed(key, values).occasions.values
        parts = zip(self.specification.parts, self._blocks, strict=True)
        return np.hstack(
            [part.apply(changed) if set(key) & set(part.all_fields) else old for part, old in parts]
        )

    def changed(self, key: Any, values: np.ndarray) -> "FrameSource":
        old = self.occasions.values
        new = {field: pd.Series(values, old[field].index, name=field.name) for field in key}
        return dataclasses.replace(self, occasions=self.occasions._replace(values=old | new))

    def choices(self) -> np.ndarray:
        spec = self.specification
        for field in spec.outcomes:
            self.frame.require(field.name, "y")
        found = spec.read(self.frame, spec.outcomes + list(self.occasions.values))
        bought = np.stack([outcomes(found.values[field]) for field in spec.outcomes], 1)
        rows = found.grid[found.complete].max(1)
        check_feasible(
            self.layout, bought, spec.offered(found), lambda at: self.frame.label(rows[at])
        )
        return as_codes(bought)

    def is_regular(self, key: Any) -> bool:
        return not any(
            set(key) & set(part.fields[name])
            for part in self.specification.parts
            for name in part.formula.irregular
        )

    def keys_of(self, column: int) -> list[Hashable]:
        terms = [
            [part.fields[name][copy] for name in part.formula.term_variables(term)]
            for part in self.specification.parts
            for copy in range(len(next(iter(part.fields.values()))))
            for term in range(len(part.formula.names))
        ]
        return list(dict.fromkeys(self._keys[field] for field in terms[column]))

    @functools.cached_property
    def _keys(self) -> dict[Field, tuple[Field, ...]]:
        """In a long frame, a column that never differs within an occasion is one variable."""
        fields = list(dict.fromkeys(self.specification.regressor_fields))
        keys: dict[Field, tuple[Field, ...]] = {field: (field,) for field in fields}
        if self.specification.keys.good is None:
            return keys
        grid = self.occasions.grid[self.occasions.complete]
        for name in {field.name for field in fields}:
            codes = pd.factorize(self.frame.column(name))[0][grid]
            if (codes == codes[:, :1]).all():
                same = tuple(field for field in fields if field.name == name)
                keys |= dict.fromkeys(same, same)
        return keys

    def numbers(self, key: Any) -> np.ndarray:
        column = regressor(self.occasions.values[key[0]], as_category=False)
        if column.dtype != float:
            raise DataError(
                f"The column {key[0].name!r} holds categories, which have no slope. Use what_if "
                "with a frame in which it is changed."
            )
        return column.to_numpy()

    def variables(self) -> dict[str, dict[str, Hashable]]:
        spec, used_by = self.specification, {key: set[str]() for key in self._keys.values()}
        names: dict[str, dict[tuple[Field, ...], None]] = {}
        for at, part in enumerate(spec.parts):
            goods = spec.goods if spec.shared else spec.goods[at : at + 1]
            for name, fields in part.fields.items():
                for place, field in enumerate(fields):
                    for alias in (name, field.name):
                        names.setdefault(alias, {})[self._keys[field]] = None
                    if at < len(spec.good_parts):
                        used_by[self._keys[field]].add(goods[place])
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

    def column(self, name: str) -> Any:
        column = self.frame.column(self.frame.require(name, "by"))
        return common_value(column, self.occasions.grid[self.occasions.complete])

    def read(self, new: Any, *, to_average: bool) -> Source:
        if isinstance(new, Data):
            if not isinstance(new.source, FrameSource):
                raise DataError("The model was fitted to a frame. Pass a frame, not Data.")
            frame = new.source.frame
        else:
            frame = Frame(new, least_columns=1)
        spec, keys = self.specification, self.specification.keys
        agents = [keys.id] if keys.time else []
        needed = [
            *agents,
            *([keys.id, keys.time] if keys.good else []),
            to_average and keys.weights,
        ]
        fields = spec.regressor_fields + [Field(name) for name in needed if name]
        for name in (
            *(field.name for field in fields),
            *(field.name for field in spec.available),
            *filter(None, [keys.good]),
        ):
            frame.require(name, "The model")
        if to_average and spec.drop:
            # Leave out the rows that the fit left out, so that like is compared with like.
            fields += [f for f in spec.outcomes + spec.key_fields if f.name in frame.names]
        found = spec.read(frame, fields)
        if not found.complete.any():
            raise DataError("The new frame has no complete row. Supply some.")
        weight, agent = np.ones(found.complete.sum()), np.full(found.complete.sum(), -1)
        if to_average and keys.weights:
            weight = dataclasses.replace(self, occasions=found).numbers((Field(keys.weights),))
            check_weights(weight, f"The weights column {keys.weights!r}")
        if keys.time:
            agent = self._fitted_agents(found.values[Field(str(keys.id))])
        position = np.flatnonzero(found.complete)
        offered = spec.offered(found)
        return FrameSource(
            self.layout,
            weight,
            agent,
            position,
            spec,
            frame,
            found,
            available=None if offered is None else as_codes(offered),
            residuals=self.residuals_at(self._fitted_positions(frame, found))
            if self.layout.instrumented
            else None,
        )

    def _fitted_positions(self, frame: Frame, found: Occasions) -> np.ndarray:
        """Of a new frame's occasions, or -1: by the rows' labels, or else by their order."""
        own, new = self.frame.index, frame.index
        if own is None or new is None or not own.is_unique:
            return (
                np.flatnonzero(found.complete)
                if frame.n_rows == self.frame.n_rows
                else np.full(found.complete.sum(), -1)
            )
        occasion = np.full(self.frame.n_rows + 1, -1)
        occasion[self.occasions.grid[self.position]] = self.position[:, None]
        return occasion[own.get_indexer(new[found.grid[found.complete][:, 0]])]

    def _fitted_agents(self, ids: pd.Series) -> np.ndarray:
        fitted = self.occasions.values[Field(str(ids.name))].to_numpy(object)
        known = pd.Series(self.agent, pd.Index(fitted, dtype=object))[self.weight != 0]
        known = known[~known.index.duplicated()]
        places = known.index.get_indexer(pd.Index(ids.to_numpy(object), dtype=object))
        return np.where(places >= 0, known.to_numpy()[places], -1)

    def ranges(self) -> dict[str, np.ndarray]:
        goods, values = self.specification.goods, self.occasions.values
        return {
            name if good is None else f"{name}[{goods[good]}]": column.to_numpy(float)
            for name, good in self.specification.regressor_fields
            if pd.api.types.is_numeric_dtype(column := values[Field(name, good)])
        }

    def by_input_row(self, values: np.ndarray) -> tuple[np.ndarray, Any]:
        rows = np.full((self.frame.n_rows, values.shape[1]), np.nan)
        rows[self.occasions.grid[self.occasions.complete]] = values[:, None]
        return rows, self.frame.index
