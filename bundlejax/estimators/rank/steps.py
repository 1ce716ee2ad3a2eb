"""The steps of a rank estimator: what each one estimates, and what it matches.

A step is described by arrays, padded to one shape, so that all steps share their compiled code.
Variables are numbered: the table's columns, then the indices, then one that is always zero.
"""

import dataclasses
import functools
from typing import Any

import numpy as np
from jax import Array

from ... import paper
from ..._tracing import pytree, xp
from ...model.layout import Layout


@pytree
class Step:
    """Estimate one block of coefficients, holding every other index fixed by matching.

    It has a slot for each index of the largest block. A shared beta fills them all, and any
    other block only the first.
    """

    number: Array  # () place in the schedule
    block: Array  # ()
    is_beta: Array  # ()
    offset: Array  # () of the block in `coef`
    masks: Array  # (slots,) the goods of the slot's index, as bits; 0 for an empty slot
    own: Array  # (slots, k) columns of the index
    matched: Array  # (slots, q) variables
    in_kernel: Array  # (slots, q) `matched`, less any indices that each replicate estimates anew
    estimated: Array  # (slots, m) the matched indices, numbered from 0 and padded past the last
    n_estimated: Array  # ()

    @property
    def size(self) -> int:
        return self.own.shape[-1]

    def matched_indices(self, layout: Layout) -> tuple[int, ...]:
        """The estimated indices that any slot matches."""
        return tuple(at for at in range(len(layout.index_goods)) if (self.estimated == at).any())

    def without_estimated(self, layout: Layout) -> "Step":
        """The step with its estimated indices left for each replicate to match."""
        raw = self.matched < len(layout.column_names)
        return dataclasses.replace(self, in_kernel=xp.where(raw, self.matched, n_variables(layout)))


def n_variables(layout: Layout) -> int:
    return len(layout.column_names) + len(layout.index_goods)


@functools.cache
def schedule(layout: Layout, is_panel: bool, rounds: int = 1) -> tuple[Step, ...]:
    """Beta, then the bundles from small to large. A second round matches every index's estimate."""

    def matched(round_number: int, index: int) -> paper.Matched:
        if round_number > 0:
            return paper.Matched(by_regressors=[], by_estimate=paper.other_indices(layout, index))
        if is_panel:
            return paper.panel_score_matching(layout, index)
        if index < layout.n_goods:
            return paper.goods_score_matching(layout, index)
        return paper.bundle_score_matching(layout, index)

    def variables(slot: paper.Matched) -> list[int]:
        columns = [column for index in slot.by_regressors for column in layout.index_columns[index]]
        estimates = [len(layout.column_names) + index for index in slot.by_estimate]
        return [*columns, *layout.s_columns, *estimates]

    def padded(rows: list, width: int, filler: int) -> Any:
        grid = np.full((len(layout.block_indices[0]), width), filler, np.int32)
        grid[: len(rows), : len(rows[0])] = rows
        return grid

    slots_by_step = [
        [matched(round_number, index) for index in indices]
        for round_number in range(rounds)
        for indices in layout.block_indices
    ]
    most_variables = max(len(variables(slot)) for slots in slots_by_step for slot in slots)
    most_estimates = max(len(slot.by_estimate) for slots in slots_by_step for slot in slots)
    steps = []
    for number, slots in enumerate(slots_by_step):
        block = number % len(layout.block_indices)
        indices = layout.block_indices[block]
        places = layout.block_positions[block]
        in_kernel = padded(list(map(variables, slots)), most_variables, n_variables(layout))
        estimates = [slot.by_estimate for slot in slots]
        fields: dict[str, Any] = {
            "number": np.int32(number),
            "block": np.int32(block),
            "is_beta": np.bool_(block < layout.n_good_blocks),
            "offset": np.int32(places[0]),
            "masks": padded([[layout.index_masks[index]] for index in indices], 1, 0)[:, 0],
            "own": padded([layout.index_columns[index] for index in indices], len(places), 0),
            "matched": in_kernel,
            "in_kernel": in_kernel,
            "estimated": padded(estimates, most_estimates, len(layout.index_goods)),
            "n_estimated": np.int32(len(estimates[0])),
        }
        steps.append(Step(**fields))
    return tuple(steps)


def known_before(step: Step, first_round: Array, coef: Array) -> Array:
    """What a step of the second round matches on: earlier blocks are already re-estimated."""
    return xp.where(np.arange(len(coef)) < step.offset, coef, first_round)
