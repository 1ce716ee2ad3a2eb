"""Fit, bootstrap and test in one call."""

import contextlib
import dataclasses
import functools
import os
from typing import Any

import numpy as np
from jax.sharding import Mesh

from .._errors import warn
from .._keys import key_of_seed
from .._tracing import is_tracing
from ..data.container import Data, require_data
from ..data.design import sample_of
from ..demand.averages import require_room_for_overview
from ..estimators.base.settings import Settings
from ..estimators.registry import (
    ESTIMATORS,
    UserScore,
    as_data,
    interaction_test,
    method_for,
    plan_test,
)
from ..estimators.sieve.estimator import SieveLikelihood
from ..execution.entry import entry_point
from ..execution.plan import Memory, Resources
from ..execution.runtime import in_background
from ..inference.bootstrap import (
    affordable_refits,
    check_refit,
    require_room_for,
    resume_bootstrap,
)
from ..inference.intervals import check_interval
from ..storage.checkpoint import Checkpoint
from ..storage.results import Record
from .demand_tables import with_overview
from .results import Results

_SMALL_TEST = 2048


@entry_point
def estimate(
    data: Data | UserScore,
    method: str | None = None,
    replicates: int = 999,
    seed: int = 0,
    *,
    level: float = 0.95,
    interval: str = "robust",
    test: bool = True,
    refit: str = "auto",
    checkpoint: str | os.PathLike | None = None,
    batch_size: int | None = None,
    memory: Memory = None,
    mesh: Mesh | None = None,
    progress: bool = True,
    **options: Any,
) -> Results:
    """Estimate the model, with intervals and the test for an effect of W.

    Parameters
    ----------
    data
        From `from_frame`, `from_arrays` or `simulate`; or your own score, which takes no `method`.
    method
        "sieve", "mrc", "max_score" or "lad". By default "mrc", or "max_score" for a panel.
    replicates
        Of the bootstrap and of the test. With 0 there is neither.
    seed
        The draws are those of `bootstrap` with `jax.random.key(seed)`.
    level
        Of the intervals.
    interval
        As for `confint`.
    test
        Whether to run `interaction_test`, where the data have a `w`. The sieve has its own verdict
        instead.
    refit
        As for `bootstrap`.
    checkpoint
        A file that keeps the finished replicates. Called again, on any machine, the run goes on
        from it and ends with the same draws. One run at a time may use it, and `load` opens it.
    batch_size
        As for `bootstrap`.
    memory
        Budget for the working arrays, in bytes or as text such as "2GB".
    mesh
        Devices that share the work.
    progress
        Show a bar on long runs.
    **options
        For the estimator, such as `sign`, `bounds` and `tuning`.

    Returns
    -------
    Results
        With the summary, tables and plots.

    Examples
    --------
    >>> import jax, bundlejax as bj
    >>> results = estimate(bj.simulate(jax.random.key(0), design=1, n=120), replicates=16)
    >>> results.tidy()["term"].tolist()
    ['x1', 'x2', 'w1', 'w2']
    """
    if is_tracing():
        raise TypeError(
            "estimate makes tables and warnings, so it cannot run under jit, vmap or grad. There, "
            "call an estimator such as mrc or sieve, and then bootstrap and confint. Afterwards, "
            "Results.from_fit(fit, draws, data) gives the tables."
        )
    method = _checked_method(data, method)
    given = as_data(data)
    for name, value, limit in (("replicates", replicates, 2**31), ("seed", seed, 2**63)):
        if not isinstance(value, int | np.integer) or not 0 <= value < limit:
            raise ValueError(f"{name} must be a whole number, 0 or more, not {value!r}.")
    check_interval(level, interval)
    check_refit(refit)
    replicates = int(replicates)
    seed = int(seed)
    resources = Resources(memory, mesh, progress)

    settings = ESTIMATORS[method].settings(given, **options)
    estimator = ESTIMATORS[settings.method]
    # The test compares all pairs, so it goes only with the estimators that do.
    test = test and estimator.compares_all_pairs and replicates > 0 and bool(given.layout.bundles)
    if replicates:
        _require_room(settings.view(given), settings, replicates, refit, test, resources)

    with contextlib.ExitStack() as stack:
        saved = None
        if checkpoint and replicates:
            saved = stack.enter_context(Checkpoint(checkpoint, given, settings, seed, replicates))
        fit = estimator.fit(given, settings, resources)
        sample = sample_of(given)
        record = Record(
            fit, None, None, seed, float(level), interval, sample, given, memory, _refit=refit
        )
        reason_to_skip = estimator.describe(fit, sample).skip_bootstrap
        if saved and not reason_to_skip:
            record = saved.resume(record, given)
        key = key_of_seed(seed)
        # A small test is nearly all compiling, which would leave the other cores idle.
        is_small = given.n_rows <= _SMALL_TEST and memory is None and mesh is None
        own = resources._replace(progress=progress and not is_small)._asdict()
        testing = functools.partial(interaction_test, key, record.fit, given, replicates, **own)
        run_test = stack.enter_context(in_background(testing)) if test and is_small else testing
        draws = None
        if reason_to_skip:
            warn(reason_to_skip)
        elif replicates:
            save = saved.write if saved else None
            draws = resume_bootstrap(
                key, record.fit, given, replicates, refit, resources, batch_size, record.draws, save
            )
        record = dataclasses.replace(record, draws=draws, test=run_test() if test else None)
    return with_overview(Results(**vars(record)))


def _require_room(
    data: Data, settings: Settings, replicates: int, refit: str, test: bool, resources: Resources
) -> None:
    """Whatever can refuse the job does so before the work starts."""
    next(affordable_refits(data, settings, refit, resources))
    require_room_for(replicates, data, settings, resources.memory)
    if test:
        plan_test(data, resources.memory, resources.mesh)
    if settings.method == SieveLikelihood.name:
        require_room_for_overview(data, settings.options.size, replicates, resources.memory)


def _checked_method(data: Data | UserScore, method: str | None) -> str:
    if isinstance(data, UserScore):
        if method not in (None, "maximise"):
            raise ValueError(f"A score is its own method, so leave out method={method!r}.")
        return method_for(as_data(data))
    method = method or ("max_score" if require_data(data).is_panel else "mrc")
    if method not in (known := [name for name in ESTIMATORS if ":" not in name]):
        raise ValueError(f"method must be one of {known}, not {method!r}.")
    return method
