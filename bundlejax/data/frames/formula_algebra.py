"""Terms that a user wrote as arithmetic, and that a formula's algebra reads in another way."""

from collections.abc import Callable, Iterator

from .formula_parser import Term, operations


def lost_terms(formula: str) -> Iterator[str]:
    """Yield a message for each negative, power or square that the algebra drops in silence."""
    for symbol, left, right in operations(formula, "-", "^", "**", ":", "*"):
        operand = _shown(right)
        if symbol == "-":
            if any(term.degree and term not in left for term in right):
                yield (
                    f"-{operand} adds nothing: in a formula a minus removes a term. Write + "
                    f"{operand}, since signs are estimated, or I(-{operand}) for its negative."
                )
        elif symbol in ("^", "**"):
            if len(left) == 1:
                base = _shown(left)
                yield (
                    f"{base}{symbol}{operand} is just {base}: in a formula a power makes "
                    f"interactions. Write I({base}**{operand}) for the power of its values."
                )
        elif left and operand in left[-1].factors:
            yield (
                f"{operand}{symbol}{operand} is just {operand}. Write I({operand}**2) for its "
                "square."
            )


def slashes(formula: str, is_number: Callable[[str], bool]) -> Iterator[str]:
    """Yield a message for each `/` between two numbers, which nests one in the other."""
    for _, left, right in operations(formula, "/"):
        top = _shown(left)
        bottom = _shown(right)
        if len(left) == len(right) == 1 and is_number(top) and is_number(bottom):
            yield (
                f"{top}/{bottom} is {top} + {top}:{bottom}, a product: in a formula a slash nests "
                f"terms. Write I({top} / {bottom}) for the ratio."
            )


def _shown(terms: list[Term]) -> str:
    text = " + ".join(":".join(factor.expr for factor in term.factors) for term in terms)
    return f"({text})" if len(terms) > 1 else text
