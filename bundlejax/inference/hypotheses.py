"""Functions of the coefficients, by the delta method."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from .._errors import DataError, suggestion
from .._namespace import put
from ..data.design import wald_p_value

Hypothesis = Callable[[Mapping[str, float]], Any]

# Of a difference, in standard errors.
_STEP = 1e-3
# A direction with less than this share of the largest variance restates the other hypotheses.
_REDUNDANT = 1e-9


class _Coefficients(dict):
    def __missing__(self, term: Any) -> float:
        raise DataError(
            f"The fit has no term {term!r}.{suggestion(term, self)} Its terms are "
            f"{list(self)[:30]}."
        )


def linearise(
    function: Hypothesis, names: Sequence[str], coef: np.ndarray, root: np.ndarray
) -> tuple[list[Any], np.ndarray, np.ndarray]:
    """The function's labels, its `(k,)` values, and `(m, k)` a root of their covariance."""
    if not callable(function):
        raise TypeError(f"hypotheses takes a function, such as lambda b: b[{names[-1]!r}] - 1.")

    def labelled(point: np.ndarray) -> dict[Any, float]:
        found = function(_Coefficients(zip(names, point.tolist(), strict=True)))
        found = dict(found) if hasattr(found, "keys") else {"hypothesis": found}
        if not found or not all(
            np.ndim(one) == 0 and np.asarray(one).dtype.kind in "fiu" for one in found.values()
        ):
            raise DataError(
                "The function must return a number, or a dict of numbers, each of which is zero "
                "under the null. Write a == b as a - b."
            )
        return {label: float(one) for label, one in found.items()}

    values, errors = labelled(coef), np.linalg.norm(root, axis=0)
    slopes = np.zeros((len(coef), len(values)))
    for at in np.flatnonzero(errors > 0):
        # The step stays clear of single precision's rounding, in which `jax.numpy` would work.
        step = max(_STEP * errors[at], min(1e-3 * abs(coef[at]), errors[at]))
        up, down = (
            list(labelled(put(coef, at, coef[at] + move)).values()) for move in (step, -step)
        )
        slopes[at] = np.subtract(up, down) / (2 * step)
    return list(values), np.array(list(values.values())), root @ slopes


def wald(values: np.ndarray, root: np.ndarray, clusters: int | None) -> dict[str, Any]:
    """The test that all the `values` are zero. Hypotheses that others imply do not count."""
    errors = np.linalg.norm(root, axis=0)
    is_free = errors > 0
    shares, directions = np.linalg.eigh((scaled := root[:, is_free] / errors[is_free]).T @ scaled)
    is_new, parts = shares > _REDUNDANT, (values[is_free] / errors[is_free]) @ directions
    if not is_new.any() or abs(values[~is_free]).any() or (abs(parts[~is_new]) > 0.01).any():
        raise DataError(
            "These hypotheses contradict each other, or one depends on no estimated coefficient. A "
            "normalised one is only a sign."
        )
    statistic, df = float((parts[is_new] ** 2 / shares[is_new]).sum()), int(is_new.sum())
    if clusters is not None and df >= clusters:
        raise DataError(f"{clusters} clusters cannot test {df} hypotheses at once. Test fewer.")
    return {
        "statistic": statistic,
        "df": df,
        "p_value": float(wald_p_value(statistic, df, clusters)),
    }
