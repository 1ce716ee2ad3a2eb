"""What a solver is, the one driver of them all, and Newton's method.

`init` and `step` are pure functions of arrays. The driver runs them from Python where values can
be read, so that only their kernels compile, and as one `lax` loop under a trace.

`Newton` is damped, and takes a positive semi-definite surrogate for the negative Hessian, such as
the outer product of a likelihood's scores. A secant correction learns what that misses, as in the
method of Dennis, Gay and Welsch, so the search ends quickly even along flat, curved ridges.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import jax
import numpy as np
from jax import Array

from .._numerics import matmul, solve_positive
from .._tracing import is_tracing, repeat, select, varying, xp

State = TypeVar("State")


class Solver(Protocol[State]):
    def init(self) -> State: ...

    def step(self, state: State, /) -> State: ...

    def goes_on(self, state: State, /) -> Array: ...


def solve(solver: Solver[State], steps: int | None = None) -> State:
    """Return the last state. A known number of `steps` spares an accelerator its waits."""
    if steps is not None and is_tracing():
        return repeat(steps, lambda _, state: solver.step(state), solver.init())
    return iterate(solver.goes_on, solver.step, solver.init())


def iterate(
    goes_on: Callable[[State], Array], step: Callable[[State], State], state: State
) -> State:
    if is_tracing():
        return jax.lax.while_loop(goes_on, lambda old: varying(step(old)), varying(state))
    while goes_on(state):
        state = step(state)
    return state


def when(is_needed: Array, step: Callable[[State], State], state: State) -> State:
    """Take the step only if it is needed.

    Under `vmap` a conditional always runs both its branches. This is a loop of one trip or none,
    so it costs nothing unless some member of the batch needs it.
    """
    return repeat(is_needed.astype(np.int32), lambda _, old: step(old), state)


class Quadratic(NamedTuple):
    """A function at a point."""

    value: Array
    gradient: Array  # (n,)
    information: Array  # (n, n)


class NewtonState(NamedTuple):
    point: Array  # (n,)
    quadratic: Quadratic
    correction: Array  # (n, n) added to the information
    damping: Array
    steps: Array
    remaining: Array  # the squared distance to the maximum, in the metric of the information


@dataclasses.dataclass(frozen=True)
class Newton:
    """Climb from `start` until `remaining` is below `tolerance`, or `most_damping` is passed.

    Steps solve `(information + correction + damping * diag(metric)) step = gradient`.
    """

    evaluate: Callable[[Array], Quadratic]
    start: Array
    metric: Array
    damping: float
    tolerance: float
    max_steps: int
    longest: float = math.inf  # that a coordinate moves in a step
    most_damping: float = math.inf
    rounding: float | None = None  # the values' relative precision, by default that of `start`
    resolution: float = 0.0  # values are not trusted to show a smaller gain
    correction: Array | None = None  # to begin with
    patience: int = 0  # steps, after which the `settled_tolerance` is enough too
    settled_tolerance: float = 0.0

    def init(self) -> NewtonState:
        """Begin with a step of no length, which only evaluates the start."""
        start = self.start
        real = self.start.dtype
        square = xp.eye(len(start), dtype=real)
        low = xp.full((), -np.inf, real)
        nothing = Quadratic(low, xp.zeros_like(start), square)
        damping = xp.full_like(low, self.damping)
        correction = 0 * square if self.correction is None else self.correction
        return NewtonState(start, nothing, correction, damping, xp.zeros((), np.int32), -low)

    def goes_on(self, state: NewtonState) -> Array:
        # Far from the top, rounding can leave the information singular and the distance NaN.
        settles = (state.steps > self.patience) & (state.remaining <= self.settled_tolerance)
        is_far = ~((state.remaining <= self.tolerance) | settles)
        return is_far & (state.steps <= self.max_steps) & ~(state.damping > self.most_damping)

    def step(self, state: NewtonState) -> NewtonState:
        """Try the next point. A correction that makes the model a saddle is dropped."""
        plain = state.quadratic.information + xp.diag(state.damping * self.metric)
        step = solve_positive(plain + state.correction, state.quadratic.gradient)
        usable = xp.isfinite(step).all()
        step = xp.where(usable, step, solve_positive(plain, state.quadratic.gradient))
        trial = state.point + step / xp.maximum(abs(step).max() / self.longest, 1)
        state = state._replace(
            correction=xp.where(usable | (state.steps == 0), state.correction, 0)
        )
        return self._judged(state, trial, self.evaluate(trial))

    def _judged(self, state: NewtonState, trial: Array, new: Quadratic) -> NewtonState:
        old = state.quadratic
        step = trial - state.point
        is_first = state.steps == 0
        gain, expected = self._gains(state, step, new)
        accepted = is_first | ((gain > 0) & xp.isfinite(new.gradient).all())
        quality = xp.where(accepted, gain / expected, 0)
        factor = xp.where(is_first, 1, self._damping_factor(quality))
        damping = xp.where(accepted, state.damping * factor, xp.maximum(4 * state.damping, 0.5))

        point, quadratic = select(accepted, (trial, new), (state.point, old))
        correction = self._learned(state, step, new, accepted)
        remaining = matmul(
            quadratic.gradient, solve_positive(quadratic.information, quadratic.gradient)
        )
        return NewtonState(
            point,
            quadratic,
            correction,
            damping.astype(state.damping.dtype),
            state.steps + 1,
            remaining,
        )

    def _damping_factor(self, quality: Array) -> Array:
        """Say how the damping changes, from a step's gain as a share of the expected one."""
        return xp.where(quality > 0.6, 0.3, xp.where(quality > 0.2, 1, 3))

    def _gains(self, state: NewtonState, step: Array, new: Quadratic) -> tuple[Array, Array]:
        """Give what a step gained, and what it was expected to."""
        old = state.quadratic
        expected = matmul(step, old.gradient - matmul(old.information + state.correction, step) / 2)
        # Near the top a gain is below the rounding of the values, and the gradients measure it.
        rounding = 16 * (self.rounding or float(np.finfo(step.dtype).eps)) * abs(new.value)
        gain = new.value - old.value
        is_small = abs(gain) < rounding + self.resolution
        return xp.where(is_small, matmul(step, old.gradient + new.gradient) / 2, gain), expected

    def _learned(self, state: NewtonState, step: Array, new: Quadratic, accepted: Array) -> Array:
        """Give the correction after a step."""
        change = state.quadratic.gradient - new.gradient
        learned = _secant(state.correction, new.information, step, change)
        return xp.where(accepted, learned, state.correction)


