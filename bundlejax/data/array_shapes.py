"""Reading the arguments of `from_arrays`."""

import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .._errors import DataError
from .._tracing import AnyArray, is_traced, is_tracing, xp
from .checks import checked_counts, checked_weights


def read_flags(array: ArrayLike, name: str, shape: tuple[int, ...]) -> AnyArray:
    flags = read_numbers(array, name)
    if flags.shape != shape or not (is_tracing() or np.isin(flags, (0, 1)).all()):
        raise DataError(f"{name} must hold true or false, or 1 or 0, in the shape {shape}.")
    return flags == 1


def read_offered(menu: Mapping[int, Any], lead: tuple[int, ...]) -> AnyArray | None:
    """Return `(occasions, menu)` flags. A choice may have one flag for all the occasions."""
    flags = [read_flags(one, "offered", lead if np.ndim(one) else ()) for one in menu.values()]
    return xp.stack([xp.broadcast_to(one, lead).ravel() for one in flags], 1) if flags else None


def read_filled(block: AnyArray, is_known: AnyArray, counts: np.ndarray | None) -> AnyArray:
    """Return an index's regressors `(occasions, k)`, with medians where they are unknown."""
    known = xp.where(is_known.any(0)[None], xp.where(is_known, block, np.nan), xp.nan_to_num(block))
    if counts is None:
        medians: AnyArray = xp.nanquantile(known, 0.5, 0, method="lower")
    else:
        # A row of nobody counts only where no other row has a value.
        weights = np.broadcast_to(counts[:, None] + np.finfo(float).tiny, block.shape)
        medians = np.nanquantile(known, 0.5, 0, method="inverted_cdf", weights=weights)
    return xp.where(is_known, block, medians[None])


def read_counts(counts: Any, lead: tuple[int, ...]) -> np.ndarray:
    """Return each occasion's count `(occasions,)`, from one for each agent."""
    values = read_numbers(counts, "counts")
    if values.shape != lead[:1]:
        raise DataError(f"counts has shape {values.shape}. Give one per agent: {lead[:1]}.")
    return np.repeat(checked_counts(values, "counts"), math.prod(lead[1:]))


def read_numbers(array: Any, name: str) -> AnyArray:
    if is_tracing():
        return jnp.asarray(array, float)
    try:
        if np.ma.isMaskedArray(array):
            array = np.ma.filled(array.astype(float), np.nan)
        if np.asarray(array).dtype.kind in "cmMSU":
            raise TypeError(f"its type is {np.asarray(array).dtype}")
        return np.asarray(array, np.float64)
    except (TypeError, ValueError) as error:
        raise DataError(
            f"{name} is not an array of real numbers ({error}). Convert it, or use from_frame."
        ) from error


def read_regressors(array: Any, name: str, lead: tuple[int, ...]) -> AnyArray:
    values = read_numbers(array, name)
    if values.shape == lead:
        return values[..., None]
    if values.shape[:-1] != lead:
        raise DataError(
            f"{name} has shape {values.shape}. To match y it needs the shape "
            f"({', '.join(map(str, lead))}, k), with the k regressors last."
        )
    return values


def read_by_good(x: Any, lead: tuple[int, ...], n_goods: int) -> list[Any]:
    if x is None:
        raise DataError(
            "x is None. Give each good at least one regressor of its own, such as its price."
        )
    if not isinstance(x, Mapping):
        return list(xp.moveaxis(read_regressors(x, "x", (*lead, n_goods)), -2, 0))
    if set(x) != set(range(n_goods)):
        raise DataError(
            f"x has the keys {list(x)}. Give an array for each good, by its position in y: "
            f"{list(range(n_goods))}."
        )
    return [read_regressors(x[good], f"x[{good}]", lead) for good in range(n_goods)]


def read_row_weights(weights: Any, observed: AnyArray, lead: tuple[int, ...]) -> AnyArray:
    weight: AnyArray = xp.ones(lead)
    if weights is not None:
        given = read_numbers(weights, "weights")
        if given.shape not in (lead, lead[:1]):
            raise DataError(f"weights has shape {given.shape}. Give one per agent: {lead[:1]}.")
        weight = xp.broadcast_to(given.reshape(given.shape + (1,) * (len(lead) - given.ndim)), lead)
    if observed is not None:
        weight = xp.where(read_flags(observed, "observed", lead), weight, 0)
    if not is_tracing():
        checked_weights(weight, "weights")
    return weight.ravel()


def read_cluster_codes(cluster: Any, lead: tuple[int, ...], agent: np.ndarray) -> AnyArray:
    """Number each row's cluster from 0."""
    shape = np.shape(cluster)
    if shape != lead[:1] and (shape != lead or is_tracing()):
        raise DataError(
            f"cluster has shape {shape}. Give one per agent: ({lead[0]},). Outside jit and vmap, "
            "a panel may have one for each agent and period."
        )
    if is_traced(cluster):
        return jnp.unique(cluster, return_inverse=True, size=lead[0])[1][agent]
    import pandas as pd

    codes = pd.factorize(np.asarray(cluster).ravel())[0]
    codes = codes[agent] if len(shape) == 1 else codes
    if (codes < 0).any():
        raise DataError(
            f"cluster is missing for agent {agent[codes.argmin()]}. Give every agent a label."
        )
    return codes
