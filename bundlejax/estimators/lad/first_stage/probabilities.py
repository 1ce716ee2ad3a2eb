"""The user's own probabilities, or market shares, as a first stage."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._errors import DataError
from ...._namespace import xp
from ...._numerics import take
from ...._pytree import is_traced, pytree
from ....data.container import Data
from ....data.padding import pad_rows


@pytree
class Probabilities:
    """Known choice probabilities or market shares, as a value for `first_stage=`.

    The bootstrap holds them fixed.

    Attributes
    ----------
    values
        `(N, 2^J)`, or `(N, T, 2^J)` for a panel from arrays. For a wide frame, a row for each of
        its rows; for a long one, for each occasion in order of appearance. Column `sum_j y_j 2^j`
        is that choice: for two goods, neither, the first alone, the second alone, both.

    Examples
    --------
    >>> import numpy as np
    >>> shares = Probabilities(np.array([[0.4, 0.3, 0.2, 0.1], [0.1, 0.2, 0.3, 0.4]]))
    """

    values: Any

    def checked(self, data: Data) -> "Probabilities":
        """The same values as a padded `(input rows, choices)` array, or a `DataError`."""
        choices, concrete = data.layout.n_choices, not is_traced(self, data)
        values = self.values if is_traced(self) else np.asarray(self.values, float)
        if values.shape[-1:] != (choices,) or values.size != data.n_given * choices:
            raise DataError(
                f"The probabilities have shape {values.shape}. Give {choices} for each of the "
                f"{data.n_given} occasions, in the data's order, with choice sum_j y_j 2^j last."
            )
        values = values.reshape(-1, choices)
        if concrete:
            rows = np.asarray(data.origin)[np.asarray(data.weight) != 0, 0]
            inside = ((values[rows] > -1e-6) & (values[rows] < 1 + 1e-6)).all(1)
            if len(offenders := rows[~inside | (np.abs(values[rows].sum(1) - 1) > 0.02)]):
                row = offenders[0]
                raise DataError(
                    f"The probabilities in row {row} are {values[row]}. They must lie between "
                    "0 and 1, and sum to 1."
                )
        padded = pad_rows(jnp if is_traced(self) else np, values)
        return Probabilities(jnp.asarray(padded, data.high.dtype))

    def by_row(self, data: Data) -> Array:
        """Checked values in the order of the data's own rows."""
        return take(self.values, xp.minimum(data.origin[:, 0], len(self.values) - 1))
