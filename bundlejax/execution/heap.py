"""Giving freed memory back to the system.

glibc keeps what each thread frees for that thread's own use. XLA runs one step's tables on one
thread and the next step's on another, so a large job would otherwise hold several of them.
"""

import contextlib
import ctypes

from .plan import Plan

_WORTH_RETURNING = 10**8


def return_freed_memory(plan: Plan) -> None:
    """Call this before a job builds its tables."""
    if plan.footprint > _WORTH_RETURNING and not plan.accelerator:
        with contextlib.suppress(OSError, AttributeError):  # another C library
            ctypes.CDLL("libc.so.6").malloc_trim(0)
