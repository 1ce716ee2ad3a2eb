"""Building `Data` from arrays, whose shapes say what the model is."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .._errors import DataError
from .._tracing import AnyArray, Function, is_traced, is_tracing, xp
from ..execution.entry import entry_point
from ..model.layout import Bundle, Layout
from .assemble import Discrete, Rows, assemble, check_rows, count_panel_pairs
from .checks import (
    check_constant_within,
    check_goods,
    check_identified,
    checked_counts,
    checked_weights,
    sorted_bundles,
    warn_of_codes,
)
from .choice_sets import (
    as_codes,
    breaks_a_rule,
    read_menu,
    with_rules,
)
from .container import Data
from .instruments import with_first_stage
from .source import ArraySource


def read_flags(array: ArrayLike, name: str, shape: tuple[int, ...]) -> AnyArray:
    flags = read_numbers(array, name)
    if flags.shape != shape or not (is_tracing() or np.isin(flags, (0, 1)).all()):
        raise DataError(f"{name} must hold true or false, or 1 or 0, in the shape {shape}.")
    return flags == 1


def read_offered(menu: Mapping[int, Any], lead: tuple[int, ...]) -> AnyArray | None:
    """Return `(occasions, menu)` flags. A choice may have one flag for all the occasions."""
    flags = [read_flags(one, "offered", lead if np.ndim(one) else ()) for one in menu.values()]
    return xp.stack([xp.broadcast_to(one, lead).ravel() for one in flags], 1) if flags else None


def read_filled(block: AnyArray, is_known: AnyArray, counts: np.ndarray | None) -> AnyArray:
    """Return an index's regressors `(occasions, k)`, with medians where they are unknown."""
    known = xp.where(is_known.any(0)[None], xp.where(is_known, block, np.nan), xp.nan_to_num(block))
    if counts is None:
        medians: AnyArray = xp.nanquantile(known, 0.5, 0, method="lower")
    else:
        # A row of nobody counts only where no other row has a value.
        weights = np.broadcast_to(counts[:, None] + np.finfo(float).tiny, block.shape)
        medians = np.nanquantile(known, 0.5, 0, method="inverted_cdf", weights=weights)
    return xp.where(is_known, block, medians[None])


def read_counts(counts: Any, lead: tuple[int, ...]) -> np.ndarray:
    """Return each occasion's count `(occasions,)`, from one for each agent."""
    values = read_numbers(counts, "counts")
    if values.shape != lead[:1]:
        raise DataError(f"counts has shape {values.shape}. Give one per agent: {lead[:1]}.")
    return np.repeat(checked_counts(values, "counts"), math.prod(lead[1:]))


def read_numbers(array: Any, name: str) -> AnyArray:
    if is_tracing():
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


def read_regressors(array: Any, name: str, lead: tuple[int, ...]) -> AnyArray:
    values = read_numbers(array, name)
    if values.shape == lead:
        return values[..., None]
    if values.shape[:-1] != lead:
        raise DataError(
            f"{name} has shape {values.shape}. To match y it needs the shape "
            f"({', '.join(map(str, lead))}, k), with the k regressors last."
        )
    return values


def read_by_good(x: Any, lead: tuple[int, ...], n_goods: int) -> list[Any]:
    if x is None:
        raise DataError(
            "x is None. Give each good at least one regressor of its own, such as its price."
        )
    if not isinstance(x, Mapping):
        return list(xp.moveaxis(read_regressors(x, "x", (*lead, n_goods)), -2, 0))
    if set(x) != set(range(n_goods)):
        raise DataError(
            f"x has the keys {list(x)}. Give an array for each good, by its position in y: "
            f"{list(range(n_goods))}."
        )
    return [read_regressors(x[good], f"x[{good}]", lead) for good in range(n_goods)]


def read_row_weights(weights: Any, observed: AnyArray, lead: tuple[int, ...]) -> AnyArray:
    weight: AnyArray = xp.ones(lead)
    if weights is not None:
        given = read_numbers(weights, "weights")
        if given.shape not in (lead, lead[:1]):
            raise DataError(f"weights has shape {given.shape}. Give one per agent: {lead[:1]}.")
        weight = xp.broadcast_to(given.reshape(given.shape + (1,) * (len(lead) - given.ndim)), lead)
    if observed is not None:
        weight = xp.where(read_flags(observed, "observed", lead), weight, 0)
    if not is_tracing():
        checked_weights(weight, "weights")
    return weight.ravel()


def read_cluster_codes(cluster: Any, lead: tuple[int, ...], agent: np.ndarray) -> AnyArray:
    """Number each row's cluster from 0."""
    shape = np.shape(cluster)
    if shape != lead[:1] and (shape != lead or is_tracing()):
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


