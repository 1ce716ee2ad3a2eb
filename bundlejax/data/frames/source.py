"""A frame as the source of a data set, and new frames read through its fitted formulas."""

import dataclasses
import functools
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import DataError
from ..checks import check_weights
from ..container import Data
from ..source import EVERY_GOOD, Source
from .columns import Frame, regressor
from .occasions import common_value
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
        blocks, old = list(self._blocks), self.occasions.values
        for at, part in enumerate(self.specification.parts):
            if key in part.all_fields:
                blocks[at] = part.apply(
                    old | {key: pd.Series(values, old[key].index, name=key.name)}
                )
        return np.hstack(blocks)

    def numbers(self, key: Any) -> np.ndarray:
        column = regressor(self.occasions.values[key], as_category=False)
        if column.dtype != float:
            raise DataError(
                f"The column {key.name!r} holds categories, which have no slope. Use what_if with "
                "a frame in which it is changed."
            )
        return column.to_numpy()

    def variables(self) -> dict[str, dict[str, Hashable]]:
        spec, owners = self.specification, dict[Field, set[str]]()
        names: dict[str, dict[Field, None]] = {}
        for at, part in enumerate(spec.parts):
            goods = spec.goods if spec.shared else spec.goods[at : at + 1]
            for name, fields in part.fields.items():
                for place, field in enumerate(fields):
                    names.setdefault(name, {})[field] = None
                    names.setdefault(field.name, {})[field] = None
                    if at < len(spec.good_parts):
                        owners.setdefault(field, set()).add(goods[place])

        def owner(field: Field) -> str:
            return min(owners[field]) if len(owners.get(field, ())) == 1 else EVERY_GOOD

        return {name: {owner(field): field for field in fields} for name, fields in names.items()}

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
        for name in (*(field.name for field in fields), *filter(None, [keys.good])):
            frame.require(name, "The model")
        if to_average and spec.drop:
            # Leave out the rows that the fit left out, so that like is compared with like.
            fields += [f for f in spec.outcomes + spec.key_fields if f.name in frame.names]
        found = spec.read(frame, fields)
        if not found.complete.any():
            raise DataError("The new frame has no complete row. Supply some.")
        weight, agent = np.ones(found.complete.sum()), np.full(found.complete.sum(), -1)
        if to_average and keys.weights:
            weight = dataclasses.replace(self, occasions=found).numbers(Field(keys.weights))
            check_weights(weight, f"The weights column {keys.weights!r}")
        if keys.time:
            agent = self._fitted_agents(found.values[Field(str(keys.id))])
        position = np.flatnonzero(found.complete)
        return FrameSource(self.layout, weight, agent, position, spec, frame, found)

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
