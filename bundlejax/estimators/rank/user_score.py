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
from ..._tracing import jit, on_device, on_host, pytree, stop_gradient, xp
from ...data.assemble import Rows, assemble, count_panel_pairs
from ...data.container import Data, with_padded_sizes
from ...execution.entry import entry_point
from ...model.layout import Layout
from ...search.criterion import (
    NEEDS_SMOOTHING,
    smoothed_sum,
)
from .user_basis import some_term, term_moments
from .user_checks import checked_names, checked_rows, group_codes, with_moments
from .user_function import traced, true_values
from .user_terms import (
    UserTerms,
    user_objective,
    user_plan,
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
