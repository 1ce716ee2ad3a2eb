"""What passes between an estimator and the bootstrap, and what all local searches share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..._keys import fold_in, normal_draws
from ..._numerics import ceil_to
from ..._tracing import xp
from ...data.container import Data
from ...execution.replicates import SIZES
from ...search.local import Neighbourhood
from ...search.sampling import Capacity
from ...search.space import Optimum
from .fit import Fit, require_same_data
from .status import Status, flags

# Keeps a replicate's normal draws apart from its counts.
_NORMAL_STREAM = 2**30
# Pairs that local searches keep: enough that thinning the rest adds little to the agents' noise.
_FEWEST_PAIRS = 16_384
_PAIRS_PER_AGENT = 32
_ROOM_MULTIPLE = 512
_LARGEST_RADIUS = 0.5


class Replicates(NamedTuple):
    coef: Array  # (batch, n)
    status: Array  # (batch,)
    parameters: Array  # (batch, m) all that predictions depend on; none if there are none


class Batch(NamedTuple):
    """Some resamples."""

    weights: Array  # (batch, agents) a factor on each agent's or cluster's weight
    key_data: Array
    numbers: Array  # (batch,) of the replicates


# A refit estimates again under each of a batch's weights.
Refit = Callable[[Batch], Replicates]


class Linear(NamedTuple):
    """The normal approximation of an estimate. Each row of a root is one independent error."""

    root: Array  # (m, n) whose cross products are the coefficients' covariance
    # (m, n) relative errors of what each coefficient is divided by, if the estimator has a scale
    scale_root: Array | None = None
    parameters: Array | None = None  # (p,) see `Replicates`
    parameter_root: Array | None = None  # (m, p)
    is_doubtful: Array | bool = False  # The approximation would mislead.
    is_second_best: Array | bool = False  # A slower refit would be safer.


def replicate_normals(key_data: Array, numbers: Array, root: Array) -> Array:
    """`(batch, m)` a standard normal for each row of a `root`, from a key for each replicate."""
    return normal_draws(key_data, _NORMAL_STREAM, numbers, len(root), root.dtype)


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


def pair_room(data: Data, max_pairs: int) -> int:
    wanted = max(_FEWEST_PAIRS, _PAIRS_PER_AGENT * data.n_agents)
    return ceil_to(min(wanted, max_pairs + 6 * int(max_pairs**0.5) + 32), _ROOM_MULTIPLE)


def local_capacity(data: Data, max_pairs: int) -> Capacity:
    room = pair_room(data, max_pairs)
    return Capacity(
        room, xp.clip(_PAIRS_PER_AGENT * data.moments.n_agents, min(_FEWEST_PAIRS, room), room)
    )


def local_key(key_data: Array, number: Array | int = 0) -> Array:
    """For the pairs that the local searches of a fit's step with this `number` share."""
    return fold_in(key_data, 2**22 + number)


def usual_radius(data: Data) -> Array:
    """A rule of thumb for a replicate's distance from the estimate, in index lengths."""
    guess = 2 * data.moments.n_comparisons ** (-1 / 3 if data.is_panel else -2 / 5)
    return xp.minimum(guess, _LARGEST_RADIUS)


def typical_radius(near: Neighbourhood, points: Array) -> Array:
    """The typical distance of `points` `(m, n)`, rounded so that it does not depend on rounding."""
    mean = near.distances(points[: SIZES.fewest_local]).mean()
    radius = xp.clip(xp.nan_to_num(mean), near.radius / 16, _LARGEST_RADIUS)
    return 2 ** (xp.round(2 * xp.log2(radius)) / 2)
