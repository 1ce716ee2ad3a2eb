"""Gradient ascent on a smoothed criterion, from several starts, with shrinking smoothing."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._keys import hashed_uniforms
from .._numerics import first_true
from .._tracing import jit, on_host, pytree, static, varying, xp
from ..execution.plan import Tile
from .criterion import Criterion, Objective, PairTerms, evaluate, smoothed_sum
from .sampling import Capacity, surrogate
from .smooth import smoothing_levels
from .solver import solve
from .space import Space

_SAMPLE = 8192
_CANDIDATES_PER_START = 16


@dataclasses.dataclass(frozen=True)
class Smoothed:
    """Maximise the smoothed criterion, as a value for `optimizer=`.

    By default that is by Newton's method: for a rank score from the least-squares direction, and
    for LAD from the best of some gradient searches on a sample of the pairs.

    Attributes
    ----------
    optimizer
        An optax optimizer to use instead. It moves coordinates that lie in (-1, 1). Reuse one
        object across calls, since a new one compiles anew.
    starts
        Starting points of the gradient searches, the best of many random ones.
    stages
        Levels of smoothing, from wide down to `smoothing`.
    steps
        The most steps at each level.
    smoothing
        The last level, in standard deviations of the index's differences. By default it shrinks
        with the sample.
    exact
        Use the result only to seed the exact search.

    Examples
    --------
    >>> sharp = Smoothed(smoothing=0.05)  # for bj.mrc(data, optimizer=sharp)
    """

    optimizer: Any = None
    starts: int = 8
    stages: int = 3
    steps: int = 40
    smoothing: float | None = None
    exact: bool = False

    def __post_init__(self) -> None:
        if min(self.starts, self.stages, self.steps) < 1:
            raise ValueError("Smoothed needs at least one start, one stage and one step.")
        if self.smoothing is not None and not self.smoothing > 0:
            raise ValueError("Smoothed needs a positive smoothing.")


class DescentState(NamedTuple):
    steps: Array
    cubed: Array
    inner: Any  # the optimizer's
    best: Array
    least: Array  # the loss there


@pytree
class Descent:
    """Projected descent of `loss(cubed, *args)` in the cube, with steps that fade."""

    args: tuple
    space: Space
    start: Array
    loss: Callable = static()
    options: Smoothed = static()
    pace: float = static()

    @property
    def _optimizer(self) -> Any:
        import optax  # Importing takes a moment that the exact searches need not pay.

        return optax.with_extra_args_support(self.options.optimizer or optax.adam(0.08, b1=0.7))

    def init(self) -> DescentState:
        start = jnp.asarray(self.start)
        return DescentState(
            jnp.int32(0),
            start,
            self._optimizer.init(start),
            start,
            jnp.full((), np.inf, start.dtype),
        )

    def goes_on(self, state: DescentState) -> Array:
        return xp.asarray(state.steps) <= self.options.steps

    @jit(is_hot=True)
    def step(self, state: DescentState) -> DescentState:
        def loss(cubed: Array) -> Array:
            return self.loss(self.space.from_cube(cubed), *self.args)

        value, gradient = jax.value_and_grad(loss)(state.cubed)
        change, inner = self._optimizer.update(
            gradient, state.inner, state.cubed, value=value, grad=gradient, value_fn=loss
        )
        share_done = state.steps.astype(value.dtype) / self.options.steps
        fade = self.pace * (1 + jnp.cos(jnp.pi * share_done)) / 2
        moved = jnp.clip(state.cubed + fade * jnp.nan_to_num(change), *self.space.cube_box)
        cubed = jnp.where(self.space.is_sign, state.cubed, moved)
        best = jnp.where(value < state.least, state.cubed, state.best)
        return DescentState(state.steps + 1, cubed, inner, best, jnp.fmin(value, state.least))


def gradient_search(
    seed: Array, objective: Objective, space: Space, options: Smoothed, smoothing: Array
) -> Array:
    """Find local maxima `(starts, n)`, best first, on a sample of the pairs."""
    # Smoothing lets every pair matter, and none is decided in a box around the origin.
    box = (-space.scale, space.scale)
    undecided = evaluate(objective, space.scale[None], space.scale, *box)
    room = max(min(_SAMPLE, objective.max_pairs), 256)
    capacity = Capacity(room, xp.asarray(room, objective.real))
    terms, _ = surrogate(objective, *box, undecided, capacity, seed)
    shape = (options.starts * _CANDIDATES_PER_START, len(space.signs))
    candidates = space.scatter(hashed_uniforms(seed, shape, objective.real), *space.cube_box)
    widths = smoothing_levels(smoothing, options.stages)
    peaks = _from_many_starts(
        objective.criterion, terms, undecided.mass, space, candidates, widths, options
    )
    return on_host(peaks)


def _sampled_loss(
    point: Array, criterion: Criterion, terms: PairTerms, mass: Array, width: Array
) -> Array:
    return -criterion.value(terms, point, width).sum() / jnp.maximum(
        mass, np.finfo(mass.dtype).tiny
    )


@jit(static_argnames="options", is_hot=True)
def _from_many_starts(
    criterion: Criterion,
    terms: PairTerms,
    mass: Array,
    space: Space,
    candidates: Array,
    widths: Array,
    options: Smoothed,
) -> Array:
    def losses(cubed: Array, width: Array) -> Array:
        return jax.lax.map(
            lambda point: _sampled_loss(point, criterion, terms, mass, width),
            space.from_cube(cubed),
            batch_size=options.starts,
        )

    def descend(cubed: Array, width: Array) -> tuple[Array, Array]:
        # No gradient crosses from one sign to the other, so try each flip outright.
        flips = np.array([len(allowed) == 2 for allowed in space.signs])
        flipped = jnp.vstack([cubed, jnp.where(np.diag(flips)[flips], -cubed, cubed)])
        found = losses(flipped, width)
        start = flipped[first_true(found <= found.min())]
        last = solve(
            Descent((criterion, terms, mass, width), space, start, _sampled_loss, options, 1.0),
            options.steps + 1,
        )
        return last.best, last.least

    starts = candidates[jnp.argsort(losses(candidates, widths[0]))[: options.starts]]
    starts, least = jax.lax.scan(jax.vmap(descend, (0, None)), varying(starts), widths)
    return space.from_cube(starts[jnp.argsort(least[-1])])


def finish(
    objective: Objective,
    space: Space,
    options: Smoothed,
    smoothing: Array,
    mass: Array,
    start: Array,
) -> Array:
    """Find the local maximum `(n,)` near `start`, on all the pairs."""
    args = (objective, smoothing, xp.maximum(mass, np.finfo(mass.dtype).tiny))
    last = solve(
        Descent(args, space, space.to_cube(start), _whole_loss, options, 0.3), options.steps + 1
    )
    return space.from_cube(on_host(last.best))


def _value_and_gradient(
    tile: Tile, criterion: Criterion, point: Array, smoothing: Array
) -> tuple[Array, Array]:
    return jax.value_and_grad(smoothed_sum, 2)(tile, criterion, point, smoothing)


def _whole_loss(point: Array, objective: Objective, smoothing: Array, mass: Array) -> Array:
    """Give the loss on all the pairs. Its gradient is summed in the same pass as its value."""
    fixed = jax.lax.stop_gradient(point)
    value, gradient = objective.total(_value_and_gradient, fixed, smoothing)
    return -(value + (gradient * (point - fixed)).sum()) / mass
