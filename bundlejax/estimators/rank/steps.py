"""The steps of a rank estimator: what each one estimates, and what it matches.

A step is described by arrays, padded to one shape, so that all steps share their compiled code.
Variables are numbered: the table's columns, then the indices, then one that is always zero.
"""

import dataclasses
import functools
from typing import Any

import numpy as np
from jax import Array

from ..._namespace import xp
from ..._pytree import pytree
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
    in_kernel: Array  # (slots, q) those that the score itself matches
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
    """Beta, then the bundles from small to large; later rounds match every index as estimated.

    In the first round a cross-section matches the indices of smaller sets of goods as
    estimated, and a panel matches raw regressors throughout, as in the paper.
    """
    sizes = [1] * layout.n_good_blocks + [len(bundle) for bundle in layout.bundles]
    blocks, n_columns = range(len(sizes)), len(layout.column_names)
    plans = [(b, [] if is_panel else [f for f in blocks if sizes[f] < sizes[b]]) for b in blocks]
    plans += [(block, list(blocks)) for block in blocks] * (rounds - 1)

    def split(index: int, fitted: list[int]) -> tuple[list[int], list[int]]:
        others = [other for other in range(len(layout.index_goods)) if other != index]
        estimated = [other for other in others if layout.block_of(other) in fitted]
        raw = [c for other in others if other not in estimated for c in layout.index_columns[other]]
        return raw + list(layout.s_columns) + [n_columns + i for i in estimated], estimated

    splits = [[split(i, fitted) for i in layout.block_indices[block]] for block, fitted in plans]
    widths = [max(len(slot[part]) for slots in splits for slot in slots) for part in (0, 1)]

    def padded(rows: list, width: int, filler: int) -> np.ndarray:
        grid = np.full((len(layout.block_indices[0]), width), filler, np.int32)
        grid[: len(rows), : len(rows[0])] = rows
        return grid

    steps = []
    for number, ((block, _), slots) in enumerate(zip(plans, splits, strict=True)):
        indices, places = layout.block_indices[block], layout.block_positions[block]
        matched = padded([slot[0] for slot in slots], widths[0], n_variables(layout))
        fields: dict[str, Any] = {
            "number": np.int32(number),
            "block": np.int32(block),
            "is_beta": np.bool_(block < layout.n_good_blocks),
            "offset": np.int32(places[0]),
            "masks": padded([[layout.index_masks[i]] for i in indices], 1, 0)[:, 0],
            "own": padded([layout.index_columns[i] for i in indices], len(places), 0),
            "matched": matched,
            "in_kernel": matched,
            "estimated": padded([slot[1] for slot in slots], widths[1], len(layout.index_goods)),
            "n_estimated": np.int32(len(slots[0][1])),
        }
        steps.append(Step(**fields))
    return tuple(steps)


def known_before(step: Step, first_round: Array, coef: Array) -> Array:
    """What a step of the second round matches on: earlier blocks are already re-estimated."""
    return xp.where(np.arange(len(coef)) < step.offset, coef, first_round)