def _in_numpy_unless_traced(function: Function) -> Function:
    """Let concrete arrays be read and checked in NumPy, even inside a trace."""

    @functools.wraps(function)
    def call(*args: Any, **options: Any) -> Any:
        if is_tracing() and is_traced(args, options):
            return function(*args, **options)
        with jax.core.eval_context():
            return function(*args, **options)

    return cast(Function, call)


@entry_point
@_in_numpy_unless_traced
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
    instruments: Mapping[str, ArrayLike] | None = None,
    available: ArrayLike | None = None,
    exclusive: Sequence[Sequence[int]] | None = None,
    most: int | None = None,
    offered: Mapping[Any, ArrayLike] | None = None,
    counts: ArrayLike | None = None,
) -> Data:
    """Build a data set from arrays. Works under `jax.jit` and `jax.vmap`.

    A panel has a period axis second in `y`, `x`, `w`, `s` and `observed`. Regressors are
    named `x1, x2, ...`, `w1, ...` and `s1, ...`. The first of `x` and of each `w` has its
    coefficient normalised to +1 or -1, and should be continuous.

    Parameters
    ----------
    y
        `(N, J)` zeros and ones: which goods were bought.
    x
        `(N, J, k1)` regressors of the single goods, with one beta for all. A dict from each good's
        position to `(N, k)` gives each its own regressors and coefficients.
    w
        `(N, k2)` regressors of the bundle. With three or more goods, a dict from bundle to array,
        such as `{(0, 1): w12, (0, 1, 2): w123}`.
    s
        `(N, k3)` regressors common to several indices.
    observed
        `(N, T)` true where a period was seen. Other entries may hold anything.
    cluster
        `(N,)` labels of the groups that the bootstrap resamples. For `sieve`, a panel's may be `(N,
        T)` and cut across agents, outside `jit`.
    weights
        `(N,)` weights of the agents.
    discrete
        Names of all the regressors to match exactly, or a dict from name to bool that overrides the
        default for some. By default, those with at most 10 values.
    instruments
        From an endogenous regressor's name, such as "x1", to its excluded shifters for all the
        goods, `(N, q)`. It needs data built outside `jit`. It and all below are for `sieve`.
    available
        Shaped like `y`: which goods were on offer. The others' `x` may hold anything.
    exclusive
        Groups of goods, by position, of which at most one is bought.
    most
        The most goods in a choice.
    offered
        From a choice, such as `(0, 1)` or `()`, to whether it was offered: `(N,)`, `(N, T)` or one
        value. The others always were.
    counts
        `(N,)` how many independent agents each one stands for. It needs data built outside `jit`.

    Returns
    -------
    Data
        What every estimator takes.

    Raises
    ------
    DataError
        For wrong shapes and missing values. Constant or collinear regressors can be predicted, so
        it is the estimators that refuse them.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> from_arrays(rng.integers(2, size=(50, 2)), rng.normal(size=(50, 2, 2)))
    Data(cross-section, 50 agents, goods=('1', '2'), x=('x1', 'x2'), w=(), s=())
    """
    if is_tracing() and (instruments or counts is not None):
        raise DataError("instruments and counts need values. Build such data outside jit and vmap.")
    outcomes = read_numbers(y, "y")
    if outcomes.ndim not in (2, 3) or 0 in outcomes.shape:
        raise DataError(
            f"y has shape {outcomes.shape}. Give (N, J), with a column of zeros and ones for "
            "each good, or (N, T, J) for a panel."
        )
    lead = outcomes.shape[:-1]
    n_goods = outcomes.shape[-1]
    check_goods(n_goods)
    if w is not None and not isinstance(w, Mapping):
        if n_goods > 2:
            raise DataError(
                f"With {n_goods} goods, w must say which bundle it belongs to. Pass a dict "
                "such as {(0, 1): w12, (0, 1, 2): w123}."
            )
        w = {(0, 1): w}

    goods = read_by_good(x, lead, n_goods)
    bundles = {
        bundle: block
        for bundle, array in sorted_bundles((w or {}).items(), range(n_goods)).items()
        if (block := read_regressors(array, "w", lead)).shape[-1]
    }
    common = xp.zeros((*lead, 0)) if s is None else read_regressors(s, "s", lead)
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

    layout = with_rules(
        layout, exclusive, most, has_availability=available is not None, by_name=False
    )
    menu = read_menu(layout, offered, by_name=False)
    layout = dataclasses.replace(layout, menu=tuple(menu))

    size = math.prod(lead)
    shown = read_offered(menu, lead)
    stocked = None
    if available is not None:
        stocked = read_flags(available, "available", outcomes.shape).reshape(size, n_goods)
    blocks = [block.reshape(size, block.shape[-1]) for block in (*goods, *bundles.values(), common)]
    repeats = None if counts is None else read_counts(counts, lead)
    outcomes, blocks = _with_fillers(
        layout, outcomes.reshape(size, n_goods), blocks, stocked, shown, repeats
    )
    excluded = _excluded(instruments or {}, lead)
    agent, period = np.divmod(np.arange(size), size // lead[0])
    rows = Rows(
        y=outcomes,
        values=xp.concatenate(blocks, 1),
        weight=read_row_weights(weights, observed, lead) * (1 if repeats is None else repeats),
        agent=xp.asarray(agent),
        period=xp.asarray(period),
        cluster=None if cluster is None else read_cluster_codes(cluster, lead, agent),
        position=xp.arange(size),
        available=stocked,
        offered=shown,
        counts=repeats,
        shifters=np.column_stack(list(excluded.values())) if excluded else None,
    )
    data = _checked_and_packed(rows, layout, lead, discrete)
    return _instrumented(data, list(instruments), excluded) if instruments else data


def _checked_and_packed(
    rows: Rows, layout: Layout, lead: tuple[int, ...], discrete: Discrete
) -> Data:
    """Pack the rows of a full grid, whose shape `lead` is `(N,)` or `(N, T)`."""
    size = len(rows.y)
    is_panel = len(lead) == 2
    max_pairs = size * (size // lead[0] - 1) // 2
    is_faulty = False
    if not is_tracing():
        used = rows.take(rows.weight != 0)
        check_rows(used, layout)
        for column in range(len(layout.column_names)):
            warn_of_codes(f"The regressor {layout.column_label(column)!r}", used.values[:, column])
        check_constant_within(used.weight, used.agent, "weights")
        try:
            check_identified(used.values, used.agent, layout, is_panel)
        except DataError:  # An estimator raises it again. A prediction needs no variation.
            if rows.shifters is not None:
                raise
            is_faulty = True
        # Mostly empty grids are packed. Fuller ones keep their shape, and so their compiled code.
        if max_pairs > max(4 * count_panel_pairs(used.agent), 2**20):
            rows = used
            max_pairs = count_panel_pairs(used.agent)
        del used  # Packing needs the memory.
    with np.errstate(all="ignore" if is_faulty else None):
        data = assemble(
            rows,
            layout,
            n_given=size,
            n_agents=lead[0],
            n_periods=lead[1] if is_panel else None,
            max_panel_pairs=max_pairs,
            discrete=discrete,
        )
    if is_tracing() or is_faulty:
        return dataclasses.replace(data, faulty=data.faulty | is_faulty | breaks_a_rule(data))
    return data


def _with_fillers(
    layout: Layout,
    y: AnyArray,
    blocks: list[AnyArray],
    available: AnyArray | None,
    offered: AnyArray | None,
    counts: np.ndarray | None,
) -> tuple[AnyArray, list[AnyArray]]:
    """Fill in what is not on offer. An unavailable good's values are replaced in any case."""
    is_on = layout.on_offer(as_codes(available), offered)
    if is_on is None:
        return y, blocks
    filled = list(blocks)
    for index, block in enumerate(blocks[:-1]):
        is_known = is_on[:, index, None] | ~xp.isnan(block)
        if available is not None and index < layout.n_goods:
            is_known = is_known & available[:, index, None]
        filled[index] = read_filled(block, is_known, counts)
    return xp.where(~is_on[:, : layout.n_goods] & xp.isnan(y), 0, y), filled


def _excluded(instruments: Mapping[str, ArrayLike], lead: tuple[int, ...]) -> dict[str, np.ndarray]:
    """Return each instrument `(occasions,)` by name."""
    excluded: dict[str, np.ndarray] = {}
    for name, given in instruments.items():
        columns = read_regressors(given, "instruments", lead).reshape(math.prod(lead), -1)
        excluded |= {f"z{at}[{name}]": column for at, column in enumerate(columns.T, 1)}
    return excluded


def _instrumented(data: Data, variables: list[str], excluded: dict[str, np.ndarray]) -> Data:
    source = ArraySource.of(data)
    used = {name: column[source.occasions.position] for name, column in excluded.items()}
    for name, column in used.items():
        if not np.isfinite(column).all():
            raise DataError(f"The instrument {name!r} holds missing values. Fill them in.")
    return with_first_stage(data, source, variables, used)


def _names(prefix: str, block: Any) -> tuple[str, ...]:
    return tuple(f"{prefix}{place + 1}" for place in range(block.shape[-1]))
