"""From the sieve's parameters to a mixture of logits, and summaries of its tastes.

From parameters and features to the sets' levels, and the chain rule back; see `link`.

Rows are the last axis of every array. The derivatives are written out, so that the same code
runs in NumPy, where nothing compiles.

What sets two goods' demands apart from independence: their tastes, and their interaction.

These are functions of the link's parameters alone, `flat` as in `Link.unflatten`.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._numerics import matmul
from ..._tracing import AnyArray, jacobian, xp
from ...model.layout import good_pairs
from .link import LOGISTIC_VARIANCE, Link, Shape
from .logits import Expectation, Nodes, Utilities, expectation
from .parameters import Scaling, Sieve


class Curve(NamedTuple):
    """This is f at some points, with its derivatives."""

    value: AnyArray  # (indices, points)
    slope: AnyArray  # (indices, points)
    by_bend: AnyArray  # (indices, knots, points)


def curve(x: AnyArray, bends: AnyArray) -> Curve:
    """Evaluate increasing functions through 0 at `x` `(indices, points)`, in standard deviations.

    Each one's slope moves smoothly between positive levels, which change at evenly spaced knots
    by its `bends` `(indices, knots)`.
    """
    if not bends.size:
        return Curve(x, x, x[:, None])
    knots, width, to_logs, to_steps = _constants(bends.shape[1], x.dtype)
    levels = xp.exp(matmul(bends, to_logs.T))
    steps = matmul(levels, to_steps.T)[:, None]
    past = x[:, None] - knots
    distance = xp.sqrt(past * past + width**2)
    ramps = xp.concatenate([x[:, None], x[:, None] + distance - np.hypot(knots, width)], 1)
    return Curve(
        value=matmul(steps, ramps)[:, 0],
        slope=steps.sum(2) + matmul(steps[..., 1:], past / distance)[:, 0],
        by_bend=matmul(matmul(levels[:, None] * to_logs.T[None], to_steps.T), ramps),
    )


@functools.cache
def _constants(count: int, real: np.dtype) -> tuple[np.ndarray, ...]:
    """Give the knots, their spacing, and the maps from bends to log slopes and on to ramps."""
    knots = np.linspace(-1, 1, count) * (1 + count / 8)
    sums = np.tri(count + 1, count, -1)
    identity = np.eye(count + 1)
    to_steps = np.vstack([identity[0], np.diff(identity, axis=0) / 2])
    parts = (knots[None, :, None], knots[1] - knots[0], sums - sums.mean(0), to_steps)
    return tuple(np.asarray(part, real) for part in parts)


# Added to an index's variance, so that f is close to linear over a nearly constant index.
_LEAST_VARIANCE = 0.25
# Levels stop here, where a choice is certain to within rounding. So one absurd row has a finite
# likelihood, and no pull on the estimate.
_LIMIT = 60.0
# The shift of a choice that cannot be made.
_CLOSED = -1e20


class Money(NamedTuple):
    """What a unit of money is worth, before a node's multiplier."""

    worth: AnyArray  # () where the terms of sensitivity are at their centres
    sensitivity: AnyArray  # (terms,)
    rebates: AnyArray | None = None  # (choices,)

    def by_row(self, link: Link, features: AnyArray) -> AnyArray:
        """`(rows,)`."""
        return self.worth * _sensitivity_factor(link, self.sensitivity, features)


class Mixture(NamedTuple):
    """The parameters, in the form that every row uses them."""

    shape: Shape
    loadings: AnyArray  # (indices, features)
    is_loaded: AnyArray  # (indices, features) false for the agents' mean of an index's own trait
    sizes: AnyArray  # (indices,) the indices' standard deviations
    size_slopes: AnyArray  # (indices, features) the derivatives of those in the loadings
    nodes: Nodes
    free_of_charge: AnyArray  # (features,) their values where the regressors are 0
    money: Money | None = None  # for rebates and surplus


class SetLevels(NamedTuple):
    """Of some rows."""

    features: AnyArray  # (features, rows) as the indices take them
    indices: AnyArray  # (indices, rows) v
    curves: Curve  # f for the curved indices
    values: AnyArray  # (sets, rows) f(v) + c
    shifts: AnyArray | None  # see `Utilities`

    @property
    def utilities(self) -> Utilities:
        return Utilities(self.values, self.shifts)


def mixture_at(sieve: Sieve, parameters: AnyArray, scaling: Scaling) -> Mixture:
    shape = sieve.shape(parameters)
    real = parameters.dtype
    is_loaded = sieve.is_loaded(scaling)
    loadings = xp.where(is_loaded, sieve.loadings(parameters), 0)
    moved = matmul(loadings, scaling.covariance.astype(real))
    sizes = ((moved * loadings).sum(1) + _LEAST_VARIANCE) ** 0.5
    free = xp.pad(-scaling.centre / scaling.scale, (0, sieve.n_features - len(scaling.scale)))
    slopes = xp.where(is_loaded, moved / sizes[:, None], 0)
    return Mixture(
        shape, loadings, is_loaded, sizes, slopes, nodes_at(sieve.link, shape), free.astype(real)
    )


