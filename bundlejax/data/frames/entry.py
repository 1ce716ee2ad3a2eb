"""Data from a frame and formulas."""

import sys
from collections.abc import Mapping, Sequence
from typing import Any

import jax

from ..assemble import Discrete
from ..checks import check_enough_rows
from ..container import Data

Formula = str | Sequence[str]


def from_frame(
    df: Any,
    goods: Sequence[Any] | None = None,
    y: Formula = "y",
    x: Formula | Mapping[Any, Formula] = "x",
    w: Formula | Mapping[tuple[Any, ...], Formula] | None = None,
    s: Formula | None = None,
    id: str | None = None,
    time: str | None = None,
    cluster: str | None = None,
    *,
    good: str | None = None,
    weights: str | None = None,
    discrete: Discrete = None,
    missing: str = "raise",
    instruments: Mapping[str, Formula] | None = None,
    available: str | None = None,
    exclusive: Sequence[Sequence[Any]] | None = None,
    most: int | None = None,
    offered: Mapping[Any, str | bool] | None = None,
    counts: str | None = None,
) -> Data:
    """Build a data set from a pandas or polars frame.

    In a wide frame, a name such as `price` in `y` or `x` stands for `price1`, `price_1` or
    `price.1`, one column for each of `goods`. The goods are stacked before `x` is applied, so
    they share levels and transforms. Formulas get no intercept, since none is identified. The
    first term of `x` and of `w` has its coefficient normalised, and must be continuous. A
    formula may use the caller's own functions and constants.

    Parameters
    ----------
    df
        The frame. Only the columns that the model uses are read.
    goods
        Their names. A long frame's default is all those in the column `good`.
    y
        The outcome's name, or a list with a column for each good. It may also be one column of
        labels, such as "tv", "tv+net", "tv, net" and "none".
    x
        Formula, or list of names, for the goods' own regressors, with one beta for all. A dict from
        good to formula gives each its own regressors and coefficients. There `speed` means the
        column `speed_net` for the good "net", or else plain `speed`.
    w
        The same for the bundle. With three or more goods, a dict from bundle to formula, such as
        `{("1", "2"): "w12"}`.
    s
        The same for regressors common to several indices.
    id
        Column of agents. With `time` it makes a panel.
    time
        Column of periods: numbers, dates or text.
    cluster
        Column of the groups that the bootstrap resamples. In a panel they may cut across agents, as
        weeks do, but only `sieve` accepts that.
    good
        For a long frame, with a row for each good and occasion: the column of goods.
    weights
        Column of the agents' weights.
    discrete
        As for `from_arrays`, with the names of the formulas' terms.
    missing
        "raise", or "drop" to leave out incomplete occasions and say how many.
    instruments
        From an endogenous column, such as the price, to a formula of its excluded shifters. Names
        mean each good's own column, as in `x`. It and all below are for `sieve`.
    available
        The name of each good's column that says whether it was on offer. Where it was not, its own
        regressors and its outcome may be missing.
    exclusive
        Groups of goods, of which at most one is bought.
    most
        The most goods in a choice.
    offered
        From a choice, such as "tv+net" or "none", to a column that says whether it was offered, or
        to a constant. The others always were. What only a hidden choice needs may be missing.
    counts
        Column of how many independent agents each row stands for.

    Returns
    -------
    Data
        What every estimator takes.

    Raises
    ------
    DataError
        Naming the column, an offending value and the remedy.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> df = pd.DataFrame(rng.uniform(1, 2, (50, 2)), columns=["price_tea", "price_milk"])
    >>> df[["y_tea", "y_milk"]] = rng.integers(2, size=(50, 2))
    >>> from_frame(df, goods=["tea", "milk"], y="y", x="log(price)")
    Data(cross-section, 50 agents, goods=('tea', 'milk'), x=('log(price)',), w=(), s=())
    """
    # pandas and formulaic take a second to import, which users of arrays need not pay.
    from .frame import Frame
    from .reader import naming_a_row_of_units, read_frame, specify
    from .specification import Keys

    if missing not in ("raise", "drop"):
        raise ValueError(f'missing must be "raise" or "drop", not {missing!r}.')
    keys = Keys(id=id, time=time, cluster=cluster, weights=weights, counts=counts, good=good)
    outer = sys._getframe(1)
    frame = Frame(df)
    check_enough_rows(frame.n_rows)
    # A frame is concrete, so it is read in NumPy even inside a trace.
    with jax.core.eval_context(), naming_a_row_of_units(frame):
        specification = specify(
            frame,
            goods,
            y,
            x,
            w,
            s,
            keys,
            drop=missing == "drop",
            caller={**outer.f_globals, **outer.f_locals},
            instruments=instruments or {},
            available=available,
            exclusive=exclusive,
            most=most,
            offered=offered,
        )
        return read_frame(frame, specification, discrete)
