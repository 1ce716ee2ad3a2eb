"""Choose a search, run it, and say what is wrong with its answer."""

from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .evolution import Evolution, evolve
from .islands import explore
from .line import through, whole_space
from .objective import Objective, WeightSums, gains_over
from .smoothed import Smoothed, climb, finish
from .space import Optimum, Space
from .sweep import SignSum, sweep

Optimizer = str | Evolution | Smoothed

_NAMED: dict[str, Optimizer] = {
    "auto": "auto",
    "evolution": Evolution(),
    "smoothed": Smoothed(),
    "hybrid": Smoothed(exact=True),
}
# Within this share of its range, in unit coordinates, a heuristic search has run to a bound.
_NEAR_BOUND = 0.005
# Where to probe, on a bound and past it, in multiples of a coordinate's size there.
_PROBES = (0.0, 0.1, 0.4)
_MAX_POLISH_CYCLES = 8


def as_optimizer(optimizer: Any) -> Optimizer:
    """The value that a user's `optimizer=` stands for."""
    if isinstance(optimizer, Evolution | Smoothed):
        return optimizer
    if isinstance(optimizer, str) and optimizer in _NAMED:
        return _NAMED[optimizer]
    if hasattr(optimizer, "init") and hasattr(optimizer, "update"):
        return Smoothed(optimizer)
    raise ValueError(
        f"optimizer={optimizer!r} is unknown. Use one of {list(_NAMED)}, an Evolution, a "
        "Smoothed, or an optax optimizer."
    )


def is_swept(optimizer: Optimizer, n_free: int) -> bool:
    """Whether one sweep of a sum of signs is the whole search, and so certifies it."""
    return n_free == 0 or (optimizer == "auto" and n_free == 1)


def maximise(
    key: Array,
    objective: Objective,
    space: Space,
    optimizer: Optimizer,
    counted: WeightSums,
    default_smoothing: Array,
) -> Optimum:
    """The best point of `space`."""
    tolerance, sum_of_signs = counted.tolerance, hasattr(objective, "narrowed")
    if sum_of_signs and is_swept(optimizer, len(space.free)):
        return sweep(cast(SignSum, objective), whole_space(space), tolerance)

    seeds = None
    if isinstance(optimizer, Smoothed):
        smoothing = jnp.asarray(optimizer.smoothing or default_smoothing, tolerance.dtype)
        seeds = climb(jax.random.fold_in(key, 2**20), objective, space, optimizer, smoothing)
        if not optimizer.exact:
            point = finish(objective, space, optimizer, smoothing, counted.mass, seeds[0])
            return _diagnose(objective, space, point, tolerance, exact=False)
    options = optimizer if isinstance(optimizer, Evolution) else Evolution()
    if sum_of_signs:
        seeds = explore(jax.random.fold_in(key, 2**19), objective, space, options, seeds)
    point = evolve(key, objective, space, options, tolerance, seeds)
    if sum_of_signs:
        point = _polish(cast(SignSum, objective), space, point, tolerance)
    return _diagnose(objective, space, point, tolerance, exact=True)


def _polish(objective: SignSum, space: Space, point: Array, tolerance: Array) -> Array:
    """Sweep along each free coordinate in turn, until none gains."""
    count = len(space.free)
    axes = jnp.diag(space.scale)[space.free]

    def sweep_axis(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        point, turn, idle = state
        moved = sweep(objective, through(space, point, axes[turn % count]), tolerance).point
        gain = gains_over(objective, moved[None], point)[0]
        idle = jnp.where(gain > 4 * tolerance, 1, idle + 1)
        return jnp.where(gain >= -tolerance, moved, point), turn + 1, idle

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        return (state[2] < count) & (state[1] < _MAX_POLISH_CYCLES * count)

    return objective.pairs.plan.loop(unfinished, sweep_axis, (point, jnp.int32(0), jnp.int32(0)))[0]


def _diagnose(
    objective: Objective, space: Space, point: Array, tolerance: Array, *, exact: bool
) -> Optimum:
    """Flag coordinates that are at a bound, or that lose nothing by moving to one or past it."""
    size, free = len(point), ~space.is_sign
    corners = jnp.stack([space.lower, space.upper])
    outward = jnp.stack([-(space.scale + abs(space.lower)), space.scale + abs(space.upper)])
    # A step function can peak just inside a bound that binds. A smooth one ends on it.
    probes = jnp.vstack([corners + reach * outward for reach in (_PROBES if exact else (0.0,))])
    moved = jnp.where(np.eye(size, dtype=bool)[None], probes[:, None], point[None, None])
    gains = gains_over(objective, moved.reshape(-1, size), point).reshape(-1, size)
    level = jnp.abs(gains[:2]) <= tolerance
    as_good = gains >= -tolerance if exact else level
    flat = level.all(0) & (space.lower < space.upper)
    units, (lower, upper) = space.to_unit(point), space.unit_box
    near = jnp.minimum(units - lower, upper - units) <= _NEAR_BOUND * (upper - lower)
    return Optimum(point, free & ~flat & (near | as_good.any(0)), flat)
