"""Nodes for an integral over standard normal tastes, and Hermite polynomials at those nodes."""

import functools
import itertools
import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from numpy.polynomial import hermite_e

# Product nodes with less than this share of the largest weight are left out.
_PRUNED = 2e-4
# Loops over a multiple of this many nodes run twice as fast on a CPU.
_VECTOR = 16
_PRIMES = (2, 3, 5, 7, 11)


class Grid(NamedTuple):
    nodes: np.ndarray  # (nodes, goods)
    weights: np.ndarray  # (nodes,)


@functools.cache
def grid(n_goods: int, points: int) -> Grid:
    """Nodes with mean 0 and covariance I, about as fine as `points` along each axis."""
    if points == 1:
        return Grid(np.zeros((1, n_goods)), np.ones(1))
    nodes, weights = _product(n_goods, points) if n_goods <= 3 else _scattered(n_goods, 24 * points)
    weights = weights / weights.sum()
    values, vectors = np.linalg.eigh(nodes.T @ (weights[:, None] * nodes))
    nodes, extra = nodes @ (vectors / np.sqrt(values)) @ vectors.T, -len(weights) % _VECTOR
    return Grid(np.pad(nodes, ((0, extra), (0, 0))), np.pad(weights, (0, extra)))


def _product(n_goods: int, points: int) -> Grid:
    """Gauss-Hermite's rule in each direction, without the corners."""
    line, mass = hermite_e.hermegauss(points if n_goods == 2 else points - 2)
    places = np.array(list(itertools.product(range(len(line)), repeat=n_goods)))
    weights = mass[places].prod(1)
    kept = weights > _PRUNED * 3 ** (n_goods - 2) * weights.max()
    return Grid(line[places[kept]], weights[kept])


def _scattered(n_goods: int, count: int) -> Grid:
    """An evenly spread sequence and its mirror image, where a product would be too large."""
    uniforms = np.outer(np.arange(1, count // 2 + 1), np.sqrt(_PRIMES[:n_goods])) % 1
    half = np.vectorize(NormalDist().inv_cdf)(uniforms)
    return Grid(np.vstack([half, -half]), np.ones(count))


@functools.cache
def hermite_terms(n_goods: int, points: int, degree: int) -> np.ndarray:
    """`(goods, terms, nodes)` normalised Hermite products of total degree 2 to `degree`.

    With more than two goods, each has only the terms that involve its own direction.
    """
    nodes = grid(n_goods, points).nodes
    norms = np.sqrt([math.factorial(power) for power in range(degree + 1)])
    by_power = hermite_e.hermevander(nodes, degree) / norms
    every = itertools.product(range(degree + 1), repeat=n_goods)
    powers = [power for power in every if 2 <= sum(power) <= degree]
    terms = [
        [by_power[:, range(n_goods), p].prod(1) for p in powers if n_goods == 2 or p[good]]
        for good in range(n_goods)
    ]
    return np.reshape(terms, (n_goods, -1 if powers else 0, len(nodes)))
