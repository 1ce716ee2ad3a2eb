"""The increasing function f of an index."""

import functools
from typing import NamedTuple

import numpy as np

from ..._numerics import matmul
from ..._tracing import AnyArray, xp


class Curve(NamedTuple):
    """This is f at some points, with its derivatives."""

    value: AnyArray  # (indices, points)
    slope: AnyArray  # (indices, points)
    by_bend: AnyArray  # (indices, knots, points)


def curve(x: AnyArray, bends: AnyArray) -> Curve:
    """Evaluate increasing functions through 0 at `x` `(indices, points)`, in standard deviations.

    Each one's slope moves smoothly between positive levels, which change at evenly spaced knots
    by its `bends` `(indices, knots)`.
    """
    if not bends.size:
        return Curve(x, x, x[:, None])
    knots, width, to_logs, to_steps = _constants(bends.shape[1], x.dtype)
    levels = xp.exp(matmul(bends, to_logs.T))
    steps = matmul(levels, to_steps.T)[:, None]
    past = x[:, None] - knots
    distance = xp.sqrt(past * past + width**2)
    ramps = xp.concatenate([x[:, None], x[:, None] + distance - np.hypot(knots, width)], 1)
    return Curve(
        value=matmul(steps, ramps)[:, 0],
        slope=steps.sum(2) + matmul(steps[..., 1:], past / distance)[:, 0],
        by_bend=matmul(matmul(levels[:, None] * to_logs.T[None], to_steps.T), ramps),
    )


@functools.cache
def _constants(count: int, real: np.dtype) -> tuple[np.ndarray, ...]:
    """Give the knots, their spacing, and the maps from bends to log slopes and on to ramps."""
    knots = np.linspace(-1, 1, count) * (1 + count / 8)
    sums = np.tri(count + 1, count, -1)
    identity = np.eye(count + 1)
    to_steps = np.vstack([identity[0], np.diff(identity, axis=0) / 2])
    parts = (knots[None, :, None], knots[1] - knots[0], sums - sums.mean(0), to_steps)
    return tuple(np.asarray(part, real) for part in parts)
