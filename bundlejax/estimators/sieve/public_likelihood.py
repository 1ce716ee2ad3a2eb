"""A fitted sieve's likelihood, for the caller's own optimizers, samplers and networks."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..._tracing import jit, on_device, on_host, pytree, static
from ...data.container import Data, with_padded_sizes
from ...execution.entry import entry_point
from ...execution.plan import Backend, Plan
from ..base.fit import Fit, as_fit
from ..base.scales import normalised_coefficients
from ..base.settings import Settings
from .density import log_prior, log_probabilities
from .fitting import at_own_coefficients, likelihood_of
from .likelihood import Likelihood
from .link import Shape
from .prediction import like_the_fitted

Params = dict[str, Array]


@pytree
class SieveDensity:
    """What `likelihood` returns: a pytree, whose methods are pure functions.

    Attributes
    ----------
    params
        The fitted parameters, as a dict of float arrays. "indices" holds the coefficients on the
        whitened regressors, with none normalised, and the other entries are the link's.
    """

    params: Params
    _likelihood: Likelihood
    _settings: Settings
    _n_rows: int = static()  # of the input
    _n_agents: int = static()

    @entry_point
    def log_prob(self, params: Params, offset: ArrayLike | None = None) -> Array:
        """`(rows,)` the log probability of each observed choice, with no weights.

        Rows are those of the input, with a panel's `(N, T)` flattened, and one that was left out
        gets 0. With lasting tastes it is `(agents,)`. `offset` `(rows, goods)` is added to the
        goods' utilities before their tastes, in units of the logistic errors.
        """
        data = self._likelihood.data
        if offset is not None:
            offset = jnp.asarray(offset, data.dtype)
            shape = (self._n_rows, data.layout.n_goods)
            if offset.shape != shape:
                raise ValueError(f"offset has shape {offset.shape}, and needs {shape}.")
        return self._log_prob(self._flat(params), offset)

    @jit
    def _log_prob(self, parameters: Array, offset: Array | None) -> Array:
        data = self._likelihood.data
        position = jnp.where(data.weight != 0, data.origin[:, 0], self._n_rows)
        if offset is not None:
            offset = offset.at[position].get(mode="fill", fill_value=0)
        found = log_probabilities(parameters, self._likelihood, offset)
        if self._likelihood.sieve.link.lasting:
            return found[: self._n_agents]
        return jnp.zeros(self._n_rows, found.dtype).at[position].set(found, mode="drop")

    @entry_point
    def log_prior(self, params: Params) -> Array:
        """`()` minus the penalty. The fit maximises this plus the sum of `log_prob`, under
        weights that have a mean of 1.
        """
        return log_prior(self._likelihood.sieve, self._flat(params))

    @entry_point
    def coef(self, params: Params) -> Array:
        """`(n,)` as `Fit.coef`."""
        parameters, scaling = on_host((self._flat(params), self._likelihood.scaling))
        ratios = self._likelihood.sieve.coefficients(parameters, scaling)
        return jnp.asarray(normalised_coefficients(self._settings, ratios), parameters.dtype)

    def _flat(self, params: Params) -> Array:
        shapes = [jax.tree.map(np.shape, one) for one in (params, self.params)]
        if shapes[0] != shapes[1]:
            raise ValueError(f"params has the shapes {shapes[0]}, and needs {shapes[1]}.")
        parts = [jnp.ravel(params[name]) for name in ("indices", *Shape._fields) if name in params]
        return jnp.concatenate(parts).astype(self._likelihood.data.dtype)


@entry_point
def likelihood(fit: Fit, data: Data) -> SieveDensity:
    """A `sieve` fit's likelihood, to differentiate, extend or sample in your own JAX code.

    Parameters
    ----------
    fit
        From `sieve`, or `Results`.
    data
        The fitted occasions, or others with the same regressors.

    Returns
    -------
    SieveDensity
        With `params`, and the pure functions `log_prob(params, offset=None)`, `log_prior(params)`
        and `coef(params)`.

    Examples
    --------
    >>> import jax, bundlejax as bj
    >>> data = bj.simulate(jax.random.key(0), "market", n=1000)
    >>> model = likelihood(bj.sieve(data, link="logit"), data)
    >>> model.log_prob(model.params).shape
    (1000,)
    """
    fit = as_fit(fit)
    family, estimate = at_own_coefficients(fit, "likelihood")
    padded = with_padded_sizes(like_the_fitted(fit, data))
    parts = {"indices": estimate.parameters[: family.shape_start]}
    parts |= family.shape(estimate.parameters)._asdict()
    params = {name: part for name, part in parts.items() if part.size}
    # The density takes its own chunks of rows, and so needs no budget.
    on_rows = likelihood_of(padded, family, cast(Plan, Backend()), estimate.scaling)
    return on_device(SieveDensity(params, on_rows, fit._settings, data.n_given, data.n_agents))
