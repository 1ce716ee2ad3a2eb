"""Choice probabilities as a mixture of logits, and their derivatives; see `link` for the model.

Rows are the last axis of every array. The derivatives are written out as matrix products, so the
same code runs in NumPy, where nothing compiles.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._namespace import AnyArray, namespace
from ..._numerics import matmul
from .curve import Curve, curve
from .link import Link, Shape
from .parameters import Sieve

# Added to an index's variance, so that f is close to linear over a nearly constant index.
_LEAST_VARIANCE = 0.25
# Levels stop here, where a choice is certain to within rounding. So one absurd row has a finite
# likelihood, and no pull on the estimate.
_LIMIT = 60.0
# Of a choice's odds against the best one's. Much less would make products denormal, and slow.
_LEAST_LOG_ODDS = -40.0


class Mixture(NamedTuple):
    """The parameters, in the form that every row uses them."""

    shape: Shape
    loadings: AnyArray  # (indices, features)
    sizes: AnyArray  # (indices,) the indices' standard deviations
    size_slopes: AnyArray  # (indices, features) the derivatives of those in the loadings
    multipliers: AnyArray  # (indices, nodes) exp(t'z), or 1
    # (choices * nodes, indices + 1) U_d at each node is this times the indices' levels and a 1
    utility_map: AnyArray


class Conditional(NamedTuple):
    """Some rows, given each node."""

    indices: AnyArray  # (indices, rows) v
    curves: tuple[Curve, ...]  # f for the curved indices
    levels: AnyArray  # (indices, rows) f(v) + c
    probabilities: AnyArray  # (choices, nodes, rows)


def mixture_at(sieve: Sieve, parameters: AnyArray, covariance: AnyArray) -> Mixture:
    """`covariance` is that of the features."""
    xp, link, real = namespace(parameters), sieve.link, parameters.dtype
    shape, loadings = sieve.shape(parameters), sieve.loadings(parameters)
    moved = matmul(loadings, covariance.astype(real))
    sizes = xp.sqrt((moved * loadings).sum(1) + _LEAST_VARIANCE)
    multipliers, includes, count = (
        multipliers_at(link, shape),
        link.includes.astype(real),
        len(sizes),
    )
    by_level = includes[:count].T[:, None] * multipliers.T[None]
    fixed = matmul(includes[: link.n_goods].T, tastes(link, shape))
    fixed = fixed + matmul(shape.constants[count:], includes[count:])[:, None]
    utility_map = xp.concatenate([by_level, fixed[..., None]], -1).reshape(-1, count + 1)
    return Mixture(shape, loadings, sizes, moved / sizes[:, None], multipliers, utility_map)


def multipliers_at(link: Link, shape: Shape) -> AnyArray:
    xp, nodes = namespace(shape.scale), link.grid.nodes.T.astype(shape.scale.dtype)
    flat = np.ones((len(link.model.indices) - link.n_curved, link.points), nodes.dtype)
    return xp.concatenate([xp.exp(matmul(shape.scale, nodes)), flat])


def tastes(link: Link, shape: Shape) -> AnyArray:
    """`(J, nodes)` L z + h'H(z)."""
    weights = namespace(shape.root).concatenate([shape.root, shape.hermite.ravel()])
    return matmul(weights, _flat_basis(link, weights.dtype)).reshape(link.n_goods, link.points)


def conditional(link: Link, mixture: Mixture, features: AnyArray) -> Conditional:
    """At `features` `(features, rows)`."""
    xp = namespace(features, mixture.loadings)
    indices = matmul(mixture.loadings, features)
    curves = tuple(
        curve(indices[at] / mixture.sizes[at], mixture.shape.bends[at])
        for at in range(link.n_curved)
    )
    curved = [mixture.sizes[at] * f.value[None] for at, f in enumerate(curves)]
    levels = xp.concatenate([*curved, indices[link.n_curved :]])
    levels = xp.clip(levels + mixture.shape.constants[: len(levels), None], -_LIMIT, _LIMIT)
    utilities = matmul(mixture.utility_map, xp.concatenate([levels, xp.ones_like(levels[:1])]))
    return Conditional(
        indices, curves, levels, _logit(utilities.reshape(-1, link.points, levels.shape[1]))
    )


