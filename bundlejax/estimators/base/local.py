"""What local refits share, whatever the estimator: their sizes, and how far they reach."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._keys import as_key
from ..._numerics import ceil_to
from ...data.container import Data
from ...execution.plan import Plan
from ...search.local.neighbourhood import Envelope, Neighbourhood, gather
from ...search.local.walk import CPU_CHUNK, candidates, distances
from ...search.objective import Objective
from ...search.space import Space
from ...search.surrogate import Capacity

Ground = TypeVar("Ground")

# Pairs kept: enough that thinning the rest adds little to the agents' own noise.
_FEWEST_PAIRS, _PAIRS_PER_AGENT = 16_384, 32
# Replicates side by side on a CPU, whose cache they fill, and on an accelerator.
_CPU_LANES, _ACCELERATOR_LANES, _FEWEST_LANES = 64, 256, 16
# Each replicate scores about this many pairs at the shared candidates, whose number has limits.
_SCORED, _FEWEST_CANDIDATES, _MOST_CANDIDATES = 2**24, 64, 4096
_FURTHEST_REACH = 0.5


class Nearby(NamedTuple):
    near: Neighbourhood
    starts: Array  # (m, n) the estimate, and then the other candidates


def pair_room(data: Data, max_pairs: int) -> int:
    wanted = max(_FEWEST_PAIRS, _PAIRS_PER_AGENT * data.n_agents)
    return ceil_to(min(wanted, max_pairs + 6 * int(max_pairs**0.5) + 32), CPU_CHUNK)


def most_lanes(plan: Plan, bytes_each: int) -> int:
    """How many local searches run side by side. It does not depend on the size of a batch."""
    lanes = _ACCELERATOR_LANES if plan.accelerator else _CPU_LANES
    while lanes > _FEWEST_LANES and 4 * lanes * bytes_each > plan.spare:
        lanes //= 2
    return lanes


def survey(
    objective: Objective,
    envelope: Envelope,
    space: Space,
    point: Array,
    reach: Array,
    data: Data,
    key: Array,
) -> Nearby:
    room = pair_room(data, objective.pairs.max_pairs)
    used = jnp.clip(_PAIRS_PER_AGENT * data.moments.n_agents, min(_FEWEST_PAIRS, room), room)
    salt = jax.random.key_data(key)[0]
    near = gather(objective, envelope, space, point, reach, Capacity(room, used), salt)
    terms = jax.eval_shape(objective.terms, near.pairs)
    count = np.clip(_SCORED // (room * len(terms.gains)), _FEWEST_CANDIDATES, _MOST_CANDIDATES)
    return Nearby(near, candidates(key, space, point, near, int(count) // 16 * 16))


def survey_key(key_data: Array, number: Any) -> Array:
    return jax.random.fold_in(as_key(key_data), 2**22 + number)


def after_pilot(
    data: Data,
    lanes: int,
    ground_at: Callable[[Any], Ground],
    reach_of: Callable[[Ground, Array], Any],
) -> Ground:
    """The groundwork at the reach that a few replicates show, starting from a rule of thumb."""
    guess = 2 * data.moments.n_comparisons ** (-1 / 3 if data.is_panel else -2 / 5)
    rough = ground_at(jnp.minimum(guess, _FURTHEST_REACH))
    return ground_at(reach_of(rough, pilot_numbers(lanes)))


def pilot_numbers(lanes: int) -> Any:
    """`(lanes,)` numbers of replicates, past any that a bootstrap can ask for."""
    return np.iinfo(np.int32).max - np.arange(lanes, dtype=np.int32)


@jax.jit
def typical_reach(space: Space, nearby: Nearby, points: Array) -> Array:
    """The typical distance of `points` `(m, n)`, rounded so that it does not depend on rounding."""
    mean = distances(space, nearby.near, points[:_FEWEST_LANES], nearby.starts[0]).mean()
    reach = jnp.clip(jnp.nan_to_num(mean), nearby.near.reach / 16, _FURTHEST_REACH)
    return 2 ** (jnp.round(2 * jnp.log2(reach)) / 2)
