"""Running an estimator: compiled whole or stepped, and then reporting its status."""

from collections.abc import Callable

from jax.sharding import Mesh

from .._errors import DataError, warn
from .._pytree import is_traced
from ..criteria.sizes import max_pairs, plan_for, stepped_if_long
from ..data.container import Data
from ..execution.devices import on_every_device, on_this_host
from ..execution.plan import Memory, Plan
from ..execution.progress import reporting_passes
from ..search.maximise import is_swept
from .fit import Fit, Status
from .settings import Settings

Estimator = Callable[[Data, Settings, Plan], Fit]


def is_certifiable(settings: Settings) -> bool:
    """Whether every step is one exact sweep."""
    blocks = settings.layout.block_positions
    return settings.method != "lad" and all(
        is_swept(settings.optimizer, len(places) - 1) for places in blocks
    )


def run(
    estimator: Estimator,
    data: Data,
    settings: Settings,
    *,
    memory: Memory,
    mesh: Mesh | None,
    progress: bool,
) -> Fit:
    is_lad, inputs = settings.method == "lad", (data, settings)
    plan = plan_for(data, is_lad=is_lad, memory=memory, mesh=mesh)
    pairs = max_pairs(data, is_lad)
    plan = stepped_if_long(plan, pairs, is_swept=is_certifiable(settings), inputs=inputs)
    data, settings = on_every_device(inputs, plan)
    with reporting_passes(settings.method, progress and plan.stepped):
        fit = estimator(data, settings, plan)
    if is_traced(fit):
        return fit
    fit = on_this_host(fit, plan)
    if int(fit.status) & (Status.NO_PAIRS | Status.BAD_DATA):
        raise DataError(" ".join(fit.messages))
    for message in fit.messages:
        warn(message)
    return fit
