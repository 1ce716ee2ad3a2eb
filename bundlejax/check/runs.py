"""One job on one device, in a new process, so that its first call compiles all that it needs."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from joblib.externals import loky

from .._errors import kept_warnings
from ..execution.runtime import usable_cores
from .jobs import JOBS, LARGE_JOBS, Answers

Result = TypeVar("Result")


class Machine(NamedTuple):
    platform: str  # of JAX's default device
    device: str
    has_cpu: bool  # JAX's back end for it is on
    cores: int


class Request(NamedTuple):
    name: str
    is_large: bool
    n: int
    replicates: int


class Run(NamedTuple):
    answers: Answers
    first_seconds: float
    warm_seconds: float
    peak_bytes: int | None = None  # of an accelerator's memory


def in_new_process(function: Callable[..., Result], *arguments: Any) -> Result:
    """The caller never touches a device itself, and so each process finds all its memory free."""
    # Unlike the standard library's executor, loky's does not run the caller's own script again.
    with loky.ProcessPoolExecutor(1) as executor:
        return executor.submit(function, *arguments).result()


def machine() -> Machine:
    device = jax.devices()[0]
    described = f"{device.device_kind} ({' '.join(device.client.platform_version.split())})"
    return Machine(device.platform, described, _cpu() is not None, usable_cores())


def run(request: Request, on_cpu: bool) -> Run:
    jax.config.update("jax_enable_compilation_cache", False)
    if on_cpu:
        jax.config.update("jax_platforms", "cpu")
    job = (LARGE_JOBS if request.is_large else JOBS)[request.name]
    # Devices round differently, so the CPU draws the sample for both.
    with jax.default_device(_cpu()):
        sample = jax.tree.map(np.asarray, job.sample(request.n))
    sample = jax.device_put(sample)
    seconds = []
    with kept_warnings():
        for _ in range(2):
            start = time.perf_counter()
            answers = job.answers(sample, request.replicates)
            seconds.append(time.perf_counter() - start)
    first, warm = seconds
    memory = jax.devices()[0].memory_stats() or {}
    return Run(answers, first, warm, memory.get("peak_bytes_in_use"))


def _cpu() -> Any:
    try:
        return jax.devices("cpu")[0]
    except RuntimeError:
        return None
