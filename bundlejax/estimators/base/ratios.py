"""From coefficients on standardised regressors, with none normalised, to the reported ratios."""

import numpy as np
from jax import Array

from ..._tracing import xp
from ...model.coefficients import Model
from .settings import Settings


def ratios_of(model: Model, raw: Array, sizes: Array) -> Array:
    """`(n,)` in the regressors' own units, each relative to the size of its normaliser.

    `sizes` `(columns,)` are what the regressors were divided by.
    """
    own = raw / model.largest_by_coefficient(sizes)
    return own / abs(own[np.array(model.normalisers)])


def jacobian_of_ratios(model: Model, raw: Array, sizes: Array) -> Array:
    """`(n, n)` the derivatives of `ratios_of`."""
    identity = np.eye(len(raw), dtype=raw.dtype)
    below = np.array(model.normalisers)
    scale = model.largest_by_coefficient(sizes)
    slopes = (abs(scale[below] / raw[below]) / scale)[:, None] * identity
    slopes = slopes - (ratios_of(model, raw, sizes) / raw[below])[:, None] * identity[below]
    return xp.where((below == np.arange(len(below)))[:, None], 0, slopes)


def normalised_coefficients(settings: Settings, ratios: Array) -> Array:
    """`ratios` `(..., n)` with the signs that the user fixed."""
    fixed = np.array([s[0] if len(s) == 1 else 0 for s in settings.coefficient_signs], ratios.dtype)
    fixed = np.broadcast_to(fixed, ratios.shape)
    is_sign = np.broadcast_to(list(map(bool, settings.coefficient_signs)), ratios.shape)
    return xp.where(fixed != 0, fixed, xp.where(is_sign, xp.where(ratios < 0, -1, 1), ratios))
