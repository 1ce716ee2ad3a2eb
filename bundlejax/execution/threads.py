"""Independent calls on the cores of a CPU, where XLA runs a loop of small steps on one."""

import collections
import itertools
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax

Item = TypeVar("Item")


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_order(function: Callable[[Item], Any], items: Iterable[Item], threads: int) -> Iterator[Any]:
    """The finished `function(item)` for each item, with up to `threads` calls under way."""
    if threads == 1:
        yield from (jax.block_until_ready(function(item)) for item in items)
        return
    # These two can be set for one thread alone, and a new thread would not see them.
    x64, device = jax.enable_x64.value, jax.default_device.value

    def call(item: Item) -> Any:
        with jax.enable_x64(x64), jax.default_device(device):
            return jax.block_until_ready(function(item))

    pool = ThreadPoolExecutor(threads)
    calls = (pool.submit(call, item) for item in items)
    try:
        waiting = collections.deque(itertools.islice(calls, threads + 1))
        while waiting:
            yield waiting.popleft().result()
            waiting.extend(itertools.islice(calls, 1))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
