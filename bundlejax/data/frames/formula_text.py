"""A formula as the user wrote it: its tokens, its terms and its algebra.

Reading a formula's text: which names are columns, and how each use of one wants its values.

Each use of a column is replaced by an alias. formulaic's own quoting will not do: it fails on a
column named `class` or `scale`, and it centres `a b` and `a.b` by one mean. Nor will its
`required_variables`, which finds none in `center(price)`.
"""

import ast
import builtins
import copy
import enum
import inspect
import keyword
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

import formulaic
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import ASTNode, Term, Token
from formulaic.transforms import TRANSFORMS

from ..._errors import DataError, warn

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


# These are smooth wherever they are defined, and read one row alone once they have their state.
_REGULAR = {
    *("I", "center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc", "log", "exp"),
    *("log2", "log10", "np.log", "np.log1p", "np.log2", "np.log10", "np.exp", "np.arcsinh"),
}
_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.USub, ast.UAdd)
_SUMMARIES = re.compile(
    r"(nan)?(mean|median|quantile|percentile|std|var|max|min|sum|prod)|average|mode|rank(data)?"
    r"|argsort|sort(_values)?|groupby|qcut|len|n?unique|value_counts|zscore|winsorize"
)


def is_regular(node: ast.AST, own: Mapping[str, Any]) -> bool:
    """Tell whether an expression is sure to be smooth, and to depend on its own row alone.

    `own` holds the caller's functions and constants.
    """
    match node:
        case ast.Name(id=name):
            return isinstance(own.get(name, 0), int | float)
        case ast.Constant():
            return True
        case ast.BinOp(left=base, op=ast.Pow(), right=ast.Constant(value=int())):
            return is_regular(base, own)
        case ast.BinOp(left=left, op=op, right=right):
            return isinstance(op, _ARITHMETIC) and is_regular(left, own) and is_regular(right, own)
        case ast.UnaryOp(op=op, operand=operand):
            return isinstance(op, _ARITHMETIC) and is_regular(operand, own)
        case ast.Call(func=ast.Name(id="C"), args=[ast.Name()]):
            return "C" not in own
        case ast.Call(func=function, args=[first, *rest], keywords=keywords):
            name = ast.unparse(function)
            settings = [*rest, *(k.value for k in keywords)]
            # A spline of degree zero is a step function.
            is_set = all(isinstance(one, ast.Constant) and one.value != 0 for one in settings)
            return name in _REGULAR and name not in own and is_set and is_regular(first, own)
    return False


def summarises_rows(call: ast.Call, columns: Collection[ast.AST]) -> bool:
    """Tell whether a call takes a mean, a quantile, a rank or the like of one of the `columns`."""
    return (
        _SUMMARIES.fullmatch(ast.unparse(call.func).split(".")[-1]) is not None
        and all(keyword.arg != "axis" for keyword in call.keywords)
        and any(part in columns for part in ast.walk(call))
    )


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


_ALIAS = re.compile(r"\b_column_(\d+)_as_([a-z]+)\b")
_QUOTED = (
    r"""Q\(\s*(?P<quote>["'])(?P<called>.+?)(?P=quote)\s*\)|`(?P<ticked>[^`]+)`|"[^"]*"|'[^']*'"""
)
_ROW_ORDER = re.compile(
    r"lag|(?!np\.).+\.(shift|diff|pct_change|rolling|expanding|ewm|cum(sum|prod|min|max))"
)
_LOGIC = (ast.BitAnd, ast.BitOr, ast.BitXor, ast.Invert, ast.Subscript)


class Use(enum.StrEnum):
    """This says how a term wants a column's values."""

    VALUE = enum.auto()  # as numbers or categories, with yes and no as 1 and 0
    LEVELS = enum.auto()  # the argument of C()
    WHOLE = enum.auto()  # in an expression inside C(), where whole numbers stay whole
    RAW = enum.auto()  # as the frame holds it


