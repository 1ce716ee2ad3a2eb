"""The increasing function f of an index."""

import functools
from typing import NamedTuple

import numpy as np

from ..._namespace import AnyArray, namespace
from ..._numerics import matmul


class Curve(NamedTuple):
    """f at some points, with its derivatives."""

    value: AnyArray  # (points,)
    slope: AnyArray  # (points,)
    by_bend: AnyArray  # (knots, points)


def curve(x: AnyArray, bends: AnyArray) -> Curve:
    """An increasing function through 0, of an index `x` `(points,)` in standard deviations.

    Its slope moves smoothly between positive levels, which change at evenly spaced knots.
    """
    xp = namespace(x, bends)
    knots, width, to_logs, to_steps = _constants(len(bends), x.dtype)
    levels = xp.exp(matmul(to_logs, bends))
    past = x[None] - knots
    distance = xp.sqrt(past**2 + width**2)
    ramps = xp.concatenate([x[None], x[None] + distance - np.hypot(knots, width)])
    steps = matmul(to_steps, levels)
    return Curve(
        value=matmul(steps, ramps),
        slope=steps[0] + matmul(steps[1:], 1 + past / distance),
        by_bend=matmul(matmul(to_steps, levels[:, None] * to_logs).T, ramps),
    )


@functools.cache
def _constants(count: int, real: np.dtype) -> tuple[np.ndarray, ...]:
    """The knots and their spacing; the maps from bends to log slopes, and from slopes to ramps."""
    knots = np.linspace(-1, 1, count) * (1 + count / 8)
    sums, identity = np.tri(count + 1, count, -1), np.eye(count + 1)
    to_steps = np.vstack([identity[0], np.diff(identity, axis=0) / 2])
    parts = (knots[:, None], knots[1] - knots[0], sums - sums.mean(0), to_steps)
    return tuple(np.asarray(part, real) for part in parts)
