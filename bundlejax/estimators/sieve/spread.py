"""How far the estimate is off if the tastes' spread changes with S, which the model rules out.

A term of S that widens the tastes pulls purchases toward a half, and the fit takes that for an
effect on utility. The wider model multiplies the tastes by exp(e'b), where b is the inverse
hyperbolic sine of the standardised S. One Newton step from e = 0 estimates e.
"""

import numpy as np

from ..._numerics import matmul, solve_positive
from ..._tracing import AnyArray, xp
from ...execution.plan import Tile
from .climbing import penalty_arrays
from .likelihood import Likelihood, Point, observed, outer_products
from .link import FLAGS, PENALTIES, Link


def may_spread(link: Link) -> bool:
    """The other links take their form for granted, and lasting tastes have no scores by row."""
    return link.kind == "flexible" and not link.lasting and bool(link.model.layout.s_columns)


def spread_bias(likelihood: Likelihood, point: AnyArray) -> AnyArray:
    """Give the parameters' bias `(size,)` from leaving out those of e that stand out from noise."""
    sieve = likelihood.sieve
    is_taste = np.isin(np.arange(sieve.size), sieve.shape_start + sieve.link.places.tastes)
    at = likelihood.at(point)
    jacobian = at.mixture.jacobian
    tastes = matmul(jacobian, xp.where(is_taste, point, 0).astype(jacobian.dtype))
    gradient, products = likelihood.total(_widened, at, tastes)

    count = len(jacobian)
    own = matmul(jacobian.T, matmul(products[:count, :count], jacobian))
    across = matmul(jacobian.T, products[:count, count:])
    # This is how the parameters stand in for each of e, as in the bias from an omitted variable.
    by_e = solve_positive(own + xp.diag(penalty_arrays(likelihood, point)[1]), across)
    identity = xp.eye(len(gradient), dtype=products.dtype)
    information = products[count:, count:] - matmul(across.T, by_e)
    covariance = solve_positive(information + identity / PENALTIES.sensitivity**2, identity)
    e = matmul(covariance, gradient)
    noise = FLAGS.clear_spread**2 * xp.diag(covariance)
    return xp.nan_to_num(matmul(by_e, xp.where(e**2 > noise, e - noise / e, 0)))


def _widened(
    tile: Tile, likelihood: Likelihood, at: Point, tastes: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """Give the gradient in e, and the outer products of the scores in the coordinates and in e."""
    rows, _, scores = observed(tile, likelihood, at)
    b = xp.arcsinh(rows.occasions.features[np.array(likelihood.data.layout.s_columns)])
    in_e = b * matmul(tastes, scores)[None]
    return matmul(in_e, rows.weight), outer_products(xp.concatenate([scores, in_e]), rows.weight)
