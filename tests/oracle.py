"""The paper's formulas, literally, in NumPy doubles. Nothing here uses the library's code."""

import itertools
from typing import NamedTuple

import numpy as np


class Sample(NamedTuple):
    """One row for each occasion, with the pairs of rows to compare."""

    y: np.ndarray
    x: list  # of each good
    w: dict
    s: np.ndarray
    first: np.ndarray
    second: np.ndarray
    pair_weight: np.ndarray
    is_panel: bool
    n: int


def sample(y, x, w=None, s=None, observed=None, weights=None):
    y = np.asarray(y)
    x = [x[good] for good in sorted(x)] if isinstance(x, dict) else np.moveaxis(x, -2, 0)
    lead = y.shape[:-1]
    w = {} if w is None else w if isinstance(w, dict) else {(0, 1): w}
    s = np.zeros((*lead, 0)) if s is None else s
    weights = np.ones(len(y)) if weights is None else np.asarray(weights, float)
    if y.ndim == 3:
        periods = lead[1]
        seen = np.ones(lead, bool) if observed is None else observed
        pairs = [
            (i * periods + t, i * periods + earlier, weights[i])
            for i in range(len(y))
            for earlier, t in itertools.combinations(np.flatnonzero(seen[i]), 2)
        ]
        n = int(seen.any(1).sum())
    else:
        pairs = [
            (i, m, weights[i] * weights[m]) for i, m in itertools.combinations(range(len(y)), 2)
        ]
        n = len(y)
    first, second, weight = map(np.array, zip(*pairs, strict=True))

    def rows(array):
        return np.asarray(array, float).reshape(np.prod(lead), *np.shape(array)[len(lead) :])

    bundles = {bundle: rows(w[bundle]) for bundle in sorted(w, key=lambda b: (len(b), b))}
    return Sample(
        rows(y), list(map(rows, x)), bundles, rows(s), first, second, weight, y.ndim == 3, n
    )


def gaussian(u, order):
    factor = {2: 1, 4: (3 - u**2) / 2, 6: (15 - 10 * u**2 + u**4) / 8}[order]
    return factor * np.exp(-(u**2) / 2) / np.sqrt(2 * np.pi)


def paper_tuning(data, step):
    n = data.n
    if data.is_panel:
        return 2, 2 * n ** (-1 / 7) * np.log(n) ** (-1 / 14)
    if step == 0:
        return 6, n ** (-1 / 8) * np.log(n) ** (1 / 6)
    return 4, 2 * n ** (-1 / 4) * np.log(n) ** (1 / 4)


def match(data, raw, indices, order, bandwidth):
    weight = data.pair_weight.astype(float)
    for is_raw, column in [(True, c) for block in raw for c in block.T] + [
        (False, c) for c in indices
    ]:
        change = column[data.first] - column[data.second]
        if is_raw and len(np.unique(column[np.r_[data.first, data.second]])) <= 10:
            weight = weight * (change == 0)
        else:
            h = bandwidth * (change if data.is_panel else column).std(ddof=1)
            weight = weight * gaussian(change / h, order) / h
    return weight


def choices(n_goods):
    """In the order of the library's probabilities."""
    return [d[::-1] for d in itertools.product((0, 1), repeat=n_goods)]


def goods_indices(data, beta):
    """`beta` is one vector for all the goods, or a dict with each good's own."""
    return [x @ (beta[good] if isinstance(beta, dict) else beta) for good, x in enumerate(data.x)]


def goods_terms(data, tuning=None, indices=None, goods=None):
    """Weights and differences of step 1. `indices` are (beta, gammas) to match as estimated."""
    weights, changes = [], []
    n_goods = data.y.shape[1]
    for good in goods or range(n_goods):
        others = [data.x[other] for other in range(n_goods) if other != good]
        raw, fitted = [*others, *data.w.values(), data.s], []
        if indices is not None:
            raw = [data.s]
            fitted = [v for other, v in enumerate(goods_indices(data, indices[0])) if other != good]
            fitted += [w @ r for w, r in zip(data.w.values(), indices[1], strict=True)]
        kernel = match(data, raw, fitted, *(tuning or paper_tuning(data, 0)))
        for d in choices(n_goods):
            chose = (data.y == d).all(1).astype(float)
            weights.append(kernel * (chose[data.second] - chose[data.first]) * (-1) ** d[good])
            changes.append(data.x[good][data.first] - data.x[good][data.second])
    return np.concatenate(weights), np.concatenate(changes)


def bundle_terms(data, bundle, beta, gammas=None, tuning=None, match_indices=None):
    """Weights and differences of the step for one bundle."""
    goods = data.x
    others = {other: w for other, w in data.w.items() if other != bundle}
    if match_indices is False or (match_indices is None and data.is_panel):
        raw, indices = [*goods, *others.values(), data.s], []
    else:
        smaller = [other for other in others if len(other) < len(bundle)]
        raw = [w for other, w in others.items() if other not in smaller] + [data.s]
        indices = goods_indices(data, beta) + [others[other] @ gammas[other] for other in smaller]
    kernel = match(data, raw, indices, *(tuning or paper_tuning(data, 1)))
    bought, w = data.y[:, list(bundle)].prod(1), data.w[bundle]
    return kernel * (bought[data.first] - bought[data.second]), w[data.first] - w[data.second]


def score(terms, coef):
    return terms[0] @ np.sign(terms[1] @ np.asarray(coef, float))


