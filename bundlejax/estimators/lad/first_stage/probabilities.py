"""The user's own probabilities, or market shares, as a first stage."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._errors import DataError
from ...._numerics import padded, padded_size, take
from ...._tracing import is_traced, on_host, put, pytree, xp
from ....data.container import Data, with_padded_sizes
from ..loss import occasions


@pytree
class Probabilities:
    """Known choice probabilities or market shares, as a value for `first_stage=`.

    The bootstrap holds them fixed.

    Attributes
    ----------
    values
        `(N, 2^J)`, or `(N, T, 2^J)` for a panel from arrays. For a wide frame, a row for each of
        its rows; for a long one, for each occasion in order of appearance. Column `sum_j y_j 2^j`
        is that choice: for two goods, neither, the first alone, the second alone, both. A panel
        of over two periods may instead have its own LAD fit's `Fit.probabilities`.

    Examples
    --------
    >>> import numpy as np
    >>> shares = Probabilities(np.array([[0.4, 0.3, 0.2, 0.1], [0.1, 0.2, 0.3, 0.4]]))
    """

    values: Any

    def checked(self, data: Data) -> "Probabilities":
        """The same values as a padded `(input rows, choices)` array, or a `DataError`."""
        self._require_values()
        choices = data.layout.n_choices
        concrete = not is_traced(self, data)
        values = self.values if is_traced(self) else np.asarray(self.values, float)
        if _is_by_pair(data) and values.shape == (2, data.max_panel_pairs, choices):
            room = padded_size(data.max_panel_pairs) - data.max_panel_pairs
            return Probabilities(
                jnp.pad(jnp.asarray(values, data.dtype), ((0, 0), (0, room), (0, 0)))
            )
        if values.shape[-1:] != (choices,) or values.size != data.n_given * choices:
            raise DataError(
                f"The probabilities have shape {values.shape}. Give {choices} for each of the "
                f"{data.n_given} occasions, in the data's order, with choice sum_j y_j 2^j last."
            )
        values = values.reshape(-1, choices)
        if concrete:
            rows = np.asarray(data.origin)[np.asarray(data.weight) != 0, 0]
            inside = ((values[rows] > -1e-6) & (values[rows] < 1 + 1e-6)).all(1)
            excess = values[rows].sum(1) - 1
            # A high-order kernel's negative estimates are cut off at zero, which raises the sum.
            is_cut_off = (values[rows] == 0).any(1) & (excess > 0)
            if len(offenders := rows[~inside | ((abs(excess) > 0.02) & ~is_cut_off)]):
                row = offenders[0]
                raise DataError(
                    f"The probabilities in row {row} are {values[row]}. They must lie between "
                    "0 and 1, and sum to 1."
                )
        values = padded(values, padded_size(len(values)))
        return Probabilities(jnp.asarray(values, data.dtype))

    def by_occasion(self, data: Data) -> Array:
        """Checked values, `(occasions, choices)` in the order of `occasions`."""
        self._require_values()
        if self.values.ndim == 3:
            return self.values.reshape(-1, self.values.shape[-1])
        position = take(data.origin[:, 0], occasions(data)[0])
        return take(self.values, xp.minimum(position, len(self.values) - 1))

    def _require_values(self) -> None:
        if self.values is None:
            raise DataError(
                "The first stage's probabilities are missing. A file does not hold them, since "
                "they can give away each row's choice. Fit again with them."
            )


def _is_by_pair(data: Data) -> bool:
    """Whether a row has a probability for each period that it is compared with."""
    return (data.n_periods or 0) > 2


def as_given(by_occasion: Array, data: Data) -> Array:
    """A first stage in the shape that `Probabilities` takes. Unused rows get equal shares."""
    seen = on_host(with_padded_sizes(data))
    choices = data.layout.n_choices
    rows, _, is_real = occasions(seen)
    values = xp.where(is_real[:, None], on_host(by_occasion), 1 / choices)
    if _is_by_pair(data):
        return values.reshape(2, -1, choices)[:, : data.max_panel_pairs]
    position = xp.where(is_real, take(seen.origin[:, 0], rows), data.n_given)
    shares = xp.full((data.n_given + 1, choices), 1 / choices, values.dtype)
    table = put(shares, position, values)[:-1]
    is_grid = data.is_panel and not data.has_named_goods and data.n_given == 2 * data.n_agents
    return table.reshape(data.n_agents, 2, choices) if is_grid else table
