"""Confidence intervals from bootstrap draws."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .bootstrap import Draws

INTERVALS = ("calibrated", "percentile", "basic")


def confint(draws: Draws, level: float = 0.95, interval: str = "calibrated") -> Array:
    """Intervals `(n, 2)` for the coefficients.

    With D a replicate's deviation from the estimate, times `draws.scale`:

    - "percentile" is the estimate plus the two quantiles of D;
    - "basic" is the estimate minus them;
    - "calibrated" is the estimate plus and minus the `level` quantile of |D|, with the
      bootstrap's excess variance taken out. Its coverage is the closest to `level`.

    A normalised coefficient's interval holds the signs that the replicates support.
    """
    check_interval(level, interval)
    return _confint(draws, float(level), interval)


def check_interval(level: float, interval: str) -> None:
    if interval not in INTERVALS:
        raise ValueError(f"interval must be one of {INTERVALS}, not {interval!r}.")
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")


def deviations(draws: Draws, *, calibrated: bool) -> Array:
    """`(..., replicates, n)` deviations that mimic the estimate's own error."""
    factor = draws.scale[..., None] * jnp.ones_like(draws.estimate)
    if calibrated:
        factor = factor * jnp.sqrt(draws.variance_share)
    return factor[..., None, :] * (draws.coef - draws.estimate[..., None, :])


@functools.partial(jax.jit, static_argnums=(1, 2))
def _confint(draws: Draws, level: float, interval: str) -> Array:
    tails = np.array([1 - level, 1 + level], draws.coef.dtype) / 2
    moves = deviations(draws, calibrated=interval == "calibrated")
    if interval == "calibrated":
        reach = jnp.quantile(jnp.abs(moves), level, axis=-2)
        ends = jnp.stack([-reach, reach])
    else:
        ends = jnp.quantile(moves if interval == "percentile" else -moves, tails, axis=-2)
    ends = draws.estimate[None] + ends
    opposed = (draws.coef != draws.estimate[..., None, :]).mean(-2) > tails[0]
    signs = jnp.stack([jnp.where(opposed, end, draws.estimate) for end in (-1, 1)])
    normalised = np.broadcast_to(draws.normalised, ends.shape) & ~jnp.isnan(ends)
    return jnp.moveaxis(jnp.where(normalised, signs, ends), 0, -1)
