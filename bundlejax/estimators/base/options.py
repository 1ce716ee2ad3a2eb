"""Records of options as JSON, and back."""

import dataclasses
from typing import Any

import numpy as np

from ..._errors import DataError


@dataclasses.dataclass(frozen=True)
class _Unsaved:
    """Stands in for a user's optax optimizer or network, which is code and cannot be saved."""

    name: str

    def __call__(self, *args: Any, **options: Any) -> Any:
        raise DataError(
            f"This fit used its own {self.name}, which a file cannot hold. Fit again with it."
        )

    init = update = __call__


_CODE = {"optimizer": "optax optimizer", "network": "network"}


def as_tuples(value: Any) -> Any:
    """JSON's lists as the tuples that they were."""
    return tuple(map(as_tuples, value)) if isinstance(value, list) else value


def encode_option(option: Any) -> Any:
    if isinstance(option, str):
        return option
    fields = {field.name: getattr(option, field.name) for field in dataclasses.fields(option)}
    fields |= {name: "custom" for name in _CODE if fields.get(name) is not None}
    return {
        "type": type(option).__name__,
        **{name: np.asarray(v).tolist() for name, v in fields.items()},
    }


def decode_option(encoded: Any, *types: type) -> Any:
    if not isinstance(encoded, dict):
        return encoded
    fields = {name: as_tuples(value) for name, value in encoded.items() if name != "type"}
    fields |= {name: _Unsaved(_CODE[name]) for name in _CODE if fields.get(name) is not None}
    return {kind.__name__: kind for kind in types}[encoded["type"]](**fields)
