"""Confidence intervals from bootstrap draws."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._pytree import is_traced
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
    xp, draws = _on_host_if_concrete(draws)
    tails = np.array([1 - level, 1 + level], draws.coef.dtype) / 2
    moves = deviations(draws, calibrated=interval == "calibrated")
    if interval == "calibrated":
        reach = xp.quantile(xp.abs(moves), float(level), axis=-2)
        ends = xp.stack([-reach, reach])
    else:
        ends = xp.quantile(moves if interval == "percentile" else -moves, tails, axis=-2)
    ends = draws.estimate[None] + ends
    opposed = (draws.coef != draws.estimate[..., None, :]).mean(-2) > (1 - level) / 2
    signs = xp.stack([xp.where(opposed, end, draws.estimate) for end in (-1, 1)])
    normalised = np.broadcast_to(draws.normalised, ends.shape) & ~xp.isnan(ends)
    return jax.device_put(xp.moveaxis(xp.where(normalised, signs, ends), 0, -1))


def check_interval(level: float, interval: str) -> None:
    if interval not in INTERVALS:
        raise ValueError(f"interval must be one of {INTERVALS}, not {interval!r}.")
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")


def deviations(draws: Draws, *, calibrated: bool) -> Array:
    """`(..., replicates, n)` deviations that mimic the estimate's own error."""
    xp, draws = _on_host_if_concrete(draws)
    share = draws.variance_share if calibrated else xp.ones_like(draws.estimate)
    factor = draws.scale[..., None] * xp.sqrt(share)
    return factor[..., None, :] * (draws.coef - draws.estimate[..., None, :])


def _on_host_if_concrete(draws: Draws) -> tuple[Any, Draws]:
    """These arrays are small, and NumPy has nothing to compile."""
    return (jnp, draws) if is_traced(draws) else (np, jax.tree.map(np.asarray, draws))
