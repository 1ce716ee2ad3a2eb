"""What each criterion asks of the memory budget."""

import dataclasses
from typing import Any

from jax.sharding import Mesh

from .._errors import DataError
from .._pytree import is_eager
from ..data.container import Data
from ..estimators.lad.loss import max_lad_pairs
from ..estimators.rank.cells import max_rank_pairs
from ..execution.plan import Memory, Plan, make_plan

# From this much work on, a fit lasts long enough to be driven from Python.
_EAGER_FROM = 10**9
# A heuristic search passes over the pairs about this many times more often than a sweep.
_SEARCH_PASSES = 20
# A cautious guess, since a bar that comes too soon costs less than a run that looks hung.
_ACCELERATOR_SPEED = 4


def rank_plan(
    data: Data,
    memory: Memory,
    mesh: Mesh | None,
    numbers_per_row: int = 0,
    pairs: int | None = None,
) -> Plan:
    """A plan for a rank score, with room for `numbers_per_row` more, or for a sample of
    `pairs` of its pairs.
    """
    n_goods = data.layout.n_goods
    columns = len(data.layout.column_names) - sum(len(group) - 1 for group in data.dummy_groups)
    numbers = data.n_rows * (numbers_per_row + n_goods * (3 * columns + 8))
    numbers += data.max_panel_pairs * (8 * n_goods + 4)
    return _plan(data, max_rank_pairs(data), numbers, 2 * columns + 12, memory, mesh, pairs)


def lad_plan(
    data: Data,
    memory: Memory,
    mesh: Mesh | None,
    numbers_per_row: int = 0,
    pairs: int | None = None,
) -> Plan:
    """The same for the LAD loss."""
    columns, choices = len(data.layout.column_names), 2**data.layout.n_goods
    occasions = 2 * data.max_panel_pairs if data.is_panel else data.n_rows
    numbers = data.n_rows * numbers_per_row + occasions * (5 * columns + 4 * choices + 8)
    return _plan(data, max_lad_pairs(data), numbers, 2 * columns + 6 * choices, memory, mesh, pairs)


def _plan(
    data: Data,
    pairs: int,
    numbers: int,
    per_pair: int,
    memory: Memory,
    mesh: Mesh | None,
    sampled: int | None,
) -> Plan:
    if data.two_way is not None:
        raise DataError(
            "cluster changes within an agent. This estimator compares an agent's own periods, so "
            "give each agent one value; or use sieve, which clusters two ways."
        )
    size, own = data.high.dtype.itemsize, data.n_rows * (6 * len(data.layout.column_names) + 12)
    # Sampled pairs lie in a band, which wide tiles would mostly miss.
    side = 256 if sampled is None or data.is_panel else min(max(sampled // data.n_rows, 32), 256)
    return make_plan(
        pairs=pairs,
        table_bytes=(numbers + own) * size,
        bytes_per_pair=per_pair * size,
        memory=memory,
        mesh=mesh,
        cpu_sides=(16, side),
    )


def eager_if_long(
    plan: Plan, pairs: int, sampled: int | None = None, *, is_swept: bool, inputs: Any
) -> Plan:
    """Step through a long job from Python, unless it is being traced."""
    if sampled is not None:
        pairs = min(pairs, 2 * sampled)  # Tiles along a band are about half empty.
    work = (
        pairs
        * (1 if is_swept else _SEARCH_PASSES)
        // (_ACCELERATOR_SPEED if plan.accelerator else 1)
    )
    return dataclasses.replace(plan, eager=work >= _EAGER_FROM and is_eager(inputs))