def _sensitivity_factor(link: Link, slopes: AnyArray, features: AnyArray) -> AnyArray:
    """`(rows,)`. One absurd row must not overflow."""
    return xp.exp(matmul(slopes, features[np.array(link.sensitivity, int)]).clip(-20, 20))


def with_sensitivity(link: Link, mixture: Mixture, features: AnyArray) -> AnyArray:
    """The features, with each row's prices multiplied by its sensitivity to them."""
    if not link.sensitivity:
        return features
    factor = _sensitivity_factor(link, mixture.shape.sensitivity, features)
    is_money = np.isin(np.arange(len(features)), link.money)[:, None]
    prices = features - mixture.free_of_charge[:, None]
    return xp.where(is_money, features + (factor - 1)[None] * prices, features)


def nodes_at(link: Link, shape: Shape) -> Nodes:
    """The basis has the derivatives in the level, in t for each unit of level, and in L and h."""
    real = shape.constants.dtype
    z = link.grid.nodes.T.astype(real)
    terms = np.zeros((link.n_varying, *link.taste_basis.shape[1:]), real)
    terms[: link.n_goods] = link.taste_basis
    weights = xp.concatenate([shape.root, shape.hermite.ravel(), shape.lasting])[link.taste_places]
    weights = xp.concatenate([weights, xp.zeros_like(terms[link.n_goods :, :, 0])])
    multipliers = xp.ones((link.n_varying, 1, z.shape[1]), real)
    by_level = multipliers
    if link.n_scaled:
        exponents, slopes = _limited(shape.scale, z, link.longest_scale)
        multipliers = multipliers * xp.exp(exponents)[:, None]
        by_level = xp.concatenate([multipliers, multipliers * slopes], 1)
    return Nodes(
        weights=link.grid.weights.astype(real),
        multipliers=multipliers[:, 0],
        tastes=(weights[..., None] * terms).sum(1),
        basis=xp.concatenate([by_level, terms], 1),
        includes=link.includes.astype(real),
        lasting_weights=link.lasting_grid.weights.astype(real),
        money_multipliers=xp.ones(z.shape[1], real),
    )


def _limited(scale: AnyArray, z: np.ndarray, longest: float) -> tuple[AnyArray, AnyArray]:
    """`(sets, nodes)` t'z, where t is `scale` shrunk smoothly to a length below `longest`; and
    `(sets, dimensions, nodes)` its derivatives in `scale`.
    """
    square = (scale**2).sum(1, keepdims=True) / longest**2
    shrinking = (1 + square**2) ** -0.25
    plain = matmul(scale, z)
    by_length = -(shrinking**5) * square * scale / longest**2
    return shrinking * plain, shrinking[..., None] * z[None] + by_length[..., None] * plain[:, None]


def levels_at(
    link: Link,
    mixture: Mixture,
    features: AnyArray,
    is_open: AnyArray | None = None,
    offset: AnyArray | None = None,
) -> SetLevels:
    """`is_open` `(choices, rows)` says which can be made. `offset` is `(goods, rows)`."""
    curved = link.n_curved
    features = with_sensitivity(link, mixture, features)
    indices = matmul(mixture.loadings, features)
    sizes = mixture.sizes[:curved, None]
    f = curve(indices[:curved] / sizes, mixture.shape.bends)
    bare = xp.zeros((len(link.sets) - len(indices), indices.shape[1]), indices.dtype)
    values = xp.concatenate([sizes * f.value, indices[curved:], bare])
    if offset is not None:
        values = values + xp.pad(offset, ((0, len(values) - len(offset)), (0, 0)))
    values = (values + mixture.shape.constants[:, None]).clip(-_LIMIT, _LIMIT)
    shifts = None if is_open is None else xp.where(is_open, 0, values.dtype.type(_CLOSED))
    money = mixture.money
    if money is not None and money.rebates is not None:
        worth = money.rebates[:, None] * money.by_row(link, features)[None]
        shifts = worth if shifts is None else shifts + worth
    return SetLevels(features, indices, f, values, shifts)


