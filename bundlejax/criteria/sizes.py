"""What each criterion asks of the memory budget."""

import dataclasses
from typing import Any

from jax.sharding import Mesh

from .._pytree import is_eager
from ..data.container import Data
from ..execution.plan import Memory, Plan, make_plan
from .lad import max_lad_pairs
from .rank import max_rank_pairs

# From this much work on, a fit lasts long enough to be driven from Python.
_STEPPED_FROM = 10**9
# A heuristic search passes over the pairs about this many times more often than a sweep.
_SEARCH_PASSES = 20


def max_pairs(data: Data, is_lad: bool) -> int:
    return max_lad_pairs(data) if is_lad else max_rank_pairs(data)


def plan_for(
    data: Data, *, is_lad: bool, memory: Memory, mesh: Mesh | None, numbers_per_row: int = 0
) -> Plan:
    """A plan for a rank or LAD criterion, with room for `numbers_per_row` more."""
    if data.choice.ndim != 1:
        raise ValueError("The data hold a stack of data sets. Map over them with jax.vmap.")
    layout, number = data.layout, data.high.dtype.itemsize
    columns, choices = len(layout.column_names), 2**layout.n_goods
    numbers = data.n_rows * (6 * columns + 12 + numbers_per_row)
    if is_lad:
        occasions = 2 * data.max_panel_pairs if data.is_panel else data.n_rows
        numbers += occasions * (5 * columns + 4 * choices + 8)
        per_pair = 2 * columns + 6 * choices
    else:
        numbers += data.n_rows * layout.n_goods * (3 * columns + 8)
        numbers += data.max_panel_pairs * (8 * layout.n_goods + 4)
        per_pair = 2 * columns + 12
    return make_plan(
        pairs=max_pairs(data, is_lad),
        table_bytes=numbers * number,
        bytes_per_pair=per_pair * number,
        memory=memory,
        mesh=mesh,
    )


def stepped_if_long(plan: Plan, pairs: int, *, is_swept: bool, inputs: Any) -> Plan:
    """Step through a long job from Python, unless it is being traced."""
    work = pairs * (1 if is_swept else _SEARCH_PASSES) // (100 if plan.accelerator else 1)
    return dataclasses.replace(plan, stepped=work >= _STEPPED_FROM and is_eager(inputs))
