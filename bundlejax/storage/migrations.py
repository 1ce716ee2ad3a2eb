"""Bringing the files of earlier releases up to the current format."""

from typing import Any

import numpy as np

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


_STEPS = [_from_version_1]


def migrated(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Contents:
    for step in _STEPS[header["version"] - 1 :]:
        header, arrays = step(header, arrays)
    return header, arrays
