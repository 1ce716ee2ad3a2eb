"""A fitted sieve's probabilities at many rows, from tables whose grids are checked against them."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from .mixture import Mixture
from .probability import Row, best_utility, mean_outcome, probabilities
from .rows import on_rows, with_gradient
from .table import MOST_INDICES, IndexGrid


class _Tables(NamedTuple):
    left_out: float = 0.001  # This share of the rows lies past each end, before the margin.
    checked_rows: int = 128
    first_side: int = 11
    width: int = 6
    points_per_row: int = 10  # times the choices; a table is read about that often
    kept: int = 8
    most_repeated: int = 4096  # rows times outcomes, up to which the outcomes share a call


_TABLES = _Tables()
# It gives `(..., rows)`.
Evaluate = Callable[[Mixture, Row], np.ndarray]


def exact_probabilities(mixture: Mixture, rows: Row) -> np.ndarray:
    return on_rows(probabilities, mixture.nodes, mixture.utility, rows)


def best_with_gradient(mixture: Mixture, rows: Row) -> np.ndarray:
    return on_rows(with_gradient(best_utility), mixture.nodes, mixture.utility, rows)


def means_with_gradients(outcomes: np.ndarray, mixture: Mixture, rows: Row) -> np.ndarray:
    """Give the mean of each of `outcomes` `(m, choices)` with its gradient, `(m, 1 + k, rows)`."""
    count = rows.indices.shape[1]
    if _rebates_are_constants(mixture, rows):
        return _through_constants(outcomes, mixture, rows)
    if len(outcomes) > 1 and len(outcomes) * count > _TABLES.most_repeated:
        return np.concatenate([means_with_gradients(one[None], mixture, rows) for one in outcomes])
    repeated = jax.tree.map(lambda part: np.tile(part, len(outcomes)), rows)
    repeated = repeated._replace(outcome=outcomes.T.astype(rows.indices.dtype).repeat(count, 1))
    found = on_rows(with_gradient(mean_outcome), mixture.nodes, mixture.utility, repeated)
    return found.reshape(-1, len(outcomes), count).swapaxes(0, 1)


def _rebates_are_constants(mixture: Mixture, rows: Row) -> bool:
    """Tell whether all rows have the same rebates, and every choice but none has a constant."""
    sets, choices = mixture.nodes.includes.shape
    rebates = rows.rebates
    return rebates is not None and sets == choices - 1 and not np.ptp(rebates, axis=1).any()


def _through_constants(outcomes: np.ndarray, mixture: Mixture, rows: Row) -> np.ndarray:
    """Give the same as rebates by moving the sets' constants, which spares a program."""
    utility = mixture.utility
    includes = mixture.nodes.includes
    # A rebate on every choice changes nothing, so they count from that of none.
    inverse = np.linalg.inv(includes[:, 1:].T)
    to_constants = np.hstack([-inverse.sum(1, keepdims=True), inverse])
    constants = utility.constants + to_constants @ np.asarray(rows.rebates)[:, 0]
    moved = mixture._replace(utility=utility._replace(constants=constants))
    found = means_with_gradients(outcomes, moved, rows._replace(rebates=None))
    first = 1 + len(rows.indices) + len(utility.sizes)
    return np.hstack([found, to_constants.T @ found[:, first : first + len(constants)]])


def choices_with_gradients(mixture: Mixture, rows: Row) -> np.ndarray:
    return means_with_gradients(np.eye(mixture.nodes.includes.shape[1]), mixture, rows)


def _some(rows: Row, kept: np.ndarray | slice) -> Row:
    return jax.tree.map(lambda part: part[..., kept], rows)


def at_points(rows: Row, points: np.ndarray) -> Row:
    """Make rows like the first of these, but with the indices `points`."""
    return _some(rows, np.zeros(points.shape[1], int))._replace(indices=points)


def checked_grid(
    mixture: Mixture, indices: np.ndarray, n_rows: int, tolerance: float, margin: float
) -> IndexGrid | None:
    """Find a grid whose `_error` is within the `tolerance`, and that repays its cost.

    `indices` `(indices, rows)` are a sample of the `n_rows` to be read. The grid reaches further
    than they do by the `margin`, which is in inverse hyperbolic sines.
    """
    count = len(indices)
    ends = np.quantile(indices, [_TABLES.left_out, 1 - _TABLES.left_out], 1)
    least, most = np.sinh(np.arcsinh(ends) + margin * np.array([[-1], [1]])).astype(indices.dtype)
    indices = indices[:, :: -(-indices.shape[1] // _TABLES.checked_rows)]
    most_points = _TABLES.points_per_row * n_rows / mixture.nodes.includes.shape[1]
    side = _TABLES.first_side
    while count <= MOST_INDICES and side**count <= most_points:
        grid = IndexGrid.between(least, most, side, _TABLES.width)
        error = _error(mixture, grid, indices[:, grid.covers(indices)])
        if error <= tolerance:
            return grid
        if not np.isfinite(error):
            break
        # The error falls with the side to the power of the width.
        side = math.ceil(1.1 * side * (error / tolerance) ** (1 / _TABLES.width))
    return None


def _error(mixture: Mixture, grid: IndexGrid, indices: np.ndarray) -> float:
    """Bound how far the table moves any average, in an agent's standard deviations (Cauchy)."""
    if not indices.size:
        return math.inf
    stencil = grid.stencil(indices)
    points, places = np.unique(stencil.points, return_inverse=True)
    found = choices_with_gradients(mixture, Row(np.hstack([indices, grid.points[:, points]])))
    exact, table = np.split(found[:, 0], [indices.shape[1]], 1)
    read = stencil._replace(points=places.reshape(stencil.points.shape)).read(table.T)
    return math.sqrt(((read - exact) ** 2 / np.maximum(exact, 1e-6)).sum(0).mean())


class Tables:
    """These are the latest tables on one grid."""

    def __init__(self, grid: IndexGrid) -> None:
        self._grid = grid
        self._kept: dict[tuple, np.ndarray] = {}

    def reader(
        self, evaluate: Evaluate, mixture: Mixture, like: Row, part_of: Callable
    ) -> Callable[[Row], np.ndarray]:
        """Make the function that gives `part_of(evaluate(mixture, rows))`, where that is linear.

        The rows must differ from the one row `like` only in their indices.
        """
        grid = self._grid
        shared = jax.tree.leaves((mixture.utility, like.rebates, like.is_open))
        key = (evaluate, like.rebates is None, *(part.tobytes() for part in shared))
        kept = dict(self._kept)  # Threads may share the tables.
        whole = kept.pop(key) if key in kept else evaluate(mixture, at_points(like, grid.points))
        self._kept = dict([*kept.items(), (key, whole)][-_TABLES.kept :])
        table = part_of(whole)
        by_point = table.reshape(-1, grid.size).T.copy()

        def read(rows: Row) -> np.ndarray:
            found = grid.stencil(rows.indices).read(by_point).reshape(*table.shape[:-1], -1)
            if (is_off := ~grid.covers(rows.indices)).any():
                found[..., is_off] = part_of(evaluate(mixture, _some(rows, is_off)))
            return found

        return read
