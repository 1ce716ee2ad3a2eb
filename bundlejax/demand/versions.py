"""The other values of a sieve's parameters that set a table's intervals."""

import itertools
from collections.abc import Sequence

import numpy as np

from ..estimators.sieve.estimate import Estimate
from ..estimators.sieve.parameters import Sieve
from ..estimators.sieve.symmetric_link import SymmetricLink
from ..inference.bootstrap import Draws
from .uncertainty import PROBE, Places

# More linear draws would not change a digit of a table.
MOST_LINEAR_DRAWS = 4999


class ParameterVersions:
    """These are the draws, a second peak, and the small moves of `Places`.

    Attributes
    ----------
    refits
        `(replicates, size)` the draws at which a mean is computed anew. Linear draws are not among
        them. They leave the likelihood's curved ridge, so they go through the mean's gradient.
    rival
        `(size,)` the parameters of a second peak, or else the estimate.
    rival_weight
        That peak's likelihood over the best one's, or else 0.
    """

    def __init__(
        self, family: Sieve, estimate: Estimate, draws: Draws | None, *, is_two_way: bool
    ) -> None:
        self.parameters = estimate.parameters.astype(float)
        self.rival_weight = float(estimate.rival_weight or 0)
        self.rival = np.asarray(estimate.rival if self.rival_weight else self.parameters, float)
        self.refits = self._draws = self._probes = np.zeros((0, family.size))
        move = estimate.logistic_move
        self._logistic_move = np.zeros(family.size) if move is None else move.astype(float)
        if draws is not None and draws.refit == "linear":
            linear = np.asarray(draws._parameters)[:MOST_LINEAR_DRAWS]
            is_symmetric = isinstance(family.link, SymmetricLink)
            self._draws = linear if is_symmetric else _balanced(estimate, linear)
        elif draws is not None:
            self.refits = self._draws = np.asarray(draws._parameters, float)
        if is_two_way:
            self._probes = PROBE * np.hstack([estimate.root, estimate.overlap_root]).T

    def places(self, resamples: int = 0, corrections: Sequence[int] = (1, 1)) -> Places:
        """Lay out these versions, and so many more. By default a quantity depends on no rows."""
        edges = np.cumsum([1, len(self._draws), len(self._probes), 2, resamples, *corrections])
        return Places(*(slice(*ends) for ends in itertools.pairwise(edges)))

    def of(
        self, places: Places, value: np.ndarray, gradient: np.ndarray, at_rival: np.ndarray
    ) -> np.ndarray:
        """Make the versions of a function of the parameters, from its gradient `(..., size)`."""
        versions = np.zeros((places.by_indices.stop, *value.shape))
        moves = self._draws - self.parameters
        versions[places.draws] = np.tensordot(moves, gradient, (1, -1))
        versions[places.probes] = np.tensordot(self._probes, gradient, (1, -1))
        to_rival = self.rival_weight**0.5 * (at_rival - value)
        versions[places.biases] = PROBE * np.stack([to_rival, gradient @ self._logistic_move])
        versions += value
        return versions


def _balanced(estimate: Estimate, draws: np.ndarray) -> np.ndarray:
    """Move linear `draws` `(replicates, size)` to the nearest that have exactly their covariance.

    That takes most of the simulation noise out of the tables.
    """
    parameters = estimate.parameters.astype(float)
    factor = estimate.root.astype(float)
    if len(draws) < 2 * len(factor) or not np.isfinite(draws).all():
        return draws
    normals = (draws - parameters) @ np.linalg.pinv(factor).T
    left, _, right = np.linalg.svd(normals, full_matrices=False)
    return parameters + len(draws) ** 0.5 * left @ right @ factor.T
