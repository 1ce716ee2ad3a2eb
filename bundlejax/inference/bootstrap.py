"""The bootstrap, in batches that fit the memory budget."""

from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from .._errors import DataError, warn
from .._keys import key_data
from .._numerics import ceil_to
from .._pytree import is_eager, pytree, static
from ..data.container import Data
from ..estimators.base.fit import Fit, as_fit, require_same_data
from ..estimators.base.interface import Job, Replicates, count_clusters
from ..estimators.registry import estimator_of
from ..execution.contexts import entry_point
from ..execution.devices import on_every_device, on_this_host
from ..execution.plan import Memory
from ..execution.progress import progress_bar
from ..execution.threads import in_order
from .batches import Batches, plan_batches

MIN_CLUSTERS = 20
REFITS = ("auto", "global", "local", "linear")
DOUBTFUL = (
    "Identification is too weak for linear draws: the criterion has no clear single peak, or a "
    'bound or the other sign is within reach. Their intervals may be too short. Use refit="local".'
)


class Saved(Protocol):
    """A file of finished replicates."""

    def refit(self, requested: str) -> str: ...

    def resume(self, fit: Fit, refit: str) -> Replicates | None: ...

    def write(self, finished: Replicates) -> None: ...


@pytree
class Draws:
    """Bootstrap replicates, as a pytree. `confint` turns them into intervals.

    Attributes:
        coef: `(replicates, n)` the re-estimates, as they came.
        status: `(replicates,)` their `Status` flags.
        estimate: `(n,)` the fit's own coefficients.
        scale: What a re-estimate's deviation is multiplied by: `(N epsilon)^(-1/3)` for the
            numerical bootstrap, and otherwise 1.
        variance_share: `(n,)` the part of the replicates' variance that is the estimate's own.
        names: Of the coefficients.
        normalised: Which of them are only a sign.
        method: The estimator's name.
        refit: How a replicate was found: "global", "local" or "linear".
    """

    coef: Array
    status: Array
    estimate: Array
    scale: Array
    variance_share: Array
    names: tuple[str, ...] = static()
    normalised: tuple[bool, ...] = static()
    method: str = static()
    refit: str = static(default="global")
    _parameters: Any = None  # (replicates, m) see `Replicates`


@entry_point
def bootstrap(
    key: Array,
    fit: Fit,
    data: Data,
    replicates: int = 999,
    *,
    refit: str = "auto",
    batch_size: int | None = None,
    memory: Memory = None,
    mesh: Mesh | None = None,
    progress: bool = True,
) -> Draws:
    """Resample agents, or clusters, and re-estimate every stage at the fit's own settings.

    MRC and LAD get the plain bootstrap. It is invalid for the exact maximum score, which gets Hong
    and Li's numerical bootstrap: an agent drawn c times has weight `1 + sqrt(N epsilon) (c - 1)`.
    The same key gives the same draws for any batch size and any number of devices.

    Args:
        key: A JAX random key.
        fit: From any estimator, or `Results`.
        data: The data that were fitted.
        replicates: How many resamples.
        refit: "global" repeats the whole search in each replicate, "local" searches near the
            estimate, and "linear" draws from the estimate's linear approximation. "auto" takes
            the exact sweep where that is cheap, and otherwise the fastest that suits the fit.
        batch_size: The most replicates in one call; by default set from `memory`.
        memory: Budget for the working arrays, in bytes or as text such as "2GB".
        mesh: Devices that share the replicates.
        progress: Show a bar on long runs.

    >>> import bundlejax as bj
    >>> data = bj.simulate(jax.random.key(0), design=1, n=120)
    >>> bootstrap(jax.random.key(1), bj.mrc(data), data, replicates=16).coef.shape
    (16, 4)
    """
    return resume_bootstrap(
        key,
        as_fit(fit),
        data,
        replicates,
        None,
        refit=refit,
        batch_size=batch_size,
        memory=memory,
        mesh=mesh,
        progress=progress,
    )