def enumerate_best(terms, bounds=(-5, 5), signs=(1, -1)):
    """The largest score over the middle of every interval between breakpoints."""
    weight, change = (array[terms[0] != 0] for array in terms)
    best = -np.inf
    for sign in signs:
        moves = change[:, 1] != 0
        points = np.unique(np.round(-sign * change[moves, 0] / change[moves, 1], 9))
        edges = np.r_[bounds[0], points[(points > bounds[0]) & (points < bounds[1])], bounds[1]]
        for middles in np.array_split((edges[1:] + edges[:-1]) / 2, len(edges) // 500 + 1):
            values = weight @ np.sign(sign * change[:, :1] + change[:, 1:] * middles)
            best = max(best, values.max())
    return best


def lad_loss(data, probabilities, beta, gammas, rho):
    """`gammas` is by bundle, and `rho` by the goods of each index that S enters."""
    n_goods = data.y.shape[1]
    levels = {(good,): index for good, index in enumerate(goods_indices(data, beta))}
    levels |= {bundle: w @ gammas[bundle] for bundle, w in data.w.items()}
    for goods, coefficients in rho.items():
        levels[goods] = levels[goods] + data.s @ coefficients
    change = {goods: level[data.first] - level[data.second] for goods, level in levels.items()}
    p = np.asarray(probabilities, float).reshape(len(data.y), -1)
    loss = 0.0
    for column, d in enumerate(choices(n_goods)):
        signed = np.array([z if all(d[g] for g in goods) else -z for goods, z in change.items()])
        up, down = (signed >= 0).all(0) * 1.0, (signed <= 0).all(0) * 1.0
        dp = p[data.first, column] - p[data.second, column]
        loss += data.pair_weight @ ((abs(up - dp) + abs(down + dp) - 1) * (up + down))
    return loss


def nadaraya_watson(z, chosen, discrete, order, bandwidth, mismatch):
    """In-sample probabilities, and the denominators as shares of the order-2 ones."""
    high = plain = np.ones((len(z), len(z)))
    for column, is_discrete in zip(z.T, discrete, strict=True):
        change = column[:, None] - column[None]
        if is_discrete:
            weight = np.where(change == 0, 1 - mismatch, mismatch / (len(np.unique(column)) - 1))
            high, plain = high * weight, plain * weight
        else:
            u = change / (bandwidth * column.std())
            high = high * gaussian(u, order) / gaussian(0, order)
            plain = plain * np.exp(-(u**2) / 2)
    return np.clip(high @ chosen / high.sum(1, keepdims=True), 0, 1), high.sum(1) / plain.sum(1)


def sieve_probabilities(levels, sets, nodes, weights, root, hermite=0, scale=None):
    """`(rows, choices)` from each set of goods' f(v) + c, as a `(rows,)` array or a number."""
    n_goods, total = nodes.shape[1], 0
    tastes = nodes @ np.transpose(root) + hermite
    for node, (z, weight) in enumerate(zip(nodes, weights, strict=True)):
        utility = np.zeros((len(levels[0]), 2**n_goods))
        for at, (goods, level) in enumerate(zip(sets, levels, strict=True)):
            value = level * (np.exp(scale[at] @ z) if scale is not None and at < len(scale) else 1)
            value = value + (tastes[node, goods[0]] if len(goods) == 1 else 0)
            for column, d in enumerate(choices(n_goods)):
                utility[:, column] += value * all(d[good] for good in goods)
        odds = np.exp(utility - utility.max(1, keepdims=True))
        total = total + weight * odds / odds.sum(1, keepdims=True)
    return total


def increasing_curve(x, bends):
    """The integral from 0 to x of a slope that steps smoothly between levels at the knots."""
    knots = np.linspace(-1, 1, len(bends)) * (1 + len(bends) / 8)
    logs = np.r_[0, np.cumsum(bends)]
    levels = np.exp(logs - logs.mean())
    spots, mass = np.polynomial.legendre.leggauss(60)
    gaps = (x[:, None] * (spots + 1) / 2)[..., None] - knots
    slope = levels[0] + (1 + gaps / np.hypot(gaps, knots[1] - knots[0])) / 2 @ np.diff(levels)
    return x * (slope @ mass) / 2


def cell_points(planes, bounds):
    """A point in every cell of the planes `a + z'b = 0`, given as rows (a, z), within the bounds.

    Along the first coordinate, cells end only at vertices. Slices between those meet them all.
    """
    size = planes.shape[1] - 1
    walls = np.vstack([np.c_[np.full(size, -end), np.eye(size)] for end in bounds])
    every = np.unique(np.vstack([planes, walls]), axis=0)
    chosen = every[np.array(list(itertools.combinations(range(len(every)), size)))]
    chosen = chosen[np.abs(np.linalg.det(chosen[..., 1:])) > 1e-9]
    vertices = np.linalg.solve(chosen[..., 1:], -chosen[..., :1])[..., 0]
    inside = ((vertices > bounds[0] - 1e-9) & (vertices < bounds[1] + 1e-9)).all(1)
    edges = np.unique(vertices[inside, 0].round(7))
    middles = (edges[1:] + edges[:-1]) / 2
    if size == 1:
        return middles[:, None]
    slices = (
        cell_points(np.c_[planes[:, 0] + at * planes[:, 1], planes[:, 2:]], bounds)
        for at in middles
    )
    return np.vstack(
        [np.c_[np.full(len(rest), at), rest] for at, rest in zip(middles, slices, strict=True)]
    )


def best_over_cells(terms, bounds=(-5, 5), signs=(1, -1)):
    """The largest score over every cell, for any number of free coefficients."""
    weight, change = (array[terms[0] != 0] for array in terms)
    best = -np.inf
    for sign in signs:
        points = cell_points(np.c_[sign * change[:, 0], change[:, 1:]], bounds)
        best = max(best, (weight @ np.sign(sign * change[:, :1] + change[:, 1:] @ points.T)).max())
    return best
