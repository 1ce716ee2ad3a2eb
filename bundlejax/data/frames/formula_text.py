"""Reading a formula's text: which names are columns, and how each use of one wants its values.

Columns are replaced by plain aliases, so that any name will do.
"""

import ast
import builtins
import copy
import enum
import inspect
import keyword
import re
from collections.abc import Mapping, Sequence
from typing import Any

from ..._errors import DataError, warn
from .formula_parser import TRANSFORMS, Token, tokenize
from .formula_terms import is_regular, summarises_rows

ALIAS = re.compile(r"\b([vlcr])(\d+)_\b")
_QUOTED = (
    r"""Q\(\s*(?P<quote>["'])(?P<called>.+?)(?P=quote)\s*\)|`(?P<ticked>[^`]+)`|"[^"]*"|'[^']*'"""
)
_ROW_ORDER = re.compile(r"shift|diff|pct_change|rolling|expanding|ewm|cum(sum|prod|min|max)")
_LOGIC = (ast.BitAnd, ast.BitOr, ast.BitXor, ast.Invert, ast.Subscript)


class Use(enum.StrEnum):
    VALUE = "v"  # as numbers or categories, with yes and no as 1 and 0
    LEVELS = "l"  # the argument of C()
    WHOLE = "c"  # in an expression inside C(), where whole numbers stay whole
    RAW = "r"  # as the frame holds it


class FormulaText:
    """Attributes:
    aliased: The formula, for formulaic.
    variables: The columns that it uses, in order of appearance.
    context: What it uses of the caller's own functions and constants.
        irregular: The variables of the terms that may jump, or depend on other rows.
        summaries: The terms that surely depend on other rows.
    """

    def __init__(
        self, parts: Sequence[str], known: Sequence[str], caller: Mapping[str, Any]
    ) -> None:
        """Of the sum of `parts`. One that is a column's name is never read as code."""
        self.irregular: set[str] = set()
        self.summaries: list[str] = []
        self.variables: list[str] = []
        self.context: dict[str, Any] = {}
        self._known, self._caller, self._odd = set(known), caller, list[str]()
        # Names with spaces, signs or accents in them are recognised whole, without backticks.
        odd = [n for n in known if not _is_plain(n) and re.search(r"[^\W\d]", n)]
        choices = "|".join(map(re.escape, sorted(odd, key=len, reverse=True)))
        whole = rf"|(?<![\w.])(?P<known>{choices})(?!\w|\.\d)" if odd else ""
        text = " + ".join(
            self._placeholder(part)
            if part in self._known
            else re.sub(_QUOTED + whole, self._set_aside, part)
            for part in parts
        )
        tokens = list(tokenize(text))
        beside = ["", *(token.token for token in tokens), ""]
        self.tokens = [
            (token.kind, self._aliased(token, is_product=":" in (beside[at], beside[at + 2])))
            for at, token in enumerate(tokens)
        ]
        self.aliased = " ".join(text for _, text in self.tokens)
        del self._caller

    def uses(self, aliased: str | None = None) -> dict[str, tuple[Use, str]]:
        """The aliases in the formula, or in a part of it, each with its use and its column."""
        found = ALIAS.finditer(self.aliased if aliased is None else aliased)
        return {
            m[0]: (Use(m[1]), self.variables[int(m[2])])
            for m in found
            if int(m[2]) < len(self.variables)
        }

    def restored(self, text: str) -> str:
        """Put the names back, but leave alone the levels between square brackets."""

        def name(match: re.Match) -> str:
            names = self._odd if match[1] == "o" else self.variables
            return names[int(match[2])] if match[2] and int(match[2]) < len(names) else match[0]

        return re.sub(r"\[T\..*?\]|\b([vlcro])(\d+)_\b", name, text)

    def _set_aside(self, match: re.Match) -> str:
        name = match["called"] or match["ticked"] or match.groupdict().get("known")
        return match[0] if name is None else self._placeholder(name.strip())

    def _placeholder(self, name: str) -> str:
        self._odd.append(name)
        return f"o{len(self._odd) - 1}_"

    def _alias(self, name: str, use: Use) -> str:
        if match := re.fullmatch(r"o(\d+)_", name):
            name = self._odd[int(match[1])]
        if name not in self.variables:
            self.variables.append(name)
        return f"{use}{self.variables.index(name)}_"

    def _aliased(self, token: Token, *, is_product: bool) -> str:
        if token.kind is Token.Kind.NAME:
            return self._alias(token.token, Use.VALUE)
        if token.kind is not Token.Kind.PYTHON:
            return token.token
        tree = _with_powers(token.token.strip())
        if not is_product:
            _centre_spline(tree.body)
        nodes = sorted(ast.walk(tree), key=lambda node: getattr(node, "col_offset", 0))
        called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
        bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
        names = [node for node in nodes if isinstance(node, ast.Name)]
        bound |= {node.id for node in names if isinstance(node.ctx, ast.Store)}
        columns = [n for n in names if n.id not in bound and self._is_column(n.id, id(n) in called)]
        self._refuse_row_order(nodes, token.token)
        use = Use.RAW if self._needs_own_values(nodes) else Use.VALUE
        firsts = [
            n.args[0]
            for n in nodes
            if isinstance(n, ast.Call) and n.args and ast.unparse(n.func) == "C"
        ]
        for node in columns:
            starts = use is Use.VALUE and any(node.col_offset == one.col_offset for one in firsts)
            node.id = self._alias(
                node.id, Use.LEVELS if node in firsts else Use.WHOLE if starts else use
            )
        code = ast.unparse(tree)
        if not is_regular(tree.body, self.context):
            self.irregular |= {name for _, name in self.uses(code).values()}
        if summarises_rows(tree, columns):
            self.summaries.append(self.restored(code))
        return "{" + code + "}"

    def _is_column(self, name: str, is_called: bool) -> bool:
        """A column hides any other name, and the caller's own function hides a transform."""
        if name in self._known and not is_called:
            return True
        own = self._caller.get(name)
        is_usable = name in self._caller and (callable(own) or not is_called)
        if is_usable and (name not in TRANSFORMS or inspect.isfunction(own)):
            # The caller may go on to edit a dict or an array for the next model.
            is_data = isinstance(own, dict | list | set) or hasattr(own, "__array__")
            self.context[name] = copy.deepcopy(own) if is_data and not inspect.isclass(own) else own
        return not (
            is_called or name in self.context or name in TRANSFORMS or hasattr(builtins, name)
        )

    def _needs_own_values(self, nodes: list[ast.AST]) -> bool:
        """Whether this is more than arithmetic, for which floats serve and cannot overflow."""

        def is_special(node: ast.AST) -> bool:
            if isinstance(node, ast.Name):
                return node.id in self.context and not isinstance(
                    self.context[node.id], int | float
                )
            if isinstance(node, ast.Attribute):
                return ast.unparse(node).split(".")[0] not in TRANSFORMS
            return isinstance(node, _LOGIC) or isinstance(getattr(node, "value", None), str)

        return any(map(is_special, nodes))

    def _refuse_row_order(self, nodes: list[ast.AST], code: str) -> None:
        for function in (node.func for node in nodes if isinstance(node, ast.Call)):
            name = ast.unparse(function)
            is_method = isinstance(function, ast.Attribute) and not name.startswith("np.")
            if name == "lag" or (is_method and _ROW_ORDER.fullmatch(name.split(".")[-1])):
                raise DataError(
                    f"{self.restored(code)} follows the order of the rows, and knows nothing of "
                    "agents, periods or goods. Make it a column first, for example with "
                    'df.sort_values(time).groupby(id)[column].shift(), and pass missing="drop".'
                )


