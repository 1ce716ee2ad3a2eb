"""Intervals and tests for quantities that are derived from the coefficients."""

import contextlib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._errors import DataError, suggestion
from .._tracing import AnyArray, put
from ..data.design import wald_p_value
from .bootstrap import Draws
from .intervals import (
    Ratios,
    allows_robust,
    beyond_noise,
    distant_draws,
    holds_rivals,
    p_values,
    rival_ends,
    rival_p_values,
    tidy_columns,
)
from .variance import error_factor, ratio_factors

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


Hypothesis = Callable[[Mapping[str, float]], Any]

# A difference takes this step, in standard errors.
_STEP = 1e-3
# A direction with less than this share of the largest variance restates the other hypotheses.
_REDUNDANT = 1e-9
# A function still counts as a sum if it leaves its tangent by this share of a move.
_CURVED = 1e-3


class _Coefficients(dict):
    def __missing__(self, term: Any) -> float:
        raise DataError(
            f"The fit has no term {term!r}.{suggestion(term, self)} Its terms are "
            f"{list(self)[:30]}."
        )


class Linearised(NamedTuple):
    labels: list[Any]
    values: np.ndarray  # (k,)
    gradient: np.ndarray  # (n, k) in the free coefficients
    is_ratio: np.ndarray  # (k,) whether it is affine in the coefficients of one index
    normalisers: np.ndarray  # (k,) what those are divided by
    reach: Reach


def linearise(function: Hypothesis, draws: Draws) -> Linearised:
    names = draws.names
    coef = np.asarray(draws.estimate, float)
    if not callable(function):
        raise TypeError(f"hypotheses takes a function, such as lambda b: b[{names[-1]!r}] - 1.")

    def labelled(point: np.ndarray) -> dict[Any, float]:
        found = function(_Coefficients(zip(names, point.tolist(), strict=True)))
        found = dict(found) if hasattr(found, "keys") else {"hypothesis": found}
        if not found or not all(
            np.ndim(one) == 0 and np.asarray(one).dtype.kind in "fiu" for one in found.values()
        ):
            raise DataError(
                "The function must return a number, or a dict of numbers, each of which is zero "
                "under the null. Write a == b as a - b."
            )
        return {label: float(one) for label, one in found.items()}

    def where_defined(point: np.ndarray) -> np.ndarray:
        with contextlib.suppress(ArithmeticError, ValueError), np.errstate(all="ignore"):
            return np.array(list(labelled(point).values()))
        return np.full(len(values), np.nan)

    values = labelled(coef)
    errors = np.linalg.norm(error_factor(draws), axis=0)
    if draws._region is not None:
        errors = np.maximum(errors, np.diff(draws._region, axis=0)[0] / 4)
    gradient = np.zeros((len(coef), len(values)))
    for at in np.flatnonzero(errors > 0):
        # The step stays clear of single precision's rounding, in which `jax.numpy` would work.
        step = max(_STEP * errors[at], min(1e-3 * abs(coef[at]), errors[at]))
        up, down = (
            list(labelled(put(coef, at, coef[at] + move)).values()) for move in (step, -step)
        )
        gradient[at] = np.subtract(up, down) / (2 * step)
    found = np.array(list(values.values()))
    # A move in all the coefficients at once shows any curvature.
    move = errors * np.cos(np.arange(len(coef)))
    is_affine = abs(where_defined(coef + move) - found - move @ gradient) <= _CURVED * (
        abs(move) @ abs(gradient)
    )
    below = np.array(draws._normalisers)
    first = below[(gradient != 0).argmax(0)]
    is_ratio = is_affine & ((gradient == 0) | (below[:, None] == first)).all(0)
    reach = Reach.of_function(draws, gradient, where_defined)
    return Linearised(list(values), found, gradient, is_ratio, first, reach)


def hypothesis_columns(
    found: Linearised, draws: Draws, level: float, interval: str
) -> TableColumns:
    """A sum of one index's coefficients is a ratio as they are, and gets their kind of interval."""
    errors = np.linalg.norm(error_factor(draws) @ found.gradient, axis=0)
    columns = tidy_columns(found.values, errors, level, draws._clusters)
    ratios = None
    is_robust = False
    if allows_robust(draws, interval):
        of_coef, of_scale = ratio_factors(draws)
        sums = np.asarray(draws.estimate, float) @ found.gradient
        ratios = Ratios.of(sums, of_coef @ found.gradient, of_scale[:, found.normalisers])
        is_robust = found.is_ratio & ratios.is_robust(interval)
    return as_for_coefficients(
        columns, draws, found.gradient, level, interval, ratios, is_robust, found.reach
    )


def wald(found: Linearised, draws: Draws, clusters: int | None) -> dict[str, Any]:
    """Test that all the values are zero. Hypotheses that others imply do not count."""
    reach = found.reach
    factor = error_factor(draws) @ found.gradient
    errors = np.linalg.norm(factor, axis=0)
    is_free = errors > 0
    is_in_region = reach.whole.sum(0) > 0
    values = np.where(is_in_region, reach.distance_to_zero(found.values), found.values)
    # Where every replicate lies on the same region, that holds a value or rules it out.
    is_settled = is_in_region & ~is_free
    is_false = bool(values[is_settled].any())
    if is_false or (is_settled.any() and not is_free.any()):
        count = int((is_free | is_settled).sum())
        return {"statistic": np.inf if is_false else 0.0, "df": count, "p_value": 1.0 - is_false}
    shares, directions = np.linalg.eigh((scaled := factor[:, is_free] / errors[is_free]).T @ scaled)
    is_new = shares > _REDUNDANT
    parts = (values[is_free] / errors[is_free]) @ directions
    contradicts = (abs(parts[~is_new]) > 0.01).any() and not reach.unseen.any()
    if not is_new.any() or abs(values[~is_free]).any() or contradicts:
        raise DataError(
            "These hypotheses contradict each other, or one depends on no estimated coefficient. A "
            "normalised one is only a sign."
        )
    statistic = float((parts[is_new] ** 2 / shares[is_new]).sum())
    df = int(is_new.sum())
    if clusters is not None and df >= clusters:
        raise DataError(f"{clusters} clusters cannot test {df} hypotheses at once. Test fewer.")
    return {
        "statistic": statistic,
        "df": df,
        "p_value": float(wald_p_value(statistic, df, clusters)),
    }
