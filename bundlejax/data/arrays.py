"""Data from arrays."""

from collections.abc import Mapping
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .._errors import DataError
from .._namespace import AnyArray
from .._pytree import is_traced
from ..model.choices import Bundle
from ..model.layout import Layout
from .assemble import Rows, assemble, count_panel_pairs
from .checks import check_constant_within, check_goods, check_rows, check_weights, sorted_bundles
from .codes import warn_of_codes
from .container import Data
from .discrete import Discrete


def from_arrays(
    y: ArrayLike,
    x: ArrayLike | Mapping[int, ArrayLike],
    w: ArrayLike | Mapping[Bundle, ArrayLike] | None = None,
    s: ArrayLike | None = None,
    *,
    observed: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    discrete: Discrete = None,
) -> Data:
    """Build a data set from arrays. Works under `jax.jit` and `jax.vmap`.

    A panel has a period axis second in `y`, `x`, `w`, `s` and `observed`. Regressors are
    named `x1, x2, ...`, `w1, ...` and `s1, ...`. The first of `x` and of each `w` has its
    coefficient normalised to +1 or -1, and should be continuous.

    Args:
        y: `(N, J)` zeros and ones: which goods were bought.
        x: `(N, J, k1)` regressors of the single goods, with one beta for all. A dict from
            each good's position to `(N, k)` gives each its own regressors and coefficients.
        w: `(N, k2)` regressors of the bundle. With three or more goods, a dict from bundle
            to array, such as `{(0, 1): w12, (0, 1, 2): w123}`.
        s: `(N, k3)` regressors common to several indices.
        observed: `(N, T)` true where a period was seen. Other entries may hold anything.
        cluster: `(N,)` labels of the groups that the bootstrap resamples. For `sieve`, a
            panel's may be `(N, T)` and cut across agents, outside `jit`.
        weights: `(N,)` weights of the agents.
        discrete: Names of all the regressors to match exactly, or a dict from name to bool
            that overrides the default for some. By default, those with at most 10 values.

    Raises:
        DataError: For wrong shapes, missing values, and constant or collinear regressors.

    >>> rng = np.random.default_rng(0)
    >>> from_arrays(rng.integers(2, size=(50, 2)), rng.normal(size=(50, 2, 2)))
    Data(cross-section, 50 agents, goods=('1', '2'), x=('x1', 'x2'), w=(), s=())
    """
    given = [list(part.values()) if isinstance(part, Mapping) else part for part in (x, w)]
    traced = is_traced(y, given, s, observed, cluster, weights)
    xp: ModuleType = jnp if traced else np
    outcomes = _numbers(xp, y, "y")
    if outcomes.ndim not in (2, 3) or 0 in outcomes.shape:
        raise DataError(
            f"y has shape {outcomes.shape}. Give (N, J), with a column of zeros and ones for "
            "each good, or (N, T, J) for a panel."
        )
    *lead, n_goods = outcomes.shape
    check_goods(n_goods)
    n_agents, periods, is_panel = lead[0], int(np.prod(lead[1:])), len(lead) == 2
    if w is not None and not isinstance(w, Mapping):
        if n_goods > 2:
            raise DataError(
                f"With {n_goods} goods, w must say which bundle it belongs to. Pass a dict "
                "such as {(0, 1): w12, (0, 1, 2): w123}."
            )
        w = {(0, 1): w}

    goods = _by_good(xp, x, tuple(lead), n_goods)
    bundles = {
        bundle: block
        for bundle, array in sorted_bundles((w or {}).items(), range(n_goods)).items()
        if (block := _regressors(xp, array, "w", tuple(lead))).shape[-1]
    }
    common = xp.zeros((*lead, 0)) if s is None else _regressors(xp, s, "s", tuple(lead))
    if not all(block.shape[-1] for block in goods):
        raise DataError("x has no regressors for a good. Give each good at least one.")
    layout = Layout(
        goods=tuple(str(good + 1) for good in range(n_goods)),
        good_names=tuple(_names("x", block) for block in goods),
        shared=not isinstance(x, Mapping),
        bundles=tuple(bundles),
        w_names=tuple(_names("w", block) for block in bundles.values()),
        s_names=_names("s", common),
    )

    size = n_agents * periods
    blocks = [
        block.reshape(size, block.size // size) for block in (*goods, *bundles.values(), common)
    ]
    agent, period = np.divmod(np.arange(size), periods)
    rows = Rows(
        y=outcomes.reshape(size, n_goods),
        values=xp.concatenate(blocks, 1),
        weight=_row_weights(xp, weights, observed, tuple(lead)),
        agent=xp.asarray(agent),
        period=xp.asarray(period),
        cluster=None if cluster is None else _cluster_codes(xp, cluster, tuple(lead), agent),
        position=xp.arange(size),
    )
    max_pairs = n_agents * periods * (periods - 1) // 2
    if not traced:
        check_rows(rows, layout, is_panel=is_panel)
        used = rows.weight != 0
        for column, values in enumerate(rows.values.T):
            warn_of_codes(f"The regressor {layout.column_label(column)!r}", values[used])
        if is_panel:
            check_constant_within(rows.weight[used], agent[used], "weights")
        # Mostly empty grids are packed. Fuller ones keep their shape, and so their compiled code.
        if is_panel and max_pairs > max(4 * count_panel_pairs(agent[used]), 2**20):
            rows = Rows(*(None if field is None else field[used] for field in rows))
            max_pairs = count_panel_pairs(rows.agent)
    return assemble(
        rows,
        layout,
        n_given=size,
        n_agents=n_agents,
        n_periods=periods if is_panel else None,
        max_panel_pairs=max_pairs,
        discrete=discrete,
    )


def _numbers(xp: ModuleType, array: Any, name: str) -> AnyArray:
    if xp is jnp:
        return jnp.asarray(array, float)
    try:
        if np.ma.isMaskedArray(array):
            array = np.ma.filled(array.astype(float), np.nan)
        if np.asarray(array).dtype.kind in "cmMSU":
            raise TypeError(f"its type is {np.asarray(array).dtype}")
        return np.asarray(array, np.float64)
    except (TypeError, ValueError) as error:
        raise DataError(
            f"{name} is not an array of real numbers ({error}). Convert it, or use from_frame."
        ) from error


def _regressors(xp: ModuleType, array: Any, name: str, lead: tuple[int, ...]) -> AnyArray:
    values = _numbers(xp, array, name)
    if values.shape == lead:
        return values[..., None]
    if values.shape[:-1] != lead:
        raise DataError(
            f"{name} has shape {values.shape}. To match y it needs the shape "
            f"({', '.join(map(str, lead))}, k), with the k regressors last."
        )
    return values


def _by_good(xp: ModuleType, x: Any, lead: tuple[int, ...], n_goods: int) -> list[Any]:
    if x is None:
        raise DataError(
            "x is None. Give each good at least one regressor of its own, such as its price."
        )
    if not isinstance(x, Mapping):
        return list(xp.moveaxis(_regressors(xp, x, "x", (*lead, n_goods)), -2, 0))
    if set(x) != set(range(n_goods)):
        raise DataError(
            f"x has the keys {list(x)}. Give an array for each good, by its position in y: "
            f"{list(range(n_goods))}."
        )
    return [_regressors(xp, x[good], f"x[{good}]", lead) for good in range(n_goods)]


def _names(prefix: str, block: Any) -> tuple[str, ...]:
    return tuple(f"{prefix}{place + 1}" for place in range(block.shape[-1]))


def _row_weights(
    xp: ModuleType, weights: Any, observed: AnyArray, lead: tuple[int, ...]
) -> AnyArray:
    weight = xp.ones(lead)
    if weights is not None:
        given = _numbers(xp, weights, "weights")
        if given.shape not in (lead, lead[:1]):
            raise DataError(f"weights has shape {given.shape}. Give one per agent: {lead[:1]}.")
        weight = xp.broadcast_to(given.reshape(given.shape + (1,) * (len(lead) - given.ndim)), lead)
    if observed is not None:
        seen = _numbers(xp, observed, "observed")
        if seen.shape != lead or (xp is np and not np.isin(seen, (0, 1)).all()):
            raise DataError(f"observed must hold true or false, in the shape {lead}.")
        weight = xp.where(seen != 0, weight, 0)
    if xp is np:
        check_weights(weight, "weights")
    return weight.ravel()


def _cluster_codes(
    xp: ModuleType, cluster: Any, lead: tuple[int, ...], agent: np.ndarray
) -> AnyArray:
    """A code for each row."""
    shape = np.shape(cluster)
    if shape != lead[:1] and (shape != lead or xp is jnp):
        raise DataError(
            f"cluster has shape {shape}. Give one per agent: ({lead[0]},). Outside jit and vmap, "
            "a panel may have one for each agent and period."
        )
    if is_traced(cluster):
        return jnp.unique(cluster, return_inverse=True, size=lead[0])[1][agent]
    import pandas as pd

    codes = pd.factorize(np.asarray(cluster).ravel())[0]
    codes = codes[agent] if len(shape) == 1 else codes
    if (codes < 0).any():
        raise DataError(
            f"cluster is missing for agent {agent[codes.argmin()]}. Give every agent a label."
        )
    return codes
