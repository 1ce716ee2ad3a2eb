"""Running the check's jobs on each device, and comparing what they give.

Check each estimator and the demand tables on your GPU or TPU against the CPU, and time both.

    python -m bundlejax.check
    python -m bundlejax.check --speed

The report holds no data of yours, and can be pasted into a bug report.
"""

import argparse
import importlib.metadata
import os
import platform
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from joblib.externals import loky

from .._errors import kept_warnings
from .._version import __version__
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


_SMALLER = 20
_COLUMNS = (
    "Job",
    "N",
    "Replicates",
    "Result",
    "Gap in estimates",
    "Gap in errors",
    "CPU (s)",
    "Device (s)",
    "Warm speed-up",
    "Device GB",
)


class Comparison(NamedTuple):
    verdict: str
    cells: tuple[str, ...] = ()

    @property
    def has_passed(self) -> bool:
        return self.verdict in ("ok", "ran")


def compared(cpu: Run | None, device: Run) -> Comparison:
    """Say whether two runs agree, or whether a lone one is finite."""
    found = device.answers
    gigabytes = "" if device.peak_bytes is None else f"{device.peak_bytes / 1e9:.1f}"
    if cpu is None:
        verdict = "ran" if np.isfinite([found.estimates, found.errors]).all() else "NOT FINITE"
        return Comparison(verdict, ("", "", "", _times(device), "", gigabytes))
    expected = cpu.answers
    scale = np.maximum(expected.errors, np.finfo(float).tiny)
    estimate_gap = np.max(abs(found.estimates - expected.estimates) / scale)
    error_gap = np.max(abs(found.errors - expected.errors) / scale)
    agrees = estimate_gap <= expected.tolerance.estimates and error_gap <= expected.tolerance.errors
    cells = (
        f"{estimate_gap:.3f}",
        f"{error_gap:.3f}",
        _times(cpu),
        _times(device),
        f"{cpu.warm_seconds / device.warm_seconds:.1f}",
        gigabytes,
    )
    return Comparison("ok" if agrees else "DIFFERS", cells)


def _times(one: Run) -> str:
    return f"{one.first_seconds:.1f} / {one.warm_seconds:.2f}"


def _tried(request: Request, here: Machine) -> Comparison:
    try:
        device = in_new_process(run, request, False)
        is_compared = here.has_cpu and here.platform != "cpu"
        return compared(in_new_process(run, request, True) if is_compared else None, device)
    except Exception as error:  # The report is for failures too.
        return Comparison(f"FAILED: {type(error).__name__}: {str(error)[:400]!r}")


def _heading(here: Machine) -> Iterator[str]:
    versions = (f"{name} {importlib.metadata.version(name)}" for name in ("jax", "jaxlib", "flax"))
    yield f"bundlejax {__version__}, {', '.join(versions)}, Python {platform.python_version()}"
    yield f"{platform.platform()}, {here.cores} cores; {here.device}"
    if here.platform == "cpu":
        yield "JAX sees no GPU or TPU, so the device is the CPU, and nothing is compared."
    elif not here.has_cpu:
        yield "JAX has no CPU back end here, so nothing is compared. Add cpu to JAX_PLATFORMS."
    yield "Gaps are the largest, in standard errors. Times are of a first call / a warm one.\n"
    yield _row(_COLUMNS)
    yield _row(["---"] * len(_COLUMNS))


def _row(cells: Sequence[str]) -> str:
    return f"| {' | '.join([*cells, *[''] * (len(_COLUMNS) - len(cells))])} |"


def _parsed(arguments: Sequence[str] | None) -> tuple[list[Request], str]:
    """Read which jobs were asked for, and which file keeps the report."""
    parser = argparse.ArgumentParser(
        "python -m bundlejax.check",
        description=__doc__,
        formatter_class=argparse.RawTextHelpFormatter,
    )
    parser.add_argument("--speed", action="store_true", help="run large jobs")
    parser.add_argument(
        "--small", action="store_true", help=f"take 1/{_SMALLER} of the agents, as for a CPU"
    )
    parser.add_argument("--jobs", nargs="+", help="run only these")
    parser.add_argument("--n", type=int, help="agents in each sample")
    parser.add_argument("--replicates", type=int)
    parser.add_argument("--save", default=os.devnull, help="add each line to this file as it comes")
    args = parser.parse_args(arguments)
    jobs = LARGE_JOBS if args.speed else JOBS
    if unknown := set(args.jobs or ()) - set(jobs):
        parser.error(f"There is no job {min(unknown)}. Choose from {', '.join(jobs)}.")
    if args.small and not args.speed:
        parser.error("--small goes with --speed.")
    requests = [
        Request(
            name,
            is_large=args.speed,
            n=args.n or jobs[name].n // (_SMALLER if args.small else 1),
            replicates=args.replicates or jobs[name].replicates,
        )
        for name in args.jobs or jobs
    ]
    return requests, args.save


def main(arguments: Sequence[str] | None = None) -> int:
    """Print the report. The result is 0 if every job passes."""
    requests, path = _parsed(arguments)
    have_passed = True
    with open(path, "a", encoding="utf-8") as saved:

        def show(line: str) -> None:
            print(line, flush=True)
            print(line, file=saved, flush=True)

        here = in_new_process(machine)
        show("\n".join(_heading(here)))
        for request in requests:
            found = _tried(request, here)
            sizes = (f"{request.n:,}", f"{request.replicates:,}")
            show(_row([request.name, *sizes, found.verdict, *found.cells]))
            have_passed &= found.has_passed
    return 0 if have_passed else 1