# A direction is steep if its information is this many times its metric, and more under damping.
_STEEP = 300.0
# The information says what a step could gain only this near the top: within a squared distance,
# or within that share of the value.
_NEAR = 100.0
_NEAR_SHARE = 1e-3
# Even there it may say too much, so only this share counts.
_CREDITED = 0.8


class RidgeNewton(Newton):
    """This is Newton's method for a likelihood whose peak lies on a narrow, curved ridge.

    A long step along such a ridge falls off its side, and the next step climbs back at no extra
    cost. So a point is credited with what a step in the steep directions would gain. The
    correction learns only from the other directions, since the fall says nothing of the ridge.
    """

    def _damping_factor(self, quality: Array) -> Array:
        """At a jump in this factor, rounding could choose between paths to different peaks."""
        return 3 * 0.1 ** xp.clip((quality - 0.1) / 0.6, 0, 1)

    def _steep(self, state: NewtonState) -> Array:
        return _STEEP * (1 + state.damping) * self.metric

    def _gains(self, state: NewtonState, step: Array, new: Quadratic) -> tuple[Array, Array]:
        old = state.quadratic

        def credit(information: Array, gradient: Array) -> Array:
            damped = information + xp.diag(self._steep(state))
            return _CREDITED * matmul(gradient, solve_positive(damped, gradient)) / 2

        gain, expected = super()._gains(state, step, new)
        modelled = old.gradient - matmul(old.information + state.correction, step)
        before = credit(old.information, old.gradient)
        is_near = state.remaining < xp.maximum(_NEAR, _NEAR_SHARE * abs(old.value))
        return (
            gain + xp.where(is_near, credit(new.information, new.gradient) - before, 0),
            expected + xp.where(is_near, credit(old.information, modelled) - before, 0),
        )

    def _learned(self, state: NewtonState, step: Array, new: Quadratic, accepted: Array) -> Array:
        old = state.quadratic
        information = (old.information + new.information) / 2
        modelled = matmul(information + state.correction, step)
        steep = self._steep(state)
        missed = old.gradient - new.gradient - modelled
        change = modelled + steep * solve_positive(information + xp.diag(steep), missed)
        learned = _secant(state.correction, information, step, change)
        return xp.where(xp.isfinite(learned).all(), learned, state.correction)


def _secant(correction: Array, information: Array, step: Array, change: Array) -> Array:
    """Update `correction` by BFGS, after which the model turns `step` into `change`."""
    missed = xp.abs(matmul(step, change - matmul(information, step)))
    claimed = xp.abs(matmul(step, matmul(correction, step)))
    correction = correction * xp.where(claimed > missed, missed / claimed, 1)
    image = matmul(information + correction, step)
    modelled = matmul(step, image)
    seen = matmul(step, change)
    update = xp.outer(change, change) / seen - xp.outer(image, image) / modelled
    return xp.where((seen > 0) & (modelled > 0), correction + update, correction)
