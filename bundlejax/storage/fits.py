"""A fit and its settings as JSON and arrays, and back."""

import dataclasses
from typing import Any

import numpy as np

from .._errors import DataError
from ..estimators.base.fit import Fit
from ..estimators.base.settings import Settings
from ..estimators.lad.first_stage.kernel import KernelRegression
from ..estimators.lad.first_stage.mlp import MLP
from ..estimators.lad.first_stage.probabilities import Probabilities
from ..estimators.rank.bandwidths import Tuning
from ..estimators.sieve.estimate import Estimate
from ..estimators.sieve.features import Scaling
from ..estimators.sieve.link import Link
from ..estimators.sieve.parameters import Sieve
from ..model.coefficients import Model
from ..model.layout import Layout
from ..search.evolution.rounds import Evolution
from ..search.smooth.gradient import Smoothed

_OPTIONS: dict[str, Any] = {c.__name__: c for c in (Evolution, Smoothed, KernelRegression, MLP)}
TUNING_ARRAYS = ("order", "bandwidth", "epsilon", "spread")
# These names are the file format. A renamed field needs a new version and a migration.
_FIT = (
    "coef",
    "criterion",
    "status",
    "certified",
    "on_bound",
    "flat",
    "effective_pairs",
    "switchers",
    "first_round",
    "_tolerance",
    "_fingerprint",
)
_OPTIONAL = ("informative_share", "first_stage_score", "separated", "weak")
_LINK = ("kind", "points", "degree", "knots")


@dataclasses.dataclass(frozen=True)
class _UnsavedOptimizer:
    """Stands in for a user's optax optimizer, which is code and cannot be saved."""

    def init(self, *args: Any, **options: Any) -> Any:
        raise DataError(
            "This fit used its own optax optimizer, which a file cannot hold. Fit again with it."
        )

    update = init


def as_tuples(value: Any) -> Any:
    """JSON's lists as the tuples that they were."""
    return tuple(map(as_tuples, value)) if isinstance(value, list) else value


def encode_fit(fit: Fit) -> dict[str, Any]:
    """The arrays of a fit that are not among its settings."""
    found = {f"fit.{name}": getattr(fit, name) for name in _FIT + _OPTIONAL}
    if fit._estimate is not None:
        parts = fit._estimate._asdict() | fit._estimate.scaling._asdict()
        found |= {f"sieve.{name}": part for name, part in parts.items() if name != "scaling"}
    return {name: values for name, values in found.items() if values is not None}


def decode_fit(header: dict[str, Any], arrays: dict[str, Any]) -> Fit:
    """The fit that `encode_settings` and `encode_fit` describe."""
    settings = _decode_settings(header, arrays)
    fields: dict[str, Any] = {name: arrays[f"fit.{name}"] for name in _FIT}
    fields |= {name: arrays.get(f"fit.{name}") for name in _OPTIONAL}
    if settings.sieve is not None:
        scaling = Scaling(*(arrays[f"sieve.{name}"] for name in Scaling._fields))
        parts = {name: arrays[f"sieve.{name}"] for name in Estimate._fields if name != "scaling"}
        fields["_estimate"] = Estimate(scaling=scaling, **parts)
    return Fit(**fields, _settings=settings, names=settings.names)


def with_options_of(live: Fit, decoded: Fit) -> Fit:
    """`decoded` with the optimizers of a like fit, since a file cannot hold a user's own."""
    options = {name: getattr(live._settings, name) for name in ("optimizer", "first_stage")}
    return dataclasses.replace(decoded, _settings=dataclasses.replace(decoded._settings, **options))


def encode_settings(fit: Fit) -> tuple[dict[str, Any], dict[str, Any]]:
    settings = fit._settings
    header: dict[str, Any] = {
        "method": settings.method,
        "layout": dataclasses.asdict(settings.layout),
        "signs": settings.signs,
        "s_enters": settings.model.s_enters,
        "bare_bundles": settings.model.bare_bundles,
        "optimizer": _encode_option(settings.optimizer),
        "first_stage": _encode_option(settings.first_stage),
        "rounds": settings.tuning.rounds,
        "rule": settings.tuning.rule,
        "adjust": settings.tuning.adjust,
        "pairs": settings.pairs,
        "edition": settings.edition,
    }
    if settings.sieve is not None:
        header["link"] = {name: getattr(settings.sieve.link, name) for name in _LINK}
        header["is_panel"] = settings.sieve.is_panel
    arrays = {f"tuning.{name}": getattr(settings.tuning, name) for name in TUNING_ARRAYS}
    arrays |= {"bounds": settings.bounds, "key": settings.key_data}
    if isinstance(settings.first_stage, Probabilities):
        arrays["probabilities"] = settings.first_stage.values
    return header, {name: values for name, values in arrays.items() if values is not None}


def _decode_settings(header: dict[str, Any], arrays: dict[str, Any]) -> Settings:
    tuning: dict[str, Any] = {name: arrays.get(f"tuning.{name}") for name in TUNING_ARRAYS}
    first_stage = _decode_option(header["first_stage"])
    if first_stage == "Probabilities":
        first_stage = Probabilities(arrays["probabilities"])
    layout = Layout(**{name: as_tuples(value) for name, value in header["layout"].items()})
    model = Model(layout, as_tuples(header["s_enters"]), as_tuples(header["bare_bundles"]))
    return Settings(
        bounds=arrays["bounds"],
        key_data=arrays["key"],
        tuning=Tuning(**tuning, **{name: header[name] for name in ("rounds", "rule", "adjust")}),
        first_stage=first_stage,
        method=header["method"],
        model=model,
        sieve=Sieve(Link(model, **header["link"]), header["is_panel"])
        if "link" in header
        else None,
        signs=as_tuples(header["signs"]),
        optimizer=_decode_option(header["optimizer"]),
        pairs=header["pairs"],
        edition=header["edition"],
    )


def _encode_option(option: Any) -> Any:
    if isinstance(option, Probabilities):
        return "Probabilities"
    if option is None or isinstance(option, str):
        return option
    fields = {field.name: getattr(option, field.name) for field in dataclasses.fields(option)}
    if fields.get("optimizer") is not None:
        fields["optimizer"] = "custom"
    return {
        "type": type(option).__name__,
        **{name: np.asarray(v).tolist() for name, v in fields.items()},
    }


def _decode_option(encoded: Any) -> Any:
    if not isinstance(encoded, dict):
        return encoded
    fields = {name: as_tuples(value) for name, value in encoded.items() if name != "type"}
    if fields.get("optimizer") is not None:
        fields["optimizer"] = _UnsavedOptimizer()
    return _OPTIONS[encoded["type"]](**fields)
