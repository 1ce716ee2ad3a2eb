"""The paper's formulas, literally, in NumPy doubles. Nothing here uses the library's code."""

import itertools
import math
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
    levels = {(good,): index for good, index in enumerate(goods_indices(data, beta))}
    levels |= {bundle: w @ gammas[bundle] for bundle, w in data.w.items()}
    for goods, coefficients in rho.items():
        levels[goods] = levels[goods] + data.s @ coefficients
    change = {goods: level[data.first] - level[data.second] for goods, level in levels.items()}
    return _loss_of_changes(data, probabilities, change)


def _loss_of_changes(data, probabilities, change):
    """`change` holds each index's `(..., pairs)` changes, by its goods."""
    p = np.asarray(probabilities, float).reshape(len(data.y), -1)
    loss = 0.0
    for column, d in enumerate(choices(data.y.shape[1])):
        signed = [z if all(d[g] for g in goods) else -z for goods, z in change.items()]
        up = math.prod(z >= 0 for z in signed)
        down = math.prod(z <= 0 for z in signed)
        dp = p[data.first, column] - p[data.second, column]
        loss += ((abs(up - dp) + abs(down + dp) - 1) * (up + down)) @ data.pair_weight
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


def best_on_lines(terms, origins, directions, bounds, least_width=1e-4):
    """The largest score on the lines `origin + t direction`, in the bounds `(2, n)`.

    Stretches under `least_width` are passed over, since single precision need not find them.
    """
    weight, change = terms
    offset, slope = origins @ change.T, directions @ change.T
    moves = abs(slope) > 1e-9 * abs(change).sum(1)
    with np.errstate(divide="ignore", invalid="ignore"):
        breaks = np.where(moves, -offset / slope, np.inf)
        walls = (np.asarray(bounds)[:, None] - origins) / directions
    is_inside = (origins >= bounds[0]) & (origins <= bounds[1])
    start = np.where(directions == 0, np.where(is_inside, -np.inf, np.inf), walls.min(0)).max(1)
    end = np.where(directions == 0, np.inf, walls.max(0)).min(1)
    order = breaks.argsort(1)
    jumps = np.take_along_axis(2 * weight * np.sign(slope) * moves, order, 1)
    first = np.sign(np.where(moves, -slope, offset)) @ weight
    values = first[:, None] + np.pad(jumps.cumsum(1), ((0, 0), (1, 0)))
    edges = np.c_[start, np.take_along_axis(breaks, order, 1), end]
    edges = np.minimum(np.maximum(edges, start[:, None]), end[:, None])
    with np.errstate(invalid="ignore"):
        return values[np.diff(edges) > least_width].max(initial=-np.inf)


def best_along_edges(terms, bound):
    """The largest score within `bound` of zero, for hundreds of terms.

    Every cell has an edge, and a line that runs just beside that edge crosses the cell.
    """
    terms = weight, change = tuple(array[(terms[0] != 0) & terms[1].any(1)] for array in terms)
    size = change.shape[1] - 1
    if size == 0:
        return abs(weight @ np.sign(change[:, 0]))
    walls = np.vstack([np.c_[np.full(size, end), np.eye(size)] for end in (-bound, bound)])
    planes = np.unique(np.vstack([change[change[:, 1:].any(1)], walls]), axis=0)
    planes = planes / np.linalg.norm(planes[:, 1:], axis=1, keepdims=True)
    edges = planes[np.array(list(itertools.combinations(range(len(planes)), size - 1)), int)]
    _, strengths, axes = np.linalg.svd(edges[..., 1:])
    edges, along = (array[(strengths > 1e-6).all(1)] for array in (edges, axes[:, -1]))
    inverses, best = np.linalg.pinv(edges[..., 1:]), -np.inf
    for sign, *sides in itertools.product((1, -1), repeat=size):
        origins = (inverses @ (1e-4 * np.array(sides) - sign * edges[..., 0])[..., None])[..., 0]
        lines = np.c_[np.full(len(along), sign), origins], np.c_[np.zeros(len(along)), along]
        box = np.outer([-1, 1], np.r_[1, np.full(size, bound)])
        best = max(best, best_on_lines(terms, *lines, box))
    return best


def regressors_by_index(data):
    return {(good,): x for good, x in enumerate(data.x)} | data.w


def index_terms(data, goods, known, order, widths):
    """Weights and differences of the rank score for the index of these `goods`.

    The indices in `known`, a dict of their coefficients, are matched as estimated, and the others
    by their regressors. `widths` has a bandwidth for each column of X, W and S, and then for each
    index.
    """
    regressors = regressors_by_index(data)
    owners = [one for one, values in regressors.items() for _ in values.T]
    columns = np.hstack([*regressors.values(), data.s])
    matched = {
        place: column
        for place, (owner, column) in enumerate(itertools.zip_longest(owners, columns.T))
        if owner != goods and owner not in known
    }
    for place, (one, values) in enumerate(regressors.items(), columns.shape[1]):
        if one != goods and one in known:
            matched[place] = values @ known[one]
    weight = data.pair_weight.astype(float)
    for place, column in matched.items():
        change = column[data.first] - column[data.second]
        if place < columns.shape[1] and len(np.unique(column)) <= 10:
            weight = weight * (change == 0)
        else:
            weight = weight * gaussian(change / widths[place], order) / widths[place]
    bought, own = data.y[:, list(goods)].prod(1), regressors[goods]
    # For a single good, the paper's sum over choices counts each pair twice.
    weight = weight * (bought[data.first] - bought[data.second]) * (2 if len(goods) == 1 else 1)
    return weight, own[data.first] - own[data.second]


def least_lad_loss(data, probabilities, blocks, candidates):
    """The least loss over every combination of the blocks' candidates, each `(m, k)`. No S."""
    regressors, changes = regressors_by_index(data), {}
    for axis, (block, points) in enumerate(zip(blocks, candidates, strict=True)):
        others = [at for at in range(len(blocks)) if at != axis]
        for goods in block:
            change = regressors[goods][data.first] - regressors[goods][data.second]
            changes[goods] = np.expand_dims(points @ change.T, others)
    return _loss_of_changes(data, probabilities, changes).min()


def multinomial_logit(design, chosen, weight, cluster):
    """The estimate, its clustered sandwich and the log likelihood, by Newton's method."""
    coef = np.zeros(design.shape[-1])
    for _ in range(30):
        utility = design @ coef
        p = np.exp(utility - utility.max(1, keepdims=True))
        p /= p.sum(1, keepdims=True)
        centred = design - np.einsum("ic,ick->ik", p, design)[:, None]
        scores = weight[:, None] * centred[chosen]
        rooted = (np.sqrt(weight[:, None] * p)[..., None] * centred).reshape(-1, len(coef))
        inverse = np.linalg.pinv(rooted.T @ rooted, hermitian=True)
        step = inverse @ scores.sum(0)
        coef = coef + step / max(abs(step).max(), 1)
    sums = np.zeros((cluster.max() + 1, len(coef)))
    np.add.at(sums, cluster, scores)
    return coef, inverse @ sums.T @ sums @ inverse, weight @ np.log(p[chosen])
