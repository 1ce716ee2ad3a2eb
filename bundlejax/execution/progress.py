"""Progress bars for work that Python drives."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

# Bars appear only once a run has lasted this many seconds.
_DELAY = 2.0

_pass_bar: ContextVar[Any] = ContextVar("pass_bar", default=None)


def progress_bar(description: str, unit: str, enabled: bool, **options: Any) -> Any:
    from tqdm import tqdm

    return tqdm(
        desc=description, unit=unit, disable=not enabled, delay=_DELAY, leave=False, **options
    )


@contextlib.contextmanager
def reporting_passes(description: str, enabled: bool) -> Iterator[None]:
    """Show one bar for all the passes over the pairs that run inside."""
    if not enabled:
        yield
        return
    with progress_bar(description, " pairs", enabled, unit_scale=True) as bar:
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
