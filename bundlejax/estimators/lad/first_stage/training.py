"""What a first stage learns from, and how it is scored."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...._numerics import matmul


class Training(NamedTuple):
    """Occasions whose choice is to be predicted."""

    features: Array  # (n, d) standardised
    discrete: Array  # (d,)
    chosen: Array  # (n, choices) one-hot
    weight: Array  # (n,) zero where unused
    group: Array  # (n,) agents or clusters, which are held out whole
    number: Array  # (n,) each occasion's place if there were no padding
    size: Array  # () independent observations, for rules of thumb
    sample: Array  # (m,) occasions in a fixed random order, for passes that need not see them all
    in_sample: Array  # (m,) false where those are padding

    @property
    def shares(self) -> Array:
        return matmul(self.weight, self.chosen) / self.weight.sum()


class Prediction(NamedTuple):
    probabilities: Array  # (n, choices)
    score: Array  # () see `skill`


def skill(chosen: Array, probabilities: Array, weight: Array, shares: Array) -> Array:
    """The share of the squared error of predicting `shares` that `probabilities` remove."""

    def error(prediction: Array) -> Array:
        return jnp.where(weight != 0, weight * ((chosen - prediction) ** 2).sum(1), 0).sum()

    baseline = error(shares[None])
    return (baseline - error(probabilities)) / jnp.where(baseline > 0, baseline, jnp.inf)