class FormulaText:
    """This is the sum of some `parts`. One that names a `known` column is never read as code.

    Attributes
    ----------
    aliased
        The formula, for formulaic.
    context
        What it uses of the `caller`'s own functions and constants.
    irregular
        The columns of the terms that may jump, or depend on other rows.
    summaries
        The terms that surely depend on other rows.
    """

    def __init__(
        self, parts: Sequence[str], known: Sequence[str], caller: Mapping[str, Any]
    ) -> None:
        self.irregular: set[str] = set()
        self.summaries: list[str] = []
        self.context: dict[str, Any] = {}
        self._columns: list[str] = []
        self._known = set(known)
        self._caller = caller
        # Names with spaces, signs or accents in them are recognised whole, without backticks.
        odd = [n for n in known if not _is_plain(n) and re.search(r"[^\W\d]", n)]
        choices = "|".join(map(re.escape, sorted(odd, key=len, reverse=True)))
        whole = rf"|(?<![\w.])(?P<known>{choices})(?!\w|\.\d)" if odd else ""
        text = " + ".join(
            self._alias(part) if part in known else re.sub(_QUOTED + whole, self._unquoted, part)
            for part in parts
        )
        tokens = list(tokenize(text))
        beside = ["", *(token.token for token in tokens), ""]
        self.aliased = " ".join(
            self._aliased(token, is_product=":" in (beside[at], beside[at + 2]))
            for at, token in enumerate(tokens)
        )
        del self._caller

    def uses(self, aliased: str | None = None) -> dict[str, tuple[Use, str]]:
        """Map each alias in the formula, or in a part of it, to its use and its column."""
        found = _ALIAS.finditer(aliased or self.aliased)
        return {match[0]: (Use(match[2]), self.restored(match[0])) for match in found}

    def restored(self, text: str) -> str:
        """Put the columns' names back in the place of their aliases."""
        return _ALIAS.sub(lambda match: self._columns[int(match[1])], text)

    def _unquoted(self, match: re.Match) -> str:
        name = match["called"] or match["ticked"] or match.groupdict().get("known")
        return match[0] if name is None else self._alias(name.strip())

    def _alias(self, name: str, use: Use = Use.VALUE) -> str:
        name = self.restored(name)
        if name not in self._columns:
            self._columns.append(name)
        return f"_column_{self._columns.index(name)}_as_{use}"

    def _aliased(self, token: Token, *, is_product: bool) -> str:
        if token.kind is Token.Kind.NAME:
            return self._alias(token.token)
        if token.kind is not Token.Kind.PYTHON:
            return token.token
        tree = _with_powers(token.token.strip())
        if not is_product:
            _centre_spline(tree.body)
        nodes = list(ast.walk(tree))
        calls = [node for node in nodes if isinstance(node, ast.Call)]
        names = [node for node in nodes if isinstance(node, ast.Name)]
        functions = [call.func for call in calls]
        bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
        bound |= {node.id for node in names if isinstance(node.ctx, ast.Store)}
        columns = [n for n in names if n.id not in bound and self._is_column(n.id, n in functions)]
        if any(_ROW_ORDER.fullmatch(ast.unparse(function)) for function in functions):
            raise DataError(
                f"{self.restored(token.token)} follows the order of the rows, and knows nothing of "
                "agents, periods or goods. Make it a column first, for example with "
                'df.sort_values(time).groupby(id)[column].shift(), and pass missing="drop".'
            )
        use = Use.RAW if any(map(self._needs_own_values, nodes)) else Use.VALUE
        categories = [call.args[0] for call in calls if call.args and ast.unparse(call.func) == "C"]
        for node in columns:
            if node in categories:
                node.id = self._alias(node.id, Use.LEVELS)
            elif use is Use.VALUE and any(node.col_offset == one.col_offset for one in categories):
                node.id = self._alias(node.id, Use.WHOLE)
            else:
                node.id = self._alias(node.id, use)
        code = ast.unparse(tree)
        if not is_regular(tree.body, self.context):
            self.irregular |= {self.restored(node.id) for node in columns}
        if any(summarises_rows(call, columns) for call in calls):
            self.summaries.append(self.restored(code))
        return "{" + code + "}"

    def _is_column(self, name: str, is_called: bool) -> bool:
        """Tell whether a name is a column, and copy it into `context` if it is the caller's.

        A column hides any other name, and the caller's own function hides a transform.
        """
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

    def _needs_own_values(self, node: ast.AST) -> bool:
        """Tell whether a node is more than arithmetic, which floats serve without overflow."""
        if isinstance(node, ast.Name):
            return not isinstance(self.context.get(node.id, 0), int | float)
        if isinstance(node, ast.Attribute):
            return ast.unparse(node).split(".")[0] not in TRANSFORMS
        return isinstance(node, _LOGIC) or isinstance(getattr(node, "value", None), str)


def _is_plain(name: str) -> bool:
    return name.isidentifier() and name.isascii() and not keyword.iskeyword(name)


def _with_powers(code: str) -> ast.Expression:
    """Parse code in which `^` is a power as in R, unless it joins two conditions."""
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


def _centre_spline(node: Any) -> None:
    """Centre a natural or cyclic spline. Its columns add up to a constant, which no index has."""
    is_spline = isinstance(node, ast.Call) and ast.unparse(node.func) in ("cr", "cs", "cc")
    if is_spline and all(one.arg != "constraints" for one in node.keywords):
        node.keywords.append(ast.keyword("constraints", ast.Constant("center")))
