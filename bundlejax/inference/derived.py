"""Intervals and p-values for quantities that are functions of the coefficients."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._tracing import AnyArray
from .bootstrap import Draws
from .intervals import (
    Ratios,
    beyond_noise,
    distant_draws,
    holds_rivals,
    p_values,
    rival_ends,
    rival_p_values,
)

TableColumns = dict[str, np.ndarray]

# A curved function is tried at this many points of a region, on a grid with this many to a side.
_POINTS = 128
_SIDE = 17


class Reach(NamedTuple):
    """The region of maximisers moves k quantities this far down and up, `(2, k)`."""

    whole: np.ndarray
    unseen: np.ndarray  # the part that the replicates do not show; see `beyond_noise`

    @staticmethod
    def of(draws: Draws, gradient: np.ndarray) -> "Reach":
        """Find it for quantities with this `gradient` `(n, k)` in the coefficients."""

        def carried(ends: np.ndarray) -> np.ndarray:
            return ends @ np.maximum(gradient, 0) + ends[::-1] @ np.maximum(-gradient, 0)

        return Reach(*map(carried, _of_coefficients(draws)))

    @staticmethod
    def of_function(
        draws: Draws, gradient: np.ndarray, function: Callable[[np.ndarray], np.ndarray]
    ) -> "Reach":
        """Find it for a function that may be curved, and is NaN where it is undefined."""
        estimate = np.asarray(draws.estimate, float)
        grid = np.linspace(-1, 1, _SIDE)
        inside = np.random.default_rng(0).choice(grid, (_POINTS, len(estimate)))
        shares = np.vstack([inside, np.sign(gradient.T), -np.sign(gradient.T)])

        def carried(ends: np.ndarray) -> np.ndarray:
            moves = np.unique(shares * np.where(shares < 0, *ends), axis=0)
            changes = np.array([function(estimate + move) for move in moves]) - function(estimate)
            return np.fmax.reduce([-changes, changes], 1, initial=0)

        return Reach(*map(carried, _of_coefficients(draws)))

    def distance_to_zero(self, values: np.ndarray) -> np.ndarray:
        """Take from `values` `(k,)` the part that the region explains."""
        toward_zero = np.where(values > 0, 0, 1), np.arange(len(values))
        left = np.maximum(abs(values) - self.unseen[toward_zero], 0)
        return np.where(abs(values) <= self.whole[toward_zero], 0, np.sign(values) * left)


def _of_coefficients(draws: Draws) -> Reach:
    estimate = np.asarray(draws.estimate, float)
    region = estimate[None] if draws._region is None else np.asarray(draws._region, float)
    whole = np.maximum([estimate - region[0], region[-1] - estimate], 0)
    return Reach(whole, np.array(beyond_noise(draws)))


def with_region(
    columns: TableColumns, reach: Reach, noise: np.ndarray, clusters: AnyArray | None
) -> TableColumns:
    """Widen the intervals to hold the region. `noise` is the standard error under a true zero."""
    estimate = columns["estimate"]
    distance = reach.distance_to_zero(estimate)
    return columns | {
        "conf_low": np.minimum(columns["conf_low"] - reach.unseen[0], estimate - reach.whole[0]),
        "conf_high": np.maximum(columns["conf_high"] + reach.unseen[1], estimate + reach.whole[1]),
        "p_value": np.where((distance == 0) & (noise == 0), 1, p_values(distance, noise, clusters)),
    }


def as_for_coefficients(
    columns: TableColumns,
    draws: Draws,
    gradient: np.ndarray,
    level: float,
    interval: str,
    ratios: Ratios | None,
    is_robust: np.ndarray | bool,
    reach: Reach | None = None,
) -> TableColumns:
    """Widen the columns of quantities with this `gradient` `(n, k)`, as `confint` widens its own.

    The `ratios` that are marked `is_robust` get Fieller's intervals. Then every interval holds the
    region of maximisers, and reaches any rival peak.
    """
    estimate = columns["estimate"]
    noise = columns["std_error"]
    if ratios:
        low, high = estimate + ratios.offsets(level, draws._clusters)
        columns = columns | {
            "conf_low": np.where(is_robust, low, columns["conf_low"]),
            "conf_high": np.where(is_robust, high, columns["conf_high"]),
        }
        noise = np.where(is_robust, ratios.numerator_error(estimate), noise)
    columns = with_region(columns, reach or Reach.of(draws, gradient), noise, draws._clusters)
    if not holds_rivals(draws, interval):
        return columns
    distant = estimate + (distant_draws(draws) - np.asarray(draws.estimate)) @ gradient
    low, high = rival_ends(draws, distant, level)
    rival_p = rival_p_values(draws, distant, estimate)
    return columns | {
        "conf_low": np.minimum(columns["conf_low"], low),
        "conf_high": np.maximum(columns["conf_high"], high),
        "p_value": np.maximum(columns["p_value"], rival_p),
    }
