"""Sieve maximum likelihood, for cross-sections and panels, and its predictions."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from ..._errors import DataError
from ..._numerics import matmul
from ..._pytree import is_eager
from ...data.container import Data, require_data, with_padded_sizes
from ...execution.contexts import entry_point
from ...execution.plan import Memory, Plan, Resources, make_plan
from ...model.coefficients import SEnters, model_of
from ...search.smooth.newton import NewtonState, solve_positive
from ..base.defaults import LATEST, Defaults
from ..base.fit import Fit, as_fit, make_fit
from ..base.run import run
from ..base.settings import Settings, Sign, make_settings
from ..base.status import Status, flags
from . import estimate as estimates
from .estimate import Estimate
from .features import Scaling, agent_means, features_at, find_scaling
from .link import Link
from .parameters import Sieve
from .sums import Likelihood
from .tastes import noise, pair_summaries

# A coefficient is undetermined if a standard error of it moves utility by this many logits.
_UNDETERMINED = 7.0
# Standard errors from zero that a normalised coefficient needs, for its ratios to be near normal.
_STRONG = 3.0
# A correlation with a larger standard error than this could be nearly anything.
_VAGUE_CORRELATION = 0.3
_EAGER_FROM, _CPU_SIDE, _ROWS_PER_PREDICTION = 2**15, 32, 1024


@entry_point
def sieve(
    data: Data,
    *,
    link: str = "flexible",
    s_enters: SEnters = "goods",
    sign: Sign = "auto",
    memory: Memory = None,
    mesh: Mesh | None = None,
    progress: bool = True,
) -> Fit:
    """Estimate beta, gamma, rho and the choice probabilities by penalised maximum likelihood.

    This estimator is not in the paper. It approximates the model's unknown functions and its
    errors by a family that grows with the sample, so it needs no matching and no W. In a panel
    it assumes that the fixed effects depend on the regressors only through each agent's means.

    Args:
        data: A cross-section or a panel.
        link: "flexible" is that family. "normal" is a mixed logit with correlated normal tastes.
            "logit" has no tastes, and so reads any correlation as an interaction.
        s_enters: The indices that S enters: "goods", "all", or a list of goods and of tuples of
            goods. A bundle needs no W; its rho is then in the units of its first good's index.
        sign: As for `mrc`. A sign that the data contradict is flagged.
        memory: Budget for the working arrays, in bytes or as text such as "2GB".
        mesh: Devices that share the rows.
        progress: Show a bar on long fits.

    >>> import bundlejax as bj
    >>> fit = sieve(bj.simulate(jax.random.key(0), "market", n=1000), link="logit")
    >>> fit.names[:2], float(fit.beta[0]), fit.rho.shape
    (('price[1]', 'display[1]'), -1.0, (2, 8))
    """
    settings = sieve_settings(require_data(data), LATEST, link=link, s_enters=s_enters, sign=sign)
    return fit_sieve(data, settings, Resources(memory, mesh, progress))


def sieve_settings(
    data: Data,
    defaults: Defaults,
    /,
    *,
    link: str = "flexible",
    s_enters: SEnters = "goods",
    sign: Sign = "auto",
) -> Settings:
    model = model_of(data.layout, s_enters, allow_bare=True)
    family = Sieve(Link.for_rows(model, link, data.n_rows), data.is_panel)
    return make_settings(data, "sieve", defaults, model, family, sign=sign)


def fit_sieve(data: Data, settings: Settings, resources: Resources, /) -> Fit:
    data = with_padded_sizes(data)
    plan = sieve_plan(data, settings.options, resources.memory, resources.mesh)
    long = data.n_rows > _EAGER_FROM * (16 if plan.accelerator else 1) and is_eager(data)
    return run(_estimate, data, settings, dataclasses.replace(plan, eager=long), resources.progress)


@entry_point
def predict(fit: Fit, data: Data) -> Array:
    """Choice probabilities from a `sieve` fit: `(N, 2^J)`, or `(N, T, 2^J)` for a panel.

    Column `sum_j y_j 2^j` is that choice, and an occasion that is not observed gets NaN. `data`
    may be new, with the same regressors; a panel's means are then its own. The function is pure.
    For a new frame use `Results.predict`, which applies the fitted formulas and means.

    >>> import bundlejax as bj
    >>> data = bj.simulate(jax.random.key(0), "market", n=1000)
    >>> predict(sieve(data, link="logit"), data).shape
    (1000, 4)
    """
    require_data(data)
    fit = as_fit(fit)
    family, estimate = fitted_sieve(fit, "predict")
    require_same_regressors(fit, data)
    return data.as_given(_predictions(family, estimate, with_padded_sizes(data)), jnp.nan)


def fitted_sieve(fit: Fit, purpose: str = "This") -> tuple[Sieve, Estimate]:
    if not isinstance(fit._settings.options, Sieve):
        raise DataError(
            f"{purpose} needs choice probabilities, and {fit.method} estimates only ratios of "
            'coefficients. Run estimate(data, method="sieve"), or sieve(data), and use that.'
        )
    found = dict(fit._state.found)
    scaling = Scaling(*map(found.pop, Scaling._fields))
    return fit._settings.options, Estimate(scaling=scaling, **found)


def require_same_regressors(fit: Fit, data: Data) -> None:
    if data.layout != fit.layout or data.is_panel != fitted_sieve(fit)[0].is_panel:
        raise DataError(
            f"The fit is for the goods {fit.layout.goods} and the regressors "
            f"{fit.layout.column_names}, and these are {data!r}. Build them like the fitted data."
        )


@jax.jit(static_argnames="family")
def _predictions(family: Sieve, estimate: Estimate, data: Data) -> Array:
    local = family.local(estimate.parameters, estimate.scaling)
    means = agent_means(data, estimate.scaling)

    def of_rows(rows: Array) -> Array:
        return family.probabilities(local, features_at(data, estimate.scaling, means, rows))

    rows = jnp.arange(data.n_rows, dtype=jnp.int32)
    chunks = rows.reshape(-1, math.gcd(data.n_rows, _ROWS_PER_PREDICTION))
    predicted = jax.lax.map(of_rows, chunks).reshape(data.n_rows, -1)
    return jnp.where(data.weight[:, None] != 0, predicted, jnp.nan)


def sieve_plan(
    data: Data, family: Sieve, memory: Memory, mesh: Mesh | None, numbers_per_row: int = 0
) -> Plan:
    """A plan whose tiles are chunks of rows, with room for `numbers_per_row` more."""
    link, columns = family.link, len(data.layout.column_names)
    local = sum(map(len, family.features)) + link.size + link.n_curved
    groups = data.n_rows if data.two_way is not None else data.n_agents
    grouped = groups * (local + columns) if data.is_panel or data.clustered else 0
    numbers = data.n_rows * (2 * columns + 8 + numbers_per_row) + grouped + 16 * local**2
    per_row = 4 * local + link.points * (3 * len(link.sets) + 8)
    size = data.high.dtype.itemsize
    return make_plan(
        pairs=data.n_rows,
        table_bytes=numbers * size,
        bytes_per_pair=per_row * size,
        memory=memory,
        mesh=mesh,
        cpu_sides=(_CPU_SIDE, _CPU_SIDE) if data.n_rows > 512 else (16, 16),
    )


@jax.jit(static_argnames="family")
def _scaling_and_means(data: Data, family: Sieve) -> tuple[Scaling, Array]:
    scaling = find_scaling(data, family.link.model)
    return scaling, agent_means(data, scaling)


def _estimate(data: Data, settings: Settings, plan: Plan) -> Fit:
    family = settings.options
    assert family is not None
    scaling, means = _scaling_and_means(data, family)
    likelihood = Likelihood(data, scaling, means, None, family, plan)
    top = estimates.maximise(likelihood, np.zeros(family.size, data.high.dtype))
    return _gather(data, settings, top, estimates.with_variance(likelihood, top))


def normalised_coefficients(settings: Settings, ratios: Array) -> Array:
    """`ratios` `(..., n)` with the signs that the user fixed."""
    fixed = np.array([s[0] if len(s) == 1 else 0 for s in settings.coefficient_signs], ratios.dtype)
    fixed = np.broadcast_to(fixed, ratios.shape)
    is_sign = np.broadcast_to(list(map(bool, settings.coefficient_signs)), ratios.shape)
    return jnp.where(fixed != 0, fixed, jnp.where(is_sign, jnp.where(ratios < 0, -1, 1), ratios))


@jax.jit
def _gather(data: Data, settings: Settings, top: NewtonState, estimate: Estimate) -> Fit:
    family, parameters = settings.options, estimate.parameters
    assert family is not None
    count, identity = family.n_coefficients, jnp.eye(family.size, dtype=parameters.dtype)
    coef = normalised_coefficients(settings, family.coefficients(parameters, estimate.scaling))

    undetermined = ~(jnp.diag(solve_positive(estimate.curvature, identity)) < _UNDETERMINED**2)

    def checked(parameters: Array) -> Array:
        """The coefficients free of the overall scale, which is ill determined; the correlations."""
        relative = parameters[:count] / noise(family, parameters)
        return jnp.concatenate([relative, pair_summaries(family, parameters)[0]])

    errors = jnp.linalg.norm(matmul(jax.jacfwd(checked)(parameters), estimate.root), axis=1)
    # Both ratios test for zero. Which is the sharper depends on what else is ill determined.
    plain = parameters / jnp.linalg.norm(estimate.root, axis=1)
    supported = (
        jnp.maximum((checked(parameters) / errors)[:count] * coef, plain[:count] * coef) > _STRONG
    )
    weak = np.array(list(map(bool, settings.coefficient_signs))) & ~supported
    vague = errors[count:] > _VAGUE_CORRELATION
    cautions = {
        Status.NOT_CONVERGED: ~(top.remaining <= estimates.TOLERANCE),
        Status.SEPARATION: undetermined[:count].any() | family.shape(undetermined).constants.any(),
        Status.WEAK_SCALE: weak.any(),
        Status.CONFOUNDED: vague.any(),
    }
    centre, precision = (part.astype(parameters.dtype) for part in family.penalty)
    log_likelihood = top.quadratic.value + (precision * (parameters - centre) ** 2).sum() / 2
    coef, parameters = (jnp.where(data.faulty, jnp.nan, part) for part in (coef, parameters))
    found = estimate._replace(parameters=parameters)._asdict()
    found |= found.pop("scaling")._asdict()
    return make_fit(
        data,
        settings,
        found=found,
        coef=coef,
        criterion=data.moments.mean_weight * log_likelihood[None],
        status=jnp.where(data.faulty, flags({Status.BAD_DATA: data.faulty}), flags(cautions)),
        separated=undetermined[:count],
        weak=weak,
    )
