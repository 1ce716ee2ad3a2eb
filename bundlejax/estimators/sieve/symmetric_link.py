"""A link with few nodes, on a quasi-random sequence. L is symmetric, or triangular with factors.

Lasting tastes need it: each of their two integrals can have only a few nodes, and a free L would
turn to fit those. Files in formats 2 and 3 have it too, and must predict as they were fitted.
"""

import dataclasses
import functools
import math
from typing import ClassVar

import numpy as np
from scipy.special import ndtri

from ...model.coefficients import Model
from ...model.layout import FEW_CHOICES, FEW_GOODS
from .link import Grid, Link, hermite_powers, hermite_terms

# Nodes are spread this much wider than the normal and weighted down, to reach its tails.
_WIDER = 1.4
_GOLDEN = (5**0.5 - 1) / 2
_PRIMES = (2, 3, 5, 7, 11)
# The penalty on L has this centre on the diagonal, and these standard deviations on and off it.
_USUAL_LOADING = 2.0
_OWN_SPREAD = 2.5
_CROSS_SPREAD = 5.0


@dataclasses.dataclass(frozen=True)
class SymmetricLink(Link):
    most_scaled_choices: ClassVar[int] = FEW_CHOICES
    longest_scale: ClassVar[float] = math.inf

    @classmethod
    def for_rows(
        cls,
        model: Model,
        kind: str,
        n_rows: int,
        *,
        lasting: bool = False,
        money: tuple[int, ...] = (),
    ) -> "SymmetricLink":
        layout = model.layout
        is_flexible = kind == "flexible"
        factors = 2 * (layout.n_goods > (3 if lasting or layout.is_restricted else FEW_GOODS))
        points = ((factors or layout.n_goods) - 1) * (32 if layout.n_choices > FEW_CHOICES else 64)
        lasting_points = points // 2 if lasting else 0
        if lasting:
            points = max(points // (2 if is_flexible else 4), 16)
        level = max(math.ceil(math.log2(n_rows / 2**12) / 3), 0) if is_flexible else 0
        return cls(
            model,
            kind,
            points=1 if kind == "logit" else points * (1 + level // 4),
            degree=2 + level // 2 if is_flexible else 1,
            knots=4 + level if is_flexible and not money else 0,
            factors=factors,
            lasting=lasting_points,
            money=money,
        )

    @property
    def _loading_penalty(self) -> tuple[np.ndarray, np.ndarray]:
        usual = np.equal(*np.triu_indices(self.n_goods)) * 1.0
        if self.factors:
            usual = np.c_[np.ones(self.n_goods), (-1.0) ** np.arange(self.n_goods) / 2].ravel() / 2
        spread = np.where(usual, self.taste_spread * _OWN_SPREAD, _CROSS_SPREAD)
        return _USUAL_LOADING * usual, spread

    @property
    def loading_places(self) -> np.ndarray:
        places = super().loading_places
        count = self.n_goods
        if self.factors:
            return np.tril(places + 1) - 1
        upper = np.zeros_like(places)
        upper[np.triu_indices(count)] = range(count * (count + 1) // 2)
        return np.maximum(upper, upper.T)

    def _rule(self, points: int) -> Grid:
        return _sequence(self.dimensions, points)

    @functools.cached_property
    def hermite_basis(self) -> np.ndarray:
        return hermite_terms(self.fresh_grid.nodes, self.degree)

    @property
    def hermite_mask(self) -> np.ndarray:
        """In over two dimensions, a good has only the terms that involve its own."""
        if self.dimensions == 2:
            return super().hermite_mask
        return hermite_powers(self.dimensions, self.degree).T > 0


@functools.cache
def _sequence(dimensions: int, points: int) -> Grid:
    if points == 1:
        return Grid(np.zeros((1, dimensions)), np.ones(1))
    if dimensions == 2:
        place = np.arange(points // 4) + 0.5
        along, across = _WIDER * ndtri(
            (1 + np.array([place / len(place), place * _GOLDEN % 1])) / 2
        )
        half = np.c_[along + across, along - across] / 2**0.5
        half = np.vstack([half, half[:, ::-1]])
    else:
        steps = np.sqrt(_PRIMES[:dimensions])
        half = _WIDER * ndtri(np.outer(np.arange(1, points // 2 + 1), steps) % 1)
    nodes = np.vstack([half, -half])
    return Grid(nodes, np.exp(-(nodes**2).sum(1) * (1 - _WIDER**-2) / 2)).standardised()
