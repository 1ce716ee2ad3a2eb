"""The bootstrap, in batches that fit the memory budget."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from .._errors import warn
from .._numerics import ceil_to
from .._pytree import is_eager, pytree, static
from ..criteria.sizes import max_pairs, plan_for
from ..criteria.steps import schedule
from ..data.container import Data
from ..estimators.fit import Fit, Status, flags
from ..estimators.run import is_certifiable
from ..estimators.settings import Settings, key_data
from ..execution.devices import on_every_device, on_this_host
from ..execution.plan import Memory, Plan
from ..execution.progress import progress_bar
from ..search.replicated import lanes_for
from ..search.space import Optimum
from .calibration import variance_share
from .replicates import refit
from .resampling import check_inputs, perturbation, unit_multipliers

MIN_CLUSTERS = 20
# A replicate's counts exist as random bits, as picks, as multipliers and in a padded copy.
_COUNT_COPIES = 4
# Sweeps share one sort across a batch, so theirs are large. Heuristic searches share nothing.
_SWEPT_BATCH, _SEARCHED_BATCH = 1024, 16
# Between batches a run saves, shows progress and can be stopped, so long runs get smaller ones.
_WATCHED_BATCH, _LONG_SWEEP = 256, 10**7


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
    """

    coef: Array
    status: Array
    estimate: Array
    scale: Array
    variance_share: Array
    names: tuple[str, ...] = static()
    normalised: tuple[bool, ...] = static()
    method: str = static()


class Finished(NamedTuple):
    """The replicates done so far, on the host."""

    coef: np.ndarray
    status: np.ndarray


def bootstrap(
    key: Array,
    fit: Fit,
    data: Data,
    replicates: int = 999,
    *,
    batch_size: int | None = None,
    memory: Memory = None,
    mesh: Mesh | None = None,
    progress: bool = True,
) -> Draws:
    """Resample agents, or clusters, and re-estimate every stage at the fit's own settings.

    MRC and LAD get the plain bootstrap. It is invalid for maximum score, which gets Hong and
    Li's numerical bootstrap: an agent drawn c times has weight `1 + sqrt(N epsilon) (c - 1)`.
    The same key gives the same draws for any batch size and any number of devices.

    Args:
        key: A JAX random key.
        fit: From `mrc`, `max_score` or `lad`.
        data: The data that were fitted.
        replicates: How many resamples.
        batch_size: The most replicates in one call; by default set from `memory`.
        memory: Budget for the working arrays, in bytes or as text such as "2GB".
        mesh: Devices that share the replicates.
        progress: Show a bar on long runs.

    >>> import bundlejax as bj
    >>> data = bj.simulate(jax.random.key(0), design=1, n=500)
    >>> bootstrap(jax.random.key(1), bj.mrc(data), data, replicates=99).coef.shape
    (99, 4)
    """
    options = {"batch_size": batch_size, "memory": memory, "mesh": mesh, "progress": progress}
    return resume_bootstrap(key, fit, data, replicates, None, None, **options)  # type: ignore[arg-type]


def resume_bootstrap(
    key: Array,
    fit: Fit,
    data: Data,
    replicates: int,
    finished: Finished | None,
    on_batch: Callable[[Finished], None] | None,
    *,
    batch_size: int | None,
    memory: Memory,
    mesh: Mesh | None,
    progress: bool,
) -> Draws:
    """`bootstrap`, going on from `finished` and reporting each batch to `on_batch`."""
    check_inputs(fit, data, replicates)
    plan, batch, lanes = plan_bootstrap(
        data,
        fit._settings,
        replicates,
        batch_size=batch_size,
        saving=on_batch is not None,
        memory=memory,
        mesh=mesh,
    )
    inputs = (key_data(key), fit, data)
    if is_eager(inputs):
        _warn_of_few_clusters(data)
        inputs = on_every_device(inputs, plan)
        if finished is None:
            finished = Finished(
                np.zeros((0, len(fit.names)), fit.coef.dtype), np.zeros(0, np.int32)
            )
        done = len(finished.status)
        with progress_bar(
            "bootstrap", " replicates", progress, total=replicates, initial=done
        ) as bar:
            for start in range(done, replicates, batch):
                numbers = on_every_device(np.arange(start, start + batch, dtype=np.int32), plan)
                results = _batch(numbers, *inputs, plan, lanes)
                new = jax.device_get(jax.block_until_ready(results))
                finished = Finished(
                    *(np.concatenate(two) for two in zip(finished, new, strict=True))
                )
                bar.update(min(batch, replicates - start))
                if on_batch is not None:
                    on_batch(finished)
        coef, status = on_every_device(tuple(array[:replicates] for array in finished), plan)
    else:
        batches = jnp.arange(ceil_to(replicates, batch), dtype=jnp.int32).reshape(-1, batch)
        results = jax.lax.map(lambda b: _batch(b, *inputs, plan, lanes), batches)
        coef, status = (array.reshape(-1, *array.shape[2:])[:replicates] for array in results)
    _, fit, data = inputs
    draws = Draws(
        coef=jax.device_put(coef),
        status=jax.device_put(status),
        estimate=fit.coef,
        scale=_deviation_scale(fit, data),
        variance_share=variance_share(fit, data, coef, plan),
        names=fit.names,
        normalised=tuple(map(bool, fit._settings.coefficient_signs)),
        method=fit.method,
    )
    return on_this_host(draws, plan)


