"""The variables of a fitted frame. A key is a tuple of the fields that change together."""

import dataclasses
import functools
import itertools
from collections.abc import Hashable

import numpy as np
import pandas as pd

from ..source import EVERY_GOOD
from .frame import Frame
from .occasions import own_columns, stems
from .specification import Field, Reading, Specification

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
