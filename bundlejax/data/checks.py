"""Checks on the rows, with messages that name the cause."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np

from .._errors import DataError, warn
from .._numerics import matmul
from .._tracing import AnyArray, is_tracing, xp
from ..model.layout import MAX_GOODS, Bundle, Layout

_CODE = re.compile(r"-?(9+[6-9]?|7{2,}|8{2,})(\.9+)?|-1")
# Too few other values say nothing of where the column ends.
_FEWEST_VALUES = 5


def warn_of_codes(name: str, values: np.ndarray) -> None:
    """Name an extreme value, such as 999 or -9, that stands apart from all the others."""
    for code in {values.min(), values.max()} if len(values) else ():
        if not np.isfinite(code) or not _CODE.fullmatch(
            f"{code:.7g}" if code % 1 else f"{code:.0f}"
        ):
            continue
        rest = values[values != code]
        if len(rest) < max(_FEWEST_VALUES, len(values) / 2):
            continue
        least = rest.min()
        most = rest.max()
        is_far = 0 < most - least <= max(code - most, least - code) and code != -1
        is_only_negative = (
            code < 0 <= least
            and len(np.unique(rest)) >= _FEWEST_VALUES
            and (code != -1 or most > 10)
        )
        if is_far or is_only_negative:
            warn(
                f"{name} holds {code:.10g} in {len(values) - len(rest):,} of {len(values):,} rows, "
                f"and otherwise lies between {least:.4g} and {most:.4g}. If that is a code for a "
                'missing value, replace it with NaN and pass missing="drop", or leave out its rows.'
            )


# This share of a regressor's standard deviation must be its own. Single precision leaves 1e-7.
_OWN_VARIATION = 1e-5
# A count may be this far from a whole number.
_ROUNDING = 0.02


def check_goods(count: int) -> None:
    if count < 2:
        raise DataError(f"A bundle needs at least two goods, and the data have {count}.")
    if count > MAX_GOODS:
        raise DataError(
            f"The data have {count} goods, and the limit is {MAX_GOODS}: choices double with "
            "each good, to 4,096 at that limit. Merge or leave out some goods."
        )


def sorted_bundles(given: Iterable[tuple[Any, Any]], goods: Sequence[Any]) -> dict[Bundle, Any]:
    """Key values by the positions of their bundle's members in `goods`, small bundles first."""
    bundles: dict[Bundle, Any] = {}
    for members, value in given:
        listed = members if isinstance(members, tuple) else (members,)
        if len(set(listed)) < max(2, len(listed)) or not all(one in goods for one in listed):
            raise DataError(
                f"w has the key {members!r}. Use a tuple of two or more different goods "
                f"among {list(goods)}."
            )
        bundle = tuple(sorted(goods.index(one) for one in listed))
        if bundle in bundles:
            raise DataError(f"w lists the bundle {members!r} twice. Keep one entry.")
        bundles[bundle] = value
    order = sorted(bundles, key=lambda bundle: (len(bundle), bundle))
    return {bundle: bundles[bundle] for bundle in order if bundles[bundle] is not None}


def checked_counts(counts: np.ndarray, name: str) -> np.ndarray:
    """Round counts to whole numbers.

    A share times a total is whole only up to the share's rounding.
    """
    whole = np.round(counts)
    with np.errstate(invalid="ignore"):
        is_whole = abs(counts - whole) <= np.where(whole > 0, _ROUNDING + 1e-6 * whole, 1e-9)
    if (bad := ~is_whole | (whole < 0)).any():
        raise DataError(
            f"{name} holds {counts[bad][0]}. Counts must be whole numbers, 0 or more. Round them "
            "if each row stands for that many people. If it is one person with a sampling weight, "
            "pass the column as weights=."
        )
    return abs(whole)


def checked_weights(weight: np.ndarray, name: str) -> np.ndarray:
    bad = ~np.isfinite(weight) | (weight < 0)
    if bad.any():
        raise DataError(
            f"{name} holds {weight[bad][0]}. Weights must be finite and not negative: "
            "correct those rows, or give them weight 0."
        )
    return weight


