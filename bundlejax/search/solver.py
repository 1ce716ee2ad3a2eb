"""What a solver is, and the one driver of them all.

`init` and `step` are pure functions of arrays. The driver runs them from Python where values can
be read, so that only their kernels compile, and as one `lax` loop under a trace.
"""

from collections.abc import Callable
from typing import Protocol, TypeVar

import jax
import numpy as np
from jax import Array

from .._namespace import repeat, varying
from .._pytree import is_tracing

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
