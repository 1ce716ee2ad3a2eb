"""What the code of a term shows about how it depends on its columns."""

import ast
import re
from collections.abc import Collection, Mapping
from typing import Any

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
