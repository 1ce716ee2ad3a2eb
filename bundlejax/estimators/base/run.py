"""Running an estimator, and then reporting its status."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from ..._derivatives import without_gradient, without_own_gradient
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
    *,
    no_gradient: str | None = None,
) -> Fit:
    """`no_gradient` says why the estimate has none."""
    if no_gradient:
        data, settings = without_gradient((data, settings), no_gradient)
    with on_host_cores(), reporting_passes(settings.method, unit, progress):
        fit = solve(*on_host((settings.view(data), settings)), plan)
    if is_tracing():
        return fit if no_gradient else _with_refusals(fit)
    fit = jax.device_put(in_precision(on_host(fit), data.high.dtype))
    if int(fit.status) & (Status.NO_PAIRS | Status.BAD_DATA):
        raise DataError(" ".join(fit.messages))
    for message in fit.messages:
        warn(message)
    return fit


def _with_refusals(fit: Fit) -> Fit:
    """Beside a smooth estimate stand diagnostics that jump, or that a search leaves behind."""
    names = ["gap", "effective_pairs", "informative_share", "first_stage_score"]
    names += [] if fit.method == "sieve" else ["criterion"]
    refused: dict[str, Any] = {
        name: without_own_gradient(value, fit.coef, f"fit.{name}")
        for name in names
        if (value := getattr(fit, name)) is not None
    }
    return dataclasses.replace(fit, **refused)
