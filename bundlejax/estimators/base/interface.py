"""What an estimator must do, and what it may. `registry.ESTIMATORS` lists them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, runtime_checkable

from jax import Array

from ..._errors import DataError
from ...data.container import Data
from ...data.sample import Sample
from ...execution.plan import Memory, Resources
from ...model.coefficients import Model
from ...model.probabilities import ChoiceModel
from .fit import Fit
from .refits import Refit
from .settings import Settings

Facts = list[tuple[str, str]]


class Description(NamedTuple):
    """What a summary says of a fit."""

    facts: Facts  # labelled lines
    advice: Sequence[str] = ()  # beyond the fit's own messages
    bootstrap_advice: Sequence[str] = ()  # more, where there are draws
    scheme: str = "plain"  # of the bootstrap
    skip_bootstrap: str | None = None  # why `estimate` should run none


class Estimator(Protocol):
    @property
    def name(self) -> str: ...
    @property
    def title(self) -> str: ...
    @property
    def settings(self) -> Callable[..., Settings]:
        """`settings(data, **options)` checks a user's keywords."""

    def fit(self, data: Data, settings: Settings, resources: Resources, /) -> Fit: ...

    def refits(self, data: Data, settings: Settings, /) -> dict[str, Refit]:
        """The valid values of `refit=`, in the order that "auto" tries them."""

    def describe(self, fit: Fit, sample: Sample, /) -> Description: ...


@runtime_checkable
class HasProfiles(Protocol):
    criterion_name: str
    profile_points: int  # enough to draw it: a step function takes more than a smooth one

    def profiles(
        self, fit: Fit, data: Data, grids: dict[int, Array], memory: Memory
    ) -> dict[int, Array]:
        """The criterion on a grid for each of some coefficients, the others at their estimates."""


@runtime_checkable
class ComparesAllPairs(Protocol):
    compares_all_pairs: bool


@runtime_checkable
class HasBandwidth(Protocol):
    def with_bandwidth(self, settings: Settings, factor: float) -> Settings:
        """A fit's settings, with its bandwidths multiplied by `factor`."""


Keywords = dict[str, Any]


@runtime_checkable
class HasAlternatives(Protocol):
    def keywords(self, fit: Fit, /) -> Keywords:
        """Those of `settings` that repeat a fit on other rows."""

    def alternatives(self, fit: Fit, /) -> dict[str, Keywords]:
        """By label, changes to those that a result should survive. One may set another "method"."""


@runtime_checkable
class HasInfluence(Protocol):
    def influences(self, fit: Fit, data: Data, memory: Memory, /) -> Array:
        """`(units, n)` each agent's or cluster's part in the errors that linear draws mimic."""


@runtime_checkable
class HasProbabilities(Protocol):
    def choice_model(self, fit: Fit, data: Data) -> ChoiceModel:
        """What the demand tables ask for probabilities, given the fitted data."""


@runtime_checkable
class HasFirstStage(Protocol):
    def first_stage(self, fit: Fit, sample: Sample) -> dict[str, Any]:
        """The columns of `Results.instruments`."""


@runtime_checkable
class HasOptions(Protocol):
    """Its `Settings.options` go into files, as entries of the JSON header and as arrays."""

    def encode_options(self, options: Any) -> tuple[dict[str, Any], dict[str, Array]]: ...

    def decode_options(
        self, header: dict[str, Any], arrays: Mapping[str, Array], model: Model
    ) -> Any: ...


def no_probabilities(fit: Fit, purpose: str) -> DataError:
    return DataError(
        f"{purpose} needs choice probabilities, and {fit.method} estimates only ratios of "
        'coefficients. Run estimate(data, method="sieve"), or sieve(data), and use that.'
    )
