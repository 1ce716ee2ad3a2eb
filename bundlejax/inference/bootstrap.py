"""The bootstrap, in batches that fit the memory budget."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from .._derivatives import without_gradient
from .._errors import DataError, warn
from .._keys import key_data
from .._numerics import ceil_to, matmul, padded
from .._tracing import in_precision, is_traced, is_tracing, on_device, on_host, pytree, static, xp
from ..data.container import Data
from ..data.design import cluster_count, count_clusters, unit_counts
from ..estimators.base.fit import Fit, Status, as_fit, flags
from ..estimators.base.interface import (
    Batch,
    Linear,
    Replicates,
    Weighting,
    check_inputs,
    replicate_normals,
)
from ..estimators.base.scales import coefficient_products
from ..estimators.base.settings import Settings
from ..estimators.registry import ESTIMATORS, UserScore, as_data, estimator_of
from ..execution.entry import entry_point
from ..execution.plan import Memory, Resources, host_budget, require
from ..execution.replicates import Batches, Workload, local_searches_side_by_side, plan_batches
from ..execution.runtime import (
    in_order,
    on_host_cores,
    progress_bar,
    reporting_passes,
    return_freed_memory,
)

MIN_CLUSTERS = 10
# An estimate's spread grows as the square root of the score's variance where the criterion is
# smooth, and as its cube root where it is rough. The fourth root covers best in simulations.
_SHARE_POWER = 0.25
# A replicate's counts exist as random bits, as picks, as weights and in a padded copy.
_COUNT_COPIES = 4
_ROW_COPIES = 2
_SWEPT_COPIES = 2
_LONG_SWEEP = 10**7  # pairs
REFITS = ("auto", "global", "local", "linear")
DOUBTFUL = (
    "Identification is too weak for linear draws: the criterion has no clear single peak, or a "
    'bound or the other sign is within reach. Their intervals may be too short. Use refit="local".'
)


@pytree
class Draws:
    """Bootstrap replicates, as a pytree. `confint` turns them into intervals.

    Attributes
    ----------
    coef
        `(replicates, n)` the re-estimates, as they came.
    status
        `(replicates,)` their `Status` flags.
    estimate
        `(n,)` the fit's own coefficients.
    scale
        What a re-estimate's deviation is multiplied by: `(N epsilon)^(-1/3)` for the numerical
        bootstrap, and otherwise 1.
    variance_share
        `(n,)` the part of the replicates' variance that is the estimate's own. It exceeds 1 where
        they vary too little.
    multiplier
        `(n,)` what a deviation is multiplied by to give the standard errors: `scale` times the
        fourth root of `variance_share`.
    names
        Of the coefficients.
    normalised
        Which of them are only a sign.
    method
        The estimator's name.
    refit
        How a replicate was found: "global", "local" or "linear".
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
    _parameters: Array | None = None  # (replicates, m) see `Replicates`
    _clusters: Array | None = None  # () how many
    _region: Array | None = None  # (2, n) see `Fit`
    _root: Array | None = None  # (m, n) of linear draws' covariance; see `Linear`
    _scale_root: Array | None = None
    _perturbation: Array | None = None  # () N epsilon; files before version 6 lack it
    # The regressors behind the coefficients; files before version 5 lack them.
    _sizes: Array | None = None  # (n,) their spreads, over that of the normalised one
    _products: Array | None = None  # (n, n) their correlations within the indices
    _normalisers: tuple[int, ...] = static(default=())
    _is_sign_fixed: tuple[bool, ...] = static(default=(False,))  # by the user

    @property
    def multiplier(self) -> Array:
        read: Callable = jnp.asarray if is_traced(self) else np.asarray
        scale = read(self.scale)
        share = read(self.variance_share)
        return scale[..., None] * share**_SHARE_POWER


