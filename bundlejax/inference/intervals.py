"""Confidence intervals from bootstrap draws."""

from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from .._errors import DataError
from .._namespace import AnyArray, on_device
from .._pytree import is_traced
from ..execution.entry import entry_point
from .bootstrap import Draws

_MOST_DEGREES = 1000
INTERVALS = ("calibrated", "percentile", "basic")

# An estimate's spread grows as the square root of the score's variance where the criterion is
# smooth, and as its cube root where it is rough. The fourth root covers best in simulations.
_SHARE_POWER = 0.25


@entry_point
def confint(draws: Draws, level: float = 0.95, interval: str = "calibrated") -> Array:
    """Intervals `(n, 2)` for the coefficients, from `Draws` or from the `Results` that hold them.

    With D a replicate's deviation from the estimate, times `draws.scale`:

    - "percentile" is the estimate plus the two quantiles of D;
    - "basic" is the estimate minus them;
    - "calibrated" is a normal interval around the estimate. Its standard error comes from the
      mean of |D|, which a few replicates on a distant bound move less than they would a variance,
      less the bootstrap's excess variance. Its coverage is the closest to `level`.

    Where a whole region maximises a rank score, the interval holds it, and widens by as much as it
    reaches beyond half a standard error. A normalised coefficient's interval holds the signs that
    the replicates support.

    Parameters
    ----------
    draws
        From `bootstrap`, or `Results`.
    level
        Of the intervals.
    interval
        "calibrated", "percentile" or "basic".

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
    check_interval(level, interval)
    draws = _as_draws(draws)
    xp, draws = _on_host_if_concrete(draws)
    moves = deviations(draws, calibrated=False)
    ends = offsets(xp, moves, standard_errors(draws), level, interval, draws._clusters)
    below, above = beyond_noise(draws)
    ends = draws.estimate[None] + ends + xp.stack([-below, above])
    if draws._region is not None:
        ends = xp.stack(
            [
                xp.minimum(ends[0], draws._region[..., 0, :]),
                xp.maximum(ends[1], draws._region[..., 1, :]),
            ]
        )
    opposed = (draws.coef != draws.estimate[..., None, :]).mean(-2) > (1 - level) / 2
    signs = xp.stack([xp.where(opposed, end, draws.estimate) for end in (-1, 1)])
    normalised = np.broadcast_to(draws.normalised, ends.shape) & ~xp.isnan(ends)
    return on_device(xp.moveaxis(xp.where(normalised, signs, ends), 0, -1))


def beyond_noise(draws: Draws) -> tuple[Array, Array]:
    """`(..., n)` how far the region of maximisers reaches below and above half a standard error.

    Replicates cannot show that part of the uncertainty, since each takes one point of its region.
    """
    xp, draws = _on_host_if_concrete(draws)
    if draws._region is None:
        return xp.zeros_like(draws.estimate), xp.zeros_like(draws.estimate)
    noise, (least, most) = standard_errors(draws) / 2, xp.moveaxis(draws._region, -2, 0)
    return xp.maximum(draws.estimate - least - noise, 0), xp.maximum(
        most - draws.estimate - noise, 0
    )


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
    xp: ModuleType,
    moves: AnyArray,
    error: AnyArray,
    level: float,
    interval: str,
    clusters: AnyArray | None,
) -> AnyArray:
    """`(2, n)` an interval's ends less the estimate, from deviations `(replicates, n)`.

    With `clusters`, Student's distribution takes the place of the normal.
    """
    normal = float(ndtri((1 + level) / 2))
    widening = 1.0
    if clusters is not None:
        by_degrees = stdtrit(np.arange(1, _MOST_DEGREES + 1), (1 + level) / 2) / normal
        widening = xp.asarray(by_degrees, error.dtype)[xp.clip(clusters - 2, 0, _MOST_DEGREES - 1)][
            ..., None
        ]
    if interval == "calibrated":
        return xp.stack([-normal * widening * error, normal * widening * error])
    tails = np.array([1 - level, 1 + level], moves.dtype) / 2
    ends = xp.quantile(moves if interval == "percentile" else -moves, tails, axis=-2)
    return xp.stack([widening * end for end in ends])


def p_values(estimate: np.ndarray, error: np.ndarray, clusters: AnyArray | None) -> np.ndarray:
    """Two-sided, for a true value of zero."""
    with np.errstate(divide="ignore", invalid="ignore"):
        below = -np.abs(estimate) / error
    return 2 * (ndtr(below) if clusters is None else stdtr(int(clusters) - 1, below))


def mean_deviation_error(moves: AnyArray, axis: int) -> AnyArray:
    """The standard deviation of a normal error with the mean absolute size of `moves`."""
    return (np.pi / 2) ** 0.5 * abs(moves).mean(axis)


def check_interval(level: float, interval: str) -> None:
    if interval not in INTERVALS:
        raise ValueError(f"interval must be one of {INTERVALS}, not {interval!r}.")
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")


def standard_errors(draws: Draws) -> Array:
    """`(..., n)`."""
    return mean_deviation_error(deviations(draws, calibrated=True), -2)


def deviations(draws: Draws, *, calibrated: bool) -> Array:
    """`(..., replicates, n)` deviations that mimic the estimate's own error."""
    xp, draws = _on_host_if_concrete(draws)
    share = (
        draws.variance_share if calibrated or draws._is_two_way else xp.ones_like(draws.estimate)
    )
    factor = draws.scale[..., None] * share**_SHARE_POWER
    return factor[..., None, :] * (draws.coef - draws.estimate[..., None, :])


def _on_host_if_concrete(draws: Draws) -> tuple[AnyArray, Draws]:
    """These arrays are small, and NumPy has nothing to compile."""
    return (jnp, draws) if is_traced(draws) else (np, jax.tree.map(np.asarray, draws))


def holm(p: np.ndarray) -> np.ndarray:
    """P-values adjusted for their number, by Holm's method."""
    order = np.argsort(p)
    adjusted = np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1))
    return np.minimum(adjusted, 1)[np.argsort(order)]
