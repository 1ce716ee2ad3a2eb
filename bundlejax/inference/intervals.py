"""Confidence intervals from bootstrap draws."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from .._errors import DataError
from .._tracing import AnyArray, is_tracing, on_device, xp
from ..execution.entry import entry_point
from ..search.constants import PEAK
from ..search.space import in_cube
from .bootstrap import Draws
from .variance import (
    STRONG,
    column_norms,
    in_double,
    ratio_factors,
    scaled_deviations,
    standard_errors,
)

_MOST_DEGREES = 1000
INTERVALS = ("calibrated", "robust", "percentile", "basic")


@entry_point
def confint(draws: Draws, level: float = 0.95, interval: str | None = None) -> Array:
    """Intervals `(n, 2)` for the coefficients, from `Draws` or from the `Results` that hold them.

    With D a replicate's deviation from the estimate, times `draws.scale`:

    - "robust" holds each ratio that a test on the coefficients' direction does not reject
      (Fieller). It is valid however weak the normalised regressor is, and an end may be infinite;
    - "calibrated" is a normal interval around the estimate. Its standard error comes from the
      mean of |D|, which a few replicates on a distant bound move less than they would a variance,
      less the bootstrap's excess variance. Where the normalised coefficient is within three
      standard errors of zero, no such interval covers, and the robust one takes its place;
    - "percentile" is the estimate plus the two quantiles of D;
    - "basic" is the estimate minus them.

    Where a whole region maximises a rank score, the interval holds it, and widens by as much as it
    reaches beyond half a standard error. For the exact maximum score, the calibrated and the robust
    interval also reach any distant peak that wins in too many replicates to be ruled out. A
    normalised coefficient's interval holds the signs that the replicates support.

    Parameters
    ----------
    draws
        From `bootstrap`, or `Results`.
    level
        Of the intervals.
    interval
        "robust", "calibrated", "percentile" or "basic". By default that of the `Results`, or else
        "robust".

    Returns
    -------
    Array
        `(n, 2)` the ends of each coefficient's interval.

    Examples
    --------
    >>> import jax, bundlejax as bj
    >>> data = bj.simulate(jax.random.key(0), "market", n=1000)
    >>> confint(bj.bootstrap(jax.random.key(1), bj.sieve(data, link="logit"), data)).shape
    (22, 2)
    """
    interval = interval or getattr(draws, "interval", None)
    draws = _as_draws(draws)
    interval = interval or default_interval(draws)
    check_interval(level, interval)
    real = draws.estimate.dtype
    draws = in_double(draws)
    errors = standard_errors(draws)
    moves = (
        None if interval in ("calibrated", "robust") else scaled_deviations(draws, calibrated=False)
    )
    ends = offsets(moves, errors, level, interval, draws._clusters)
    either_sign = (draws.coef != draws.estimate[..., None, :]).mean(-2) > (1 - level) / 2
    if ratios := ratios_for(draws, interval):
        is_robust = ratios.is_robust(interval)
        ends = xp.where(is_robust, ratios.offsets(level, draws._clusters), ends)
        either_sign |= is_robust & (
            critical_value(level, draws._clusters) * ratios.scale_error >= 1
        )
    either_sign &= ~np.broadcast_to(draws._is_sign_fixed, either_sign.shape)
    below, above = beyond_noise(draws)
    ends = draws.estimate[None] + ends + xp.stack([-below, above])
    if draws._region is not None:
        ends = _hull(ends, xp.moveaxis(draws._region, -2, 0))
    if holds_rivals(draws, interval):
        ends = _hull(ends, rival_ends(draws, distant_draws(draws), level))
    signs = xp.stack([xp.where(either_sign, end, draws.estimate) for end in (-1, 1)])
    normalised = np.broadcast_to(draws.normalised, ends.shape) & ~xp.isnan(ends)
    return on_device(xp.moveaxis(xp.where(normalised, signs, ends), 0, -1).astype(real))


def default_interval(draws: Draws | None) -> str:
    """Draws from files before version 5 lack what a robust interval needs."""
    return "calibrated" if draws is not None and draws._sizes is None else "robust"


def _hull(one: AnyArray, other: AnyArray) -> AnyArray:
    """Give the shortest intervals that hold both of these, each `(2, ..., n)`."""
    return xp.stack([xp.minimum(one[0], other[0]), xp.maximum(one[1], other[1])])


class Ratios(NamedTuple):
    """These estimates `(..., n)` are ratios, and come with the linear parts of their errors."""

    estimate: AnyArray
    error: AnyArray  # the standard error
    scale_error: AnyArray  # that of the denominator, as a share of it
    correlation: AnyArray  # of the two

    @staticmethod
    def of(estimate: AnyArray, moves: AnyArray, scale_moves: AnyArray) -> "Ratios":
        """Make them from factors `(..., m, n)` of their joint covariance."""
        error = column_norms(moves)
        scale_error = column_norms(scale_moves)
        units = [xp.where(one > 0, one, 1)[..., None, :] for one in (error, scale_error)]
        return Ratios(
            estimate, error, scale_error, (moves / units[0] * (scale_moves / units[1])).sum(-2)
        )

    @property
    def is_weak(self) -> AnyArray:
        return STRONG * self.scale_error > 1

    def is_robust(self, interval: str) -> AnyArray:
        """Tell which ratios get Fieller's interval. A calibrated one gives way on a weak scale."""
        return self.is_weak | (interval == "robust")

    def offsets(self, level: float, clusters: AnyArray | None) -> AnyArray:
        """Give the ends `(2, ..., n)` of Fieller's set, less the estimate.

        A ratio t errors away is kept if t^2 <= c^2 (1 - 2 t r u + t^2 u^2), with u the scale's
        error and r the correlation. If the denominator may be zero, that is two rays; and since a
        ratio is to the denominator's size, the other ray is mirrored.
        """
        c = critical_value(level, clusters)
        square = 1 - (c * self.scale_error) ** 2
        middle = -(c**2) * self.correlation * self.scale_error
        discriminant = middle**2 + square * c**2
        root = xp.sqrt(xp.maximum(discriminant, 0))
        divisor = xp.where(square == 0, -1e-12, square)
        first, second = (self.error * (middle + sign * root) / divisor for sign in (-1, 1))
        # With two rays `second` is the lower root, and the estimate lies beyond both.
        is_upper = middle > 0
        low = xp.where(is_upper, xp.minimum(first, -second - 2 * self.estimate), -np.inf)
        high = xp.where(is_upper, np.inf, xp.maximum(second, -first - 2 * self.estimate))
        is_ray = (discriminant > 0) & (is_upper == (self.estimate > 0))
        rays = xp.stack([xp.where(is_ray, low, -np.inf), xp.where(is_ray, high, np.inf)])
        return xp.where(
            square > 0, xp.stack([first, second]), xp.where(xp.isnan(square), np.nan, rays)
        )

    def numerator_error(self, value: AnyArray) -> AnyArray:
        """Give the standard error for testing that `value`, the ratio plus a constant, is zero."""
        scaled = value * self.scale_error
        return abs(self.error**2 + 2 * self.correlation * self.error * scaled + scaled**2) ** 0.5


