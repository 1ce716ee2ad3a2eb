"""`match="indices"` behind the estimator interface, with its refits."""

import dataclasses
import functools

import numpy as np
from jax import Array

from ...._errors import DataError
from ...._namespace import map_rows, xp
from ...._numerics import matmul
from ...._pytree import is_traced
from ....data.container import Data
from ....data.resampling import unit_counts
from ....data.sample import Sample
from ....execution.plan import Plan, Resources
from ....execution.replicates import Workload, over_devices
from ...base.fit import Fit, has_other_groups
from ...base.interface import Description
from ...base.ratios import normalised_coefficients, ratio_slopes
from ...base.refits import Job, Refit, Replicates, Resampling, normal_moves, resampling_workload
from ...base.settings import Settings
from .fitting import METHOD, few_rows, fit_indices, indices_plan, indices_settings
from .rounds import gauss_newton_step, index_loadings, match, refit_working
from .sums import Matching, cell_sums
from .working import blank_weights

_ASSUMES_S = (
    "Matching on indices assumes that S shifts each good's index linearly and enters nowhere else. "
    "The default, which matches on S itself, does not."
)
# Below this many rows, cells are too wide and too few.
_FEWEST_ROWS = 5000


class IndexMatching:
    name, title = METHOD, "Pairs matched on their indices"
    settings = staticmethod(indices_settings)
    fit = staticmethod(fit_indices)

    def refits(self, data: Data, settings: Settings, /) -> dict[str, Refit]:
        return {
            "linear": Refit(_linear_workload, _start_linear),
            "local": Refit(_local_workload, _start_local),
        }

    def describe(self, fit: Fit, sample: Sample, /) -> Description:
        rounds, advice = int(fit._state.found["rounds"]), [_ASSUMES_S] if fit.layout.s_names else []
        if sample.n_agents < _FEWEST_ROWS:
            advice.append(
                f"With fewer than {_FEWEST_ROWS:,} rows, prefer the default match, or the sieve."
            )
        pairs = f"{float(fit.effective_pairs[0]):,.0f} among neighbours, after {rounds} rounds"
        return Description([("Pairs", pairs)], advice)


def _linear_workload(data: Data, settings: Settings, resources: Resources) -> Workload:
    each = 4 * len(settings.model.table) * data.high.dtype.itemsize
    return Workload(indices_plan(data, settings.model, resources), each, each, is_shared=True)


def _local_workload(data: Data, settings: Settings, resources: Resources) -> Workload:
    return resampling_workload(
        functools.partial(indices_plan, data, settings.model, resources), data, 0
    )


def _as_replicates(fit: Fit, moves: Array) -> Replicates:
    """From `(batch, n)` moves of the raw coefficients."""
    raw, sizes = fit._state.found["raw"], fit._state.found["sizes"]
    ratios = fit.coef[None] + matmul(moves, ratio_slopes(fit.model, raw, sizes).T)
    ratios = xp.where(xp.asarray(fit.weak)[None], raw[None] + moves, ratios)
    coef = xp.where(xp.isnan(ratios), np.nan, normalised_coefficients(fit._settings, ratios))
    return Replicates(
        coef.astype(raw.dtype), xp.zeros(len(coef), np.int32), coef[:, :0].astype(raw.dtype)
    )


def _start_linear(fit: Fit, data: Data, job: Job) -> Resampling:
    differ = has_other_groups(fit, data)[1]
    if not is_traced(differ) and differ:
        raise DataError(
            "These data have another cluster than the fitted ones, and linear draws follow the "
            'fit. Fit again, or use refit="local".'
        )
    root = xp.where(differ, np.nan, fit._state.found["root"])
    return Resampling(
        lambda numbers: _as_replicates(fit, normal_moves(job.key_data, numbers, root))
    )


def _start_local(fit: Fit, data: Data, job: Job) -> Resampling:
    model, raw, alone = fit.model, fit._state.found["raw"], job.plan.local()
    blank = xp.asarray(blank_weights(model), raw.dtype)
    matching = match(data, model, raw, refit_working(few_rows(data), model, raw, blank))
    centre = _refitted(matching, raw, None, alone)

    def replicates(numbers: Array) -> Replicates:
        counts = unit_counts(job.key_data, numbers, data)
        return _as_replicates(
            fit, over_devices(_refits, job.plan, (matching, raw), counts, {"plan": alone}) - centre
        )

    return Resampling(replicates)


def _refits(shared: tuple[Matching, Array], counts: Array, plan: Plan) -> Array:
    return map_rows(lambda one: _refitted(*shared, one, plan), counts)


def _refitted(matching: Matching, raw: Array, counts: Array | None, plan: Plan) -> Array:
    """The coefficients after two steps under a resample's counts, in the fit's own cells."""
    model, coef = matching.model, raw
    for _ in range(2):
        loadings = index_loadings(model, coef).astype(raw.dtype)
        sums = cell_sums(dataclasses.replace(matching, loadings=loadings, multiplier=counts), plan)
        coef = coef + gauss_newton_step(model, raw, sums)
    return coef
