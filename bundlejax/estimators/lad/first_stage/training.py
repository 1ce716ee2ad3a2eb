"""What a first stage learns from, and how it is scored."""

from typing import NamedTuple

import numpy as np
from jax import Array

from ...._linalg import eigh
from ...._namespace import stop_gradient, xp
from ...._numerics import matmul, scramble, take
from ....data.container import Data, deviations, resampled_weight
from ..loss import occasions, unpadded_occasions

# In limits of a heavy tail: how far a first stage's input is the regressor itself.
_LINEAR_RANGE = 3
# An eigenvalue of the regressors' correlations: about that of a variance inflation factor of 10.
_NARROW = 0.05
_FEWEST_ROWS, _DRAWS_PER_ROW = 2**14, 2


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
    networks: Array | None = None  # (networks, p) the weights behind them


def skill(chosen: Array, probabilities: Array, weight: Array, shares: Array) -> Array:
    """The share of the squared error of predicting `shares` that `probabilities` remove."""

    def error(prediction: Array) -> Array:
        return xp.where(weight != 0, weight * ((chosen - prediction) ** 2).sum(1), 0).sum()

    baseline = error(shares[None])
    return (baseline - error(probabilities)) / xp.where(baseline > 0, baseline, np.inf)


def training_of(data: Data, multiplier: Array | None) -> Training:
    rows, partners, real = occasions(data)
    weight = resampled_weight(data, multiplier)
    features, discrete = _standardised(data), data.discrete
    features = features + matmul(features, _stretch(data, stop_gradient(features)))
    if partners is not None:
        features, discrete = xp.hstack([features[rows], features[partners]]), xp.tile(discrete, 2)
    number = unpadded_occasions(data).number(xp.arange(len(rows), dtype=np.int32))
    # A long panel repeats each choice in many pairs, and a few of those tell nearly as much.
    order = xp.argsort(
        xp.where(real, scramble(number.astype(np.uint32) + 1) >> 1, 2**31 - 1), stable=True
    )
    sample = order.astype(np.int32)[: max(_FEWEST_ROWS, _DRAWS_PER_ROW * data.n_rows)]
    most = xp.maximum(_FEWEST_ROWS, _DRAWS_PER_ROW * data.unpadded_rows)
    return Training(
        features=features,
        discrete=discrete,
        chosen=(take(data.choice, rows)[:, None] == xp.arange(data.layout.n_choices)).astype(
            weight.dtype
        ),
        weight=xp.where(real, take(weight, rows), 0),
        group=take(data.unit, rows),
        number=number,
        size=data.moments.n_comparisons * (2 if data.is_panel else 1),
        sample=sample,
        in_sample=xp.arange(len(sample), dtype=np.int32) < most,
    )


def _stretch(data: Data, standardised: Array) -> Array:
    """`(columns, columns)` what to add, so that no index has a narrow combination of regressors.

    A penalty or a kernel would smooth such a one away, and with it the curve in an age and its
    square. The narrower it is, the nearer to 1 its variance is taken.
    """
    layout, real = data.layout, standardised.dtype
    groups = (*layout.index_columns, layout.s_columns)
    member = np.array([np.isin(range(len(data.discrete)), group) for group in groups])
    is_mixed = (member.T @ member) & ~data.discrete[:, None] & ~data.discrete[None]
    share = stop_gradient(data.weight / data.weight.sum())
    correlations = matmul(standardised.T * share[None], standardised)
    identity = xp.eye(len(correlations), dtype=real)
    variances, directions = eigh(xp.where(is_mixed & (identity == 0), correlations, identity))
    variances = xp.clip(variances, 16 * np.finfo(real).eps, _NARROW)
    added = (1 - variances / _NARROW) / variances
    return matmul(directions * (xp.sqrt(1 + added) - 1)[None], directions.T)


def _standardised(data: Data) -> Array:
    """The regressors' levels, which in a panel also say something about the fixed effects.

    Heavy tails do not count toward the scale, and far out they grow only as a logarithm.
    """
    share, tails = data.weight / data.weight.sum(), data.moments.tails
    is_heavy = xp.isfinite(tails.limit)[None]
    values = xp.where(
        is_heavy, data.high - tails.centre[None], deviations(data, within_agents=False)
    )
    body = xp.clip(values, -tails.limit[None], tails.limit[None])
    centre = matmul(share, body)[None]
    variance = matmul(share, (body - centre) ** 2)
    limit = _LINEAR_RANGE * tails.limit[None]
    is_far = abs(values) > limit
    # The branch that is not taken must stay finite, or gradients would be NaN.
    far, limit = xp.where(is_far, abs(values), 1), xp.where(is_far, limit, 1)
    values = xp.where(is_far, xp.sign(values) * limit * (1 + xp.log(far / limit)), values)
    return (values - centre) / xp.sqrt(xp.where(variance > 0, variance, 1))[None]