@entry_point
def bootstrap(
    key: Array,
    fit: Fit,
    data: Data | UserScore,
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
    Your own score gets the plain bootstrap, or at the cube root rate the reshaped bootstrap of
    Cattaneo, Jansson and Nagasawa.
    The same key gives the same draws for any batch size and any number of devices.

    Parameters
    ----------
    key
        A JAX random key.
    fit
        From any estimator, or `Results`.
    data
        The data that were fitted, or the score.
    replicates
        How many resamples.
    refit
        "global" repeats the whole search in each replicate, "local" searches near the estimate, and
        "linear" draws from the estimate's linear approximation. "auto" takes the exact sweep where
        that is cheap, and otherwise the fastest that suits the fit.
    batch_size
        The most replicates in one call; by default set from `memory`.
    memory
        Budget for the working arrays, in bytes or as text such as "2GB".
    mesh
        Devices that share the replicates.
    progress
        Show a bar on long runs.

    Returns
    -------
    Draws
        For `confint`.

    Examples
    --------
    >>> import jax, bundlejax as bj
    >>> data = bj.simulate(jax.random.key(0), design=1, n=120)
    >>> bootstrap(jax.random.key(1), bj.mrc(data), data, replicates=16).coef.shape
    (16, 4)
    """
    return resume_bootstrap(
        key,
        as_fit(fit),
        as_data(data),
        replicates,
        refit,
        Resources(memory, mesh, progress),
        batch_size,
    )


@on_host_cores()
def resume_bootstrap(
    key: Array,
    fit: Fit,
    data: Data,
    replicates: int,
    refit: str,
    resources: Resources,
    batch_size: int | None = None,
    begun: Draws | None = None,
    save: Callable[..., None] | None = None,
) -> Draws:
    """`bootstrap`, going on from the draws `begun`. It calls `save(draws, is_last=)` on the way."""
    check_inputs(fit, data, replicates)
    require_room_for(int(replicates), data, fit._settings, resources.memory)
    fit = dataclasses.replace(fit, probabilities=None)  # Their shape would compile anew.
    fit, data = without_gradient((fit, data), "The bootstrap has no gradient.")
    key_bits, fit, data = on_host((key_data(key), fit, fit.view(data)))
    for kind, work in affordable_refits(
        data, fit._settings, begun.refit if begun else refit, resources
    ):
        batches = plan_batches(work, replicates, batch_size=batch_size, saving=save is not None)
        run = _Run(key_bits, fit, data, kind, batches, resources.progress)
        # Under a trace these doubts are not known yet, and only flag the draws.
        if is_tracing() or not (
            run.linear and (run.linear.is_doubtful or run.linear.is_second_best)
        ):
            break
    if is_tracing():
        return on_device(run.draws(run.in_one_loop(replicates), replicates))
    if run.linear and run.linear.is_doubtful:
        warn(DOUBTFUL)
    _warn_of_few_clusters(data)
    done: Any = begun and on_host(
        Replicates(begun.coef, begun.status, cast(Array, begun._parameters))
    )
    if begun and len(begun.coef) >= replicates:
        return on_device(run.draws(done, replicates))
    first = None
    for done in run.in_batches(done, replicates):  # noqa: B020
        if save and len(done.coef) < replicates:
            # Calibrating takes a pass, so the first batch's serves until the last.
            first = first or run.draws(done, replicates)
            so_far = dataclasses.replace(
                first, coef=done.coef, status=done.status, _parameters=done.parameters
            )
            save(so_far, is_last=False)
    draws = run.draws(done, replicates)
    if save:
        save(draws, is_last=True)
    return on_device(draws)


class _Run:
    """A bootstrap with one kind of refit. Every estimator's goes through here."""

    def __init__(
        self, key_bits: Array, fit: Fit, data: Data, kind: str, batches: Batches, progress: bool
    ) -> None:
        self._estimator = estimator_of(fit)
        self._fit = self._estimator.for_bootstrap(fit, data, batches.plan)
        self._perturbation = self._estimator.perturbation(fit, data)
        self._key_bits = key_bits
        self._data = data
        self._kind = kind
        self._batches = batches
        self._progress = progress
        self.linear = None
        if kind == "linear":
            self.linear = self._estimator.linear(self._fit, data, batches.plan)
        elif kind == "global":
            self._refit = self._estimator.global_refit(self._fit, data, batches)
        else:
            assert kind == "local"
            # A pilot's numbers lie past any that a bootstrap can ask for.
            pilot = np.iinfo(np.int32).max - xp.arange(batches.group_size, dtype=np.int32)
            self._refit = self._estimator.local_refit(
                self._fit, data, batches, self._resampled(pilot)
            )

    def _resampled(self, numbers: Array) -> Batch:
        """The plain bootstrap of the paper's section 2.1.3, or the numerical one."""
        counts = unit_counts(self._key_bits, numbers, self._data)
        weighting = Weighting(self._perturbation, self._data.dtype)
        return Batch(counts, weighting, self._key_bits, numbers)

    def replicates(self, numbers: Array) -> Replicates:
        if self.linear:
            found = _linear_draws(self._fit, self.linear, self._key_bits, numbers)
        else:
            found = self._refit(self._resampled(numbers))
        return in_precision(found, self._fit.coef.dtype)

    def in_one_loop(self, count: int) -> Replicates:
        """Under a trace."""
        size = self._batches.size
        numbers = jnp.arange(ceil_to(count, size), dtype=jnp.int32).reshape(-1, size)
        return Replicates(
            *(jax.lax.collapse(part, 0, 2) for part in jax.lax.map(self.replicates, numbers))
        )

    def in_batches(self, begun: Replicates | None, count: int) -> Iterator[Replicates]:
        """All the replicates so far, after each batch that follows those `begun`."""
        done = len(begun.status) if begun else 0
        size = self._batches.size
        starts = range(done, count, size)
        numbers = (xp.arange(start, start + size, dtype=np.int32) for start in starts)
        found = in_order(self.replicates, numbers, self._batches.threads)
        with progress_bar(
            "bootstrap", " replicates", self._progress, total=count, initial=done
        ) as bar:
            for start, new in zip(starts, found, strict=True):
                if start == done:
                    earlier = begun or on_host(Replicates(*(part[:0] for part in new)))
                    tables = padded(earlier, starts[-1] + size)
                for table, part in zip(tables, new, strict=True):
                    table[start : start + size] = part
                yield Replicates(*(table[: start + size] for table in tables))
                bar.update(min(size, count - start))
        if self._batches.threads > 1:
            return_freed_memory()

    def draws(self, done: Replicates, count: int) -> Draws:
        fit = self._fit
        data = self._data
        coef, status, parameters = (part[:count] for part in done)
        with reporting_passes("calibration", " pairs", self._progress):
            share = self._estimator.variance_share(
                fit, data, None if self.linear else coef, self._batches.plan
            )
        draws = Draws(
            coef=coef,
            status=status,
            estimate=fit.coef,
            scale=xp.ones(()) if self._perturbation is None else self._perturbation ** (-1 / 3),
            variance_share=share,
            names=fit.names,
            normalised=fit.normalised,
            method=fit.method,
            refit=self._kind,
            _parameters=parameters,
            _clusters=cluster_count(data),
            _region=fit._region,
            _root=self.linear.root if self.linear else None,
            _scale_root=self.linear.scale_root if self.linear else None,
            _perturbation=self._perturbation,
            _normalisers=fit.model.normalisers,
            _is_sign_fixed=fit._settings.is_sign_fixed,
            **_geometry(fit, data),
        )
        return in_precision(on_host(draws), fit.coef.dtype)


def _linear_draws(fit: Fit, linear: Linear, key_bits: Array, numbers: Array) -> Replicates:
    """Normal weights on the units' influences would sum to a normal vector, so that is drawn."""
    normals = replicate_normals(key_bits, numbers, linear.root)
    coef = fit.coef[None] + matmul(normals, linear.root)
    if linear.scale_root is not None:
        may_flip = xp.asarray(fit.weak) & ~np.array(fit._settings.is_sign_fixed)
        coef = xp.where(may_flip[None] & (matmul(normals, linear.scale_root) < -1), -coef, coef)
    parameters = coef[:, :0]
    if linear.parameters is not None:
        parameters = linear.parameters[None] + matmul(normals, linear.parameter_root)
    status = flags({Status.WEAK_SCALE: xp.full(len(numbers), linear.is_doubtful)})
    return Replicates(coef, status, parameters)


def _geometry(fit: Fit, data: Data) -> dict[str, Any]:
    """`Draws._sizes` and `Draws._products`. A coefficient with no limit sets no index's spread."""
    model = fit.model
    moments = data.moments
    sizes = model.largest_by_coefficient(moments.size)
    sizes = xp.where(sizes > 0, sizes, 1)
    is_limited = ~(fit.flat if fit.separated is None else fit.flat | fit.separated) | np.array(
        fit.normalised
    )
    products = moments.products
    if data.user_terms is not None:  # Its terms' products are not about their means.
        products = xp.eye(len(products), dtype=sizes.dtype)
    below = np.array(model.normalisers)
    counts = (below[:, None] == below) & is_limited[:, None] & is_limited[None]
    products = xp.where(counts, coefficient_products(data, model, products), 0)
    return {"_sizes": sizes / sizes[below], "_products": products}


def require_room_for(replicates: int, data: Data, settings: Settings, memory: Memory) -> None:
    """For the draws themselves, which exist a few times over as they are summarised."""
    numbers = 3 * len(settings.names) + getattr(settings.options, "size", 0) + 1
    needed = 2 * replicates * numbers * data.dtype.itemsize
    require(needed, host_budget(memory), f"Holding {replicates:,} replicates", "fewer replicates")


def check_refit(refit: str) -> None:
    if refit not in REFITS:
        raise ValueError(f"refit must be one of {REFITS}, not {refit!r}.")


def affordable_refits(
    data: Data, settings: Settings, refit: str, resources: Resources
) -> Iterator[tuple[str, Workload]]:
    """The refits that `refit` allows and the budget too, best first. There is one, or an error."""
    check_refit(refit)
    valid = ESTIMATORS[settings.method].refits(data, settings)
    if refit not in ("auto", *valid):
        raise ValueError(
            f"refit={refit!r} is not valid for this {settings.method} fit. Use one of {valid}."
        )
    kinds = list(valid) if refit == "auto" else [refit]
    for kind in kinds:
        try:
            work = _workload(data, settings, kind, resources)
        except DataError:  # It is over the budget, and a slower kind may not be.
            if kind == kinds[-1]:
                raise
        else:
            yield kind, work


def _workload(data: Data, settings: Settings, kind: str, resources: Resources) -> Workload:
    estimator = ESTIMATORS[settings.method]
    size = data.dtype.itemsize
    # Replicates are padded to groups of eight. Only pairs' influences need as much room.
    is_weighted = kind != "linear" or estimator.compares_all_pairs
    plan = estimator.plan(
        data, settings, resources, 8 * (_ROW_COPIES + _COUNT_COPIES) * is_weighted
    )
    if kind == "linear":
        each = 4 * size * getattr(settings.options, "size", len(settings.names))
        return Workload(plan, each, each, is_shared=True)
    waiting = _COUNT_COPIES * data.n_agents * size
    running = _ROW_COPIES * data.n_rows * size
    if kind == "local" and (kept := estimator.kept_numbers(data)):
        running += kept * size
        group_size = local_searches_side_by_side(plan, running)
        require(
            plan.footprint + group_size * running, plan.footprint + plan.spare, "A local bootstrap"
        )
        return Workload(plan, waiting, running, is_shared=True, group_size=group_size)
    swept = estimator.swept_pairs(data, settings)
    if swept:  # A sweep reads the counts as they are drawn, in bytes.
        waiting = running = _SWEPT_COPIES * data.n_agents
    return Workload(plan, waiting, running, is_shared=swept > 0, is_long=swept > _LONG_SWEEP)


def _warn_of_few_clusters(data: Data) -> None:
    if (count := count_clusters(data)) and count < MIN_CLUSTERS:
        warn(
            f"cluster has only {count} groups, too few for the bootstrap to be reliable. "
            "Cluster at a finer level."
        )


def require_draws_of(draws: Draws, fit: Fit, data: Data) -> None:
    if not isinstance(draws, Draws):
        raise TypeError(f"Expected Draws or None, and got {type(draws).__name__}.")
    if draws.names != fit.names or not np.array_equal(draws.estimate, fit.coef):
        raise DataError("The draws come from another fit. Pass those of bootstrap(key, fit, data).")
    clusters = None if draws._clusters is None else int(draws._clusters)
    if clusters != count_clusters(data):
        raise DataError("The draws come from data with another cluster. Pass those data.")
