"""Facts about a whole data set, worked out once when it is built."""

from typing import NamedTuple

import numpy as np
from jax import Array

from .._numerics import matmul, safe_sqrt, scramble, sum_in_groups
from .._tracing import AnyArray, is_tracing, put, xp
from ..model.layout import Layout
from .basis import Tails, Whitening, find_tails, find_whitening


def find_contradictions(
    layout: Layout,
    values: AnyArray,
    bought: AnyArray,
    used: AnyArray,
    history_start: AnyArray | None,
) -> AnyArray:
    """Tell `(2, columns, indices)` whether any pair contradicts a positive effect, and whether any
    contradicts a negative one.

    A pair is a buyer and a non-buyer, of one agent in a panel. `bought` is `(rows, indices)`.
    """
    found = xp.ones((2, values.shape[1], bought.shape[1]), bool)
    for index, own in enumerate(layout.index_columns):
        columns = np.array(own + layout.s_columns)
        part = values[:, columns]
        buys = (used & bought[:, index])[:, None]
        abstains = (used & ~bought[:, index])[:, None]
        for at, signed in enumerate((part, -part)):
            least = _least(xp.where(buys, signed, np.inf), history_start)
            others_most = -_least(xp.where(abstains, -signed, np.inf), history_start)
            found = put(found, (at, columns, index), (least < others_most).any(0))
    return found


def _least(values: AnyArray, history_start: AnyArray | None) -> AnyArray:
    """Return the minima `(groups, columns)` over each agent's rows, or over all the rows."""
    if history_start is None:
        return values.min(0, keepdims=True)
    if not is_tracing():
        return np.minimum.reduceat(values, np.flatnonzero(np.diff(history_start, prepend=-1)))
    return xp.full_like(values, np.inf).at[history_start].min(values)


class Scatter(NamedTuple):
    """These are the second moments of the regressors, or in a panel of their changes."""

    size: Array  # (columns,) standard deviations; root mean squares of the changes
    products: Array  # (columns, columns) mean cross products, in units of `size`
    drift: Array  # (columns,) mean changes, in units of `size`; zero in a cross-section


class Moments(NamedTuple):
    """The first three fields are a `Scatter` of the regressors without their heavy tails."""

    size: Array
    products: Array
    drift: Array
    unclipped: Scatter  # with the tails
    tails: Tails  # of the regressors' levels
    whitening: Whitening
    responses: Array  # (columns, indices) correlations of those regressors with each purchase
    noise: Array  # (indices,) a purchase's variance, within agents in a panel, over its `size`
    contradictions: Array  # (2, columns, indices) see `find_contradictions`
    mean_weight: Array  # () of the used rows, before they were scaled to a mean of 1
    n_agents: Array  # () that are used
    n_comparisons: Array  # () independent ones: agents, or a panel's rows less its agents
    n_units: Array  # () agents or clusters that a resample draws
    switchers: Array  # (blocks,) see `Fit`
    fingerprint: Array  # () a hash of the rows, whatever their order and clusters
    grouping: Array  # (2,) hashes of how the rows form agents, and clusters


def sum_hashes(group: AnyArray, hashes: AnyArray, size: int) -> AnyArray:
    """Sum 32-bit `hashes` `(rows,)` in each of `size` groups. The sums wrap, and lose no bit."""
    sums: AnyArray = xp.zeros(size, np.uint32)
    if is_tracing():
        return sums.at[group].add(hashes)
    np.add.at(sums, group, hashes)
    return sums


