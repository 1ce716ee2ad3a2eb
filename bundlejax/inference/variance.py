"""The one place where draws become a variance.

A replicate's deviation from the estimate, times `Draws.multiplier`, mimics the estimate's error.
Linear draws have a known covariance, which is used in place of their own noisy one.
"""

import dataclasses

import numpy as np
from jax import Array

from .._numerics import matmul
from .._tracing import AnyArray, in_precision, is_tracing, on_host, xp
from .bootstrap import Draws

# Past this many standard errors, a replicate on a distant bound would set every correlation.
_FURTHEST = 3.0
# Ratios to a normalised coefficient are near normal once it is this many standard errors from zero.
STRONG = 3.0


def in_double(draws: Draws) -> Draws:
    """Outside a trace, put every array but the replicates in double precision."""
    if is_tracing():
        return draws
    small = on_host(dataclasses.replace(draws, coef=draws.estimate, _parameters=None))
    return dataclasses.replace(in_precision(small, np.dtype(float)), coef=xp.asarray(draws.coef))


def column_norms(values: AnyArray) -> AnyArray:
    """Take norms over the last axis but one. A coefficient's square may overflow in its units."""
    size = abs(values).max(-2, keepdims=True)
    return size[..., 0, :] * xp.linalg.norm(values / xp.where(size > 0, size, 1), axis=-2)


def mean_deviation_error(moves: AnyArray, axis: int) -> AnyArray:
    """Give the standard deviation of a normal error with the mean absolute size of `moves`."""
    return (np.pi / 2) ** 0.5 * abs(moves).mean(axis)


def scaled_deviations(draws: Draws, *, calibrated: bool) -> Array:
    """Give deviations `(..., replicates, n)` that mimic the estimate's own error."""
    draws = in_double(draws)
    # The sieve's share is for what its draws miss or count twice, so it corrects every interval.
    is_corrected = calibrated or draws.method == "sieve"
    factor = draws.multiplier if is_corrected else draws.scale[..., None]
    return factor[..., None, :] * (draws.coef - draws.estimate[..., None, :])


def standard_errors(draws: Draws) -> Array:
    """Give the standard errors, `(..., n)`."""
    draws = in_double(draws)
    if draws._root is not None:
        return draws.multiplier * column_norms(draws._root)
    errors = mean_deviation_error(scaled_deviations(draws, calibrated=True), -2)
    if draws.method != "max_score" or draws._sizes is None:
        return errors
    # A numerical replicate errs further than the estimate does, and out there a ratio grows faster
    # than the direction turns. So it is the direction's deviation that is scaled down.
    is_numerical = (draws.scale[..., None] != 1) & ~np.array(draws.normalised)
    return xp.where(is_numerical, column_norms(ratio_factors(draws)[0]), errors)


def error_factor(draws: Draws) -> AnyArray:
    """Give a factor F `(..., m, n)` of the covariance F'F. A normalised coefficient has none."""
    draws = in_double(draws)
    errors = standard_errors(draws)[..., None, :]
    moves = draws._root
    if moves is None:
        moves = xp.clip(
            scaled_deviations(draws, calibrated=True), -_FURTHEST * errors, _FURTHEST * errors
        )
    sizes = column_norms(moves)[..., None, :]
    return xp.where(np.array(draws.normalised), 0, errors * (moves / xp.where(sizes > 0, sizes, 1)))


def ratio_factors(draws: Draws) -> tuple[AnyArray, AnyArray]:
    """Give two factors `(..., m, n)` of one joint covariance.

    The first is for the linear part of each coefficient's error. The second is for the relative
    error of the coefficient that it is divided by.

    Where an estimator has no scale of its own, each index is given a spread of 1. Its direction is
    then near normal, whether or not its first coefficient is near zero.
    """
    draws = in_double(draws)
    if draws._scale_root is not None:
        return error_factor(draws), draws._scale_root
    assert draws._sizes is not None and draws._products is not None
    below = np.array(draws._normalisers)
    sizes = draws._sizes[..., None, :]
    products = draws._products
    together = (below[:, None] == below).astype(products.dtype)
    n_free = np.maximum(together.sum(0) - 1, 1)

    def inner(one: AnyArray, other: AnyArray) -> AnyArray:
        """Give each coefficient the covariance of its index under two sets of coefficients."""
        return matmul(matmul(one, products) * other, together)

    point = draws.estimate[..., None, :] * sizes
    length = xp.sqrt(inner(point, point))
    direction = point / length
    if draws._root is not None:
        moves = error_factor(draws) * sizes / length
        moves = moves - direction * inner(moves, direction)
    else:
        drawn = draws.coef * sizes
        moves = drawn / xp.sqrt(inner(drawn, drawn)) - direction
        wanted = matmul(mean_deviation_error(moves, -2)[..., None, :], together)
        found = matmul(column_norms(moves)[..., None, :], together)
        multiplier = (
            matmul(
                xp.where(np.array(draws.normalised), 0, draws.multiplier)[..., None, :], together
            )
            / n_free
        )
        moves = moves * multiplier * wanted / xp.where(found > 0, found, 1)
    if draws.refit == "local":
        total = inner(moves, moves).sum(-2, keepdims=True)
        missed = _missed_turn(products, direction, moves, below, total, n_free)
        moves = xp.concatenate([moves, missed], -2)
    scale_moves = moves[..., below] / direction[..., below]
    own = moves * length / sizes - draws.estimate[..., None, :] * scale_moves
    # The spread is as unsure as the direction, which matters where the whole index is weak.
    radial = xp.sqrt(abs(inner(moves, moves).sum(-2, keepdims=True)) / n_free)
    return xp.concatenate([own, 0 * radial], -2), xp.concatenate([scale_moves, radial], -2)


def _missed_turn(
    products: AnyArray,
    direction: AnyArray,
    moves: AnyArray,
    below: np.ndarray,
    total: AnyArray,
    n_free: np.ndarray,
) -> AnyArray:
    """Give a further error `(..., 1, n)` of the direction, toward its first regressor.

    Where the first coefficient is near zero, such a turn multiplies every ratio, and is out of a
    local search's reach. An index errs about equally in every direction, in its own standard
    deviations, so the other turns show how large it is. `total` is the variance of them all.
    """
    places = np.arange(len(below))
    ridge = 1e-4 * np.eye(len(below), dtype=products.dtype)
    toward = xp.linalg.inv(products + ridge)[..., places, below][..., None, :]
    toward = toward - direction * direction[..., below]
    length = xp.sqrt(xp.maximum(toward[..., below], 1e-12))
    found = (moves[..., below] ** 2).sum(-2, keepdims=True) / length**2
    others = xp.maximum(total - found, 0) / np.maximum(n_free - 1, 1)
    is_weak = (direction[..., below] / length) ** 2 < STRONG**2 * others
    return (
        xp.sqrt(xp.where(is_weak & (n_free > 1), xp.maximum(others - found, 0), 0))
        * toward
        / length
    )
