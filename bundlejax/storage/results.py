"""Results, their fit and their settings as JSON and arrays, and back."""

import dataclasses
import os
from typing import Any

import jax
import numpy as np

from .._errors import require_shape
from ..data.checks import check_goods
from ..data.container import Data
from ..data.design import SampleSummary
from ..estimators.base.fit import Fit, FitState, InteractionTest
from ..estimators.base.settings import Settings, Tuning, as_tuples, decode_option, encode_option
from ..estimators.registry import ESTIMATORS
from ..execution.plan import Memory
from ..inference.bootstrap import Draws, check_refit
from ..inference.intervals import check_interval
from ..model.coefficients import Model
from ..model.layout import Layout
from ..search.evolution import Evolution
from ..search.gradient import Smoothed
from . import archive
from .migrations import Contents


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Record:
    """The fields of `Results`, which documents them."""

    fit: Fit
    draws: Draws | None
    test: InteractionTest | None
    seed: int | None
    level: float
    interval: str
    _sample: SampleSummary
    _data: Data | None = None
    _memory: Memory = None
    # `(4, 3, pairs)` the estimate, its interval's ends and its p-value, for the cross effect, the
    # correlation of tastes and the interaction
    _overview: Any = None
    _refit: str | None = None  # as `estimate` was asked for it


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


# These names are the file format. A renamed field needs a new version and a migration.
_DRAWS = ("coef", "status", "scale", "variance_share", "_parameters")
_OPTIONAL_DRAWS = ("_root", "_scale_root", "_perturbation", "_sizes", "_products")
_TEST = ("pvalue", "statistic", "bundle_pvalues")


def encode(results: Record) -> Contents:
    settings, arrays = encode_settings(results.fit._settings)
    arrays |= encode_fit(results.fit)
    parts = {"draws": _DRAWS + _OPTIONAL_DRAWS, "test": _TEST}
    for part, names in parts.items():
        found = {f"{part}.{name}": getattr(getattr(results, part), name, None) for name in names}
        arrays |= {name: values for name, values in found.items() if values is not None}
    if results._overview is not None:
        arrays["overview"] = results._overview
    header = {
        "settings": settings,
        "seed": results.seed,
        "level": results.level,
        "interval": results.interval,
        "refit": None if results.draws is None else results.draws.refit,
        "asked_refit": results._refit,
        "test_rule": None if results.test is None else results.test.rule,
        "sample": results._sample._asdict(),
    }
    return header, arrays


def save(results: Record, path: str | os.PathLike) -> None:
    if jax.process_index() == 0:
        archive.write(path, "results", *encode(results))


def _on_device(values: Any) -> Any:
    """Doubles stay on the host where JAX would round them."""
    fits = jax.dtypes.canonicalize_dtype(values.dtype) == values.dtype
    return jax.device_put(values) if fits else values


def decode(header: dict[str, Any], stored: dict[str, np.ndarray]) -> Record | Draws:
    """A checkpoint of the first format holds no fit, and so gives only its draws."""
    arrays = {name: _on_device(values) for name, values in stored.items()}
    sample = SampleSummary(**{name: as_tuples(value) for name, value in header["sample"].items()})
    draws = _decode_draws(header, arrays, sample) if "draws.coef" in arrays else None
    if draws is not None and "estimate" in arrays:
        return draws
    test = None
    if header["test_rule"] is not None:
        fields = {name: arrays[f"test.{name}"] for name in _TEST}
        test = InteractionTest(**fields, rule=header["test_rule"])
    check_interval(header["level"], header["interval"])
    return Record(
        decode_fit(header["settings"], arrays),
        draws,
        test,
        header["seed"],
        header["level"],
        header["interval"],
        sample,
        _overview=arrays.get("overview"),
        _refit=header.get("asked_refit"),
    )


def _decode_draws(header: dict[str, Any], arrays: dict[str, Any], sample: SampleSummary) -> Draws:
    settings = decode_settings(header["settings"], arrays)
    fields: dict[str, Any] = {name: arrays[f"draws.{name}"] for name in _DRAWS}
    fields |= {name: arrays.get(f"draws.{name}") for name in _OPTIONAL_DRAWS}
    draws = Draws(
        **fields,
        estimate=arrays["estimate" if "estimate" in arrays else "fit.coef"],
        names=settings.names,
        normalised=settings.normalised,
        method=settings.method.partition(":")[0],
        refit=header["refit"],
        _normalisers=settings.model.normalisers,
        _is_sign_fixed=settings.is_sign_fixed,
        _region=arrays.get("fit._region"),
        _clusters=jax.device_put(sample.n_clusters),
    )
    count = len(draws.coef)
    width = len(arrays.get("found.parameters", arrays["draws._parameters"][0]))
    require_shape("draws", draws.coef, (count, len(settings.names)))
    require_shape("their status", draws.status, (count,))
    require_shape("their parameters", draws._parameters, (count, width))
    check_refit(draws.refit)
    return draws
