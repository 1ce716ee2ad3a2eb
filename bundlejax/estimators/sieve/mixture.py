"""From the sieve's parameters and a row's features to the arguments of `probability`.

This is the only part that depends on the formula, so it runs in NumPy, where nothing compiles.
Rows are the last axis of every array.
"""

from typing import NamedTuple

import numpy as np

from ..._numerics import matmul
from ..._tracing import AnyArray, in_precision, xp
from .parameters import Scaling, Sieve
from .probability import Nodes, Row, Utility

# Added to an index's variance, so that f is close to linear over a nearly constant index.
_LEAST_VARIANCE = 0.25


class Mixture(NamedTuple):
    """These are the parameters in the form that every row uses them.

    Its coordinates are the loadings of `Sieve.entries`, the `utility`, the `worth` and the
    `sensitivity`, end to end.
    """

    nodes: Nodes
    loadings: AnyArray  # (indices, features) over the indices' sizes
    utility: Utility
    worth: AnyArray  # () of a unit of money, where the terms of sensitivity are at their centres
    sensitivity: AnyArray  # (terms,)
    jacobian: AnyArray  # (coordinates, size) their derivatives in the parameters
    free_of_charge: AnyArray  # (features,) their values where the regressors are 0
    rebates: AnyArray | None = None  # (choices,) money off each


def mixture_at(sieve: Sieve, parameters: AnyArray, scaling: Scaling) -> Mixture:
    link = sieve.link
    real = parameters.dtype
    is_loaded = sieve.is_loaded(scaling)
    loadings = xp.where(is_loaded, sieve.loadings(parameters), 0)
    moved = matmul(loadings, scaling.covariance.astype(real))
    sizes = ((moved * loadings).sum(1) + _LEAST_VARIANCE) ** 0.5
    loadings = loadings / sizes[:, None]

    # Every coordinate is a parameter, but for the division by the sizes.
    def picking(places: np.ndarray) -> np.ndarray:
        return (np.reshape(places, (-1, 1)) == np.arange(sieve.size)).astype(real)

    coefficient, column, index = sieve.entries
    of_entries = xp.where(is_loaded[index, column][:, None], picking(coefficient), 0)
    of_entries = of_entries / sizes[index, None]
    is_in_index = (np.arange(len(sizes))[:, None] == index).astype(real)
    of_sizes = matmul(is_in_index * moved[index, column][None], of_entries)
    of_loadings = of_entries - (loadings[index, column] / sizes[index])[:, None] * of_sizes[index]
    places = np.concatenate([part.ravel() for part in link.places[1:]])
    of_link = picking(np.where(places < 0, -1, sieve.shape_start + places))
    of_worth = xp.zeros((1, sieve.size), real)
    if link.money:
        of_worth = -picking(np.array(sieve.money_place)) / scaling.scale[link.money[0]].astype(real)
    of_sensitivity = picking(np.arange(sieve.size - len(link.sensitivity), sieve.size))

    free = xp.pad(-scaling.centre / scaling.scale, (0, sieve.n_features - len(scaling.scale)))
    return Mixture(
        nodes=in_precision(link.nodes, real),
        loadings=loadings,
        utility=link.utility(parameters[sieve.shape_start :])._replace(sizes=sizes),
        worth=matmul(of_worth[0], parameters),
        sensitivity=sieve.shape(parameters).sensitivity,
        jacobian=xp.concatenate([of_loadings, of_sizes, of_link, of_worth, of_sensitivity]),
        free_of_charge=free.astype(real),
    )


class IndexedRows(NamedTuple):
    """These are some occasions, with their indices under a mixture."""

    features: AnyArray  # (features, rows) with each price times the row's sensitivity to it
    sensitivity: AnyArray  # (rows,) a factor on the worth of money
    rows: Row

    def with_rows(self, **fields: AnyArray) -> "IndexedRows":
        return self._replace(rows=self.rows._replace(**fields))


def occasions_at(
    sieve: Sieve, mixture: Mixture, features: AnyArray, is_open: AnyArray | None = None
) -> IndexedRows:
    """`is_open` `(choices, rows)` says which can be made."""
    link = sieve.link
    factor = xp.ones(features.shape[1], features.dtype)
    if link.sensitivity:
        # One absurd row must not overflow.
        factor = xp.exp(
            matmul(mixture.sensitivity, features[np.array(link.sensitivity)]).clip(-20, 20)
        )
        features = features + (factor - 1)[None] * _prices(sieve, mixture, features)
    rebates = None if mixture.rebates is None else xp.outer(mixture.rebates, mixture.worth * factor)
    return IndexedRows(features, factor, Row(matmul(mixture.loadings, features), rebates, is_open))


def _prices(sieve: Sieve, mixture: Mixture, features: AnyArray) -> AnyArray:
    """Give the part of the features that is money."""
    is_money = np.isin(np.arange(len(features)), sieve.link.money)[:, None]
    return xp.where(is_money, features - mixture.free_of_charge[:, None], 0)


def by_coordinate(
    sieve: Sieve,
    mixture: Mixture,
    occasions: IndexedRows,
    gradient: AnyArray,
    by_worth: AnyArray | float = 0.0,
) -> AnyArray:
    """Carry a `gradient` of `with_gradient` to the mixture's coordinates, `(coordinates, rows)`.

    `by_worth` `(rows,)` is any derivative in a row's worth of money, other than through rebates.
    """
    features = occasions.features
    count = len(mixture.loadings)
    by_index = gradient[:count]
    by_utility = gradient[count:]
    if mixture.rebates is not None:
        by_utility, by_rebate = xp.split(by_utility, [len(by_utility) - len(mixture.rebates)])
        by_worth = by_worth + matmul(mixture.rebates, by_rebate)
    by_worth = by_worth * occasions.sensitivity
    entries = sieve.entries
    parts = [by_index[entries.index_number] * features[entries.column], by_utility, by_worth[None]]
    if sieve.link.sensitivity:
        paid = matmul(mixture.loadings, _prices(sieve, mixture, features))
        by_logarithm = (by_index * paid).sum(0) + by_worth * mixture.worth
        parts.append(by_logarithm[None] * features[np.array(sieve.link.sensitivity)])
    return xp.concatenate(parts)