def ratios_for(draws: Draws, interval: str) -> Ratios | None:
    """Give the coefficients as ratios, if this kind of interval can be robust."""
    if not allows_robust(draws, interval):
        return None
    draws = in_double(draws)
    return Ratios.of(draws.estimate, *ratio_factors(draws))


def allows_robust(draws: Draws, interval: str) -> bool:
    if draws._sizes is None and interval == "robust":
        raise DataError(
            "Robust intervals need the regressors' spreads, which older files and checkpoints do "
            "not hold. Run bootstrap on the loaded fit, and pass its draws to Results.from_fit."
        )
    return draws._sizes is not None and interval in ("calibrated", "robust")


def critical_value(level: float, clusters: AnyArray | None) -> AnyArray:
    """Give the normal's critical value, or with `clusters` Student's, `(..., 1)`."""
    if clusters is None:
        return float(ndtri((1 + level) / 2))
    degrees = xp.clip(xp.asarray(clusters)[..., None] - 1, 1, _MOST_DEGREES)
    if not is_tracing():
        return stdtrit(degrees, (1 + level) / 2)
    # JAX has no such quantile, so a trace looks it up.
    return xp.asarray(stdtrit(np.arange(1, _MOST_DEGREES + 1), (1 + level) / 2))[degrees - 1]


def tidy_columns(
    estimate: np.ndarray, error: np.ndarray, level: float, clusters: AnyArray | None
) -> dict[str, np.ndarray]:
    """Give the columns of a table, for an estimate that is near normal."""
    check_interval(level, "calibrated")
    width = np.ravel(critical_value(level, clusters)) * error
    return {
        "estimate": estimate,
        "std_error": error,
        "conf_low": estimate - width,
        "conf_high": estimate + width,
        "p_value": p_values(estimate, error, clusters),
    }


