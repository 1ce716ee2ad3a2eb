"""A random sample of the pairs, with nothing stored for a pair.

Rows are put in a random order, and each is paired with a run of its possible partners. So every
pair has the same chance, every row is in about as many pairs, and tiles stay contiguous.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from .._namespace import xp
from .._numerics import power_of_two_below, scramble
from .._pytree import pytree, static
from .sources import Unpadded

_RUN_OVER_PAIRS = 1.5
_LONGEST_RUN = 256


@pytree
class PairSample:
    key_data: Array
    count: int = static()

    def shuffling(self, numbers: Array) -> Array:
        """Give each of `numbers` a random sort key below 2^30."""
        bits = scramble(scramble(numbers.astype(np.uint32) + self.key_data[0]) + self.key_data[1])
        return (bits >> 2).astype(np.int32)

    def limits(self, unpadded: Unpadded, max_pairs: int, rows: int) -> tuple[Unpadded, int]:
        """Bound a set of pairs once it is sampled. Rounding adds less than one pair to a row."""
        count = xp.minimum(unpadded.max_pairs, float(self.count))
        return unpadded._replace(max_pairs=count), min(max_pairs, self.count + rows)


class Windows(NamedTuple):
    """The partners that each row keeps."""

    start: Array  # (rows,)
    stop: Array  # (rows,)
    share: Array  # () of the pairs


def windows(
    start: Array, stop: Array, key: Array, sample: PairSample, real: np.dtype
) -> tuple[Windows, Array]:
    """Keep a window of each row's range. Rows are in a random order within runs of a sorted `key`.

    Also returns each row's factor, near 1, for its window's rounding.
    """
    partners = xp.maximum(stop - start, 0).astype(real)
    share = xp.minimum(float(sample.count) / xp.maximum(partners.sum(), 1), 1)
    length = xp.minimum(xp.maximum(xp.round(share * partners), 1), partners)
    start = start + (_along_cell(key, share) * (partners - length)).astype(np.int32)
    kept = Windows(start, start + length.astype(np.int32), share)
    return kept, share * partners / xp.maximum(length, 1)


def _along_cell(key: Array, share: Array) -> Array:
    """Say where in its range each row's window lies, as `(rows,)` shares from 0 to 1.

    Windows slide over the partners as the rows run through their cell. Runs of rows share one, so
    that tiles are full. A run is about as long as a partner's pairs are many, so few are skipped.
    """
    places = xp.arange(len(key), dtype=np.int32)
    first = xp.searchsorted(key, key, "left")
    end = xp.searchsorted(key, key, "right")
    size = (end - first).astype(share.dtype)
    run = power_of_two_below(xp.clip(_RUN_OVER_PAIRS * share * size, 1, _LONGEST_RUN))
    begin = places - places % run.astype(np.int32)
    return xp.clip(((begin - first).astype(share.dtype) + run / 2) / size, 0, 1)


def later_neighbours(used: Array, sample: PairSample, real: np.dtype) -> Windows:
    """Pair each row with the next few, where the `used` ones come first."""
    count = used.sum(dtype=np.int32)
    places = xp.arange(len(used), dtype=np.int32)
    rows = count.astype(real)
    every = rows * (rows - 1) / 2
    wanted = xp.minimum(float(sample.count) / every, 1)
    length = xp.clip(xp.round(rows * wanted / (1 + xp.sqrt(1 - wanted))), 1, rows - 1)
    stop = xp.minimum(places + 1 + length.astype(np.int32), count)
    return Windows(places + 1, stop, length * (rows - (length + 1) / 2) / every)


def thinned(valid: Array, sample: PairSample, real: np.dtype) -> tuple[Array, Array]:
    """Choose which of a list of pairs to keep, and give the share that is kept."""
    share = xp.minimum(float(sample.count) / valid.sum().astype(real), 1)
    numbers = xp.cumsum(valid, dtype=np.int32)
    return valid & (sample.shuffling(numbers).astype(real) <= share * 2**30), share
