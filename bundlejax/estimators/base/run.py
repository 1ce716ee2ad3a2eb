"""Running an estimator, and then reporting its status."""

from collections.abc import Callable

import jax

from ..._errors import DataError, warn
from ..._namespace import in_precision, on_host
from ..._pytree import is_tracing
from ...data.container import Data
from ...execution.plan import Plan
from ...execution.runtime import on_host_cores, reporting_passes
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
    with on_host_cores(), reporting_passes(settings.method, unit, progress):
        fit = solve(*on_host((settings.view(data), settings)), plan)
    if is_tracing():
        return fit
    fit = jax.device_put(in_precision(on_host(fit), data.high.dtype))
    if int(fit.status) & (Status.NO_PAIRS | Status.BAD_DATA):
        raise DataError(" ".join(fit.messages))
    for message in fit.messages:
        warn(message)
    return fit
