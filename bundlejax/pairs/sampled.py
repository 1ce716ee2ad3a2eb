"""A random sample of the pairs, with nothing stored for a pair.

Rows are put in a random order, and each is paired with a run of its possible partners. So every
pair has the same chance, every row is in about as many pairs, and tiles stay contiguous.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics import power_of_two_below, scramble
from .._pytree import pytree, static
from ..execution.passes import Unpadded
from ..execution.plan import Plan
from .sources import RangePairs, range_pairs

_RUN_OVER_PAIRS, _LONGEST_RUN = 1.5, 256


@pytree
class PairSample:
    key_data: Array
    count: int = static()


def shuffling(numbers: Array, sample: PairSample) -> Array:
    """A random sort key below 2^30 for each of `numbers`."""
    bits = scramble(scramble(numbers.astype(jnp.uint32) + sample.key_data[0]) + sample.key_data[1])
    return (bits >> 2).astype(jnp.int32)


def windows(
    every: RangePairs, key: Array, sample: PairSample, dtype: np.dtype
) -> tuple[RangePairs, Array, Array]:
    """A window of each row's range, for rows in a random order within runs of equal `key`.

    Also returns each row's factor, near 1, for its window's rounding; and the share of the pairs.
    """
    start, stop = (bound[: every.n_rows] for bound in (every.start, every.stop))
    partners = jnp.maximum(stop - start, 0).astype(dtype)
    share = jnp.minimum(float(sample.count) / jnp.maximum(partners.sum(), 1), 1)
    length = jnp.minimum(jnp.maximum(jnp.round(share * partners), 1), partners)
    along = _along_cell(key, share)
    start = start + (along * (partners - length)).astype(jnp.int32)
    pairs = _band(
        start, start + length.astype(jnp.int32), sample, every.max_pairs, every.unpadded, every.plan
    )
    return pairs, share * partners / jnp.maximum(length, 1), share


def _along_cell(key: Array, share: Array) -> Array:
    """`(rows,)` from 0 to 1: where in its range each row's window lies.

    Windows slide over the partners as the rows run through their cell. Runs of rows share one, so
    that tiles are full. A run is about as long as a partner's pairs are many, so few are skipped.
    """
    places = jnp.arange(len(key), dtype=jnp.int32)
    first = jax.lax.cummax(jnp.where(key != jnp.roll(key, 1), places, 0))
    end = jax.lax.cummin(jnp.where(key != jnp.roll(key, -1), places + 1, len(key)), reverse=True)
    size = (end - first).astype(share.dtype)
    run = power_of_two_below(jnp.clip(_RUN_OVER_PAIRS * share * size, 1, _LONGEST_RUN))
    begin = places - places % run.astype(jnp.int32)
    return jnp.clip(((begin - first).astype(share.dtype) + run / 2) / size, 0, 1)


def later_neighbours(
    real: Array, sample: PairSample, unpadded: Unpadded, plan: Plan
) -> tuple[RangePairs, Array]:
    """Each row with the next few, where the `real` ones come first; and their share of pairs."""
    count, places = real.sum(dtype=jnp.int32), jnp.arange(len(real), dtype=jnp.int32)
    rows = count.astype(unpadded.max_pairs.dtype)
    every = rows * (rows - 1) / 2
    wanted = jnp.minimum(float(sample.count) / every, 1)
    length = jnp.clip(jnp.round(rows * wanted / (1 + jnp.sqrt(1 - wanted))), 1, rows - 1)
    stop = jnp.minimum(places + 1 + length.astype(jnp.int32), count)
    pairs = _band(places + 1, stop, sample, len(real) ** 2 // 2, unpadded, plan)
    return pairs, length * (rows - (length + 1) / 2) / every


def thinned(valid: Array, sample: PairSample | None) -> tuple[Array, Any]:
    """Which of a list of pairs to keep, and the share kept."""
    if sample is None:
        return valid, 1
    share = jnp.minimum(float(sample.count) / valid.sum().astype(float), 1)
    numbers = jnp.cumsum(valid, dtype=jnp.int32)
    return valid & (shuffling(numbers, sample).astype(share.dtype) <= share * 2**30), share


def _band(
    start: Array, stop: Array, sample: PairSample, most: int, unpadded: Unpadded, plan: Plan
) -> RangePairs:
    count = jnp.minimum(unpadded.max_pairs, float(sample.count))
    # Rounding a window's length adds less than one pair to a row.
    most = min(most, sample.count + len(start))
    return range_pairs(start, stop, most, unpadded._replace(max_pairs=count), plan)
