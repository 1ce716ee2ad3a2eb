"""A fitted sieve's choice probabilities."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._errors import DataError
from ..._namespace import AnyArray, map_rows, on_host, stage, xp
from ..._numerics import take
from ...data.container import Data, require_data, with_padded_sizes
from ...execution.entry import entry_point
from ...execution.plan import uses_accelerator
from ...execution.tiles import chunks_of
from ..base.fit import Fit, as_fit
from .estimate import Estimate
from .features import Scaling, agent_means, features_at
from .fitting import at_own_coefficients, fitted_sieve
from .logits import log_sum, probabilities
from .mixture import Mixture, levels_at, mixture_at, nodes_at
from .parameters import Sieve

ROWS_AT_ONCE = 4096


@entry_point
def predict(fit: Fit, data: Data) -> Array:
    """Choice probabilities from a `sieve` fit: `(N, 2^J)`, or `(N, T, 2^J)` for a panel.

    Columns are the feasible choices in the order of `sum_j y_j 2^j`, and
    an occasion that is not observed gets NaN. `data`
    may be new, with the same regressors; a panel's means are then its own. The function is pure.
    For a new frame use `Results.predict`, which applies the fitted formulas and means.

    Parameters
    ----------
    fit
        From an estimator, or `Results`.
    data
        The occasions to predict.

    Returns
    -------
    Array
        The probabilities.

    Examples
    --------
    >>> import jax, bundlejax as bj
    >>> data = bj.simulate(jax.random.key(0), "market", n=1000)
    >>> predict(bj.sieve(data, link="logit"), data).shape
    (1000, 4)
    """
    require_data(data)
    fit = as_fit(fit)
    family, estimate = at_own_coefficients(fit, "predict")
    require_same_regressors(fit, data)
    place = jax.device_put if uses_accelerator() else on_host
    predicted = _predictions(family, *place((estimate, with_padded_sizes(data))))
    return data.as_given(jnp.asarray(predicted), jnp.nan)


def require_same_regressors(fit: Fit, data: Data) -> None:
    if data.layout != fit.layout or data.is_panel != fitted_sieve(fit)[0].is_panel:
        raise DataError(
            f"The fit is for the goods {fit.layout.goods} and the regressors "
            f"{fit.layout.column_names}, and these are {data!r}. Build them like the fitted data."
        )


@stage
def _predictions(family: Sieve, estimate: Estimate, data: Data) -> AnyArray:
    mixture = mixture_at(family, estimate.parameters, estimate.scaling.covariance)
    means = agent_means(data, estimate.scaling)

    def of_rows(rows: AnyArray) -> AnyArray:
        features = features_at(data, estimate.scaling, means, rows)
        available = None if data.available is None else take(data.available, rows)
        return choice_probabilities(family, mixture, features, available).T

    predicted = map_rows(of_rows, chunks_of(data.n_rows, ROWS_AT_ONCE)).reshape(data.n_rows, -1)
    return xp.where(data.weight[:, None] != 0, predicted, np.nan)


@stage
def choice_probabilities(
    family: Sieve, mixture: Mixture, features: AnyArray, available: AnyArray, *posterior: AnyArray
) -> AnyArray:
    """`(choices, rows)`."""
    levels = levels_at(family.link, mixture, features, available).values
    return probabilities(family.link.form, mixture.nodes, levels, *posterior)


@stage
def best_utility(
    family: Sieve, mixture: Mixture, features: AnyArray, available: AnyArray
) -> AnyArray:
    """`(1, rows)` its mean under the nodes' weights."""
    levels = levels_at(family.link, mixture, features, available).values
    return log_sum(family.link.form, mixture.nodes, levels).mean[None]


def with_money(
    family: Sieve,
    mixture: Mixture,
    parameters: AnyArray,
    scaling: Scaling,
    rebates: AnyArray | None,
    *,
    in_money: bool = False,
) -> Mixture:
    """The mixture with `rebates` `(choices,)`, and `in_money` with each node's weight divided by
    the utility of money there. That utility is the one of `parameters`.
    """
    if rebates is None and not in_money:
        return mixture
    link, nodes = family.link, mixture.nodes
    worth = -parameters[family.money_place] / scaling.scale[link.money[0]]
    worth = worth * nodes_at(link, family.shape(parameters)).multipliers[0]
    offsets = None if rebates is None else (rebates[:, None] * worth[None]).astype(worth.dtype)
    weights = nodes.weights / worth if in_money else nodes.weights
    return mixture._replace(nodes=nodes._replace(weights=weights, offsets=offsets))
