"""A user's own score: the sum of weight * sgn(x'b) over rows, or over pairs of rows."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..._derivatives import without_gradient
from ..._errors import DataError
from ..._numerics import scramble
from ..._tracing import is_traced, is_tracing, jit, on_device, on_host, pytree, stop_gradient, xp
from ...data.assemble import Rows, assemble, count_panel_pairs
from ...data.container import Data, with_padded_sizes
from ...execution.entry import entry_point
from ...execution.fold import collect
from ...execution.plan import Tile
from ...model.layout import Layout
from ...search.criterion import (
    NEEDS_SMOOTHING,
    Criterion,
    Objective,
    smoothed_sum,
    terms_of,
)
from .user_function import SplitDouble, traced, true_values
from .user_terms import (
    UserTerms,
    centring_of,
    some_term,
    term_moments,
    user_objective,
    user_plan,
    with_outliers_marked,
)


@pytree
class UserScore:
    """What `sum_over_rows` and `sum_over_pairs` return: a pytree, and a pure function."""

    # Its rows carry the order, the clusters and the identity of the user's, and no regressors.
    _data: Data

    @property
    def names(self) -> tuple[str, ...]:
        return self._data.layout.x_names

    @entry_point
    def __call__(self, coef: ArrayLike, smoothing: ArrayLike | None = None) -> Array:
        """The sum at `coef`. With `smoothing`, as for `criteria`, it is differentiable."""
        coef = jnp.asarray(coef, self._data.dtype)
        if coef.shape != (len(self.names),):
            raise ValueError(
                f"coef has shape {coef.shape}, and needs one entry for each of {self.names}."
            )
        if smoothing is None:
            coef = without_gradient(coef, NEEDS_SMOOTHING)
        return _value(with_padded_sizes(self._data), coef, smoothing)


@jit
def _value(data: Data, coef: Array, smoothing: Array | None) -> Array:
    value = user_objective(data, user_plan(data, None, None)).total(
        smoothed_sum, coef, smoothing, differentiable=True
    )
    # A sign hides a NaN, so put it back.
    return jnp.where(data.faulty | ~jnp.isfinite(coef).all(), np.nan, value)


@entry_point
def sum_over_rows(
    term: Callable, rows: Any, names: Sequence[str] | None = None, cluster: Any = None
) -> UserScore:
    """The score `sum over rows of weight * sgn(x'b)`, for `maximise` and `estimate`.

    Parameters
    ----------
    term
        `term(row)` returns `(weight, x)`: a number and a vector. Write it with `jax.numpy`.
    rows
        A pytree of numeric arrays with one leading axis, such as a dict; or a pandas frame.
    names
        Of the entries of `x`. The first one's coefficient is normalised to +1 or -1.
    cluster
        `(rows,)` labels of the groups that a bootstrap draws whole.

    Returns
    -------
    Score
        A pytree, and a pure function `score(coef, smoothing=None)`.

    Raises
    ------
    DataError
        If `term` returns other shapes, or values that are not finite.

    Examples
    --------
    >>> import numpy as np
    >>> rows = {"y": np.array([1, 0, 1]), "x": np.array([[2.0, 1], [-1, 1], [-3, 1]])}
    >>> score = sum_over_rows(lambda row: (2 * row["y"] - 1, row["x"]), rows)
    >>> float(score([1.0, 0.5]))
    1.0
    """
    return _score(term, rows, names, cluster, None, takes_pairs=False)


@entry_point
def sum_over_pairs(
    term: Callable,
    rows: Any,
    names: Sequence[str] | None = None,
    cluster: Any = None,
    within: Any = None,
) -> UserScore:
    """The score `sum over pairs of rows of weight * sgn(x'b)`, with each pair taken once.

    Parameters
    ----------
    term
        `term(one, other)` returns `(weight, x)`. `one` is the earlier of the two rows.
    rows
        As for `sum_over_rows`.
    names
        As for `sum_over_rows`.
    cluster
        As for `sum_over_rows`. It must not change `within` a group.
    within
        `(rows,)` labels. Only rows of one group, such as an agent's periods, form pairs.

    Returns
    -------
    Score
        A pytree, and a pure function `score(coef, smoothing=None)`.

    Examples
    --------
    >>> import numpy as np
    >>> rows = {"y": np.array([1, 0, 2]), "x": np.array([[2.0, 1], [-1, 0], [3, 1]])}
    >>> score = sum_over_pairs(lambda a, b: (a["y"] - b["y"], a["x"] - b["x"]), rows)
    >>> float(score([1.0, 0.5]))
    4.0
    """
    return _score(term, rows, names, cluster, within, takes_pairs=True)


def _score(
    term: Callable,
    rows: Any,
    names: Sequence[str] | None,
    cluster: Any,
    within: Any,
    takes_pairs: bool,
) -> UserScore:
    rows = checked_rows(rows)
    row = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), rows)
    frozen, constants = traced(term, (row, row) if takes_pairs else (row,))
    given = UserTerms(rows, constants, frozen, tuple(range(frozen.size)))
    return UserScore(
        _checked_data(_shell(given, checked_names(names, frozen.size), cluster, within))
    )


def score_subset(data: Data, rows: np.ndarray) -> Data:
    """What these stored `rows` alone would give, without the entries of x that they make zero, or
    a second constant.
    """
    data = on_host(data)
    rows = rows[np.argsort(data.origin[rows, 0])]
    position, agent, _ = np.asarray(data.origin)[rows].T
    own = jax.tree.map(lambda leaf: leaf[position], data.user_terms.rows)

    def shell(kept: list[int]) -> Data:
        return _shell(
            dataclasses.replace(data.user_terms, rows=own, kept=tuple(kept), tails=None),
            tuple(data.layout.x_names[at] for at in kept),
            np.asarray(data.unit)[rows] if data.clustered else None,
            agent if data.is_panel else None,
        )

    every = list(data.user_terms.kept)
    level = _constant_levels(shell(every))
    in_whole = _constant_levels(data)
    constants = [at for at in every[1:] if not np.isnan(level[at])]
    intercept = min(
        (at for at in constants if level[at]), key=lambda at: np.isnan(in_whole[at]), default=None
    )
    return _checked_data(shell([at for at in every if at not in constants or at == intercept]))


def _constant_levels(data: Data) -> np.ndarray:
    """`(k,)` each entry of x where all the terms share it, and otherwise NaN."""
    padded = with_padded_sizes(data)
    objective = user_objective(padded, user_plan(padded, None, None))
    one = some_term(objective)
    with np.errstate(all="ignore"):
        return np.where(term_moments(objective, one).nonzero == 0, one, np.nan)


def _checked_data(shell: Data) -> Data:
    return on_device(with_moments(shell, _fingerprint(jax.tree.leaves(shell.user_terms.rows))))


def _shell(given: UserTerms, names: tuple[str, ...], cluster: Any, within: Any) -> Data:
    """Data that know the rows' order and groups, but nothing of the terms' values yet."""
    count = len(jax.tree.leaves(given.rows)[0])
    size = len(names)
    position = np.arange(count)
    agent = group_codes(within, "within", count)
    is_panel = agent is not None
    agent = position if agent is None else agent
    clusters = group_codes(cluster, "cluster", count)
    if clusters is not None and len(np.unique(np.c_[agent, clusters], axis=0)) > agent.max() + 1:
        raise DataError("cluster changes within a group. Give each group of within one cluster.")
    # Rows are ordered by their values, which here keep the order that was given.
    values = np.outer(position, np.arange(size) == 0).astype(float)
    shell = Rows(
        np.zeros((count, 1)),
        values,
        np.ones(count),
        agent,
        position * is_panel,
        clusters,
        position,
    )
    sizes = {
        "n_given": count,
        "n_agents": int(agent.max()) + 1,
        "max_panel_pairs": count_panel_pairs(agent),
    }
    with jax.core.eval_context():
        data = assemble(
            shell,
            Layout(("score",), (names,), True, (), (), ()),
            **sizes,
            n_periods=2 if is_panel else None,
            discrete=[],
        )
    return on_host(dataclasses.replace(data, user_terms=given))


def _fingerprint(leaves: list[Array]) -> Array:
    marks = xp.zeros((), np.uint32)
    with np.errstate(all="ignore"):
        for leaf in leaves:
            bits = stop_gradient(xp.asarray(leaf)).astype(np.float32).ravel().view(np.uint32)
            marks = scramble(scramble(bits) + xp.arange(bits.size, dtype=np.uint32) + marks).sum(
                dtype=np.uint32
            )
    return marks


def score_rows(data: Data) -> Any:
    """The rows of a score, as its term sees them; or None for other data."""
    return data.user_terms and true_values(on_host(data.user_terms.rows))


def as_data(given: Any) -> Any:
    """The data behind a `UserScore`, or else what was given."""
    return given._data if isinstance(given, UserScore) else given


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
