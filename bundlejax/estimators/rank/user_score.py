"""A user's own score: the sum of weight * sgn(x'b) over rows, or over pairs of rows."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from ..._derivatives import without_gradient
from ..._errors import DataError
from ..._namespace import on_device, on_host, stop_gradient, xp
from ..._numerics import scramble, take
from ..._programs import jit
from ..._pytree import is_traced, is_tracing, pytree, static
from ...data.assemble import Rows, assemble, count_panel_pairs
from ...data.container import Data, resampled_weight, with_padded_sizes
from ...execution.entry import entry_point
from ...execution.fold import collect
from ...execution.plan import Memory, Plan
from ...execution.tiles import Tile
from ...model.layout import Layout
from ...pairs.sources import (
    Unpadded,
    listed_pairs,
    range_pairs,
    rows_of,
    with_room,
    within_agent_pairs,
)
from ...search.criterion import (
    NEEDS_SMOOTHING,
    Criterion,
    Objective,
    SignSum,
    Terms,
    linear_form,
    smoothed_sum,
    terms_of,
)
from ..base.pairwise import pair_plan
from .user_basis import centring, term_moments

# Rounding may take this share of a column's standard deviation; and of a regressor's square, the
# others must leave this share unexplained.
_MOST_ROUNDING, _LEAST_UNEXPLAINED = 1e-3, 1e-5


@pytree
class UserTerms:
    rows: Any  # as given, so not in the order of the data's own
    term: Callable = static()
    takes_pairs: bool = static()


@pytree
class Score:
    """What `sum_over_rows` and `sum_over_pairs` return: a pytree, and a pure function."""

    # Its rows carry the order, the clusters and the identity of the user's, and no regressors.
    _data: Data

    @property
    def names(self) -> tuple[str, ...]:
        return self._data.layout.x_names

    @entry_point
    def __call__(self, coef: ArrayLike, smoothing: ArrayLike | None = None) -> Array:
        """The sum at `coef`. With `smoothing`, as for `criteria`, it is differentiable."""
        coef = jnp.asarray(coef, self._data.high.dtype)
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
) -> Score:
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
) -> Score:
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
) -> Score:
    given = UserTerms(_checked_rows(rows), term, takes_pairs)
    leaves, size = jax.tree.leaves(given.rows), _checked_size(given)
    count, names = len(leaves[0]), _checked_names(names, size)
    position, agent = np.arange(count), _codes(within, "within", count)
    is_panel, agent = agent is not None, position if agent is None else agent
    clusters = _codes(cluster, "cluster", count)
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
    data = on_host(dataclasses.replace(data, user_terms=given))
    return Score(on_device(_with_moments(data, _fingerprint(leaves))))


def _checked_rows(rows: Any) -> Any:
    if hasattr(rows, "columns") and hasattr(rows, "items"):
        rows = {name: column.to_numpy() for name, column in rows.items()}

    def checked(path: Any, leaf: Any) -> Array | np.ndarray:
        label = f"rows{jax.tree_util.keystr(path)}"
        values = leaf if is_traced(leaf) else np.asarray(leaf)
        if values.ndim == 0 or values.dtype.kind not in "biuf":
            raise DataError(
                f"{label} must be an array of numbers, with a first axis for the rows. "
                "Convert it, or leave it out."
            )
        # Small or unsigned integers would wrap around in a term.
        kept = values.astype(jax.dtypes.canonicalize_dtype(float))
        if is_traced(leaf) or not np.isfinite(kept).all():
            return kept
        error = abs(kept - values.astype(float)).max(0, initial=0)
        if values.dtype.kind in "iu" and error.any() and (values.astype(np.int32) == values).all():
            return values.astype(np.int32)  # Such as ids, which a term may compare.
        spread = values.astype(float).std(0)
        if np.any((error > _MOST_ROUNDING * spread) & (spread > 1e-12 * abs(kept).max(0))):
            raise DataError(
                f"{label} is too large for {kept.dtype} to keep its differences. Subtract a "
                "number near its mean, or turn on jax_enable_x64."
            )
        return kept

    rows = jax.tree_util.tree_map_with_path(checked, rows)
    lengths = {
        f"rows{jax.tree_util.keystr(path)}": len(leaf)
        for path, leaf in jax.tree.leaves_with_path(rows)
    }
    if len(set(lengths.values())) != 1 or min(lengths.values()) < 2:
        raise DataError(
            f"The arrays in rows must have one length, of 2 or more, and have {lengths}."
        )
    return rows


def _checked_size(given: UserTerms) -> int:
    """The length of `x`."""
    row = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), given.rows)
    try:
        found = jax.eval_shape(given.term, *[row] * (1 + given.takes_pairs))
        if isinstance(found, tuple | list) and len(found) == 2:
            found = jax.eval_shape(lambda *parts: tuple(map(jnp.asarray, parts)), *found)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise DataError(
            "term is traced by JAX, so it cannot read its rows' values. Write it with jax.numpy, "
            "and with jnp.where in place of if."
        ) from error
    shapes = jax.tree.map(lambda leaf: leaf.shape, found)
    if not (
        isinstance(found, tuple)
        and [part.ndim for part in jax.tree.leaves(found)] == [0, 1]
        and found[1].size
    ):
        raise DataError(
            f"term must return (weight, x), with the shapes () and (k,), and returned {shapes}. "
            "It sees one row at a time, without the first axis. Join several regressors with "
            "jnp.stack."
        )
    return found[1].size


def _checked_names(names: Sequence[str] | None, size: int) -> tuple[str, ...]:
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


def _codes(labels: Any, role: str, count: int) -> Any:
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


def _fingerprint(leaves: list[Array]) -> Array:
    marks = xp.zeros((), np.uint32)
    with np.errstate(all="ignore"):
        for leaf in leaves:
            bits = stop_gradient(xp.asarray(leaf)).astype(np.float32).ravel().view(np.uint32)
            marks = scramble(scramble(bits) + xp.arange(bits.size, dtype=np.uint32) + marks).sum(
                dtype=np.uint32
            )
    return marks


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


def _with_moments(data: Data, fingerprint: Array) -> Data:
    """With what the searches need to know of the terms, which are checked on the way."""
    objective = user_objective(
        with_padded_sizes(data), user_plan(with_padded_sizes(data), None, None)
    )
    mass, sums, pushes, n_faulty = objective.total(
        _checks_on_tile, differentiable=is_tracing(), is_light=True
    )
    if not is_tracing():
        _refuse_faults(data, objective, n_faulty, mass, sums)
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
    return dataclasses.replace(data, discrete=is_dummy)


def centring_of(data: Data, plan: Plan) -> Array | None:
    """Pairs of different agents have no constant."""
    return None if is_between_units(data) else centring(user_objective(data, plan))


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


@pytree
class _UserTable:
    given: UserTerms  # with its rows in the data's order
    weight: Array  # (rows,) under a resample
    basis: Array | None  # (k, k) see `user_basis`
    is_within_units: bool = static()

    def terms(self, tile: Tile) -> Terms:
        one, other = rows_of((self.given.rows, self.weight), tile)
        inputs = (one[0], other[0])[: 1 + self.given.takes_pairs]
        weight, x = on_host(
            _on_pairs(self.given.term, tile.corner is not None, self.weight.dtype, *inputs)
        )
        if self.basis is not None:
            x = tuple(linear_form(x, column) for column in self.basis.T)
        factor = one[1] if self.is_within_units else one[1] * other[1]
        return Terms((xp.where(tile.valid, weight * factor, 0),), x)


@jit(static_argnames=("term", "is_square", "real"))
def _on_pairs(
    term: Callable, is_square: bool, real: np.dtype, *rows: Any
) -> tuple[Array, tuple[Array, ...]]:
    def in_columns(*rows: Any) -> tuple[Array, tuple[Array, ...]]:
        weight, x = term(*rows)
        return jnp.asarray(weight, real), tuple(jnp.asarray(x, real))

    if not is_square:
        return jax.vmap(in_columns)(*rows)
    return jax.vmap(jax.vmap(in_columns, (None, 0)), (0, None))(
        jax.tree.map(lambda leaf: leaf[:, 0], rows[0]), jax.tree.map(lambda leaf: leaf[0], rows[1])
    )


def is_between_units(data: Data) -> bool:
    """Whether the terms are pairs of different agents, so that the estimate converges at root N."""
    return data.user_terms.takes_pairs and not data.is_panel


def max_user_pairs(data: Data) -> int:
    if is_between_units(data):
        return data.n_rows * (data.n_rows - 1) // 2
    return max(data.max_panel_pairs, 1) if data.is_panel else data.n_rows


def user_plan(data: Data, memory: Memory, mesh: Mesh | None, numbers_per_row: int = 0) -> Plan:
    width = sum(leaf.size // len(leaf) for leaf in jax.tree.leaves(data.user_terms.rows))
    numbers = data.n_rows * (numbers_per_row + 3 * width) + 8 * data.max_panel_pairs
    return pair_plan(
        data,
        max_user_pairs(data),
        numbers,
        2 * (width + len(data.layout.x_names)) + 12,
        memory,
        mesh,
        None,
    )


def user_objective(
    data: Data, plan: Plan, multiplier: Array | None = None, basis: Array | None = None
) -> Objective:
    """The score, on the sample or on the resample with this `multiplier` for each unit."""
    given, places, real = data.user_terms, xp.arange(data.n_rows, dtype=np.int32), data.high.dtype
    # Padding repeats a real row, since the term may not be finite at zeros.
    order = xp.where(data.weight != 0, data.origin[:, 0], 0)
    order = with_room(order, plan)
    given = dataclasses.replace(
        given, rows=jax.tree.map(lambda leaf: take(leaf, order), given.rows)
    )
    table = _UserTable(
        given,
        with_room(resampled_weight(data, multiplier), plan),
        basis,
        not is_between_units(data),
    )
    count = data.unpadded_rows.astype(real)
    pairs: Any
    if is_between_units(data):
        pairs = range_pairs(table, places + 1, xp.full_like(places, data.unpadded_rows), plan)
        count = count * (count - 1) / 2
    elif data.is_panel:
        later, earlier, valid = within_agent_pairs(data)[:3]
        pairs = listed_pairs(table, Tile(earlier, later, valid), plan)
        count = data.unpadded_pairs.astype(real)
    else:
        pairs = listed_pairs(table, Tile(places, places, data.weight != 0), plan)
    score = Objective(
        SignSum(data.moments.size), pairs, Unpadded(count), xp.ones((), real), max_user_pairs(data)
    )
    if basis is None:
        return score
    return dataclasses.replace(score, criterion=SignSum(term_moments(score).size))


def as_data(given: Any) -> Any:
    """The data behind a `Score`, or else what was given."""
    return given._data if isinstance(given, Score) else given
