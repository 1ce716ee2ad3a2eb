"""Checks on the rows, names and terms of a user's own score."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from ..._errors import DataError
from ..._tracing import is_traced, is_tracing, xp
from ...data.container import Data, with_padded_sizes
from ...execution.fold import collect
from ...execution.plan import Tile
from ...search.criterion import (
    Criterion,
    Objective,
    terms_of,
)
from .user_basis import term_moments
from .user_function import SplitDouble
from .user_terms import (
    centring_of,
    user_objective,
    user_plan,
    with_outliers_marked,
)

# Rounding may take this share of a column's standard deviation; and of a regressor's square, the
# others must leave this share unexplained.
_MOST_ROUNDING = 1e-3
_LEAST_UNEXPLAINED = 1e-5


def checked_rows(rows: Any) -> Any:
    """As floats, in which no arithmetic wraps around. If single precision would lose what tells
    the rows apart, all are `SplitDouble`.
    """
    if hasattr(rows, "columns") and hasattr(rows, "items"):
        rows = {name: column.to_numpy() for name, column in rows.items()}
    rows = jax.tree_util.tree_map_with_path(_checked_column, rows)
    lengths = {
        f"rows{jax.tree_util.keystr(path)}": len(leaf)
        for path, leaf in jax.tree.leaves_with_path(rows)
    }
    if len(set(lengths.values())) != 1 or min(lengths.values()) < 2:
        raise DataError(
            f"The arrays in rows must have one length, of 2 or more, and have {lengths}."
        )
    real = jax.dtypes.canonicalize_dtype(float)
    if real == np.float32 and any(map(_needs_doubles, jax.tree.leaves(rows))):
        return jax.tree.map(SplitDouble.of, rows)
    return jax.tree.map(lambda leaf: leaf.astype(real), rows)


def _checked_column(path: Any, leaf: Any) -> Array | np.ndarray:
    label = f"rows{jax.tree_util.keystr(path)}"
    values = leaf if is_traced(leaf) else np.asarray(leaf)
    if values.ndim == 0 or values.dtype.kind not in "biuf":
        raise DataError(
            f"{label} must be an array of numbers, with a first axis for the rows. "
            "Convert it, or leave it out."
        )
    is_whole = values.dtype.kind in "iu" and not is_traced(leaf)
    if is_whole and abs(values.astype(float)).max(initial=0) > 2**53:
        raise DataError(
            f"{label} holds whole numbers of more than 15 digits, which no float tells apart. If "
            "they are ids, pass their codes from pandas.factorize."
        )
    return values


def _needs_doubles(values: Array | np.ndarray) -> bool:
    """Whether single precision would round the differences between rows, or might round whole
    numbers that a term builds, such as `10_000 * store + household`.
    """
    if is_traced(values):
        return values.dtype.kind in "iu" and values.dtype.itemsize > 2
    exact = np.asarray(values, float)
    with np.errstate(all="ignore"):
        error = np.nan_to_num(abs(exact.astype(np.float32) - exact)).max(0, initial=0)
        spread = np.nan_to_num(exact.std(0))
        is_whole = (exact % 1 == 0).all(0)
    largest = np.nan_to_num(abs(exact)).max(0, initial=0)
    is_blurred = (spread > 1e-12 * largest) & (error > _MOST_ROUNDING * spread)
    return bool(np.any(np.where(is_whole, largest > 1, is_blurred)))


def checked_names(names: Sequence[str] | None, size: int) -> tuple[str, ...]:
    listed = (
        [f"x{at + 1}" for at in range(size)]
        if names is None
        else [names]
        if isinstance(names, str)
        else list(map(str, names))
    )
    if len(listed) != size or len(set(listed)) != size:
        raise DataError(
            f"names must give a different name to each of the {size} entries of x, and is {listed}."
        )
    return tuple(listed)


def group_codes(labels: Any, role: str, count: int) -> Any:
    if labels is None:
        return None
    if is_traced(labels):
        raise TypeError(f"{role} must be known when compiling: close over a NumPy array.")
    import pandas as pd

    if np.shape(labels) != (count,):
        raise DataError(
            f"{role} has shape {np.shape(labels)}, and needs one label for each of the "
            f"{count:,} rows. Pass the column itself."
        )
    codes = pd.factorize(pd.Series(labels if isinstance(labels, list) else np.asarray(labels)))[0]
    if (codes < 0).any():
        raise DataError(
            f"{role} is missing in row {(codes < 0).argmax()}. Fill it in, or leave out that row."
        )
    return codes


def _checks_on_tile(tile: Tile, _: Criterion) -> tuple[Array, Array, Array, Array]:
    terms = terms_of(tile)
    weight = terms.gains[0].ravel()
    x = xp.stack([xp.where(tile.valid, z, 0).ravel() for z in terms.differences])
    pushes = xp.stack([(sign * xp.sign(weight) * x > 0).sum(1, dtype=x.dtype) for sign in (1, -1)])
    return (
        abs(weight).sum(),
        (abs(weight) * abs(x)).sum(1),
        pushes,
        _is_faulty(tile)[0].sum(dtype=x.dtype),
    )


def _is_faulty(tile: Tile) -> tuple[Array, tuple[Array, ...]]:
    terms = terms_of(tile)
    parts = (*terms.gains, *terms.differences)
    return tile.valid & ~xp.isfinite(xp.stack(parts)).all(0), parts


def with_moments(data: Data, fingerprint: Array) -> Data:
    """With what the searches need to know of the terms, which are checked on the way."""
    objective = user_objective(
        with_padded_sizes(data), user_plan(with_padded_sizes(data), None, None)
    )
    mass, sums, pushes, n_faulty = objective.total(
        _checks_on_tile, differentiable=is_tracing(), is_light=True
    )
    if not is_tracing():
        _refuse_faults(data, objective, n_faulty, mass, sums)
    data = with_outliers_marked(data, objective.plan)
    objective = user_objective(with_padded_sizes(data), objective.plan)
    moments = data.moments._replace(
        size=term_moments(objective).size,
        contradictions=(pushes > 0)[::-1, :, None],
        switchers=data.moments.n_agents[None].astype(np.int32),
        fingerprint=fingerprint,
    )
    data = dataclasses.replace(data, moments=moments, faulty=(n_faulty > 0) | ~(sums > 0).all())
    padded = with_padded_sizes(data)
    centred = user_objective(padded, objective.plan, basis=centring_of(padded, objective.plan))
    found = term_moments(centred)
    if not is_tracing():
        _refuse_collinear(data, found.products)
    # A dummy, or its difference, has one size where it is not zero.
    relative = found.mean_size / centred.criterion.sizes
    is_dummy = xp.diag(found.products) * found.nonzero < (1 + 1e-4) * relative**2
    # Only in units of those sizes are squares sure to be in range.
    products = term_moments(user_objective(padded, objective.plan)).correlations
    return dataclasses.replace(data, discrete=is_dummy, moments=moments._replace(products=products))


def _refuse_collinear(data: Data, products: Array) -> None:
    left = np.array(products, float)
    for at, name in enumerate(data.layout.x_names):
        if left[at, at] < _LEAST_UNEXPLAINED * products[at, at]:
            raise DataError(
                f"{name!r} is a combination of the entries of x before it, or nearly so. Leave it "
                "out; or if those are far from zero, centre them."
            )
        left -= np.outer(left[at], left[at]) / left[at, at]


def _refuse_faults(
    data: Data, objective: Objective, n_faulty: Array, mass: Array, sums: Array
) -> None:
    names = data.layout.x_names
    if n_faulty:
        first, second, parts, *_ = collect(_is_faulty, 1, objective.pairs)
        rows = sorted({int(data.origin[side[0], 0]) for side in (first, second)})
        label, value = next(
            (n, p[0])
            for n, p in zip(("the weight", *map(repr, names)), parts, strict=True)
            if not np.isfinite(p[0])
        )
        raise DataError(
            f"term gives {value} for {label} at row {' with row '.join(map(str, rows))}, "
            f"counting from 0; {n_faulty:,.0f} terms in all are not finite. Leave out rows with "
            "missing values, and guard any logarithm or division."
        )
    if not mass > 0:
        raise DataError(
            "Every weight is zero, so the score has no terms. Check term, and any within."
        )
    if not (sums > 0).all():
        raise DataError(
            f"{names[int(np.argmin(sums > 0))]!r} is zero in every term that has weight, so its "
            "coefficient has no effect. Leave it out of x."
        )
