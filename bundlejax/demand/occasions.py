"""Occasions as a choice model takes them, in chunks that fit the memory budget."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._errors import DataError
from .._numerics import scramble
from ..data.container import Data
from ..data.source import Source
from ..estimators.sieve.choice_model import Situations
from ..execution.plan import Memory, host_budget, require

_FEWEST_ROWS, _MOST_ROWS = 64, 2**15
# Numbers that a table holds for each occasion throughout, such as its weight and its group.
_NUMBERS_HELD = 14


class Offer(NamedTuple):
    """What a scenario does to every occasion's choices."""

    rebates: np.ndarray | None = None  # (choices,)
    withdrawn: np.ndarray | None = None  # (choices,)


AS_OBSERVED = Offer()


def situations_of(
    data: Data, source: Source, regressors: np.ndarray | None = None, offer: Offer = AS_OBSERVED
) -> Situations:
    """The source's occasions for a fit to `data`, with these regressors or their own."""
    occasions, layout = source.occasions, source.layout
    is_open = layout.open_choices(occasions.available, occasions.offered)
    if offer.withdrawn is not None:
        kept = np.broadcast_to(~offer.withdrawn[:, None], (layout.n_choices, len(source.weight)))
        is_open = kept if is_open is None else is_open & kept
    if is_open is not None and (is_closed := ~is_open.any(0) & (source.weight != 0)).any():
        raise DataError(
            f"No choice is left on offer in {is_closed.sum():,} rows. Offer at least one."
        )
    return Situations(
        source.regressors() if regressors is None else regressors,
        occasions.agent,
        is_open,
        _residuals(data, source),
        offer.rebates,
    )


def _residuals(data: Data, source: Source) -> np.ndarray:
    """An occasion that was not fitted gets 0. Where a good was not on offer, it borrows another
    row's, so that an average has the spread of unseen demand.
    """
    fitted, stage = source.occasions.fitted, data.first_stage
    if stage is None:
        return np.zeros((len(fitted), 0))
    residuals = np.where(fitted[:, None] >= 0, np.asarray(stage.residuals)[fitted], 0)
    for at, lacks in enumerate(lacks_residual(data, source).T):
        if lacks.any():
            donors = np.flatnonzero(np.asarray(stage.counted)[:, at])
            picked = donors[scramble(fitted[lacks].astype(np.uint32) + 1) % len(donors)]
            residuals[lacks, at] = np.asarray(stage.residuals)[picked, at]
    return residuals


def lacks_residual(data: Data, source: Source) -> np.ndarray:
    """`(occasions, variables)` the fitted rows that now offer a good which they did not then."""
    fitted, stage = source.occasions.fitted, data.first_stage
    assert stage is not None
    now = source.layout.on_offer(source.occasions.available, source.occasions.offered)
    lacks = (np.asarray(stage.counted)[fitted] == 0) & (fitted >= 0)[:, None]
    if now is None or not lacks.any():
        return lacks & (source.weight != 0)[:, None]
    goods = [f"[{good}]" for good in source.layout.goods]
    owners = [[name.endswith(good) for name in source.layout.instrumented] for good in goods]
    return lacks & (now[:, : len(goods)] @ np.array(owners))


def sampled(source: Source, share: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """About `count` of the occasions whose `share`s add up to 1, and factors on those shares.

    The pick follows the fitted rows, so it does not depend on their order.
    """
    occasions = source.occasions
    number = np.where(occasions.fitted >= 0, occasions.fitted, ~occasions.position)
    chance = np.minimum(count * share, 1)
    rows = np.flatnonzero(scramble(number.astype(np.uint32) + 1) < chance * 2.0**32)
    return rows, 1 / chance[rows]


class Room(NamedTuple):
    """The memory of a table."""

    budget: int
    held: int  # bytes, beside those of a chunk
    per_row: int  # numbers in a chunk, beside those that depend on the outcomes

    def rows(self, held_numbers: int = 0, numbers_per_row: int = 0) -> int:
        """Of a chunk, for a table that holds so many more numbers; or a refusal."""
        held, each = self.held + 8 * held_numbers, 8 * (self.per_row + numbers_per_row)
        require(held + _FEWEST_ROWS * each, self.budget, "The demand tables' work")
        return min((self.budget - held) // each, _MOST_ROWS)

    def chunks(
        self, source: Source, held_numbers: int = 0, numbers_per_row: int = 0
    ) -> Iterator[tuple[slice, Source]]:
        size = self.rows(held_numbers, numbers_per_row)
        for start in range(0, len(source.weight), size):
            yield slice(start, start + size), source.take(slice(start, start + size))


def room_for(data: Data, n_parameters: int, memory: Memory) -> Room:
    layout = data.layout
    columns = len(layout.column_names) * (2 if data.is_panel else 1)
    corrected = (layout.n_goods + 3) * (columns + len(sum(layout.index_columns, ())) + 1)
    held = _NUMBERS_HELD * data.n_rows + 6 * corrected**2 + 6 * n_parameters**2
    held += 2 * data.n_agents * columns if data.is_panel else 0
    return Room(
        host_budget(memory), 8 * held, 14 * columns + 6 * layout.n_choices + 2 * corrected + 64
    )