def find_moments(
    layout: Layout,
    values: AnyArray,
    choice: AnyArray,
    weight: AnyArray,
    unit: AnyArray,
    history_start: AnyArray | None,
    two_way: AnyArray | None,
) -> Moments:
    """Summarise ordered rows. `history_start` is None for a cross-section."""
    used = weight != 0
    real = values.dtype
    rows = len(weight)
    n_rows = used.sum().astype(real)
    mean_weight = xp.where(n_rows > 0, weight.sum() / xp.maximum(n_rows, 1), 1)
    share = (weight / mean_weight)[:, None]
    anchor = xp.zeros(rows, np.int32) if history_start is None else history_start
    masks = np.array(layout.index_masks, np.int32)[None]
    bought = choice[:, None] & masks == masks
    tails = find_tails(values, used)
    if history_start is None:
        mass = count = n_agents = n_comparisons = n_rows
        trend = xp.zeros_like(share)
    else:
        # Sums over an agent's pairs of periods reduce to sums over its rows.
        length = sum_in_groups(anchor, xp.ones_like(share), rows)[anchor]
        earlier = (xp.arange(rows) - anchor)[:, None].astype(real)
        count = earlier.sum()
        mass = (share * earlier).sum()
        trend = share * (2 * earlier - length + 1)
        share = share * length
        n_comparisons = (earlier > 0).sum().astype(real)
        n_agents = n_rows - n_comparisons

    def centred(values: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Subtract the mean, or the agent's, and divide by the range, lest squares overflow."""
        moved = xp.where(used[:, None], values - values[anchor], 0)
        span = xp.abs(moved).max(0)
        moved = moved / xp.where(span > 0, span, 1)[None]
        if history_start is None:
            return moved - (share * moved).sum(0, keepdims=True) / share.sum(), span
        return moved - sum_in_groups(anchor, moved, rows)[anchor] / length, span

    def mean_products(one: AnyArray, other: AnyArray) -> AnyArray:
        return matmul((share * one).T, other) / mass

    def scatter(around: AnyArray, span: AnyArray) -> Scatter:
        products = mean_products(around, around)
        deviation = safe_sqrt(xp.diag(products))
        safe = xp.where(deviation > 0, deviation, 1)
        size = span * deviation * xp.sqrt(count / xp.maximum(count - 1, 1))
        return Scatter(size, products / xp.outer(safe, safe), (trend * around).sum(0) / mass / safe)

    around, span = centred(values)
    robust = unclipped = scatter(around, span)
    changes = tails if history_start is None else find_tails(around, used, centred=True)
    if is_tracing() or np.isfinite(changes.limit).any():
        around, span = (
            centred(tails.clipped(values))
            if history_start is None
            else (changes.clipped(around), span)
        )
        robust = scatter(around, span)
    outcomes = centred(bought.astype(real))[0]
    noise = safe_sqrt(xp.diag(mean_products(outcomes, outcomes)))
    sizes = xp.outer(robust.size / xp.where(span > 0, span, 1), noise)
    responses = mean_products(outcomes, around).T / xp.where(sizes > 0, sizes, 1)
    del around

    table = xp.hstack([values, xp.stack([weight, choice.astype(real)], 1)]).astype(np.float32)
    odd = 2 * np.arange(table.shape[1], dtype=np.uint32)[None] + 1
    marks = (scramble(table.view(np.uint32)) * odd).sum(1, dtype=np.uint32)
    agent = xp.arange(rows) if history_start is None else history_start
    cluster = unit if two_way is None else two_way[:, 0]
    return Moments(
        *robust,
        unclipped=unclipped,
        tails=tails,
        whitening=find_whitening(layout, values, used, tails),
        responses=responses,
        noise=noise / (1 if history_start is None else 2),
        contradictions=find_contradictions(layout, values, bought, used, history_start),
        mean_weight=mean_weight,
        n_agents=n_agents,
        n_comparisons=n_comparisons,
        n_units=(unit.max() + 1).astype(np.int32),
        switchers=_switchers(layout, bought, used[:, None], history_start).astype(np.int32),
        fingerprint=scramble(marks).sum(dtype=np.uint32),
        grouping=xp.stack([_grouping(marks, used, group) for group in (agent, cluster)]),
    )


def _grouping(marks: AnyArray, used: AnyArray, group: AnyArray) -> AnyArray:
    sums = sum_hashes(group, xp.where(used, scramble(marks), 0), len(group))
    return scramble(sums).sum(dtype=np.uint32)


def _switchers(
    layout: Layout, bought: AnyArray, used: AnyArray, history_start: AnyArray | None
) -> AnyArray:
    blocks = layout.block_indices
    if history_start is None:
        rarer = xp.minimum((used & bought).sum(0), (used & ~bought).sum(0))
        return xp.stack([rarer[np.array(indices)].max() for indices in blocks])
    changed = (used & (bought != bought[history_start])).astype(np.float32)
    switched = sum_in_groups(history_start, changed, len(bought)) > 0.5
    return xp.stack([switched[:, np.array(indices)].any(1).sum() for indices in blocks])
