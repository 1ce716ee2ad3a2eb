"""Values that look like a survey's code for a missing answer."""

import re

import numpy as np

from .._errors import warn

_CODE = re.compile(r"-?(9+[6-9]?|7{2,}|8{2,})(\.9+)?|-1")
# Too few other values say nothing of where the column ends.
_FEWEST_VALUES = 5


def warn_of_codes(name: str, values: np.ndarray) -> None:
    """Name an extreme value, such as 999 or -9, that stands apart from all the others."""
    for code in {values.min(), values.max()} if len(values) else ():
        if not np.isfinite(code) or not _CODE.fullmatch(
            f"{code:.7g}" if code % 1 else f"{code:.0f}"
        ):
            continue
        rest = values[values != code]
        if len(rest) < max(_FEWEST_VALUES, len(values) / 2):
            continue
        least = rest.min()
        most = rest.max()
        is_far = 0 < most - least <= max(code - most, least - code) and code != -1
        is_only_negative = (
            code < 0 <= least
            and len(np.unique(rest)) >= _FEWEST_VALUES
            and (code != -1 or most > 10)
        )
        if is_far or is_only_negative:
            warn(
                f"{name} holds {code:.10g} in {len(values) - len(rest):,} of {len(values):,} rows, "
                f"and otherwise lies between {least:.4g} and {most:.4g}. If that is a code for a "
                'missing value, replace it with NaN and pass missing="drop", or leave out its rows.'
            )
