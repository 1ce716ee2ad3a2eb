"""Check each estimator and the demand tables on your GPU or TPU against the CPU, and time both.

    python -m bundlejax.check

The report holds no data of yours, and can be pasted into a bug report.
"""

import argparse
import functools
import importlib.metadata
import platform
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import bundlejax as bj

from ._errors import BundleWarning
from ._version import __version__
from .data.arrays import from_arrays
from .data.container import Data
from .report.estimate import estimate
from .simulation.designs import simulate

# How far estimates may differ in standard errors, and standard errors as a share. A heuristic
# search may end on a neighbouring peak.
_CERTIFIED, _SMOOTH, _HEURISTIC = (0.05, 0.02), (0.1, 0.1), (0.75, 0.2)
_NO_CPU = (
    "JAX has no CPU back end here, so nothing is compared. For that, set JAX_PLATFORMS={},cpu."
)


class Answers(NamedTuple):
    estimates: np.ndarray
    errors: np.ndarray
    tolerances: tuple[float, float]


class Job(NamedTuple):
    sample: Callable[[int], Any]  # of this many agents
    answers: Callable[[Any, int], Answers]  # from the sample and this many replicates


def _design(design: int | str, regressors: int = 2) -> Callable[[int], Data]:
    return lambda n: simulate(jax.random.key(0), design, n, regressors=regressors)


def _badly_scaled(n: int) -> Data:
    """A year and its square, and regressors in units of a millionth and of a billion."""
    rng = np.random.default_rng(0)
    x, year = rng.normal(size=(n, 2, 2)), rng.integers(2005, 2025, n)
    trend = 0.05 * (year - 2015) - 0.01 * (year - 2015) ** 2
    y = x @ [-1.5, 1.0] + trend[:, None] > rng.logistic(size=(n, 2))
    return from_arrays(y, x * [1e-6, 1e9], s=np.c_[year, year**2])


def _own_term(one: dict, other: dict) -> tuple[Any, Any]:
    return jnp.sign(one["y"] - other["y"]), one["x"] - other["x"]


def _own_score(n: int) -> Any:
    x = np.random.default_rng(0).normal(size=(n, 3))
    return bj.sum_over_pairs(_own_term, {"y": x @ [1.0, 0.5, 1.0], "x": x[:, :2]})


def _coefficients(method: str | None, *, is_smooth: bool = False, **options: Any) -> Callable:
    def answers(data: Any, replicates: int) -> Answers:
        results = estimate(data, method, replicates, test=False, progress=False, **options)
        table = results.tidy().query("not normalised")
        tolerances = _CERTIFIED if results.fit.certified else _SMOOTH if is_smooth else _HEURISTIC
        return Answers(table.estimate.to_numpy(), table.std_error.to_numpy(), tolerances)

    return answers


def _tables(data: Data, replicates: int) -> Answers:
    results = estimate(data, "sieve", replicates, link="normal", money="price", progress=False)
    tables = [
        results.elasticities("price"),
        results.what_if(discount={"1+2": 0.1}),
        results.surplus(discount={"1+2": 0.1}),
        results.optimal_prices("price", 0.5, "separate").query("term == 'profit'"),
    ]
    estimates, errors = np.vstack([one[["estimate", "std_error"]] for one in tables]).T
    return Answers(estimates, errors, _SMOOTH)


JOBS = {
    "mrc": Job(_design(1), _coefficients("mrc")),
    "mrc5": Job(_design(1, 5), _coefficients("mrc")),
    "smoothed": Job(_design(1), _coefficients("mrc", is_smooth=True, optimizer="smoothed")),
    "indices": Job(_design(1), _coefficients("mrc", match="indices")),
    "max_score": Job(_design(3), _coefficients("max_score")),
    "lad": Job(_design(1), _coefficients("lad")),
    "own_score": Job(_own_score, _coefficients(None)),
    "sieve": Job(_design("market"), _coefficients("sieve", is_smooth=True)),
    "badly_scaled": Job(_badly_scaled, _coefficients("sieve", is_smooth=True, link="normal")),
    "tables": Job(_design("market"), _tables),
}


class Run(NamedTuple):
    answers: Answers
    first_seconds: float
    warm_seconds: float


def _run(job: Job, sample: Any, replicates: int, device: jax.Device) -> Run:
    seconds = []
    with jax.default_device(device):
        sample = jax.device_put(jax.tree.map(np.asarray, sample))
        for _ in range(2):
            start = time.perf_counter()
            answers = job.answers(sample, replicates)
            seconds.append(time.perf_counter() - start)
    return Run(answers, *seconds)


def compared(cpu: Run | None, device: Run) -> tuple[bool, str]:
    """Whether two runs agree, or a lone one is finite; and their cells in the report."""
    times = [
        f"{run.first_seconds:.1f} / {run.warm_seconds:.3f}" if run else "" for run in (cpu, device)
    ]
    if cpu is None:
        is_finite = bool(np.isfinite(device.answers[:2]).all())
        return is_finite, " | ".join(["ran" if is_finite else "NOT FINITE", "", "", *times])
    scale = np.maximum(cpu.answers.errors, np.finfo(float).tiny)
    gaps = (abs(np.subtract(cpu.answers[:2], device.answers[:2])) / scale).max(1)
    agrees = bool(np.less_equal(gaps, cpu.answers.tolerances).all())
    verdict = "ok" if agrees else "DIFFERS"
    return agrees, " | ".join([verdict, f"{gaps[0]:.3f}", f"{gaps[1]:.1%}", *times])


def _cpu() -> Any:
    try:
        return jax.devices("cpu")[0]
    except RuntimeError:
        return None


def _heading(device: jax.Device, n: int, replicates: int) -> Iterator[str]:
    versions = (f"{name} {importlib.metadata.version(name)}" for name in ("jax", "jaxlib", "flax"))
    yield f"bundlejax {__version__}, {', '.join(versions)}, Python {platform.python_version()}"
    yield f"{platform.platform()}; {device.device_kind} ({device.client.platform_version})"
    if _cpu() is None:
        yield _NO_CPU.format(jax.config.jax_platforms or "cuda")  # type: ignore[attr-defined]
    elif device.platform == "cpu":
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
    args, cpu, device = parser.parse_args(arguments), _cpu(), jax.devices()[0]
    print(*_heading(device, args.n, args.replicates), sep="\n")
    all_agree = True
    for name in args.jobs:
        try:
            with jax.default_device(cpu or device):
                run = functools.partial(
                    _run, JOBS[name], JOBS[name].sample(args.n), args.replicates
                )
            with warnings.catch_warnings(action="ignore", category=BundleWarning):
                agrees, cells = compared(cpu and run(cpu), run(device))
        except Exception as error:  # The report is for failures too.
            agrees, cells = False, f"FAILED: {type(error).__name__}: {str(error)[:300]!r} | | | |"
        print(f"| {name} | {cells} |", flush=True)
        all_agree &= agrees
    return 0 if all_agree else 1


if __name__ == "__main__":
    raise SystemExit(main())
