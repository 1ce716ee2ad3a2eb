"""What an estimator returns."""

import dataclasses
import enum

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._pytree import is_traced, pytree, static
from ..criteria.tuning import Tuning
from ..data.container import Data
from ..search.objective import Census
from ..search.space import Optimum
from .settings import Settings, coefficient_box

MIN_EFFECTIVE_PAIRS = 30
MIN_SWITCHERS = 10


class Status(enum.IntFlag):
    """The flags of `Fit.status`, which is 0 when the fit is sound."""

    ON_BOUND = 1  # an estimate lies on a bound, or a value on or past one does as well
    FLAT = 2  # the criterion does not depend on a coefficient
    FEW_PAIRS = 4  # too few informative pairs to trust
    NO_PAIRS = 8  # none at all: the coefficients are NaN
    BAD_DATA = 16  # values that raise a DataError outside a trace: the coefficients are NaN
    ESCAPED = 32  # LAD lowered its loss by predicting little
    DISCRETE_SCALE = 64  # a normalised regressor is discrete, so only a set is identified


@pytree
class Fit:
    """An estimate, as a pytree.

    Attributes:
        coef: `(n,)` beta, gamma and rho, flat. Normalised coefficients stay in, as +1 or -1.
        criterion: The paper's score at the estimate, for beta and then for each bundle;
            for LAD, `(1,)` its loss.
        status: `Status` flags; 0 when sound. `messages` spells them out.
        certified: Whether the global optimum within the bounds is proven.
        on_bound: `(n,)` which coefficients raised `Status.ON_BOUND`.
        flat: `(n,)` which raised `Status.FLAT`.
        effective_pairs: Kish's effective number of weighted pairs in each of those criteria.
        switchers: For beta and each bundle, the agents whose outcome changes; in a
            cross-section, the rarer of buyers and non-buyers.
        first_round: `(n,)` with two rounds, the first one's estimate; otherwise `coef`.
        informative_share: For LAD, the share of pairs for which the estimate predicts anything.
        first_stage_score: For LAD, the first stage's out-of-sample R squared.
    """

    coef: Array
    criterion: Array
    status: Array
    certified: Array
    on_bound: Array
    flat: Array
    effective_pairs: Array
    switchers: Array
    first_round: Array
    informative_share: Array | None
    first_stage_score: Array | None
    _tolerance: Array  # (steps,) below which the searches saw ties
    _fingerprint: Array  # of the data
    _settings: Settings
    names: tuple[str, ...] = static()

    @property
    def method(self) -> str:
        """One of "mrc", "max_score" and "lad"."""
        return self._settings.method

    @property
    def beta(self) -> Array:
        """`(k1,)` coefficients of the goods' own regressors."""
        return self.coef[..., : len(self._settings.layout.x_names)]

    @property
    def gamma(self) -> Array:
        """The bundles' coefficients end to end, small bundles first."""
        layout = self._settings.layout
        return self.coef[..., len(layout.x_names) : layout.rho_start]

    @property
    def rho(self) -> Array:
        """`(indices that S enters, k3)`. It has no rows for the rank estimators."""
        layout = self._settings.layout
        shape = (*self.coef.shape[:-1], len(self._settings.s_enters), len(layout.s_names))
        return self.coef[..., layout.rho_start :].reshape(shape)

    @property
    def tuning(self) -> Tuning:
        """The kernels and bandwidths used, which `tuning=` accepts."""
        return self._settings.tuning

    @property
    def bounds(self) -> Array:
        """`(2, n)` the bounds used, which `bounds=` accepts. Normalised entries ignore theirs."""
        return self._settings.bounds

    @property
    def messages(self) -> tuple[str, ...]:
        """The cause and the remedy of each flag in `status`."""
        if np.ndim(self.status):
            raise ValueError("This is a stack of fits. Take one with jax.tree.map.")
        return tuple(_message(self, flag) for flag in Status(int(self.status)))

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.status):
            return f"Fit({self.method}, coef={self.coef!r})"
        values = zip(self.names, np.asarray(self.coef), strict=True)
        listed = ", ".join(f"{name}={value:.4g}" for name, value in values)
        status = Status(int(self.status)).name or 0
        return f"Fit({self.method}, {listed}, status={status}, certified={bool(self.certified)})"


def flags(conditions: dict[Status, Array]) -> Array:
    raised = [jnp.where(held, int(flag), 0) for flag, held in conditions.items()]
    return sum(raised[1:], raised[0]).astype(jnp.int32)


