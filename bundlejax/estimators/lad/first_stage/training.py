"""What a first stage learns from, and how it is scored."""

from typing import NamedTuple

import numpy as np
from jax import Array

from ...._numerics import matmul, scramble, take
from ...._tracing import stop_gradient, xp
from ....data.basis import centre_and_scale, stretch_of
from ....data.container import Data, deviations, resampled_weight
from ..loss import occasions, unpadded_occasions

# Up to this many limits of a heavy tail, a first stage's input is the regressor itself.
_LINEAR_RANGE = 3
# This eigenvalue of the regressors' correlations goes with a variance inflation factor near 10.
_NARROW = 0.05
_FEWEST_ROWS = 2**14
_DRAWS_PER_ROW = 2


class Training(NamedTuple):
    """These are the occasions whose choice is to be predicted."""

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
    score: Array  # () see `brier_skill`
    networks: Array | None = None  # (networks, p) the weights behind them


def brier_skill(chosen: Array, probabilities: Array, weight: Array, shares: Array) -> Array:
    """Return the share of the squared error of predicting `shares` that `probabilities` remove."""

    def error(prediction: Array) -> Array:
        return xp.where(weight != 0, weight * ((chosen - prediction) ** 2).sum(1), 0).sum()

    baseline = error(shares[None])
    return (baseline - error(probabilities)) / xp.where(baseline > 0, baseline, np.inf)


def training_of(data: Data, multiplier: Array | None) -> Training:
    rows, partners, real = occasions(data)
    weight = resampled_weight(data, multiplier)
    features = _standardised(data)
    discrete = data.discrete
    features = features + matmul(features, _stretch(data, stop_gradient(features)))
    if partners is not None:
        features = xp.hstack([features[rows], features[partners]])
        discrete = xp.tile(discrete, 2)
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
    """Return what to add `(columns, columns)`, so that no index has a narrow combination.

    A penalty or a kernel would smooth such a one away, and with it the curve in an age and its
    square. The narrower it is, the nearer to 1 its variance is taken.
    """
    groups = (*data.layout.index_columns, data.layout.s_columns)
    group = np.repeat(range(len(groups)), list(map(len, groups)))
    is_mixed = (group[:, None] == group) & ~data.discrete[:, None] & ~data.discrete[None]
    share = stop_gradient(data.weight / data.weight.sum())
    correlations = matmul(standardised.T * share[None], standardised)
    return stretch_of(xp.where(is_mixed, correlations, 0), _NARROW, target=1)


def _standardised(data: Data) -> Array:
    """Standardise the regressors' levels, which in a panel also tell of the fixed effects.

    Heavy tails do not count toward the scale, and far out they grow only as a logarithm.
    """
    tails = data.moments.tails
    limit = tails.limit[None]
    values = xp.where(
        xp.isfinite(limit),
        data.regressors - tails.centre[None],
        deviations(data, within_agents=False),
    )
    share = data.weight / data.weight.sum()
    centre, scale = centre_and_scale(xp.clip(values, -limit, limit), share)
    linear = xp.clip(values, -_LINEAR_RANGE * limit, _LINEAR_RANGE * limit)
    # The branch that is not taken must stay finite, or gradients would be NaN.
    ratio = xp.where(values == linear, 1, values / xp.where(values == linear, 1, linear))
    return (linear * (1 + xp.log(ratio)) - centre[None]) / xp.where(scale > 0, scale, 1)[None]
