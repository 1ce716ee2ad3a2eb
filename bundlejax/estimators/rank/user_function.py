"""A user's `term`, as it was when the score was built, and on its rows' true values."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun

from ..._errors import DataError


class SplitDouble(NamedTuple):
    """Doubles, as three single floats each that add up to them."""

    high: Array
    middle: Array
    low: Array

    @staticmethod
    def of(values: Any) -> "SplitDouble":
        if isinstance(values, jax.core.Tracer):
            zeros = jnp.zeros(values.shape, np.float32)
            if values.dtype.kind not in "iu" or values.dtype.itemsize <= 2:
                return SplitDouble(values.astype(np.float32), zeros, zeros)
            low = values % 2**16  # Each half of 32 bits is exact.
            return SplitDouble((values - low).astype(np.float32), low.astype(np.float32), zeros)
        parts = []
        left = values.astype(float)
        for _ in SplitDouble._fields:
            with np.errstate(all="ignore"):
                parts.append(left.astype(np.float32))
                left = np.nan_to_num(left - parts[-1])
        return SplitDouble(*parts)  # type: ignore[arg-type]

    def joined(self) -> Array:
        high, middle, low = (part.astype(np.float64) for part in self)
        return high + middle + low


def _is_wide(node: Any) -> bool:
    return isinstance(node, SplitDouble)


def true_values(rows: Any) -> Any:
    """The rows with each `SplitDouble` column as doubles."""
    return jax.tree.map(lambda a: a.joined() if _is_wide(a) else a, rows, is_leaf=_is_wide)


@dataclasses.dataclass(frozen=True)
class Term:
    """Two are equal if they compute the same, so a changed constant never meets stale code."""

    function: Callable
    description: tuple
    jaxpr: Jaxpr = dataclasses.field(compare=False)
    inputs: tuple = dataclasses.field(compare=False)  # the shapes of one row, or of two
    is_wide: bool = dataclasses.field(compare=False)

    @property
    def size(self) -> int:
        """The length of `x`."""
        return self.jaxpr.outvars[1].aval.size  # type: ignore[attr-defined]

    def __call__(self, constants: list, real: np.dtype, *rows: Any) -> tuple[Array, Array]:
        with jax.enable_x64(self.is_wide or jax.enable_x64.value):
            # Outside this block, JAX holds whole numbers in 32 bits.
            both = zip(true_values(constants), self.jaxpr.constvars, strict=True)
            constants = [jnp.asarray(one).astype(var.aval.dtype) for one, var in both]  # type: ignore[attr-defined]
            function = jaxpr_as_fun(ClosedJaxpr(self.jaxpr, constants))
            weight, x = function(*jax.tree.leaves(true_values(rows)))
            return jnp.asarray(weight, real), jnp.asarray(x, real)

    def __reduce__(self) -> tuple:
        return _retraced, (self.function, self.inputs)


def _retraced(function: Callable, inputs: tuple) -> Term:
    return traced(function, inputs)[0]


def traced(function: Callable, inputs: tuple) -> tuple[Term, list]:
    """The term for rows with the shapes `inputs`, and the arrays that it reads."""
    is_wide = any(map(_is_wide, jax.tree.leaves(inputs, _is_wide)))

    # JAX would remember what the function itself gave before, so this is a new one each time.
    def checked(*rows: Any) -> tuple[Array, Array]:
        return _checked_output(function(*rows))

    with jax.enable_x64(is_wide or jax.enable_x64.value):
        try:
            closed = jax.make_jaxpr(checked)(*jax.eval_shape(true_values, inputs))
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise DataError(
                "term is traced by JAX, so it cannot read its rows' values. Write it with "
                "jax.numpy, and with jnp.where in place of if."
            ) from error
    description = (str(closed.jaxpr), *_inner_constants(closed.jaxpr))
    constants = [_as_stored(constant, is_wide) for constant in closed.consts]
    # While JAX's rounded copy of an array is held, later traces get it even if the array changes.
    bare = ClosedJaxpr(closed.jaxpr, [None] * len(constants)).jaxpr
    return Term(function, description, bare, inputs, is_wide), constants


def _as_stored(constant: Any, is_wide: bool) -> Any:
    if isinstance(constant, jax.core.Tracer):
        return constant
    values = np.array(constant)  # The caller may go on to edit its own.
    return SplitDouble.of(values) if is_wide and values.dtype.itemsize == 8 else values


def _inner_constants(jaxpr: Jaxpr) -> Iterator[bytes]:
    """The values that a program's text leaves out or rounds."""
    for equation in jaxpr.eqns:
        literals = [one.val for one in equation.invars if isinstance(one, Literal)]
        yield from (np.asarray(value).tobytes() for value in literals)
        for inner in jax.tree.leaves(equation.params):
            if isinstance(inner, ClosedJaxpr):
                yield from (np.asarray(value).tobytes() for value in inner.consts)
                yield from _inner_constants(inner.jaxpr)
            elif isinstance(inner, Jaxpr):
                yield from _inner_constants(inner)


def _checked_output(found: Any) -> tuple[Array, Array]:
    if isinstance(found, tuple | list) and len(found) == 2:
        weight, x = map(jnp.asarray, found)
        if weight.ndim == 0 and x.ndim == 1 and x.size:
            return weight, x
        found = weight, x
    raise DataError(
        "term must return (weight, x), with the shapes () and (k,), and returned "
        f"{jax.tree.map(np.shape, found)}. It sees one row at a time, without the first axis. Join "
        "several regressors with jnp.stack."
    )
