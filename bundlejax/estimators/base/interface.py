"""The base class of the estimators, and what passes between it and the bootstrap."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ... import paper
from ..._derivatives import without_gradient, without_own_gradient
from ..._errors import DataError, warn
from ..._keys import fold_in, normal_draws
from ..._numerics import ceil_to
from ..._tracing import in_precision, is_tracing, jit_or_numpy, on_host, pytree, static, xp
from ...data.container import Data, require_identified
from ...data.design import SampleSummary
from ...execution.plan import Plan, Resources
from ...execution.replicates import SIZES, Batches
from ...execution.runtime import on_host_cores, reporting_passes
from ...model.coefficients import Model
from ...search.local import Neighbourhood
from ...search.sampling import Capacity
from ...search.space import Optimum
from .fit import Fit, Status, flags, require_same_data
from .settings import Settings, make_settings

# Keeps a replicate's normal draws apart from its counts.
_NORMAL_STREAM = 2**30
# Pairs that local searches keep: enough that thinning the rest adds little to the agents' noise.
_FEWEST_PAIRS = 16_384
_PAIRS_PER_AGENT = 32
_ROOM_MULTIPLE = 512
_LARGEST_RADIUS = 0.5


class Replicates(NamedTuple):
    coef: Array  # (batch, n)
    status: Array  # (batch,)
    parameters: Array  # (batch, m) all that predictions depend on; none if there are none


@pytree
class Weighting:
    """It turns a resample's counts into factors on the units' weights."""

    perturbation: Array | None  # () N epsilon of the numerical bootstrap; None for the plain one
    real: np.dtype = static()

    @jit_or_numpy
    def weights(self, counts: Array) -> Array:
        plain = counts.astype(self.real)
        if self.perturbation is None:
            return plain
        return paper.numerical_weights(plain, self.perturbation.astype(self.real))


class Batch(NamedTuple):
    """Some resamples."""

    counts: Array  # (batch, agents) how often each agent or cluster is drawn
    weighting: Weighting
    key_data: Array
    numbers: Array  # (batch,) of the replicates

    @property
    def weights(self) -> Array:
        """Give `(batch, agents)` a factor on each agent's or cluster's weight."""
        return self.weighting.weights(self.counts)


# A refit estimates again under each of a batch's weights.
Refit = Callable[[Batch], Replicates]


class Linear(NamedTuple):
    """The normal approximation of an estimate. Each row of a root is one independent error."""

    root: Array  # (m, n) whose cross products are the coefficients' covariance
    # (m, n) relative errors of what each coefficient is divided by, if the estimator has a scale
    scale_root: Array | None = None
    parameters: Array | None = None  # (p,) see `Replicates`
    parameter_root: Array | None = None  # (m, p)
    is_doubtful: Array | bool = False  # The approximation would mislead.
    is_second_best: Array | bool = False  # A slower refit would be safer.


def replicate_normals(key_data: Array, numbers: Array, root: Array) -> Array:
    """`(batch, m)` a standard normal for each row of a `root`, from a key for each replicate."""
    return normal_draws(key_data, _NORMAL_STREAM, numbers, len(root), root.dtype)


def as_replicates(
    estimate: Array, optima: Optimum, escaped: Array | bool = False, unsettled: Array | bool = False
) -> Replicates:
    raised = {
        Status.ON_BOUND: optima.on_bound.any(1),
        Status.FLAT: optima.flat.any(1),
        Status.ESCAPED: xp.asarray(escaped),
        Status.NOT_CONVERGED: xp.asarray(unsettled),
    }
    coef = xp.where(xp.isnan(estimate)[None], np.nan, optima.point)
    return Replicates(coef, flags(raised), coef[:, :0])


def check_inputs(fit: Fit, data: Data, replicates: Any) -> None:
    if not isinstance(replicates, int | np.integer) or replicates < 1:
        raise ValueError(f"replicates must be a positive whole number, not {replicates!r}.")
    require_same_data(fit, data)


def pair_room(data: Data, max_pairs: int) -> int:
    wanted = max(_FEWEST_PAIRS, _PAIRS_PER_AGENT * data.n_agents)
    return ceil_to(min(wanted, max_pairs + 6 * int(max_pairs**0.5) + 32), _ROOM_MULTIPLE)


def local_capacity(data: Data, max_pairs: int) -> Capacity:
    room = pair_room(data, max_pairs)
    return Capacity(
        room, xp.clip(_PAIRS_PER_AGENT * data.moments.n_agents, min(_FEWEST_PAIRS, room), room)
    )


def local_key(key_data: Array, number: Array | int = 0) -> Array:
    """For the pairs that the local searches of a fit's step with this `number` share."""
    return fold_in(key_data, 2**22 + number)


