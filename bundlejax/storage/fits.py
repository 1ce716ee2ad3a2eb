"""A fit and its settings as JSON and arrays, and back."""

import dataclasses
from typing import Any

from .._errors import require_shape
from ..data.checks import check_goods
from ..estimators.base.fit import Fit, FitState
from ..estimators.base.settings import Settings, Tuning, as_tuples, decode_option, encode_option
from ..estimators.registry import ESTIMATORS
from ..model.coefficients import Model
from ..model.layout import Layout
from ..search.evolution import Evolution
from ..search.gradient import Smoothed

_TUNING = ("order", "bandwidth", "epsilon", "spread")
# These names are the file format. A renamed field needs a new version and a migration.
_FIT = (
    "coef",
    "criterion",
    "status",
    "certified",
    "gap",
    "on_bound",
    "flat",
    "effective_pairs",
    "switchers",
    "first_round",
)
_OPTIONAL_FIT = (
    "informative_share",
    "first_stage_score",
    "separated",
    "weak",
    "_unchosen",
    "_hidden",
    "_collinear",
    "_region",
    "_has_own_bounds",
)


def encode_fit(fit: Fit) -> dict[str, Any]:
    """The arrays of a fit that are not among its settings.

    LAD's `probabilities` are left out, since they can give away each row's choice.
    """
    found = {f"fit.{name}": getattr(fit, name) for name in _FIT + _OPTIONAL_FIT}
    found |= {"fingerprint": fit._state.fingerprint, "grouping": fit._state.grouping}
    found |= {f"found.{name}": values for name, values in fit._state.found.items()}
    return {name: values for name, values in found.items() if values is not None}


def decode_fit(header: dict[str, Any], arrays: dict[str, Any]) -> Fit:
    """The fit that `encode_settings` and `encode_fit` describe."""
    settings = decode_settings(header, arrays)
    fields: dict[str, Any] = {name: arrays[f"fit.{name}"] for name in _FIT}
    fields |= {name: arrays.get(f"fit.{name}") for name in (*_OPTIONAL_FIT, "probabilities")}
    found = {n.removeprefix("found."): v for n, v in arrays.items() if n.startswith("found.")}
    _check_shapes(settings, fields)
    return Fit(
        **fields,
        _state=FitState(settings, arrays["fingerprint"], arrays.get("grouping"), found),
        names=settings.names,
    )


def _check_shapes(settings: Settings, fields: dict[str, Any]) -> None:
    size = len(settings.names)
    blocks = len(settings.layout.block_labels)
    for name in ("coef", "first_round", "on_bound", "flat", "separated", "weak", "_collinear"):
        if fields[name] is not None:
            require_shape(name, fields[name], (size,))
    require_shape("switchers", fields["switchers"], (blocks,))
    if fields["_region"] is not None:
        require_shape("region", fields["_region"], (2, size))
    require_shape("bounds", settings.bounds, (2, size))


def with_options_of(live: Fit, decoded: Fit) -> Fit:
    """`decoded` with what a file does not hold, from a like fit."""
    options = {name: getattr(live._settings, name) for name in ("optimizer", "options")}
    settings = dataclasses.replace(decoded._settings, **options)
    state = live._state._replace(settings=settings, found=decoded._state.found)
    return dataclasses.replace(decoded, probabilities=live.probabilities, _state=state)


def encode_settings(settings: Settings) -> tuple[dict[str, Any], dict[str, Any]]:
    header: dict[str, Any] = {
        "method": settings.method,
        "layout": dataclasses.asdict(settings.layout),
        "signs": settings.signs,
        "s_enters": settings.model.s_enters,
        "bare_bundles": settings.model.bare_bundles,
        "optimizer": encode_option(settings.optimizer),
        "rounds": settings.tuning.rounds,
        "rule": settings.tuning.rule,
        "adjust": settings.tuning.adjust,
        "pairs": settings.pairs,
        "former_stage": settings.former_stage,
    }

    arrays = {f"tuning.{name}": getattr(settings.tuning, name) for name in _TUNING}
    arrays |= {"bounds": settings.bounds, "key": settings.key_data}
    own_header, own_arrays = ESTIMATORS[settings.method].encode_options(settings.options)
    header |= own_header
    arrays |= own_arrays
    return header, {name: values for name, values in arrays.items() if values is not None}


def decode_settings(header: dict[str, Any], arrays: dict[str, Any]) -> Settings:
    tuning: dict[str, Any] = {name: arrays.get(f"tuning.{name}") for name in _TUNING}
    estimator = ESTIMATORS[header["method"]]
    layout = Layout(**{name: as_tuples(value) for name, value in header["layout"].items()})
    if layout.goods != ("score",):  # A user's own has one index and no goods.
        check_goods(layout.n_goods)
    model = Model(layout, as_tuples(header["s_enters"]), as_tuples(header["bare_bundles"]))
    return Settings(
        bounds=arrays["bounds"],
        key_data=arrays["key"],
        tuning=Tuning(**tuning, **{name: header[name] for name in ("rounds", "rule", "adjust")}),
        options=estimator.decode_options(header, arrays, model),
        method=header["method"],
        model=model,
        signs=as_tuples(header["signs"]),
        optimizer=decode_option(header["optimizer"], Evolution, Smoothed),
        pairs=header["pairs"],
        former_stage=header["former_stage"],
    )