def _batch(
    numbers: Array, words: Array, fit: Fit, data: Data, plan: Plan, lanes: int
) -> tuple[Array, Array]:
    """Coefficients `(batch, n)` and statuses `(batch,)` of the replicates `numbers`."""
    multipliers = unit_multipliers(words, numbers, data, perturbation(fit, data))
    return _with_status(fit.coef, *refit(fit, data, multipliers, plan, lanes))


@jax.jit
def _with_status(estimate: Array, optimum: Optimum, escaped: Array) -> tuple[Array, Array]:
    raised = {
        Status.ON_BOUND: optimum.on_bound.any(1),
        Status.FLAT: optimum.flat.any(1),
        Status.ESCAPED: escaped,
    }
    return jnp.where(jnp.isnan(estimate)[None], jnp.nan, optimum.point), flags(raised)


@jax.jit
def _deviation_scale(fit: Fit, data: Data) -> Array:
    return perturbation(fit, data) ** (-1 / 3)


def plan_for_resamples(
    data: Data, method: str, rounds: int, memory: Memory, mesh: Mesh | None
) -> tuple[Plan, int]:
    """A plan with room for the smallest batch, and the bytes that a running replicate takes."""
    layout, is_lad = data.layout, method == "lad"
    moves = not is_lad and schedule(layout, data.is_panel, rounds)[0].estimated.size
    numbers = 2 + (len(layout.index_goods) + 1 if moves else 0)
    # Replicates are padded to groups of eight.
    plan = plan_for(
        data, is_lad=is_lad, memory=memory, mesh=mesh, numbers_per_row=8 * (numbers + _COUNT_COPIES)
    )
    return plan, numbers * data.n_rows * data.high.dtype.itemsize


def plan_bootstrap(
    data: Data,
    settings: Settings,
    replicates: int,
    *,
    batch_size: int | None,
    saving: bool,
    memory: Memory,
    mesh: Mesh | None,
) -> tuple[Plan, int, int]:
    """The plan, the replicates in a batch, and the heuristic searches that run side by side."""
    if batch_size is not None and batch_size < 1:
        raise ValueError(f"batch_size must be positive, not {batch_size}.")
    is_lad, rounds = settings.method == "lad", settings.tuning.rounds
    plan, running = plan_for_resamples(data, settings.method, rounds, memory, mesh)

    # Half of what is left goes to the replicates' rows, and half to sorted pairs or samples.
    plan = dataclasses.replace(plan, spare=plan.spare // 2)
    waiting = _COUNT_COPIES * data.n_agents * data.high.dtype.itemsize
    affordable = max(
        plan.spare // (waiting + running), (plan.spare - running * lanes_for(plan)) // waiting
    )
    affordable = 8 + affordable // 8 * 8
    lanes = 1
    if is_certifiable(settings):
        usual = _SWEPT_BATCH
        if saving or (max_pairs(data, is_lad) > _LONG_SWEEP and not plan.accelerator):
            usual = _WATCHED_BATCH
    elif plan.accelerator:
        lanes = usual = min(max(plan.spare // plan.footprint, 1), 256)
    else:
        usual = _SEARCHED_BATCH
    devices = 1 if mesh is None else mesh.size
    wanted = -(-min(batch_size or usual * devices, replicates) // devices)
    largest = min(wanted, affordable)
    # Equal batches compile once and waste the least on padding.
    each = -(-replicates // (devices * -(-replicates // (devices * largest))))
    lanes = min(lanes, each)
    return dataclasses.replace(plan, spare=plan.spare // lanes), each * devices, lanes


def _warn_of_few_clusters(data: Data) -> None:
    if data.clustered and (count := int(data.moments.n_units)) < MIN_CLUSTERS:
        warn(
            f"cluster has only {count} groups, too few for the bootstrap to be reliable. "
            "Cluster at a finer level."
        )
