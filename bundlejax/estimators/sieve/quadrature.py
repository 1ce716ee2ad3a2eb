"""Nodes for an integral over standard normal tastes, and Hermite polynomials at those nodes."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from ..._tracing import AnyArray, is_traced, xp

# Rare purchases come from the tails. Sixteen nodes reach this many standard deviations.
_REACH = 3.2
# Each doubling of the nodes adds this many.
_FURTHER = 0.24
# This share of the outermost radius is cubic, which packs the nodes where the weight is.
_STRETCH = 0.3


class Grid(NamedTuple):
    nodes: np.ndarray  # (nodes, dimensions)
    weights: np.ndarray  # (nodes,)

    def standardised(self) -> "Grid":
        """Make the weights sum to 1, and the covariance I about a mean that must be near 0."""
        weights = self.weights / self.weights.sum()
        nodes = self.nodes - weights @ self.nodes
        values, vectors = np.linalg.eigh(nodes.T @ (weights[:, None] * nodes))
        return Grid(nodes @ (vectors / np.sqrt(values)) @ vectors.T, weights)


@functools.cache
def ball(dimensions: int, points: int, finer: float = 1.0) -> Grid:
    """Make the trapezoid rule on a hexagonal or body-centred lattice, cut to a ball.

    Its error falls exponentially as the spacing does, and the goods' order does not change it.
    It is `finer` times denser along the diagonal. Only whole shells count, so a few of the
    `points` may have next to no weight.
    """
    if points == 1:
        return Grid(np.zeros((1, dimensions)), np.ones(1))
    half = math.ceil((points * finer) ** (1 / dimensions))
    whole = np.indices((2 * half + 1,) * dimensions).reshape(dimensions, -1).T - half
    # The lattice is the cubic one of one more dimension, seen along its diagonal.
    lattice = whole + ((dimensions + 1) ** -0.5 / finer - 1) * whole.mean(1, keepdims=True)
    distance = np.linalg.norm(lattice, axis=1).round(9)
    nearest = np.argsort(distance, kind="stable")[: points + 1]
    share = distance[nearest[:-1]] / distance[nearest[-1]]
    reach = _REACH + _FURTHER * math.log2(points / 16) * (2 / dimensions) ** 1.5
    factor = 1 - _STRETCH + _STRETCH * share**2
    nodes = lattice[nearest[:-1]] * (reach * factor / distance[nearest[-1]])[:, None]
    volume = factor ** (dimensions - 1) * (factor + 2 * _STRETCH * share**2)
    return Grid(
        nodes, volume * np.exp(-(nodes**2).sum(1) / 2) * np.where(share < 1, 1, 1e-9)
    ).standardised()


def hermite_powers(dimensions: int, degree: int) -> np.ndarray:
    """List the powers `(terms, dimensions)` of total degree 2 to `degree`."""
    every = itertools.product(range(degree + 1), repeat=dimensions)
    return np.array([p for p in every if 2 <= sum(p) <= degree], int).reshape(-1, dimensions)


def hermite_terms(nodes: AnyArray, degree: int) -> AnyArray:
    """Give the normalised products `(terms, nodes)` with those powers."""
    by_power = [0 * nodes + 1, nodes]
    dimensions = nodes.shape[1]
    for n in range(1, degree):
        by_power.append((nodes * by_power[n] - n**0.5 * by_power[n - 1]) / (n + 1) ** 0.5)
    table = (xp if is_traced(nodes) else np).stack(by_power)
    return table[hermite_powers(dimensions, degree), :, np.arange(dimensions)[None]].prod(1)
