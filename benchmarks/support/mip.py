"""Maximum score as a mixed integer program, in the usual form with a binary for each term."""

import time
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp


class Solved(NamedTuple):
    score: float
    is_proved: bool
    gap: float  # as a share of the agreeing weight
    seconds: float


def max_score_by_mip(weight, x, bound, seconds):
    """With a first coefficient of 1. A binary is 1 only if its term's sign is its weight's.

    The `bound` on the other coefficients is one number, or one for each.
    """
    oriented, size = np.sign(weight)[:, None] * x, x.shape[1] - 1
    bound = np.broadcast_to(bound, size)
    furthest = np.maximum(np.abs(x[:, 1:]) @ bound - oriented[:, 0], 0) + 1e-5
    agrees = LinearConstraint(
        np.c_[oriented[:, 1:], -np.diag(furthest)], 1e-5 - furthest - oriented[:, 0]
    )
    is_binary, start = np.arange(size + len(x)) >= size, time.perf_counter()
    found = milp(
        np.r_[np.zeros(size), -np.abs(weight)],
        constraints=agrees,
        integrality=is_binary,
        bounds=Bounds(np.r_[-bound, np.zeros(len(x))], np.r_[bound, np.ones(len(x))]),
        options={"time_limit": seconds, "mip_rel_gap": 0},
    )
    return Solved(
        -2 * found.fun - np.abs(weight).sum(),
        found.status == 0,
        found.mip_gap,
        time.perf_counter() - start,
    )
