"""How resampling reweights the pairs of a rank score."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from ..._numerics import matmul, take
from ..._pytree import pytree
from ...data.container import Data, deviations
from ...execution.passes import Tile
from ...model.coefficients import Model
from ...pairs import kernels
from ...pairs.sources import minus, rows_of, with_room
from ...search.objective import Terms
from .bandwidths import StepTuning
from .score import RankScore
from .steps import Step


@pytree
class _Envelope:
    """A score with a wide Gaussian kernel on some indices, which covers any replicate's kernel."""

    score: RankScore
    indices: tuple[Array, ...]  # (rows,) in bandwidths

    def terms(self, tile: Tile) -> Terms:
        terms, gaps = self.score.terms(tile), minus(*rows_of(self.indices, tile))
        return terms._replace(gains=(terms.gains[0] * jnp.exp(-sum(gap**2 for gap in gaps) / 3),))


class ReplicateWeights:
    """Factors on a `score` that leaves out the estimated indices.

    A replicate is `(multipliers, coef)`: `(agents,)` factors on the units' weights, and its own
    `(n,)` estimates so far, which move the kernel's matching of the indices.
    """

    def __init__(self, data: Data, step: Step, tuning: StepTuning, score: RankScore) -> None:
        self._data, self._values, self._score = data, deviations(data), score
        spread = jnp.pad(tuning.spread[self._values.shape[1] :], (0, 1), constant_values=1)
        self._widths = tuning.bandwidth * spread
        slot, row = jnp.divmod(score.source, data.n_rows)
        moving = (row * len(spread) + take(indices, slot) for indices in step.estimated.T)
        self.entries = (take(data.unit, row), *moving)
        self.first_suffices = step.n_estimated == 0
        # Only the numerical bootstrap of a panel gives an agent a negative weight.
        self.first_is_signed = data.is_panel

    def tables(self, replicates: tuple[Array, Array]) -> tuple[Array, ...]:
        multipliers, coefs = replicates
        loadings = Model(self._data.layout).loadings(coefs.T) / self._widths[None, :, None]
        indices = matmul(self._values, loadings.reshape(len(loadings), -1)).reshape(-1, len(coefs))
        return (multipliers.T,) + (indices,) * (len(self.entries) - 1)

    def factor(self, first: Sequence[Array], second: Sequence[Array]) -> Array:
        multiplier = first[0] if self._data.is_panel else first[0] * second[0]
        gaps = [one - other for one, other in zip(first[1:], second[1:], strict=True)]
        return multiplier * kernels.product_kernel(gaps, self._score.polynomial)

    def envelope(self, coef: Array) -> _Envelope:
        """For replicates whose estimates so far are near `coef`."""
        tables = self.tables((coef[None], coef[None]))[1:]
        indices = tuple(take(t[:, 0], at) for t, at in zip(tables, self.entries[1:], strict=True))
        return _Envelope(self._score, with_room(indices, self._score.pairs.plan))