def resume_bootstrap(
    key: Array,
    fit: Fit,
    data: Data,
    replicates: int,
    saved: Saved | None,
    *,
    refit: str,
    batch_size: int | None,
    memory: Memory,
    mesh: Mesh | None,
    progress: bool,
) -> Draws:
    """`bootstrap`, going on from the replicates in `saved` and adding each batch to it."""
    check_inputs(fit, data, replicates)
    data, estimator = fit.view(data), estimator_of(fit)
    eager, words = is_eager((key, fit, data)), key_data(key)
    kinds = _refits_to_try(fit, data, saved.refit(refit) if saved else refit)
    for kind in kinds:
        try:
            work = estimator.workload(fit, data, kind, memory, mesh)
        except DataError:  # It is over the budget, and a slower kind may not be.
            if kind == kinds[-1]:
                raise
            continue
        batches = plan_batches(
            work, replicates, batch_size=batch_size, saving=saved is not None, eager=eager
        )
        plan = batches.plan
        words, fit, data = on_every_device(on_this_host((words, fit, data), plan), plan)
        job = Job(words, kind, plan, batches.group_size, progress)
        job = job._replace(ground=estimator.groundwork(fit, data, job))
        # Under a trace the doubts are not known yet, and only flag the draws.
        if not (eager and estimator.doubts(fit, job)):
            break
    else:
        warn(DOUBTFUL)

    def run_batch(numbers: Array) -> Replicates:
        return _batch(on_every_device(numbers, plan), fit, data, job)

    if eager:
        _warn_of_few_clusters(data)
        real, widths = fit.coef.dtype, (len(fit.names), estimator.n_parameters(fit))
        coef, parameters = (np.zeros((0, width), real) for width in widths)
        finished, on_batch = (saved.resume(fit, job.refit), saved.write) if saved else (None, None)
        start = finished or Replicates(coef, np.zeros(0, np.int32), parameters)
        finished = _from_python(run_batch, start, replicates, batches, on_batch, progress)
        done = on_every_device(jax.device_put([array[:replicates] for array in finished]), plan)
    else:
        numbers = jnp.arange(ceil_to(replicates, batches.size), dtype=jnp.int32)
        results = jax.lax.map(run_batch, numbers.reshape(-1, batches.size))
        done = [jax.lax.collapse(array, 0, 2)[:replicates] for array in results]
    coef, status, parameters = done
    draws = Draws(
        coef=coef,
        status=status,
        estimate=fit.coef,
        scale=estimator.deviation_scale(fit, data),
        variance_share=estimator.variance_share(fit, data, coef, job),
        _parameters=parameters,
        refit=job.refit,
        names=fit.names,
        normalised=fit.normalised,
        method=fit.method,
    )
    return on_this_host(draws, plan)


def _from_python(
    run_batch: Callable,
    finished: Replicates,
    replicates: int,
    batches: Batches,
    on_batch: Callable[[Replicates], None] | None,
    progress: bool,
) -> Replicates:
    done, size = len(finished.status), batches.size
    starts = range(done, replicates, size)
    numbers = (np.arange(start, start + size, dtype=np.int32) for start in starts)
    with progress_bar("bootstrap", " replicates", progress, total=replicates, initial=done) as bar:
        for start, new in zip(starts, in_order(run_batch, numbers, batches.threads), strict=True):
            finished = Replicates._make(map(np.concatenate, zip(finished, new, strict=True)))
            if on_batch is not None:
                on_batch(finished)
            bar.update(min(size, replicates - start))
    return finished


def _batch(numbers: Array, fit: Fit, data: Data, job: Job) -> Replicates:
    return estimator_of(fit).replicates(fit, data, numbers, job)


def check_refit(refit: str) -> None:
    if refit not in REFITS:
        raise ValueError(f"refit must be one of {REFITS}, not {refit!r}.")


def _refits_to_try(fit: Fit, data: Data, refit: str) -> tuple[str, ...]:
    check_refit(refit)
    valid = estimator_of(fit).refits(fit, data)
    if refit not in ("auto", *valid):
        raise ValueError(
            f"refit={refit!r} is not valid for this {fit.method} fit. Use one of {valid}."
        )
    return valid if refit == "auto" else (refit,)


def check_inputs(fit: Fit, data: Data, replicates: Any) -> None:
    if not isinstance(replicates, int | np.integer) or replicates < 1:
        raise ValueError(f"replicates must be a positive whole number, not {replicates!r}.")
    require_same_data(fit, data)


def _warn_of_few_clusters(data: Data) -> None:
    if (count := count_clusters(data)) and count < MIN_CLUSTERS:
        warn(
            f"cluster has only {count} groups, too few for the bootstrap to be reliable. "
            "Cluster at a finer level."
        )