def expected_outcome(
    sieve: Sieve, mixture: Mixture, levels: SetLevels, outcome: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """Each row's mean of an `outcome`, as for `expectation`, and `(size, rows)` its derivatives."""
    found = expectation(sieve.link.form, mixture.nodes, levels.utilities, outcome)
    return found.mean, chain_rule(sieve, mixture, levels, found)


def chain_rule(sieve: Sieve, mixture: Mixture, levels: SetLevels, found: Expectation) -> AnyArray:
    """`(size, rows)` an expectation's derivatives in the parameters."""
    link = sieve.link
    real = levels.values.dtype
    curved = link.n_curved
    f = levels.curves
    rows = len(found.mean)

    by_level = xp.concatenate([found.by_basis[:, 0], found.by_level])
    by_level = xp.where(abs(levels.values) < _LIMIT, by_level, 0)
    first_taste = found.by_basis.shape[1] - link.taste_places.shape[1]
    by_scale = found.by_basis[: link.n_scaled, 1:first_taste] * levels.values[: link.n_scaled, None]
    by_scale = by_scale.sum(0) if link.money else by_scale
    by_taste = found.by_basis[: link.n_goods, first_taste:].reshape(-1, rows)
    by_taste = _merged(by_taste, link.taste_places.ravel(), link.taste_places.max(initial=-1) + 1)

    # A curved index's level is s f(v / s) + c, where s is the index's size.
    by_curve = by_level[:curved]
    sizes = mixture.sizes[:curved, None]
    by_index = xp.concatenate([by_curve * f.slope, by_level[curved:]])
    by_size = by_curve * (f.value - f.slope * levels.indices[:curved] / sizes)
    by_bend = f.by_bend * (by_curve * sizes)[:, None]
    coefficient, column, index = sieve.entries
    by_entry = by_index[index] * levels.features[column]
    if sieve.is_panel:
        by_entry = xp.where(mixture.is_loaded[index, column][:, None], by_entry, 0)
    by_coefficient = _merged(by_entry, coefficient, sieve.shape_start)
    if curved:
        slopes = mixture.size_slopes[index, column][:, None] * (
            index[:, None] == np.arange(curved)
        ).astype(real)
        by_coefficient += matmul(_merged(slopes, coefficient, sieve.shape_start), by_size)
    parts = [
        by_coefficient,
        by_level,
        by_taste,
        by_scale.reshape(-1, rows),
        by_bend.reshape(-1, rows),
    ]
    if link.sensitivity:
        paid, held_in = (part[np.isin(column, link.money)] for part in (column, index))
        prices = levels.features[paid] - mixture.free_of_charge[paid][:, None]
        by_factor = matmul(mixture.loadings[held_in, paid], by_index[held_in] * prices)
        parts.append(by_factor[None] * levels.features[np.array(link.sensitivity)])
    return xp.concatenate(parts)


def _merged(derivatives: AnyArray, places: np.ndarray, size: int) -> AnyArray:
    """Derivatives in each parameter, from those in the entries that stand at these places."""
    if np.array_equal(places, np.arange(size)):
        return derivatives
    return matmul(np.eye(size, dtype=derivatives.dtype)[places].T, derivatives)


def _at_average(link: Link, flat: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Describe an agent with average regressors.

    The results are the covariance `(J, J)` of the goods' utilities, and the mean utility `(sets,)`
    of each good and bundle.
    """
    shape = link.unflatten(flat)
    weights, multipliers, tastes, *_ = nodes_at(link, shape)
    utilities = multipliers * shape.constants[: link.n_varying, None] + tastes
    means = matmul(utilities, weights)
    around = (utilities - means[:, None])[: link.n_goods]
    logistic = LOGISTIC_VARIANCE * np.eye(link.n_goods, dtype=flat.dtype)
    covariance = matmul(around * weights[None], around.T) + logistic
    return covariance, xp.concatenate([means, shape.constants[len(means) :]])


def noise(link: Link, flat: AnyArray) -> AnyArray:
    """Give the typical standard deviation of a good's utility, which is the parameters' scale."""
    return (_at_average(link, flat)[0].trace() / link.n_goods) ** 0.5


def pair_summaries(link: Link, flat: AnyArray) -> AnyArray:
    """Give each pair's correlation of utilities and its interaction, `(2, pairs)`.

    The interaction is the bundle's mean effect, in standard deviations of those utilities.
    """
    covariance, means = _at_average(link, flat)
    pairs = good_pairs(link.n_goods)
    size = xp.sqrt(xp.diag(covariance))
    one, other = np.transpose(pairs)
    places = np.array([link.sets.index(pair) if pair in link.sets else -1 for pair in pairs])
    effects = xp.where(places < 0, np.nan, means[places])
    product = size[one] * size[other]
    return xp.stack([covariance[one, other] / product, effects / xp.sqrt(product)])


def lasting_share(link: Link, flat: AnyArray) -> AnyArray:
    """Give the share of the variance of the goods' utilities that lasts."""
    places, counts = link.loading_places
    # The nodes have an identity covariance, so the variance of K y is the sum of K's squares.
    loadings = link.unflatten(flat).lasting[places] * counts
    return (loadings**2).sum() / _at_average(link, flat)[0].trace()


def linearised(
    summary: Callable[[Link, AnyArray], AnyArray], sieve: Sieve, parameters: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """Give one of those summaries, and its Jacobian `(..., size)` in all the parameters."""
    function = functools.partial(summary, sieve.link)
    flat = parameters[sieve.shape_start :]
    derivatives = jacobian(function, flat)
    widths = [(0, 0)] * (derivatives.ndim - 1) + [(sieve.shape_start, 0)]
    return function(flat), xp.pad(derivatives, widths)
