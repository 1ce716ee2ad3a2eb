"""Saving and loading results."""

import os
from typing import Any

import jax

from .._errors import require_shape
from ..data.sample import Sample
from ..estimators.base.fit import InteractionTest
from ..estimators.base.options import as_tuples
from ..inference.bootstrap import Draws, check_refit
from ..inference.intervals import check_interval
from . import archive
from .fits import decode_fit, encode_fit, encode_settings
from .record import Record

# These names are the file format. A renamed field needs a new version and a migration.
_DRAWS = ("coef", "status", "scale", "variance_share", "_parameters")
_OPTIONAL = ("_root", "_scale_root", "_perturbation", "_sizes", "_products")
_TEST = ("pvalue", "statistic", "bundle_pvalues")


def save(results: Record, path: str | os.PathLike) -> None:
    settings, arrays = encode_settings(results.fit._settings)
    arrays |= encode_fit(results.fit)
    parts = {"draws": _DRAWS + _OPTIONAL, "test": _TEST}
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
    if jax.process_index() == 0:
        archive.write(path, "results", header, arrays)


def read(path: str | os.PathLike) -> Record:
    header, arrays = archive.read(path, "results")
    return _decode(header, {name: _on_device(values) for name, values in arrays.items()})


def _on_device(values: Any) -> Any:
    """Doubles stay on the host where JAX would round them."""
    fits = jax.dtypes.canonicalize_dtype(values.dtype) == values.dtype
    return jax.device_put(values) if fits else values


def _decode(header: dict[str, Any], arrays: dict[str, Any]) -> Record:
    def fields(part: str, names: tuple[str, ...]) -> dict[str, Any]:
        return {name: arrays[f"{part}.{name}"] for name in names}

    fit = decode_fit(header["settings"], arrays)
    draws = test = None
    if "draws.coef" in arrays:
        draws = Draws(
            **fields("draws", _DRAWS),
            **fields("draws", tuple(name for name in _OPTIONAL if f"draws.{name}" in arrays)),
            _normalisers=fit.model.normalisers,
            _is_sign_fixed=fit._settings.is_sign_fixed,
            estimate=fit.coef,
            names=fit.names,
            normalised=fit.normalised,
            method=fit.method,
            refit=header["refit"],
            _region=fit._region,
            _clusters=jax.device_put(header["sample"]["n_clusters"]),
            _is_two_way=bool(header["sample"].get("two_way")),
        )
        count = len(draws.coef)
        require_shape("draws", draws.coef, (count, len(fit.names)))
        require_shape("their status", draws.status, (count,))
        if draws._parameters is not None:
            width = len(fit._state.found.get("parameters", draws._parameters[0]))
            require_shape("their parameters", draws._parameters, (count, width))
        check_refit(draws.refit)
    if header["test_rule"] is not None:
        test = InteractionTest(**fields("test", _TEST), rule=header["test_rule"])
    check_interval(header["level"], header["interval"])
    sample = Sample(**{name: as_tuples(value) for name, value in header["sample"].items()})
    return Record(
        fit,
        draws,
        test,
        header["seed"],
        header["level"],
        header["interval"],
        sample,
        _overview=arrays.get("overview"),
        _refit=header.get("asked_refit"),
    )