def changes_within(values: np.ndarray, agent: np.ndarray) -> bool:
    order = np.argsort(agent, kind="stable")
    return bool(((np.diff(agent[order]) == 0) & (values[order][1:] != values[order][:-1])).any())


def check_constant_within(values: np.ndarray, agent: np.ndarray, name: str) -> None:
    """Refuse weights that change over an agent's history."""
    if changes_within(values, agent):
        raise DataError(
            f"{name} changes within an agent. A panel "
            "compares an agent's own periods, so give each agent one value."
        )


def check_enough_rows(count: int) -> None:
    if count < 2:
        raise DataError(
            f"The data have {count} usable row{'s' * (count != 1)}. The estimators compare pairs "
            "of rows: supply more."
        )


def check_values(rows: Any, layout: Layout) -> None:
    """Refuse used `Rows` with outcomes, regressors or clusters that no estimator takes."""
    y = rows.y
    values = rows.values
    if not len(y):
        check_enough_rows(0)
    if rows.cluster is not None and len(np.unique(rows.cluster)) < 2:
        raise DataError("cluster has a single value. Resampling needs many clusters: leave it out.")
    if len(offenders := np.argwhere((y != 0) & (y != 1))):
        row, good = offenders[0]
        raise DataError(
            f"The outcome y of good {layout.goods[good]!r} holds {y[row, good]:g} in row "
            f"{rows.position[row]}. Code it 1 for bought and 0 for not bought."
        )
    largest = _largest_value()
    if not (is_usable := np.abs(values) < largest).all():
        row, column = np.argwhere(~is_usable)[0]
        raise DataError(
            f"The regressor {layout.column_label(column)!r} holds {values[row, column]} in row "
            f"{rows.position[row]}. Replace missing, infinite and enormous values, or "
            "leave out their rows; rescale a column that is enormous throughout."
        )


@jax.core.eval_context()
def check_identified(
    values: np.ndarray,
    agent: np.ndarray,
    layout: Layout,
    is_panel: bool,
    *,
    allow_traits: bool = True,
) -> None:
    """Refuse regressors `(rows, columns)` that cannot identify the model."""
    check_enough_rows(len(values))
    if is_panel and np.bincount(agent).max() < 2:
        raise DataError(
            "No agent is observed in two periods, so the panel has no informative pairs. Check "
            "id and time, or leave both out for a cross-section."
        )
    deviations = deviations_within(values, agent if is_panel else 0 * agent)
    if is_panel and allow_traits and not deviations.any(0).all():
        # A trait must vary between agents instead.
        traits = ~layout.largest_in_block(deviations.any(0))
        deviations[:, traits] = deviations_within(values[:, traits], 0 * agent)
        is_panel = False
    _check_variation(deviations, layout, is_panel)


def _largest_value() -> float:
    """Bound the regressors, whose squares must neither overflow nor vanish."""
    return float(np.finfo(jax.dtypes.canonicalize_dtype(float)).max) ** 0.5 / 10


