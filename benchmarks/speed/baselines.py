"""What a user would run without this library: R's DEoptim, and SciPy on NumPy or numba.

Each gets the criterion at its cheapest, with weights precomputed and dead pairs dropped, and
only its search is timed. All search (-5, 5), with the normalised coefficient at +1.
"""

import subprocess
import tempfile
import time
from pathlib import Path

import numba
import numpy as np
from scipy.optimize import differential_evolution

DEFAULT_GENERATIONS = 200

_POLYNOMIALS = {2: [1], 4: [3 / 2, -1 / 2], 6: [15 / 8, -10 / 8, 1 / 8]}


def rank_table(data, fit, step):
    """`(live pairs, 1 + k)`: weights and differences for a step of a two-good rank fit."""
    y, x, w, s = (np.asarray(array, float) for array in (data.y, data.x, data.w, data.s))
    if data.is_panel:
        y, x, w, s = (array.reshape(-1, *array.shape[2:]) for array in (y, x, w, s))
        first, second = np.arange(1, len(y), 2), np.arange(0, len(y), 2)
    else:
        first, second = np.triu_indices(len(y), 1)
    if step == 0:
        parts = [(2 * y[:, j], x[:, j], np.hstack([x[:, 1 - j], w, s])) for j in (0, 1)]
    else:
        goods = x.reshape(len(y), -1) if data.is_panel else x @ np.asarray(fit.beta, float)
        parts = [(y.prod(1), w, np.hstack([goods, s]))]

    order, bandwidth = int(fit.tuning.order[step]), float(fit.tuning.bandwidth[step])
    tables = []
    for outcome, own, matched in parts:
        live = outcome[first] != outcome[second]
        i, m = first[live], second[live]
        weight = outcome[i] - outcome[m]
        for column in matched.T:
            if len(np.unique(column)) == 2:
                weight = weight * (column[i] == column[m])
                continue
            h = bandwidth * (column[first] - column[second] if data.is_panel else column).std(
                ddof=1
            )
            squares = ((column[i] - column[m]) / h) ** 2
            height = np.polynomial.polynomial.polyval(squares, _POLYNOMIALS[order])
            weight = weight * height * np.exp(-squares / 2) / (h * np.sqrt(2 * np.pi))
        tables.append(np.column_stack([weight, own[i] - own[m]])[weight != 0])
    return np.concatenate(tables)


def rank_value(table, free):
    return table[:, 0] @ np.sign(table[:, 1] + table[:, 2:] @ free)


def lad_table(data, probabilities):
    """`(pairs, 13)`: seven differences, then the loss of each telling pattern of index signs."""
    values = np.hstack([np.reshape(data.x, (-1, 4)), data.w, data.s]).astype(float)
    first, second = np.triu_indices(len(values), 1)
    change = np.asarray(probabilities, float)[first] - np.asarray(probabilities, float)[second]
    rise, fall = 2 * np.maximum(-change, 0).T, 2 * np.maximum(change, 0).T
    # With signs of (good 1, good 2, bundle): ---, +--, -+-, +-+, -++, +++.
    losses = [rise[0] + fall[3], rise[1], rise[2], fall[2], fall[1], rise[3] + fall[0]]
    return np.column_stack([values[first] - values[second], *losses])


@numba.njit(parallel=True, fastmath=True)
def lad_value(columns, free):
    """The loss at `free` = (beta, gamma, rho 1, rho 2), from `lad_table(...).T`, on all cores."""
    beta, gamma, rho1, rho2 = free.astype(columns.dtype)
    zero = total = columns.dtype.type(0)
    for pair in numba.prange(columns.shape[1]):
        one = columns[0, pair] + beta * columns[1, pair] + rho1 * columns[6, pair] > 0
        two = columns[2, pair] + beta * columns[3, pair] + rho2 * columns[6, pair] > 0
        both = columns[4, pair] + gamma * columns[5, pair] > 0
        a, b, c = columns[7, pair], columns[8, pair], columns[9, pair]
        d, e, f = columns[10, pair], columns[11, pair], columns[12, pair]
        falling = (zero if one else c) if two else (b if one else a)
        rising = (f if one else e) if two else (d if one else zero)
        total += rising if both else falling
    return total


def deoptim(kind, table, seed, generations=DEFAULT_GENERATIONS):
    """Seconds and free coefficients. A shortened run's time is scaled to the default length."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "pairs.bin"
        np.ascontiguousarray(table, float).tofile(path)
        script = Path(__file__).with_name("deoptim.R")
        command = ["Rscript", script, kind, path, table.shape[1], generations, seed]
        output = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=True)
    seconds, *free = map(float, output.stdout.split())
    return seconds * (DEFAULT_GENERATIONS + 1) / (generations + 1), np.array(free)


def scipy_evolution(loss, n_free, seed):
    """Seconds and free coefficients, at the defaults but without a gradient polish of steps."""
    start = time.perf_counter()
    result = differential_evolution(loss, [(-5, 5)] * n_free, rng=seed, polish=False)
    return time.perf_counter() - start, result.x