def _is_plain(name: str) -> bool:
    return (
        name.isidentifier()
        and name.isascii()
        and not (keyword.iskeyword(name) or re.fullmatch(r"o\d+_", name))
    )


def _with_powers(code: str) -> ast.Expression:
    """The parsed code, where `^` is a power as in R, unless it joins two conditions."""
    tree = ast.parse(code, mode="eval")
    sides = [
        side
        for node in ast.walk(tree)
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor)
        for side in (node.left, node.right)
    ]
    if not sides or any(isinstance(side, ast.Compare) for side in sides):
        return tree
    if all(isinstance(side, ast.Name) for side in sides):
        warn(
            "In a formula's call, ^ between two names is Python's exclusive or. Write ** for a "
            "power, or != for two conditions."
        )
        return tree
    # The text is changed, since the two operators bind differently.
    return ast.parse(re.sub(r"""("[^"]*"|'[^']*')|\^""", lambda m: m[1] or "**", code), mode="eval")


def _centre_spline(node: ast.expr) -> None:
    """A natural or cyclic spline's columns add up to a constant, which no index has."""
    is_spline = isinstance(node, ast.Call) and ast.unparse(node.func) in ("cr", "cs", "cc")
    if (
        isinstance(node, ast.Call)
        and is_spline
        and all(one.arg != "constraints" for one in node.keywords)
    ):
        node.keywords.append(ast.keyword("constraints", ast.Constant("center")))
