"""Nodes for an integral over standard normal tastes, and Hermite polynomials at those nodes."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import hermite_e
from scipy.special import ndtri

# Nodes are spread this much wider than the normal and weighted down, to reach its tails.
_WIDER = 1.4
_GOLDEN = (5**0.5 - 1) / 2
_PRIMES = (2, 3, 5, 7, 11)


class Grid(NamedTuple):
    nodes: np.ndarray  # (nodes, goods)
    weights: np.ndarray  # (nodes,)


@functools.cache
def grid(n_goods: int, points: int) -> Grid:
    """`points` nodes with mean 0 and covariance I.

    They are an evenly spread sequence with its mirror images. A product of Gauss-Hermite rules
    has few distinct values along a diagonal, which is where correlated tastes lie, and the
    mixture would be bumpy there.
    """
    if points == 1:
        return Grid(np.zeros((1, n_goods)), np.ones(1))
    if n_goods == 2:
        # A lattice in one quadrant of the diagonals, so that the goods' order does not matter.
        place = np.arange(points // 4) + 0.5
        along, across = _WIDER * ndtri(
            (1 + np.array([place / len(place), place * _GOLDEN % 1])) / 2
        )
        half = np.c_[along + across, along - across] / 2**0.5
        half = np.vstack([half, half[:, ::-1]])
    else:
        half = _WIDER * ndtri(
            np.outer(np.arange(1, points // 2 + 1), np.sqrt(_PRIMES[:n_goods])) % 1
        )
    nodes = np.vstack([half, -half])
    weights = np.exp(-(nodes**2).sum(1) * (1 - _WIDER**-2) / 2)
    weights = weights / weights.sum()
    values, vectors = np.linalg.eigh(nodes.T @ (weights[:, None] * nodes))
    return Grid(nodes @ (vectors / np.sqrt(values)) @ vectors.T, weights)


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