def _logit(utilities: AnyArray) -> AnyArray:
    """The softmax over the first axis. NumPy overwrites `utilities`, to stay in the cache."""
    if namespace(utilities) is jnp:
        utilities -= jax.lax.stop_gradient(utilities.max(0, keepdims=True))
        odds = jnp.exp(jnp.maximum(utilities, _LEAST_LOG_ODDS))
    else:
        utilities -= utilities.max(0)
        odds = np.exp(np.maximum(utilities, _LEAST_LOG_ODDS, out=utilities), out=utilities)
    odds *= 1 / odds.sum(0, keepdims=True)
    return odds


def integrated(link: Link, values: AnyArray) -> AnyArray:
    """`(..., rows)` the mean of `values` `(..., nodes, rows)` over tastes."""
    return matmul(link.grid.weights.astype(values.dtype), values)


def expected_outcome(
    link: Link, given: Conditional, outcome: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """The mean of an outcome whose value for each choice is `outcome` `(choices, rows)`.

    Returns:
        It at each node, `(nodes, rows)`; and `(sets, nodes, rows)` its derivative there in each
        good's or bundle's utility, which is its covariance with buying that.
    """
    xp, p = namespace(given.probabilities), given.probabilities
    mean = xp.einsum("dnr,dr->nr", p, outcome) if xp is np else (p * outcome[:, None]).sum(0)
    deviations = outcome[:, None] - mean[None]
    deviations *= p
    covariances = matmul(link.includes.astype(p.dtype), deviations.reshape(len(p), -1))
    return mean, covariances.reshape(-1, *mean.shape)


def chain_rule(
    sieve: Sieve, mixture: Mixture, given: Conditional, features: AnyArray, by_utility: AnyArray
) -> AnyArray:
    """`(size, rows)` derivatives in the parameters of a mean over the nodes.

    `by_utility` `(sets, nodes, rows)` are those at each node in the utilities.
    """
    xp, link, real = namespace(by_utility), sieve.link, by_utility.dtype
    count, curved = len(given.levels), link.n_curved
    weights, nodes = link.grid.weights.astype(real), link.grid.nodes.T.astype(real)

    moments = np.vstack([weights, weights * nodes])[None] * mixture.multipliers[:, None]
    by_moment = matmul(moments, by_utility[:count])
    by_level = xp.where(abs(given.levels) < _LIMIT, by_moment[:, 0], 0)
    by_scale = by_moment[:curved, 1:] * given.levels[:curved, None]
    basis = _flat_basis(link, real) * np.tile(weights, link.n_goods)[None]
    by_taste = matmul(basis, by_utility[: link.n_goods].reshape(basis.shape[1], -1))

    # A curved index's level is s f(v / s) + c, where s is the index's size.
    by_index, by_size, by_bend = list(by_level), list(xp.zeros_like(by_level)), []
    for at, f in enumerate(given.curves):
        by_index[at] = by_level[at] * f.slope
        by_size[at] = by_level[at] * (f.value - f.slope * given.indices[at] / mixture.sizes[at])
        by_bend.append(f.by_bend * (by_level[at] * mixture.sizes[at])[None])
    coefficient, column, index = sieve.entries
    by_entry = xp.stack(by_index)[index] * features[column]
    if curved:
        by_entry += xp.stack(by_size)[index] * mixture.size_slopes[index, column][:, None]
    if len(coefficient) > sieve.shape_start:  # Goods share some.
        by_entry = matmul(np.eye(sieve.shape_start, dtype=real)[coefficient].T, by_entry)

    by_constant = [by_level, integrated(link, by_utility[count:])]
    by_scale = by_scale.reshape(curved * link.n_goods, features.shape[1])
    return xp.concatenate([by_entry, *by_constant, by_taste, by_scale, *by_bend])


def _flat_basis(link: Link, real: np.dtype) -> np.ndarray:
    return link.taste_basis.reshape(-1, link.n_goods * link.points).astype(real)
