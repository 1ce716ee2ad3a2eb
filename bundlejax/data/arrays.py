"""Data from arrays."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, cast

import jax
import numpy as np
from jax.typing import ArrayLike

from .._errors import DataError
from .._tracing import AnyArray, Function, is_traced, is_tracing, xp
from ..execution.entry import entry_point
from ..model.choices import Bundle
from ..model.layout import Layout
from .array_shapes import (
    read_by_good,
    read_cluster_codes,
    read_counts,
    read_filled,
    read_flags,
    read_numbers,
    read_offered,
    read_regressors,
    read_row_weights,
)
from .assemble import Rows, assemble, check_rows, count_panel_pairs
from .checks import (
    check_constant_within,
    check_goods,
    check_identified,
    sorted_bundles,
)
from .choice_sets import (
    as_codes,
    breaks_a_rule,
    read_menu,
    with_rules,
)
from .codes import warn_of_codes
from .container import Data
from .discrete import Discrete
from .instruments import with_first_stage
from .source import ArraySource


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
