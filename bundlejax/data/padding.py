"""The few sizes that arrays are padded to, so that nearby samples share their compiled code."""

from .._numerics import ceil_to

_SMALLEST = 32


def padded_size(count: int) -> int:
    """Return the least size that holds `count`. Powers of two are always sizes.

    Compiling dominates small jobs and padding large ones, so the steps get finer as they grow.
    """
    if count <= _SMALLEST:
        return _SMALLEST if count else 0
    per_doubling = 2 if count <= 2**11 else 4 if count <= 2**15 else 8
    return ceil_to(count, 2 ** ((count - 1).bit_length() - 1) // per_doubling)