def deviations_within(values: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Subtract each group's mean, and set differences of pure rounding to zero."""
    if not group.any():
        shifted = values - values[:1]
        means = shifted.mean(0)
    else:
        _, first, group = np.unique(group, return_index=True, return_inverse=True)
        shifted = values - values[first][group]
        sums = np.stack([np.bincount(group, column) for column in shifted.T], 1)
        means = (sums / np.bincount(group)[:, None])[group]
    is_rounding = (np.abs(shifted) <= 1e-14 * np.abs(values)).all(0)
    shifted -= means
    shifted[:, is_rounding] = 0
    return shifted


def _check_variation(deviations: np.ndarray, layout: Layout, is_panel: bool) -> None:
    names = list(layout.column_names)
    if not layout.shared:
        names = list(map(layout.column_label, range(len(names))))
    sizes = np.abs(deviations).max(0)
    if len(offenders := np.flatnonzero((sizes > 0) & (sizes < 1e3 / _largest_value()))):
        column = offenders[0]
        raise DataError(
            f"The regressor {names[column]!r} varies by only {sizes[column]:.1e}. Rescale it."
        )
    scaled = deviations / np.where(sizes > 0, sizes, 1)
    gram = scaled.T @ scaled
    for column in np.flatnonzero(layout.largest_in_block(sizes) == 0):
        if is_panel:
            raise DataError(
                f"The regressor {names[column]!r} never varies within an agent, and the fixed "
                'effects absorb it. Remove it, or use method="sieve", which takes such traits.'
            )
        raise DataError(
            f"The regressor {names[column]!r} is constant, and no intercept is identified. "
            "Remove it."
        )
    for block in layout.block_columns:
        own = pooled_products(gram, sizes, block)
        if (position := first_dependent(own, np.diag(own))) is not None:
            partners = ", ".join(repr(names[at]) for at in block[0, partners_of(own, position)])
            raise DataError(
                f"The regressor {names[block[0, position]]!r} is collinear with {partners}. "
                "Remove one of them."
            )

    # With few rows anything is a combination of the rest, and the test says nothing.
    if len(deviations) <= 3 * len(names):
        return
    columns = layout.index_columns[: layout.n_goods]
    if all(_is_common(gram, one, sum(columns, ())) for one in columns):
        raise DataError(
            f"The regressor {names[0]!r} is in two indices, and x has nothing specific to any "
            "good. Only a variable that moves one good and not the others, such as its own price, "
            "can tell an interaction from shared tastes. Add one, and move the common ones to s."
        )
    for block in layout.block_columns[: len(layout.block_indices)]:
        left = pooled_products(gram, sizes, block, given_rest=True)
        dependent = first_dependent(left, np.diag(pooled_products(gram, sizes, block)))
        if dependent is not None:
            column = block[0][dependent]
            likeness = np.abs(gram[column]) / np.sqrt(np.maximum(np.diag(gram), 1e-300))
            likeness[block[0]] = -1
            raise DataError(
                f"The regressor {names[column]!r} is in two indices: it is collinear with "
                f"{layout.column_label(int(likeness.argmax()))!r} and the other matched variables, "
                "so it cannot move while they are held fixed. Keep it in one place; a variable "
                "that shifts several indices belongs in s alone."
            )


def _is_common(gram: np.ndarray, own: tuple[int, ...], goods: tuple[int, ...]) -> bool:
    """Tell whether each of a good's columns repeats a column of another good."""
    others = [column for column in goods if column not in own]
    squares = np.diag(gram)
    products = np.outer(squares[list(own)], squares[others])
    return bool((gram[np.ix_(own, others)] ** 2 > (1 - 1e-10) * products).any(1).all())


def pooled_products(
    gram: AnyArray, sizes: AnyArray, block: np.ndarray, *, given_rest: bool = False
) -> AnyArray:
    """Sum the cross products `(k, k)` of a block's regressors over its indices.

    `gram` `(columns, columns)` is in units of each column's size, and the sum is in units of the
    largest size that shares a coefficient. With `given_rest`, the products are of the residuals
    from a regression on all the other columns.
    """
    pooled = 0
    for columns, units in zip(block, sizes[block] / sizes[block].max(0)[None], strict=True):
        own = gram[np.ix_(columns, columns)]
        if given_rest:
            rest = np.setdiff1d(np.arange(len(gram)), columns)
            cross = gram[np.ix_(rest, columns)]
            # Single precision needs the default cutoff, which is larger.
            cutoff = None if is_tracing() else 1e-13
            own = own - matmul(cross.T, xp.linalg.lstsq(gram[np.ix_(rest, rest)], cross, cutoff)[0])
        pooled = pooled + own * xp.outer(units, units)
    return pooled


def first_dependent(gram: np.ndarray, totals: np.ndarray) -> int | None:
    gram = gram.copy()
    for position in range(len(gram)):
        if gram[position, position] <= _OWN_VARIATION**2 * totals[position]:
            return position
        gram -= np.outer(gram[position], gram[position]) / gram[position, position]
    return None


def partners_of(gram: np.ndarray, position: int) -> np.ndarray:
    """Return the earlier columns of which the first dependent one is a combination."""
    totals = np.diag(gram)
    loading = np.linalg.solve(gram[:position, :position], gram[:position, position])
    return np.flatnonzero(np.abs(loading) * np.sqrt(totals[:position] / totals[position]) > 1e-4)
