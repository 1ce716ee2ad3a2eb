"""All that is used of formulaic beyond its documented interface."""

from typing import Any

import formulaic
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Token
from formulaic.transforms import TRANSFORMS

__all__ = ["TRANSFORMS", "Token", "as_written", "terms_of", "tokenize"]


def as_written(terms: Any) -> Any:
    """A formula whose terms stay in the order written."""
    return formulaic.Formula(terms, _ordering="none")


def terms_of(text: str) -> list[Any]:
    """Without the intercept."""
    return [term for term in as_written(text) if term.degree]
