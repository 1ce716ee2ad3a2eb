"""Bringing the files of earlier releases up to the current format."""

from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from .._numerics import column_checksums
from ..data.padding import pad_rows

Contents = tuple[dict[str, Any], dict[str, np.ndarray]]


def _from_version_1(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Contents:
    """Version 1 knew only a shared beta and global refits, and did not pad given probabilities."""
    settings = header["settings"]
    layout = settings["layout"]
    layout |= {"good_names": [layout.pop("x_names")] * len(layout["goods"]), "shared": True}
    settings |= {"bare_bundles": [], "pairs": None, "edition": 1, "adjust": False}
    if isinstance(settings["first_stage"], dict) and settings["first_stage"]["type"] == "MLP":
        settings["first_stage"]["polish"] = 0
    header["refit"] = "global"
    for prefix, name in (("", "parameters"), ("draws.", "_parameters")):
        if f"{prefix}coef" in arrays:
            arrays[prefix + name] = arrays[f"{prefix}coef"][..., :0]
    if "probabilities" in arrays:
        arrays["probabilities"] = pad_rows(np, arrays["probabilities"])
    return header, arrays


def _from_version_2(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Contents:
    """Version 2 gave every fit a first stage, and had its own names for each estimator's arrays."""
    settings = header["settings"]
    settings["paper_scales"] = settings["method"] == "lad" and settings["rule"] == "paper"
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


# Each of the defaults, and the first edition that had it.
_FIRST_EDITIONS = {
    "robust_scales": 2,
    "adjust": 2,
    "newton": 2,
    "polish": 2,
    "calibrate_lad": 2,
    "plain_bootstrap_if_smoothed": 2,
    "richer_tastes": 3,
    "allow_for_trends": 3,
    "allow_for_few_switchers": 3,
    "search_lad_plateaus": 3,
    "prove_if_cheap": 4,
    "two_rounds": 4,
    "free_rotation": 4,
}


def _from_version_3(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Contents:
    """Version 3 named its defaults only by the number of their edition, and had no gaps."""
    edition = header["settings"].pop("edition")
    if edition not in (1, 2, 3):
        raise ValueError(f"there is no edition {edition!r} of the defaults")
    header["settings"]["defaults"] = {name: edition >= at for name, at in _FIRST_EDITIONS.items()}
    if "fit.coef" in arrays:
        steps = len(arrays.get("found.tolerance", [0]))
        gap = 0 if arrays["fit.certified"] else np.nan
        arrays["fit.gap"] = np.full(steps, gap, arrays["fit.coef"].dtype)
    return header, arrays


def _from_version_4(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Contents:
    """Version 4 had no menus, no sensitivity and no networks of the user's own."""
    settings = header["settings"]
    settings["layout"]["menu"] = []
    settings["defaults"] |= {"raw_first_stage": False, "uses_correlations": False}
    if "link" in settings:
        settings["link"]["sensitivity"] = []
    if isinstance(stage := settings.get("first_stage"), dict) and stage["type"] == "MLP":
        stage["network"] = None
    return header, arrays


def _from_version_5(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Contents:
    """Version 5 lacks `draws._perturbation`, and without it keeps the intervals that it gave."""
    return header, arrays


def _from_version_6(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Contents:
    """Version 6 had linear first stages and no p-values for its verdicts, and held the
    probabilities that a user gave to LAD.
    """
    header["settings"]["defaults"]["chooses_first_stage"] = False
    if "overview" in arrays:
        estimate, low, high = arrays["overview"]
        with np.errstate(all="ignore"):
            z = abs(estimate) / (high - low) * 2 * ndtri((1 + header["level"]) / 2)
        arrays["overview"] = np.stack([estimate, low, high, 2 * ndtr(-z)])
    if "found.strength" in arrays:
        arrays["found.in_logs"] = np.zeros(arrays["found.strength"].shape[1], bool)
    if "probabilities" in arrays:
        arrays["probability_sums"] = column_checksums(arrays["probabilities"])
    return header, arrays


_STEPS = [
    _from_version_1,
    _from_version_2,
    _from_version_3,
    _from_version_4,
    _from_version_5,
    _from_version_6,
]


def migrated(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Contents:
    for step in _STEPS[header["version"] - 1 :]:
        header, arrays = step(header, arrays)
    return header, arrays
