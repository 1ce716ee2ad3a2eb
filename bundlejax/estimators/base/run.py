"""Running an estimator: compiled whole or eager, and then reporting its status."""

from collections.abc import Callable

from ..._errors import DataError, warn
from ..._pytree import is_traced
from ...data.container import Data
from ...execution.devices import on_every_device, on_this_host
from ...execution.plan import Plan
from ...execution.progress import reporting_passes
from .fit import Fit
from .settings import Settings
from .status import Status


def run(
    solve: Callable[[Data, Settings, Plan], Fit],
    data: Data,
    settings: Settings,
    plan: Plan,
    progress: bool,
    unit: str = " pairs",
) -> Fit:
    data, settings = on_every_device((settings.view(data), settings), plan)
    with reporting_passes(settings.method, unit, progress and plan.eager):
        fit = solve(data, settings, plan)
    if is_traced(fit):
        return fit
    fit = on_this_host(fit, plan)
    if int(fit.status) & (Status.NO_PAIRS | Status.BAD_DATA):
        raise DataError(" ".join(fit.messages))
    for message in fit.messages:
        warn(message)
    return fit
