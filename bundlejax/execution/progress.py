"""Progress bars for work that Python drives."""

import contextlib
import time
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

import jax

from .._programs import COMPILE_EVENT

# Bars appear only once a run has lasted this many seconds.
_DELAY = 2.0

_began: ContextVar[float | None] = ContextVar("began", default=None)
_compiling: ContextVar[Any] = ContextVar("compiling", default=None)
_pass_bar: ContextVar[Any] = ContextVar("pass_bar", default=None)


def progress_bar(description: str, unit: str, enabled: bool, **options: Any) -> Any:
    from tqdm import tqdm

    # An explicit False would override TQDM_DISABLE.
    options = {"delay": _DELAY} | options | ({} if enabled else {"disable": True})
    return tqdm(desc=description, unit=unit, leave=False, **options)


@contextlib.contextmanager
def reporting_passes(description: str, unit: str, enabled: bool) -> Iterator[None]:
    """Show one bar for all the passes over pairs or rows that run inside."""
    if not enabled:
        yield
        return
    with progress_bar(description, unit, enabled, unit_scale=True) as bar:
        token = _pass_bar.set(bar)
        try:
            yield
        finally:
            _pass_bar.reset(token)


def report_pairs(done: int, in_pass: int, of_pass: int) -> None:
    """Count `done` more pairs; the number of passes is not known in advance."""
    bar = _pass_bar.get()
    if bar is not None:
        bar.set_postfix_str(f"this pass {in_pass / of_pass:.0%}", refresh=False)
        bar.update(done)


@contextlib.contextmanager
def announcing_compiles(enabled: bool) -> Iterator[None]:
    """Show a line while a program compiles, once the call inside has lasted a while."""
    token = _began.set((_began.get() or time.monotonic()) if enabled else None)
    try:
        yield
    finally:
        _began.reset(token)
        _compile_ended(COMPILE_EVENT, 0.0)


def _compile_began(event: str, value: float | int, **_: str | int) -> None:
    began = _began.get()
    if event == COMPILE_EVENT and began is not None and time.monotonic() - began > _DELAY:
        line = "compiling, which later calls of this size will skip"
        _compiling.set(progress_bar(line, "", True, delay=0, bar_format="{desc}"))


def _compile_ended(event: str, duration_secs: float, **_: str | int) -> None:
    if event == COMPILE_EVENT and (line := _compiling.get()) is not None:
        line.close()
        _compiling.set(None)


jax.monitoring.register_scalar_listener(_compile_began)
jax.monitoring.register_event_duration_secs_listener(_compile_ended)
