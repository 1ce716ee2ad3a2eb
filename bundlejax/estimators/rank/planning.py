"""What a rank score asks of the memory budget."""

from jax.sharding import Mesh

from ...data.container import Data
from ...execution.plan import Memory, Plan
from ...pairs.planning import pair_plan
from .cells import max_rank_pairs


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
    return pair_plan(data, max_rank_pairs(data), numbers, 2 * columns + 12, memory, mesh, pairs)
