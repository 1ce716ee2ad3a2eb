"""Check each estimator on your GPU or TPU against the CPU, and time both.

    python -m bundlejax.check

The report holds no data of yours, and can be pasted into a bug report.
"""

import argparse
import importlib.metadata
import platform
import time
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from ._errors import BundleWarning
from ._version import __version__
from .data.container import Data
from .estimators.base.settings import LATEST
from .estimators.registry import ESTIMATORS
from .execution.plan import Resources
from .inference.bootstrap import bootstrap
from .inference.intervals import standard_errors
from .simulation.designs import simulate

# The estimator, the design, and the regressors of an index.
JOBS: dict[str, tuple[str, int | str, int]] = {
    "mrc": ("mrc", 1, 2),
    "mrc5": ("mrc", 1, 5),
    "max_score": ("max_score", 3, 2),
    "lad": ("lad", 1, 2),
    "sieve": ("sieve", "market", 2),
}
# How far estimates may differ in standard errors, and standard errors as a share. A heuristic
# search may end on a neighbouring peak.
_CERTIFIED, _HEURISTIC = (0.05, 0.02), (0.75, 0.2)


class Run(NamedTuple):
    coef: np.ndarray
    errors: np.ndarray
    certified: bool
    first_seconds: float
    warm_seconds: float


def _run(method: str, data: Data, replicates: int, device: jax.Device) -> Run:
    seconds = []
    with jax.default_device(device):
        data = jax.device_put(jax.tree.map(np.asarray, data))
        for _ in range(2):
            start = time.perf_counter()
            estimator = ESTIMATORS[method]
            fit = estimator.fit(data, estimator.settings(data, LATEST), Resources(progress=False))
            draws = bootstrap(jax.random.key(1), fit, data, replicates, progress=False)
            errors = np.asarray(standard_errors(draws))
            seconds.append(time.perf_counter() - start)
    return Run(np.asarray(fit.coef), errors, bool(fit.certified), *seconds)


def compared(cpu: Run, device: Run) -> tuple[bool, str]:
    """Whether two runs agree, and their cells in the report."""
    scale = np.maximum(cpu.errors, 1e-6)
    gaps = [
        (np.abs(ours - theirs) / scale).max()
        for ours, theirs in zip(cpu[:2], device[:2], strict=True)
    ]
    agrees = bool(np.less_equal(gaps, _CERTIFIED if cpu.certified else _HEURISTIC).all())
    times = (f"{run.first_seconds:.1f} / {run.warm_seconds:.3f}" for run in (cpu, device))
    return agrees, " | ".join(
        ["ok" if agrees else "DIFFERS", f"{gaps[0]:.3f}", f"{gaps[1]:.1%}", *times]
    )


def _heading(device: jax.Device, n: int, replicates: int) -> Iterator[str]:
    versions = (f"{name} {importlib.metadata.version(name)}" for name in ("jax", "jaxlib", "flax"))
    yield f"bundlejax {__version__}, {', '.join(versions)}, Python {platform.python_version()}"
    yield f"{platform.platform()}; {device.device_kind} ({device.client.platform_version})"
    if device.platform == "cpu":
        yield "JAX sees no GPU or TPU, so this compares the CPU with itself."
    yield f"N = {n:,}, {replicates} replicates. Times are seconds: first call / warm.\n"
    yield "| Job | Result | Estimates, in errors | Standard errors | CPU | Device |"
    yield "| --- " * 6 + "|"


def main(arguments: Sequence[str] | None = None) -> int:
    """Print the report. The result is 0 if every job agrees."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument("--n", type=int, default=1000, help="agents in each sample")
    parser.add_argument("--replicates", type=int, default=999)
    args, cpu, device = parser.parse_args(arguments), jax.devices("cpu")[0], jax.devices()[0]
    print(*_heading(device, args.n, args.replicates), sep="\n")
    all_agree = True
    for name in args.jobs:
        method, design, regressors = JOBS[name]
        with jax.default_device(cpu):
            data = simulate(jax.random.key(0), design, args.n, regressors=regressors)
        try:
            with warnings.catch_warnings(action="ignore", category=BundleWarning):
                agrees, cells = compared(
                    *(_run(method, data, args.replicates, on) for on in (cpu, device))
                )
        except Exception as error:  # The report is for failures too.
            agrees, cells = False, f"FAILED: {type(error).__name__}: {str(error)[:300]!r} | | | |"
        print(f"| {name} | {cells} |", flush=True)
        all_agree &= agrees
    return 0 if all_agree else 1


if __name__ == "__main__":
    raise SystemExit(main())
