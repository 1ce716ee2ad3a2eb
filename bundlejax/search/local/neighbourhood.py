"""The pairs that matter near an estimate, gathered once for all the replicates.

Those whose sign is in doubt are kept. The others are thinned and reweighted, the more the further
they are from changing sign, so that distant points still get an unbiased value.
"""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._numerics import first_true, matmul, row_sums
from ..._programs import jit
from ...execution.collect import collect
from ...execution.passes import Tile, total
from ..objective import Objective, Terms
from ..smooth.derivatives import (
    normalised_indices,
    normalised_weights,
    stacked_differences,
    weight_jacobian,
)
from ..space import Space
from ..surrogate import Capacity, pair_uniforms

# A pair's importance is what smoothing changes of its term: at these multiples of the radius, and
# with a small weight over a whole index length.
_RADII, _DISTANT = (1.0, 3.0), 0.02
_THRESHOLDS = 2.0 ** np.arange(-24, 8)
# Thinning pairs below this share of the typical importance adds about that share to the variance.
_NEGLIGIBLE = 0.03


class Envelope(Protocol):
    def terms(self, tile: Tile) -> Terms:
        """The objective's terms, with gains that are not far below those of any replicate."""


class Neighbourhood(NamedTuple):
    pairs: Tile  # (room,) with the valid ones first
    boost: Array  # (room,) one over the chance of being kept; zero where not valid
    n_pairs: Array
    radius: Array  # () a replicate's typical distance from the estimate, in index lengths
    # (n, n) turns a unit vector into a move of one index length, in the free coordinates
    root: Array


def _importance(
    tile: Tile, objective: Objective, envelope: Envelope, point: Array, radius: Array
) -> Array:
    terms = envelope.terms(tile)
    indices = normalised_indices(objective, terms, normalised_weights(objective, point))
    exact = objective.contribution(terms, indices)
    near = sum(abs(objective.contribution(terms, indices, m * radius) - exact) for m in _RADII)
    return near + _DISTANT * abs(objective.contribution(terms, indices, 1.0) - exact)


def _sums_on_tile(tile: Tile, *args: Array) -> tuple[Array, Array, Array]:
    """The pairs that each threshold would keep, and the importances' sum and sum of squares."""
    importance = tile.computed(lambda: _importance(tile, *args)).ravel()  # type: ignore[arg-type]
    inverse = (1 / _THRESHOLDS[:, None]).astype(importance.dtype)
    kept = row_sums(jnp.minimum(importance[None] * inverse, 1))
    return kept, importance.sum(), (importance**2).sum()


def _kept(
    tile: Tile, threshold: Array, salt: Array, objective: Objective, *args: Array
) -> tuple[Array, Array]:
    importance = tile.computed(lambda: _importance(tile, objective, *args))  # type: ignore[arg-type]
    return importance > threshold * pair_uniforms(tile, objective.pairs, salt), importance


def gather(
    objective: Objective,
    envelope: Envelope,
    space: Space,
    point: Array,
    radius: Array,
    capacity: Capacity,
    salt: Array,
) -> Neighbourhood:
    args = (objective, envelope, point, radius)
    threshold = _threshold(*total(_sums_on_tile, objective.pairs, *args), capacity.used)
    found = collect(_kept, capacity.room, objective.pairs, threshold, salt, *args)
    boost = jnp.where(found.tile.valid, jnp.maximum(threshold / found.extras, 1), 0)
    root = _root(objective, space, point, found.tile, boost * found.extras)
    return Neighbourhood(found.tile, boost, found.n_pairs, radius, root)


@jit
def _threshold(kept: Array, mass: Array, squares: Array, room: Array) -> Array:
    thresholds = jnp.asarray(_THRESHOLDS, kept.dtype)
    fits = (kept <= room - 5 * room**0.5) & (thresholds * mass >= _NEGLIGIBLE * squares)
    return thresholds[jnp.minimum(first_true(fits), len(thresholds) - 1)]


@jit
def _root(objective: Objective, space: Space, point: Array, pairs: Tile, weight: Array) -> Array:
    """From the mean square by which a move changes the indices of the pairs in doubt."""
    weight = jnp.where(pairs.valid, weight, 0)
    weight = weight / jnp.maximum(weight.sum(), jnp.finfo(weight.dtype).tiny)
    blocks = []
    differences = stacked_differences(objective, objective.terms(pairs))
    for form, z in zip(objective.forms, differences, strict=True):
        # A pair with an outlier would otherwise set the metric alone.
        length = ((z / objective.sizes[np.array(form.columns), None]) ** 2).mean(0)
        blocks.append(matmul(z * (weight / jnp.maximum(length / 4, 1))[None], z.T))
    by_weight = weight_jacobian(objective, point)[:, space.free] * space.scale[space.free][None]
    gram = matmul(by_weight.T, matmul(jax.scipy.linalg.block_diag(*blocks), by_weight))
    values, vectors = jnp.linalg.eigh(gram)
    values = jnp.maximum(values, 1e-4 * values.max() + jnp.finfo(gram.dtype).tiny ** 0.5)
    root = space.scale[space.free][:, None] * matmul(vectors * values[None] ** -0.5, vectors.T)
    return jnp.zeros((len(point),) * 2, root.dtype).at[np.ix_(space.free, space.free)].set(root)
