"""Saving and loading results."""

import os
from typing import Any

import jax
import numpy as np

from .._errors import require_shape
from ..data.design import SampleSummary
from ..estimators.base.fit import InteractionTest
from ..estimators.base.settings import as_tuples
from ..inference.bootstrap import Draws, check_refit
from ..inference.intervals import check_interval
from . import archive
from .fits import decode_fit, decode_settings, encode_fit, encode_settings
from .migrations import Contents
from .record import Record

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
        _is_two_way=bool(sample.two_way),
    )
    count = len(draws.coef)
    width = len(arrays.get("found.parameters", arrays["draws._parameters"][0]))
    require_shape("draws", draws.coef, (count, len(settings.names)))
    require_shape("their status", draws.status, (count,))
    require_shape("their parameters", draws._parameters, (count, width))
    check_refit(draws.refit)
    return draws
