"""The library's one error and one warning."""

import contextlib
import difflib
import inspect
import os
import warnings
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from typing import Any


class DataError(ValueError):
    """Input that cannot be estimated. The message names the cause and the remedy."""


class BundleWarning(UserWarning):
    """A result that needs care. The message names the cause and the remedy.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=BundleWarning):
    ...     pass  # Any flagged fit in here raises.
    """


_kept: ContextVar[list[str] | None] = ContextVar("kept", default=None)


@contextlib.contextmanager
def kept_warnings() -> Iterator[list[str]]:
    """Keep the messages of `warn` in this thread, instead of issuing them.

    Python's filters belong to the whole process, and so would silence other threads too.
    """
    messages: list[str] = []
    token = _kept.set(messages)
    try:
        yield messages
    finally:
        _kept.reset(token)


def warn(message: str) -> None:
    """Issue a `BundleWarning` that points at the caller's own line."""
    if (messages := _kept.get()) is not None:
        messages.append(message)
        return
    package = os.path.dirname(__file__) + os.sep
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, BundleWarning, stacklevel=level)


def suggestion(name: object, known: Iterable[str]) -> str:
    """Write a sentence that offers the known name nearest to `name`, or nothing."""
    by_fold = {str(option).casefold().strip(): option for option in known}
    close = difflib.get_close_matches(str(name).casefold(), by_fold, n=1)
    return f" Did you mean {by_fold[close[0]]!r}?" if close else ""


def require_shape(name: str, values: Any, shape: tuple[int, ...]) -> None:
    """Refuse an array from a file if it has the wrong shape."""
    if values.shape != shape:
        raise ValueError(f"{name} has the shape {values.shape}, not {shape}")
