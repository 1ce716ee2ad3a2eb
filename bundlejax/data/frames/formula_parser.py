"""All that is used of formulaic beyond its documented interface."""

from collections.abc import Iterator
from typing import Any

import formulaic
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import ASTNode, Term, Token
from formulaic.transforms import TRANSFORMS

__all__ = ["TRANSFORMS", "Term", "Token", "as_written", "operations", "parsed_terms", "tokenize"]


def as_written(terms: Any) -> Any:
    """Make a formula whose terms stay in the order written."""
    return formulaic.Formula(terms, _ordering="none")


def parsed_terms(text: str) -> list[Term]:
    """List a formula's terms, without the intercept."""
    return [term for term in as_written(text) if term.degree]


def operations(text: str, *symbols: str) -> Iterator[tuple[str, list[Term], list[Term]]]:
    """Yield each use of these operators in a formula, with the terms on its left and right."""
    nodes: list[Any] = [DefaultFormulaParser(include_intercept=False).get_ast(text)]
    while nodes:
        node = nodes.pop()
        if isinstance(node, ASTNode):
            nodes += node.args
            if node.operator.symbol in symbols:
                *left, right = (list(operand.to_terms()) for operand in node.args)
                yield node.operator.symbol, left[0] if left else [], right
