"""The jobs that are run on both devices."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import bundlejax as bj

from ..data.arrays import from_arrays
from ..data.container import Data
from ..report.estimate import estimate
from ..simulation.designs import simulate


class Tolerance(NamedTuple):
    """How far two devices may differ, in standard errors."""

    estimates: float
    errors: float


_CERTIFIED = Tolerance(estimates=0.05, errors=0.02)
_SMOOTH = Tolerance(estimates=0.1, errors=0.1)
# A heuristic search may end on a neighbouring peak.
_HEURISTIC = Tolerance(estimates=0.75, errors=0.2)


class Answers(NamedTuple):
    estimates: np.ndarray  # (k,)
    errors: np.ndarray  # (k,) their standard errors
    tolerance: Tolerance


class Job(NamedTuple):
    sample: Callable[[int], Any]  # of this many agents
    answers: Callable[[Any, int], Answers]  # from the sample and this many replicates
    n: int = 1000
    replicates: int = 999


def _design(design: int | str, regressors: int = 2) -> Callable[[int], Data]:
    return lambda n: simulate(jax.random.key(0), design, n, regressors=regressors)


def _badly_scaled(n: int) -> Data:
    """Draw a year and its square, and regressors in units of a millionth and of a billion."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, 2, 2))
    year = rng.integers(2005, 2025, n)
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
        tolerance = _CERTIFIED if results.fit.certified else _SMOOTH if is_smooth else _HEURISTIC
        return Answers(table.estimate.to_numpy(), table.std_error.to_numpy(), tolerance)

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


def _elasticities(data: Data, replicates: int) -> Answers:
    table = estimate(data, "sieve", replicates, progress=False).elasticities("price")
    return Answers(table.estimate.to_numpy(), table.std_error.to_numpy(), _SMOOTH)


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

LARGE_JOBS = {
    "mrc": JOBS["mrc"]._replace(n=100_000),
    "exact_refits": Job(_design(1), _coefficients("mrc", refit="global"), 5000, 9999),
    "local_refits": Job(_design(1, 5), _coefficients("mrc", refit="local"), 2000, 9999),
    "max_score": JOBS["max_score"]._replace(n=1_000_000),
    "lad": JOBS["lad"]._replace(n=10_000),
    "sieve": Job(_design("market"), _elasticities, 1_000_000),
    "tables": JOBS["tables"]._replace(n=1_000_000),
    "indices": JOBS["indices"]._replace(n=10_000_000),
}
