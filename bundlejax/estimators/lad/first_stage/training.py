"""What a first stage learns from, and the user's own probabilities in its place."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._errors import DataError
from ...._numerics import matmul, padded, padded_size, scramble, take
from ...._tracing import is_traced, on_host, put, pytree, stop_gradient, xp
from ....data.basis import centre_and_scale, stretch_of
from ....data.container import Data, deviations, resampled_weight, with_padded_sizes
from ..loss import first_stage_rows, unpadded_lad_pairs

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
    rows, partners, real = first_stage_rows(data)
    weight = resampled_weight(data, multiplier)
    features = _standardised(data)
    discrete = data.discrete
    features = features + matmul(features, _stretch(data, stop_gradient(features)))
    if partners is not None:
        features = xp.hstack([features[rows], features[partners]])
        discrete = xp.tile(discrete, 2)
    number = unpadded_lad_pairs(data).number(xp.arange(len(rows), dtype=np.int32))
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


@pytree
class Probabilities:
    """Known choice probabilities or market shares, as a value for `first_stage=`.

    The bootstrap holds them fixed.

    Attributes
    ----------
    values
        `(N, 2^J)`, or `(N, T, 2^J)` for a panel from arrays. For a wide frame, a row for each of
        its rows; for a long one, for each occasion in order of appearance. Column `sum_j y_j 2^j`
        is that choice: for two goods, neither, the first alone, the second alone, both. A panel
        of over two periods may instead have its own LAD fit's `Fit.probabilities`.

    Examples
    --------
    >>> import numpy as np
    >>> shares = Probabilities(np.array([[0.4, 0.3, 0.2, 0.1], [0.1, 0.2, 0.3, 0.4]]))
    """

    values: Any

    def checked(self, data: Data) -> "Probabilities":
        """The same values as a padded `(input rows, choices)` array, or a `DataError`."""
        self._require_values()
        choices = data.layout.n_choices
        concrete = not is_traced(self, data)
        values = self.values if is_traced(self) else np.asarray(self.values, float)
        if _is_by_pair(data) and values.shape == (2, data.max_panel_pairs, choices):
            room = padded_size(data.max_panel_pairs) - data.max_panel_pairs
            return Probabilities(
                jnp.pad(jnp.asarray(values, data.dtype), ((0, 0), (0, room), (0, 0)))
            )
        if values.shape[-1:] != (choices,) or values.size != data.n_given * choices:
            raise DataError(
                f"The probabilities have shape {values.shape}. Give {choices} for each of the "
                f"{data.n_given} occasions, in the data's order, with choice sum_j y_j 2^j last."
            )
        values = values.reshape(-1, choices)
        if concrete:
            rows = np.asarray(data.origin)[np.asarray(data.weight) != 0, 0]
            inside = ((values[rows] > -1e-6) & (values[rows] < 1 + 1e-6)).all(1)
            excess = values[rows].sum(1) - 1
            # A high-order kernel's negative estimates are cut off at zero, which raises the sum.
            is_cut_off = (values[rows] == 0).any(1) & (excess > 0)
            if len(offenders := rows[~inside | ((abs(excess) > 0.02) & ~is_cut_off)]):
                row = offenders[0]
                raise DataError(
                    f"The probabilities in row {row} are {values[row]}. They must lie between "
                    "0 and 1, and sum to 1."
                )
        values = padded(values, padded_size(len(values)))
        return Probabilities(jnp.asarray(values, data.dtype))

    def by_occasion(self, data: Data) -> Array:
        """Checked values, `(occasions, choices)` in the order of `first_stage_rows`."""
        self._require_values()
        if self.values.ndim == 3:
            return self.values.reshape(-1, self.values.shape[-1])
        position = take(data.origin[:, 0], first_stage_rows(data)[0])
        return take(self.values, xp.minimum(position, len(self.values) - 1))

    def _require_values(self) -> None:
        if self.values is None:
            raise DataError(
                "The first stage's probabilities are missing. A file does not hold them, since "
                "they can give away each row's choice. Fit again with them."
            )


def _is_by_pair(data: Data) -> bool:
    """Whether a row has a probability for each period that it is compared with."""
    return (data.n_periods or 0) > 2


def as_given(by_occasion: Array, data: Data) -> Array:
    """A first stage in the shape that `Probabilities` takes. Unused rows get equal shares."""
    seen = on_host(with_padded_sizes(data))
    choices = data.layout.n_choices
    rows, _, is_real = first_stage_rows(seen)
    values = xp.where(is_real[:, None], on_host(by_occasion), 1 / choices)
    if _is_by_pair(data):
        return values.reshape(2, -1, choices)[:, : data.max_panel_pairs]
    position = xp.where(is_real, take(seen.origin[:, 0], rows), data.n_given)
    shares = xp.full((data.n_given + 1, choices), 1 / choices, values.dtype)
    table = put(shares, position, values)[:-1]
    is_grid = data.is_panel and not data.has_named_goods and data.n_given == 2 * data.n_agents
    return table.reshape(data.n_agents, 2, choices) if is_grid else table