def make_fit(
    data: Data,
    settings: Settings,
    optimum: Optimum,
    criterion: Array,
    counted: Census,
    *,
    first_round: Array,
    certified: bool,
    escaped: Array | bool = False,
    informative_share: Array | None = None,
    first_stage_score: Array | None = None,
) -> Fit:
    layout, switchers = data.layout, data.moments.switchers
    (coef, on_bound, flat), effective_pairs = optimum, counted.effective_pairs[-len(switchers) :]
    blocks = [layout.index_columns[indices[0]] for indices in layout.block_indices]
    scaled = [columns[0] for columns in blocks if len(columns) > 1 or settings.s_enters]
    no_pairs = ~((effective_pairs > 0) & (switchers > 0).all()).all()
    failed = no_pairs | data.faulty
    few = (effective_pairs < MIN_EFFECTIVE_PAIRS).any() | (switchers < MIN_SWITCHERS).any()
    cautions = {
        Status.ON_BOUND: on_bound.any(),
        Status.FLAT: flat.any(),
        Status.FEW_PAIRS: few,
        Status.ESCAPED: jnp.asarray(escaped),
        Status.DISCRETE_SCALE: data.discrete[np.array(scaled, int)].any(),
    }
    failure = flags({Status.BAD_DATA: data.faulty, Status.NO_PAIRS: no_pairs & ~data.faulty})
    bounds = coefficient_box(data, settings.bounds, settings.s_enters)[:2]
    return Fit(
        coef=jnp.where(failed, jnp.nan, coef),
        criterion=criterion[-len(switchers) :],
        first_round=first_round,
        status=jnp.where(failed, failure, flags(cautions)),
        certified=~failed & certified,
        on_bound=on_bound,
        flat=flat,
        effective_pairs=effective_pairs,
        switchers=switchers,
        informative_share=informative_share,
        first_stage_score=first_stage_score,
        _tolerance=counted.tolerance,
        _fingerprint=data.moments.fingerprint,
        _settings=dataclasses.replace(settings, bounds=bounds),
        names=settings.names,
    )


def _message(fit: Fit, flag: Status) -> str:
    def listed(mask: Array) -> str:
        return ", ".join(repr(fit.names[place]) for place in np.flatnonzero(mask))

    if flag is Status.ON_BOUND:
        return (
            f"The estimate for {listed(fit.on_bound)} is on a bound, or a value on or past one "
            "does as well. Widen bounds. If it follows them, the normalised regressor has little "
            "effect: put a stronger continuous one first, and check sign."
        )
    if flag is Status.FLAT:
        return (
            f"The criterion is flat in {listed(fit.flat)}, so the data do not determine it. "
            "Widen the bandwidth or the bounds, add data, or remove the regressor."
        )
    if flag in (Status.FEW_PAIRS, Status.NO_PAIRS):
        return _pairs_message(fit, flag is Status.NO_PAIRS)
    if flag is Status.BAD_DATA:
        return (
            "The data hold missing or infinite values, outcomes other than 0 and 1, or a constant "
            "or collinear regressor. Call from_arrays outside jit and vmap to learn which."
        )
    if flag is Status.ESCAPED:
        return (
            "LAD has escaped: it lowered its loss by predicting little, with large coefficients on "
            "S, so the estimate is not sound. Leave one index out of s_enters."
        )
    layout = fit._settings.layout
    firsts = ", ".join(repr(fit.names[places[0]]) for places in layout.block_positions)
    return (
        f"A normalised regressor (among {firsts}) is discrete, so the other coefficients are "
        "identified only up to a set. Put a continuous regressor first in each index."
    )


def _pairs_message(fit: Fit, none: bool) -> str:
    layout, switchers = fit._settings.layout, np.asarray(fit.switchers)
    effective = np.asarray(fit.effective_pairs).ravel()
    weakest = int(switchers.argmin())
    if switchers[weakest] < (1 if none else MIN_SWITCHERS):
        goods = layout.label(layout.bundles[weakest - 1]) if weakest else None
        outcome = f"buying the bundle {goods}" if goods else "the outcome y"
        remedy = "Leave out that bundle's w to estimate beta alone." if goods else "Check y."
        if none:
            return f"There are no informative pairs, because {outcome} never varies. {remedy}"
        return (
            f"Only {switchers[weakest]} agents differ in {outcome}, too few to trust "
            f"{layout.block_labels[weakest]}. Add data."
        )
    step = int(effective.argmin())
    subject = "LAD" if fit.method == "lad" else layout.block_labels[step]
    few = f"only {effective[step]:.0f} effective pairs, too few to trust"
    return (
        f"The criterion for {subject} has {'no informative pairs' if none else few}. Widen the "
        "bandwidth, match fewer regressors or fewer of them exactly (discrete=), or add data."
    )
