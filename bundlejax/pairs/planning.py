"""What a sum over pairs asks of the memory budget."""

import dataclasses
from typing import Any

from jax.sharding import Mesh

from .._errors import DataError
from .._pytree import is_eager
from ..data.choice_sets import require_plain_choices
from ..data.container import Data
from ..execution.plan import Memory, Plan, make_plan

# From this much work on, a fit lasts long enough to be driven from Python.
_EAGER_FROM = 10**9
# A heuristic search passes over the pairs about this many times more often than a sweep.
_SEARCH_PASSES = 20
# A cautious guess, since a bar that comes too soon costs less than a run that looks hung.
_ACCELERATOR_SPEED = 4


def pair_plan(
    data: Data,
    pairs: int,
    numbers: int,
    per_pair: int,
    memory: Memory,
    mesh: Mesh | None,
    sampled: int | None,
) -> Plan:
    require_plain_choices(data, "An estimator that compares pairs")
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