def usual_radius(data: Data) -> Array:
    """A rule of thumb for a replicate's distance from the estimate, in index lengths."""
    guess = 2 * data.moments.n_comparisons ** (-1 / 3 if data.is_panel else -2 / 5)
    return xp.minimum(guess, _LARGEST_RADIUS)


def typical_radius(near: Neighbourhood, points: Array) -> Array:
    """The typical distance of `points` `(m, n)`, rounded so that it does not depend on rounding."""
    mean = near.distances(points[: SIZES.fewest_local]).mean()
    radius = xp.clip(xp.nan_to_num(mean), near.radius / 16, _LARGEST_RADIUS)
    return 2 ** (xp.round(2 * xp.log2(radius)) / 2)


Facts = list[tuple[str, str]]
Keywords = dict[str, Any]


class Description(NamedTuple):
    """What a summary says of a fit."""

    facts: Facts  # labelled lines
    advice: Sequence[str] = ()  # beyond the fit's own messages
    bootstrap_advice: Sequence[str] = ()  # more, where there are draws
    scheme: str = "plain"  # of the bootstrap
    skip_bootstrap: str | None = None  # why `estimate` should run none


class Estimator:
    """A subclass sets its name and title, and writes `plan`, `estimate`, `describe` and refits."""

    name: str
    title: str
    criterion_name = "score"
    optimum = "maximum"
    has_goods = True
    profile_points = 0  # in a plot of `profiles`, if it has those
    compares_all_pairs = False  # Such an estimator takes the paper's test, and no traits.
    smooth_criterion = False  # whether `Fit.criterion` has a gradient where `Fit.coef` does
    progress_unit: str | None = " pairs"

    @property
    def label(self) -> str:
        return self.name.partition(":")[0]

    def settings(self, data: Data, /, **options: Any) -> Settings:
        """Check a user's keywords."""
        return make_settings(data, self.name, **options)

    def plan(
        self, data: Data, settings: Settings, resources: Resources, numbers_per_row: int = 0
    ) -> Plan:
        """Size the work for the budget, with room for `numbers_per_row` more."""
        raise NotImplementedError

    def estimate(self, data: Data, settings: Settings, plan: Plan) -> Fit:
        """The estimator itself, as a pure function. It reports trouble only in `Fit.status`."""
        raise NotImplementedError

    def describe(self, fit: Fit, sample: SampleSummary) -> Description:
        raise NotImplementedError

    def check(self, data: Data, settings: Settings, resources: Resources) -> None:
        """Refuse data that this estimator cannot fit, before the work starts."""
        require_identified(data, allow_traits=not self.compares_all_pairs)

    def no_gradient(self, settings: Settings) -> str | None:
        """Why the estimate has none, if so."""
        return None

    def fit(self, data: Data, settings: Settings, resources: Resources) -> Fit:
        """Run `estimate`. In a plain call, its status then raises or warns."""
        self.check(data, settings, resources)
        data = settings.view(data)
        plan = self.plan(data, settings, resources)
        if reason := self.no_gradient(settings):
            data, settings = without_gradient((data, settings), reason)
        progress = resources.progress and self.progress_unit is not None
        with on_host_cores(), reporting_passes(self.name, self.progress_unit or "", progress):
            fit = self.estimate(*on_host((data, settings)), plan)
        if is_tracing():
            return fit if reason else self._with_undefined_gradients(fit)
        fit = jax.device_put(in_precision(on_host(fit), data.dtype))
        if int(fit.status) & (Status.NO_PAIRS | Status.BAD_DATA):
            raise DataError(" ".join(fit.messages))
        for message in fit.messages:
            warn(message)
        return fit

    def _with_undefined_gradients(self, fit: Fit) -> Fit:
        """Beside a smooth estimate stand diagnostics that jump, or that a search leaves behind."""
        names = ["gap", "effective_pairs", "informative_share", "first_stage_score"]
        names += [] if self.smooth_criterion else ["criterion"]
        refused: dict[str, Any] = {
            name: without_own_gradient(value, fit.coef)
            for name in names
            if (value := getattr(fit, name)) is not None
        }
        return dataclasses.replace(fit, **refused)

    def refits(self, data: Data, settings: Settings) -> tuple[str, ...]:
        """The valid values of `refit=`, in the order that "auto" tries them."""
        return ("global",)

    def linear(self, fit: Fit, data: Data, plan: Plan) -> Linear:
        """For `refit="linear"`: a root of the estimate's covariance."""
        raise NotImplementedError

    def global_refit(self, fit: Fit, data: Data, batches: Batches) -> Refit:
        """For `refit="global"`: the whole estimator under a resample's weights."""
        raise NotImplementedError

    def local_refit(self, fit: Fit, data: Data, batches: Batches, pilot: Batch) -> Refit:
        """For `refit="local"`: a search near the estimate. The `pilot` can show how near."""
        raise NotImplementedError

    def for_bootstrap(self, fit: Fit, data: Data, plan: Plan) -> Fit:
        """The fit as those three take it with these data, or an error."""
        return fit

    def perturbation(self, fit: Fit, data: Data) -> Array | None:
        """`()` N epsilon, for an estimator that needs the numerical bootstrap."""
        return None

    def variance_share(self, fit: Fit, data: Data, coefs: Array | None, plan: Plan) -> Array:
        """`Draws.variance_share`, for refits `coefs` `(replicates, n)`, or for linear draws."""
        return xp.ones_like(fit.coef)

    def swept_pairs(self, data: Data, settings: Settings) -> int:
        """The pairs of a sweep that serves a whole batch of global refits, if one does."""
        return 0

    def kept_numbers(self, data: Data) -> int:
        """The numbers that each local search holds for the pairs near the estimate."""
        return 0

    def profiles(
        self, fit: Fit, data: Data, grids: dict[int, Array], plan: Plan
    ) -> dict[int, Array]:
        """The criterion on a grid for each of some coefficients, the others at their estimates."""
        raise ValueError(f"A {self.name} fit has no criterion to profile.")

    def with_bandwidth(self, settings: Settings, factor: float) -> Settings:
        """A fit's settings, with its bandwidths multiplied by `factor`."""
        raise ValueError(f"A {self.label} fit has no bandwidth to vary.")

    def keywords(self, fit: Fit) -> Keywords:
        """Those of `settings` that repeat a fit on other rows."""
        raise DataError(f"A {fit.method} fit cannot be repeated on other rows or settings.")

    def alternatives(self, fit: Fit) -> dict[str, Keywords]:
        """By label, changes to those that a result should survive. One may set another "method"."""
        return {}

    def influences(self, fit: Fit, data: Data, plan: Plan) -> Array:
        """`(units, n)` each agent's or cluster's part in the errors that linear draws mimic."""
        raise NotImplementedError

    def encode_options(self, options: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        """`Settings.options` for a file, as entries of its JSON header and as arrays."""
        return {}, {}

    def decode_options(
        self, header: dict[str, Any], arrays: Mapping[str, Array], model: Model
    ) -> Any:
        return None


def no_probabilities(fit: Fit, purpose: str) -> DataError:
    return DataError(
        f"{purpose} needs choice probabilities, and {fit.method} estimates only ratios of "
        'coefficients. Run estimate(data, method="sieve"), or sieve(data), and use that.'
    )
