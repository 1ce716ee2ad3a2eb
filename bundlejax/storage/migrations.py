"""Bringing the files of earlier releases up to the current format."""

from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from .._numerics import column_checksums, padded, padded_size

Contents = tuple[dict[str, Any], dict[str, np.ndarray]]


def _from_version_1(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Contents:
    """Version 1 knew only a shared beta and global refits, and did not pad given probabilities."""
    settings = header["settings"]
    layout = settings["layout"]
    layout |= {"good_names": [layout.pop("x_names")] * len(layout["goods"]), "shared": True}
    settings |= {"bare_bundles": [], "pairs": None, "adjust": False}
    if isinstance(settings["first_stage"], dict) and settings["first_stage"]["type"] == "MLP":
        settings["first_stage"]["polish"] = 0
    header["refit"] = "global"
    for prefix, name in (("", "parameters"), ("draws.", "_parameters")):
        if f"{prefix}coef" in arrays:
            arrays[prefix + name] = arrays[f"{prefix}coef"][..., :0]
    if "probabilities" in arrays:
        size = padded_size(len(arrays["probabilities"]))
        arrays["probabilities"] = padded(arrays["probabilities"], size)
    return header, arrays


def _from_version_2(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Contents:
    """Version 2 gave every fit a first stage, and had its own names for each estimator's arrays."""
    settings = header["settings"]
    settings["layout"] |= {
        "exclusive": [],
        "most": None,
        "has_availability": False,
        "instrumented": [],
    }
    if "link" in settings:
        settings["link"] |= {"factors": 0, "lasting": 0, "money": []}
    if settings["first_stage"] is None:
        del settings["first_stage"]
    if settings["method"] == "sieve":
        arrays.pop("fit._tolerance")
    renamed = {"fit._tolerance": "found.tolerance", "fit._fingerprint": "fingerprint"}
    return header, {
        renamed.get(name, name.replace("sieve.", "found.")): values
        for name, values in arrays.items()
    }


def _from_version_3(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Contents:
    """Version 3 had no gaps, no menus, no sensitivity and no networks of the user's own."""
    settings = header["settings"]
    settings["layout"]["menu"] = []
    if settings["layout"]["instrumented"]:
        settings["former_stage"] = "linear in terms"
    if "link" in settings:
        settings["link"]["sensitivity"] = []
    if isinstance(stage := settings.get("first_stage"), dict) and stage["type"] == "MLP":
        stage["network"] = None
    if "fit.coef" in arrays:
        steps = len(arrays.get("found.tolerance", [0]))
        gap = 0 if arrays["fit.certified"] else np.nan
        arrays["fit.gap"] = np.full(steps, gap, arrays["fit.coef"].dtype)
    return header, arrays


def _from_version_5(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Contents:
    """Version 5 had linear first stages and no p-values for its verdicts, and held the
    probabilities that a user gave to LAD.
    """
    settings = header["settings"]
    if settings["layout"]["instrumented"]:
        settings.setdefault("former_stage", "linear")
        arrays["found.in_logs"] = np.zeros(arrays["found.strength"].shape[1], bool)
        arrays.pop("sketch", None)  # It holds that first stage's strength.
    if "overview" in arrays:
        estimate, low, high = arrays["overview"]
        with np.errstate(all="ignore"):
            z = abs(estimate) / (high - low) * 2 * ndtri((1 + header["level"]) / 2)
        arrays["overview"] = np.stack([estimate, low, high, 2 * ndtr(-z)])
    if "probabilities" in arrays:
        arrays["probability_sums"] = column_checksums(arrays["probabilities"])
    return header, arrays


def _from_version_7(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Contents:
    """Version 7 named the algorithms of its day, and its checkpoints held only bare replicates."""
    settings = header["settings"]
    for name in ("edition", "defaults", "paper_scales"):
        settings.pop(name, None)
    settings.setdefault("former_stage", None)
    if "found.curvature" in arrays:
        arrays["found.information"] = arrays.pop("found.curvature")
        arrays["found.gradient_root"] = arrays.pop("found.tilt_root")
    if "found.networks" in arrays:  # Their inputs had other scales, so they are trained again.
        arrays["found.former_networks"] = arrays.pop("found.networks")
    if header["format"] == "bundlejax-checkpoint":
        coef = arrays.pop("coef")
        optimizer = settings["optimizer"]
        is_smoothed = isinstance(optimizer, dict) and optimizer.get("exact") is False
        is_numerical = header["method"] == "max_score" and not (
            is_smoothed and header["version"] > 1
        )
        arrays["draws.coef"] = coef
        arrays["draws.status"] = arrays.pop("status")
        arrays["draws._parameters"] = arrays.pop("parameters")
        # The numerical bootstrap's scale takes the number of agents, which the file lacks.
        arrays["draws.scale"] = np.array(np.nan if is_numerical else 1, coef.dtype)
        arrays["draws.variance_share"] = np.ones(coef.shape[1], coef.dtype)
        header |= {"level": 0.95, "interval": "calibrated", "test_rule": None, "sample": {}}
    return header, arrays


# Each step is for files up to this version. Version 6 has the layout of version 5.
_STEPS = {
    1: _from_version_1,
    2: _from_version_2,
    3: _from_version_3,
    6: _from_version_5,
    7: _from_version_7,
}


def migrated(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Contents:
    if header["version"] < 1 or header["version"] == 4:
        raise ValueError(f"no release wrote format {header['version']}")
    for version, step in _STEPS.items():
        if header["version"] <= version:
            header, arrays = step(header, arrays)
    return header, arrays
