"""What a bootstrap's refits are made of, whatever the estimator."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jax import Array

from ..._keys import fold_in, normal_draws
from ..._namespace import on_host, xp
from ..._numerics import ceil_to, matmul
from ...data.container import Data
from ...execution.plan import Plan, Resources, require
from ...execution.replicates import SIZES, Workload, local_searches_side_by_side
from ...search.criterion import Objective
from ...search.local import Neighbourhood, gather
from ...search.sampling import Capacity
from ...search.space import Optimum, Space
from .fit import Fit, require_same_data
from .settings import Settings
from .status import Status, flags

Shared = TypeVar("Shared")

# Keeps a replicate's normal draws apart from its counts.
_NORMAL_STREAM = 2**30
# Pairs that local searches keep: enough that thinning the rest adds little to the agents' noise.
_FEWEST_PAIRS, _PAIRS_PER_AGENT, _ROOM_MULTIPLE = 16_384, 32, 512
_LARGEST_RADIUS = 0.5
# A replicate's counts exist as random bits, as picks, as multipliers and in a padded copy.
COUNT_COPIES = 4


class Replicates(NamedTuple):
    coef: Array  # (batch, n)
    status: Array  # (batch,)
    parameters: Array  # (batch, m) all that predictions depend on; none if there are none


class Job(NamedTuple):
    """How a bootstrap is run."""

    key_data: Array
    plan: Plan
    group_size: int  # searches side by side
    threads: int  # that the plan has room for
    progress: bool


class Resampling(NamedTuple):
    """A kind of refit, once the work that its replicates share is done."""

    replicates: Callable[[Array], Replicates]  # of their numbers `(batch,)`
    unreliable: Array | bool = False  # that work shows that this kind would mislead
    is_second_best: Array | bool = False  # or that a slower kind would be safer
    scale: Array | None = None  # see `Draws.scale`; None is 1
    variance_share: Callable[[Array], Array] | None = None  # of the draws; None is 1
    # For linear draws, `(m, n)` whose cross products are their covariance; and in the same rows,
    # the relative moves of what each coefficient is divided by, if the estimator has a scale.
    root: Array | None = None
    scale_root: Array | None = None
    perturbation: Array | None = None  # () N epsilon, for the numerical bootstrap


class Refit(NamedTuple):
    """A way to re-estimate replicates."""

    workload: Callable[[Data, Settings, Resources], Workload]
    start: Callable[[Fit, Data, Job], Resampling]


def local_workload(work: Workload, data: Data, pairs: int, per_pair: int) -> Workload:
    """`work` for local searches among `pairs` pairs, which hold `per_pair` numbers for each."""
    running = work.running_bytes + _pair_room(data, pairs) * per_pair * data.high.dtype.itemsize
    group_size = local_searches_side_by_side(work.plan, running)
    require(
        work.plan.footprint + group_size * running,
        work.plan.footprint + work.plan.spare,
        "A local bootstrap",
    )
    return work._replace(running_bytes=running, is_shared=True, is_long=True, group_size=group_size)


def resampling_workload(make_plan: Callable[[int], Plan], data: Data, per_row: int) -> Workload:
    """For replicates that reweight units, and that hold `per_row` numbers a row as they run.

    `make_plan` takes the numbers a row that it must leave room for.
    """
    size = data.high.dtype.itemsize
    # Replicates are padded to groups of eight.
    plan = make_plan(8 * (per_row + COUNT_COPIES))
    return Workload(plan, COUNT_COPIES * data.n_agents * size, per_row * data.n_rows * size)


def as_replicates(
    estimate: Array, optima: Optimum, escaped: Array | bool = False, unsettled: Array | bool = False
) -> Replicates:
    raised = {
        Status.ON_BOUND: optima.on_bound.any(1),
        Status.FLAT: optima.flat.any(1),
        Status.ESCAPED: xp.asarray(escaped),
        Status.NOT_CONVERGED: xp.asarray(unsettled),
    }
    coef = xp.where(xp.isnan(estimate)[None], np.nan, optima.point)
    return Replicates(coef, flags(raised), coef[:, :0])


def check_inputs(fit: Fit, data: Data, replicates: Any) -> None:
    if not isinstance(replicates, int | np.integer) or replicates < 1:
        raise ValueError(f"replicates must be a positive whole number, not {replicates!r}.")
    require_same_data(fit, data)


def normal_moves(key_data: Array, numbers: Array, root: Array) -> Array:
    """`(batch, n)` linear draws with covariance `root @ root.T`, from a key for each replicate.

    Normal multipliers on the units' influences sum to a normal vector, so that vector is drawn.
    """
    key_data, numbers, root = on_host((key_data, numbers, root))
    return matmul(
        normal_draws(key_data, _NORMAL_STREAM, numbers, root.shape[1], root.dtype), root.T
    )


def _pair_room(data: Data, max_pairs: int) -> int:
    wanted = max(_FEWEST_PAIRS, _PAIRS_PER_AGENT * data.n_agents)
    return ceil_to(min(wanted, max_pairs + 6 * int(max_pairs**0.5) + 32), _ROOM_MULTIPLE)


def local_capacity(data: Data, max_pairs: int) -> Capacity:
    room = _pair_room(data, max_pairs)
    return Capacity(
        room, xp.clip(_PAIRS_PER_AGENT * data.moments.n_agents, min(_FEWEST_PAIRS, room), room)
    )


def neighbourhood(
    data: Data,
    objective: Objective,
    envelope: Any,
    space: Space,
    point: Array,
    radius: Array,
    key_data: Array,
    number: Array | int = 0,
    keeps_light: bool = False,
) -> Neighbourhood:
    """What the local searches of a fit's step with this `number` share."""
    return gather(
        objective,
        envelope,
        space,
        point,
        radius,
        local_capacity(data, objective.max_pairs),
        fold_in(key_data, 2**22 + number),
        keeps_light=keeps_light,
    )


def usual_radius(data: Data) -> Array:
    """A rule of thumb for a replicate's distance from the estimate, in index lengths."""
    guess = 2 * data.moments.n_comparisons ** (-1 / 3 if data.is_panel else -2 / 5)
    return xp.minimum(guess, _LARGEST_RADIUS)


def after_pilot(
    data: Data,
    group_size: int,
    shared_at: Callable[[Any], Shared],
    radius_of: Callable[[Shared, Array], Any],
) -> Shared:
    """What they share, at the radius that a few replicates show, starting from a rule of thumb."""
    rough = shared_at(usual_radius(data))
    return shared_at(radius_of(rough, pilot_numbers(group_size)))


def pilot_numbers(group_size: int) -> Array:
    """`(group,)` numbers of replicates, past any that a bootstrap can ask for."""
    return np.iinfo(np.int32).max - xp.arange(group_size, dtype=np.int32)


def typical_radius(near: Neighbourhood, points: Array) -> Array:
    """The typical distance of `points` `(m, n)`, rounded so that it does not depend on rounding."""
    mean = near.distances(points[: SIZES.fewest_local]).mean()
    radius = xp.clip(xp.nan_to_num(mean), near.radius / 16, _LARGEST_RADIUS)
    return 2 ** (xp.round(2 * xp.log2(radius)) / 2)
