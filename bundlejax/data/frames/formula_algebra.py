"""Terms that a user wrote as arithmetic, and that a formula's algebra would drop in silence."""

import itertools
from collections.abc import Callable, Iterator

from .formula_parser import Token, terms_of
from .formula_text import FormulaText

_FACTORS = (Token.Kind.NAME, Token.Kind.PYTHON)


def lost_terms(formula: FormulaText) -> Iterator[str]:
    """A message for each."""
    texts = [text for _, text in formula.tokens]

    def shown(parts: list[str]) -> str:
        return formula.restored("".join(part.removeprefix("{").removesuffix("}") for part in parts))

    for at, text in enumerate(texts):
        if text.endswith("-") and formula.tokens[at][0] is Token.Kind.OPERATOR:
            start, end = _group_start(texts, at), _operand_end(texts, at + 1)
            before, operand = (
                terms_of(" ".join(p) or "1") for p in (texts[start:at], texts[at + 1 : end])
            )
            if not set(operand) <= set(before):
                term = shown(texts[at + 1 : end])
                yield (
                    f"-{term} adds nothing: in a formula a minus removes a term. Write + {term}, "
                    f"since signs are estimated, or I(-{term}) for the negated values."
                )
        elif text in ("^", "**") and at:
            start = _group_start(texts, at - 1) - 1 if texts[at - 1] == ")" else at - 1
            if len(terms_of(" ".join(texts[start:at]))) == 1:
                base, power = shown(texts[start:at]), texts[at + 1]
                yield (
                    f"{base}{text}{power} is just {base}: in a formula a power makes interactions. "
                    f"Write I({base}**{power}) for the power of its values."
                )
        elif (
            text in (":", "*")
            and at
            and formula.tokens[at - 1][0] in _FACTORS
            and texts[at - 1] == texts[at + 1]
        ):
            base = shown(texts[at - 1 : at])
            yield f"{base}{text}{base} is just {base}. Write I({base}**2) for its square."


def _depths(texts: list[str]) -> Iterator[int]:
    return itertools.accumulate((text == "(") - (text == ")") for text in texts)


def _group_start(texts: list[str], at: int) -> int:
    """The first place inside the parentheses that are open at `at`."""
    back = (at - steps for steps, depth in enumerate(_depths(texts[:at][::-1])) if depth > 0)
    return next(back, 0)


def _operand_end(texts: list[str], start: int) -> int:
    both = enumerate(zip(texts[start:], _depths(texts[start:]), strict=True), start)
    ends = (at for at, (text, depth) in both if depth < 0 or (depth == 0 and text[0] in "+-"))
    return next(ends, len(texts))


def slashes(formula: FormulaText, is_number: Callable[[str], bool]) -> Iterator[str]:
    """A message for each `/` between two numbers, which nests one in the other."""
    for before, (_, text), after in zip(
        formula.tokens, formula.tokens[1:], formula.tokens[2:], strict=False
    ):
        sides = [one for kind, one in (before, after) if kind in _FACTORS]
        if text == "/" and len(sides) == 2 and all(map(is_number, sides)):
            top, bottom = (
                formula.restored(one.removeprefix("{").removesuffix("}")) for one in sides
            )
            yield (
                f"{top}/{bottom} is {top} + {top}:{bottom}, a product: in a formula a slash nests "
                f"terms. Write I({top} / {bottom}) for the ratio."
            )
