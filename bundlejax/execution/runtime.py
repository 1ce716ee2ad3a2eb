"""What surrounds a call: progress bars, threads and the heap."""

import collections
import contextlib
import ctypes
import functools
import itertools
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import jax
import joblib
import numpy as np
from threadpoolctl import ThreadpoolController

from .._tracing import Function, is_tracing

Item = TypeVar("Item")

# Bars appear only once a run has lasted this many seconds.
_DELAY = 2.0
_KEPT_BYTES = 30 * 10**6

_pass_bar: ContextVar[Any] = ContextVar("pass_bar", default=None)


@contextlib.contextmanager
def standard_promotion() -> Iterator[None]:
    """Allow the promotions that Flax and optax need, whatever the caller asks of its own code."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@functools.cache
def _bar_class() -> type:
    from tqdm import tqdm

    class Bar(tqdm):
        monitor_interval = 0  # Its thread would outlast the call.

    # Making tqdm's own lock would fix the way in which multiprocessing starts processes.
    Bar.set_lock(threading.RLock())
    return Bar


def progress_bar(description: str, unit: str, enabled: bool, **options: Any) -> Any:
    # An explicit False would override TQDM_DISABLE.
    options = {"delay": _DELAY} | options | ({} if enabled else {"disable": True})
    return _bar_class()(desc=description, unit=unit, leave=False, **options)


@contextlib.contextmanager
def reporting_passes(description: str, unit: str, enabled: bool) -> Iterator[None]:
    """Show one bar for all the passes over pairs or rows that run inside."""
    if not enabled or is_tracing():
        yield
        return
    with progress_bar(description, unit, enabled, unit_scale=True) as bar:
        token = _pass_bar.set(bar)
        try:
            yield
        finally:
            _pass_bar.reset(token)


def report_pairs(done: int, share_of_pass: float) -> None:
    """Count `done` more pairs; the number of passes is not known in advance."""
    bar = _pass_bar.get()
    if bar is not None:
        bar.set_postfix_str(f"this pass {share_of_pass:.0%}", refresh=False)
        bar.update(done)


def usable_cores() -> int:
    """Count the cores that the process and its container may use."""
    return joblib.cpu_count()


def _for_another_thread(function: Function) -> Function:
    # These two can be set for one thread alone, and a new thread would not see them.
    x64 = jax.enable_x64.value
    device = jax.default_device.value

    def call(*args: Any) -> Any:
        with jax.enable_x64(x64), jax.default_device(device), standard_promotion():
            return function(*args)

    return cast(Function, call)


@contextlib.contextmanager
def in_background(function: Callable[[], Item]) -> Iterator[Callable[[], Item]]:
    """Run `function` on another thread, and yield a function that waits for its result."""
    with ThreadPoolExecutor(1) as pool:
        yield pool.submit(_for_another_thread(function)).result


def in_order(function: Callable[[Item], Any], items: Iterable[Item], threads: int) -> Iterator[Any]:
    """Yield the finished `function(item)` for each item, with up to `threads` calls under way."""

    def finished(item: Item) -> Any:
        with np.errstate(all="ignore"):
            return jax.block_until_ready(function(item))

    if threads == 1:
        yield from map(finished, items)
        return
    pool = ThreadPoolExecutor(threads)
    call = _for_another_thread(finished)
    calls = (pool.submit(call, item) for item in items)
    try:
        waiting = collections.deque(itertools.islice(calls, threads + 1))
        while waiting:
            yield waiting.popleft().result()
            waiting.extend(itertools.islice(calls, 1))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


_limiting_blas = threading.Lock()


@contextlib.contextmanager
def on_host_cores() -> Iterator[None]:
    """Prepare for NumPy work on many small arrays, where BLAS's own threads only get in the way."""
    _keep_freed_memory()
    with contextlib.ExitStack() as held:
        # The limit is the whole process's, and only the thread that set it can lift it.
        if _limiting_blas.acquire(blocking=False):
            held.callback(_limiting_blas.release)
            held.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
        held.enter_context(np.errstate(all="ignore"))
        yield


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@functools.cache
def _keep_freed_memory() -> None:
    """Spare NumPy's temporaries a page fault at each use, which would double a pass's time.

    glibc keeps freed blocks for reuse only up to the size of the largest that it has unmapped. This
    one is never written to, so it takes no memory.
    """
    np.empty(_KEPT_BYTES, np.uint8)


def return_freed_memory() -> None:
    """glibc keeps what a thread frees for that thread, so a job would hold every step's tables."""
    with contextlib.suppress(OSError, AttributeError):  # another C library
        ctypes.CDLL("libc.so.6").malloc_trim(0)
