"""Editions of the defaults, so that a checkpoint resumes under the ones that wrote it.

The first edition is that of version 1 files. It has standard deviations for scales, no adjustment
within matches, no Newton searches, early stopping alone for LAD's networks, no calibration of
LAD's intervals, and the numerical bootstrap for the smoothed maximum score.
"""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

LATEST = 2
_edition = ContextVar("edition", default=LATEST)


def current_edition() -> int:
    return _edition.get()


@contextlib.contextmanager
def under_edition(edition: int) -> Iterator[None]:
    """Fits that start inside get this edition, and keep it in their settings."""
    token = _edition.set(edition)
    try:
        yield
    finally:
        _edition.reset(token)
