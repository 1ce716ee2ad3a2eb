"""Limits past which a regressor's values are kept from setting its scale."""

from typing import NamedTuple

import numpy as np
from jax import Array

from .._tracing import AnyArray, xp

# The limit is this multiple of the 90th percentile of the distances from the median: three
# standard deviations of a normal. Distances of zero are left out, so a dummy has no tails.
_QUANTILE = 0.9
_MULTIPLE = 3 / 1.645
# A column is left alone unless the values past its limit add this much to its standard deviation.
_HEAVY = 1.2
_ENOUGH_ROWS = 20_000


class Tails(NamedTuple):
    centre: Array  # (columns,)
    limit: Array  # (columns,) from the centre; infinite for a well-behaved column

    def clipped(self, values: AnyArray) -> AnyArray:
        """Keep `values` `(rows, columns)` within the limits."""
        return xp.clip(values, (self.centre - self.limit)[None], (self.centre + self.limit)[None])


def find_tails(values: AnyArray, used: AnyArray, *, centred: bool = False) -> Tails:
    """Find the limits of the heavy columns among the `used` rows of `values`.

    They lie about the median or, if `centred`, about zero.
    """
    # The used rows come first. An odd stride does not keep to one period of a short panel.
    stride = len(values) // _ENOUGH_ROWS // 6 * 6 + 1
    few = values[::stride]
    counted = used[::stride, None]
    centre, limit = tail_limits(few, counted, centred=centred)
    unit = xp.where(limit > 0, limit, 1)
    count = used.sum().astype(values.dtype)
    scaled = xp.where(used[:, None], xp.clip((values - centre[None]) / unit[None], -1e9, 1e9), 0)

    def variance(part: AnyArray) -> AnyArray:
        return (part**2).sum(0) / count - (0 if centred else (part.sum(0) / count) ** 2)

    is_heavy = (variance(scaled) > _HEAVY**2 * variance(xp.clip(scaled, -1, 1))) & (limit > 0)
    return Tails(centre, xp.where(is_heavy, limit, np.inf))


def tail_limits(values: AnyArray, counted: AnyArray, *, centred: bool = False) -> Tails:
    """Find the limits of the `counted` among `values` `(rows, columns)`, heavy or not.

    A constant's limit is 0.
    """
    centre = xp.zeros_like(values[0]) if centred else _quantile(values, counted, 0.5)
    distance = xp.abs(values - centre[None])
    return Tails(centre, _MULTIPLE * _quantile(distance, counted & (distance > 0), _QUANTILE))


def _quantile(values: AnyArray, counted: AnyArray, share: float) -> AnyArray:
    """Return a quantile `(columns,)` of the `counted` entries, or zero if there are none."""
    counted = xp.broadcast_to(counted, values.shape)
    ordered = xp.sort(xp.where(counted, values, np.inf), axis=0)
    count = counted.sum(0)
    place = (share * xp.maximum(count - 1, 0).astype(values.dtype)).astype(np.int32)
    return xp.where(count > 0, xp.take_along_axis(ordered, place[None], 0)[0], 0)
