"""Fit, bootstrap and test in one call."""

import contextlib
import functools
import os
from typing import Any

import numpy as np
from jax.sharding import Mesh

from .._errors import warn
from .._keys import as_key
from .._pytree import is_tracing
from ..data.container import Data, require_data, with_padded_sizes
from ..data.sample import sample_of
from ..estimators.base.interface import ComparesAllPairs
from ..estimators.base.settings import LATEST
from ..estimators.registry import (
    ESTIMATORS,
    Score,
    as_data,
    interaction_test,
    method_for,
    plan_test,
)
from ..execution.entry import entry_point
from ..execution.plan import Memory, Resources
from ..execution.runtime import meanwhile
from ..inference.bootstrap import affordable_refits, check_refit, resume_bootstrap
from ..inference.intervals import check_interval
from ..storage.checkpoint import Checkpoint
from ..storage.record import Record
from .demand_tables import with_overview
from .results import Results

_SMALL_TEST = 2048


@entry_point
def estimate(
    data: Data | Score,
    method: str | None = None,
    replicates: int = 999,
    seed: int = 0,
    *,
    level: float = 0.95,
    interval: str = "calibrated",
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
        A file that is rewritten after each batch of replicates. Called again, the run goes on from
        it and ends with the same draws.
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
    method, given = _checked_method(data, method), as_data(data)
    padded = with_padded_sizes(given)
    for name, value, limit in (("replicates", replicates, 2**31), ("seed", seed, 2**63)):
        if not isinstance(value, int | np.integer) or not 0 <= value < limit:
            raise ValueError(f"{name} must be a whole number, 0 or more, not {value!r}.")
    check_interval(level, interval)
    check_refit(refit)

    saved = None
    if checkpoint and replicates:
        saved = Checkpoint(checkpoint, given, method, int(seed), options.get("tuning", "auto"))
    settings = ESTIMATORS[method].settings(given, saved.defaults if saved else LATEST, **options)
    estimator, resources = ESTIMATORS[settings.method], Resources(memory, mesh, progress)
    # The test compares all pairs, so it goes only with the estimators that do.
    test = (
        test
        and isinstance(estimator, ComparesAllPairs)
        and replicates > 0
        and bool(given.layout.bundles)
    )
    # Whatever can refuse the job does so before the work starts.
    if replicates:
        next(affordable_refits(padded, settings, refit, resources))
    if test:
        plan_test(padded, memory, mesh)

    fit, sample = estimator.fit(given, settings, resources), sample_of(given)
    fit = saved.adopt(fit) if saved else fit
    key, draws = as_key(np.array(divmod(int(seed), 2**32), np.uint32)), None  # type: ignore[arg-type]
    reason, replicates_wanted = estimator.describe(fit, sample).skip_bootstrap, int(replicates)
    if reason and not (saved and saved.has_begun):
        warn(reason)
        replicates_wanted = 0
    # A small test is nearly all compiling, which would leave the other cores idle.
    is_small = padded.n_rows <= _SMALL_TEST and memory is None and mesh is None and not is_tracing()
    own = resources._replace(progress=progress and not is_small)._asdict()
    testing = functools.partial(interaction_test, key, fit, given, replicates, **own)
    with meanwhile(testing) if test and is_small else contextlib.nullcontext(testing) as run_test:
        if replicates_wanted:
            draws = resume_bootstrap(
                key, fit, given, replicates_wanted, saved, refit, batch_size, resources
            )
        tested = run_test() if test else None
    record = Record(fit, draws, tested, int(seed), float(level), interval, sample, given, memory)
    return Results(**vars(with_overview(record)))


def _checked_method(data: Data | Score, method: str | None) -> str:
    if isinstance(data, Score):
        if method not in (None, "maximise"):
            raise ValueError(f"A score is its own method, so leave out method={method!r}.")
        return method_for(as_data(data))
    method = method or ("max_score" if require_data(data).is_panel else "mrc")
    if method not in (known := [name for name in ESTIMATORS if ":" not in name]):
        raise ValueError(f"method must be one of {known}, not {method!r}.")
    return method
