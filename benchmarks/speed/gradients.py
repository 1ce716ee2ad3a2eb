"""What the gradient of an estimate in all the weights costs, beside a warm fit."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

import bundlejax as bj

from ..support.printing import print_table

CASES = {
    "`sieve`, logit": ("market", 20_000, functools.partial(bj.sieve, link="logit")),
    "`sieve`": ("market", 5000, bj.sieve),
    '`match="indices"`': ("market", 20_000, functools.partial(bj.mrc, match="indices")),
    "`mrc`, smoothed": (1, 2000, functools.partial(bj.mrc, optimizer="smoothed")),
}


def warm_seconds(job: Callable[[], Any]) -> float:
    seconds = []
    for _ in range(4):
        start = time.perf_counter()
        jax.block_until_ready(job())
        seconds.append(time.perf_counter() - start)
    return min(seconds[1:])


def gradients() -> None:
    rows = []
    for name, (design, n, estimator) in CASES.items():
        data, weights = bj.simulate(jax.random.key(0), design, n), np.ones(n)
        arrays = (data.y, data.x, data.w, data.s)

        def second(weights: Array, arrays: tuple, estimator: Callable = estimator) -> Array:
            return estimator(bj.from_arrays(*arrays, weights=weights), progress=False).coef[1]

        plain, compiled, gradient = (
            warm_seconds(functools.partial(job, weights, arrays))
            for job in (second, jax.jit(second), jax.jit(jax.grad(second)))
        )
        rows.append(
            [
                name,
                f"{n:,}",
                f"{plain:.2f}",
                f"{gradient / plain:.1f}",
                f"{gradient / compiled:.1f}",
            ]
        )
    print_table(
        "Gradients",
        ["Estimator", "N", "Warm fit, s", "Gradient / fit", "Gradient / fit under `jit`"],
        rows,
    )