def beyond_noise(draws: Draws) -> tuple[Array, Array]:
    """Tell how far the region of maximisers reaches below and above half a standard error.

    Replicates cannot show that part of the uncertainty, since each takes the middle of its region.
    LAD's end anywhere in theirs, and so do show it.
    """
    draws = in_double(draws)
    if draws._region is None or draws.method == "lad":
        return xp.zeros_like(draws.estimate), xp.zeros_like(draws.estimate)
    noise = standard_errors(draws) / 2
    least, most = xp.moveaxis(draws._region, -2, 0)
    return xp.maximum(draws.estimate - least - noise, 0), xp.maximum(
        most - draws.estimate - noise, 0
    )


def holds_rivals(draws: Draws, interval: str) -> bool:
    return draws._perturbation is not None and interval in ("calibrated", "robust")


def distant_draws(draws: Draws) -> AnyArray:
    """Give the draws `(..., replicates, n)` on another peak, and the estimate for the rest."""
    draws = in_double(draws)
    assert draws._sizes is not None
    estimate = draws.estimate[..., None, :]
    scale = 1 / draws._sizes[..., None, :]
    distance = abs(in_cube(draws.coef, scale) - in_cube(estimate, scale))
    return xp.where(distance > PEAK.far, draws.coef, estimate)


def rival_ends(draws: Draws, distant: AnyArray, level: float) -> AnyArray:
    """Give the furthest peaks `(2, ..., k)` that the data cannot rule out, or else the estimate.

    `distant` `(..., replicates, k)` holds some quantities at the `distant_draws`.

    Suppose that a distant peak falls short of the estimate by z standard errors of the score. The
    numerical bootstrap's noise is sqrt(N epsilon) times the sample's, so that peak wins in the
    share Phi(-z / sqrt(N epsilon)) of the replicates. These are the quantiles at which z is the
    critical value.
    """
    draws = in_double(draws)
    assert draws._perturbation is not None
    z = critical_value(level, draws._clusters) / xp.sqrt(draws._perturbation)[..., None]
    tail = (jax.scipy.special.ndtr if is_tracing() else ndtr)(-z)
    last = draws.coef.shape[-2] - 1
    rank = xp.floor(tail * (last + 1)).astype(np.int32)[..., None]
    ordered = xp.sort(distant, -2)
    return xp.stack([xp.take_along_axis(ordered, at, -2)[..., 0, :] for at in (rank, last - rank)])


def rival_p_values(draws: Draws, distant: np.ndarray, estimate: np.ndarray) -> np.ndarray:
    """Give p-values `(k,)` for a true value of zero, by the test behind `rival_ends`."""
    share = (distant * np.sign(estimate) <= 0).mean(0)
    z = ndtri(np.minimum(share, 0.5)) * np.sqrt(np.asarray(draws._perturbation))
    return p_values(z, np.ones_like(z), draws._clusters)


def _as_draws(given: Any) -> Draws:
    draws = getattr(given, "draws", given)
    if draws is None:
        raise DataError(
            "These results have no draws. Estimate with replicates above 0, or see their notes."
        )
    if not isinstance(draws, Draws):
        raise TypeError(
            f"Expected Draws or Results, and got {type(given).__name__}. Run bootstrap first."
        )
    return draws


def offsets(
    moves: AnyArray,
    error: AnyArray,
    level: float,
    interval: str,
    clusters: AnyArray | None,
) -> AnyArray:
    """Give an interval's ends `(2, n)` less the estimate, from deviations `(replicates, n)`.

    With `clusters`, Student's distribution takes the place of the normal.
    """
    critical = critical_value(level, clusters)
    if interval in ("calibrated", "robust"):
        return xp.stack([-critical * error, critical * error])
    widening = critical / critical_value(level, None)
    tails = np.array([1 - level, 1 + level], moves.dtype) / 2
    ends = xp.quantile(moves if interval == "percentile" else -moves, tails, axis=-2)
    return xp.stack([widening * end for end in ends])


def p_values(estimate: np.ndarray, error: np.ndarray, clusters: AnyArray | None) -> np.ndarray:
    """Give two-sided p-values for a true value of zero."""
    with np.errstate(divide="ignore", invalid="ignore"):
        below = -np.abs(estimate) / error
    return 2 * (ndtr(below) if clusters is None else stdtr(np.asarray(clusters) - 1, below))


def check_interval(level: float, interval: str) -> None:
    if interval not in INTERVALS:
        raise ValueError(f"interval must be one of {INTERVALS}, not {interval!r}.")
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")


def holm(p: np.ndarray) -> np.ndarray:
    """Adjust p-values for their number, by Holm's method."""
    order = np.argsort(p)
    adjusted = np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1))
    return np.minimum(adjusted, 1)[np.argsort(order)]
