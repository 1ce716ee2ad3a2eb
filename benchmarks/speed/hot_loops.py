"""The three hot loops, each beside a numba loop of the same algorithm on the same cores.

Both sides work in single precision, and their results are checked against each other.
"""

import functools

import jax
import numba
import numpy as np

import bundlejax as bj
from bundlejax._tracing import jit, on_host
from bundlejax.estimators.base.interface import Weighting
from bundlejax.estimators.lad.loss import lad_gain, lad_plan
from bundlejax.estimators.rank.refits import Resampler
from bundlejax.estimators.rank.solving import prepare, rank_plan
from bundlejax.estimators.rank.steps import schedule
from bundlejax.execution.plan import Tile
from bundlejax.execution.runtime import in_order
from bundlejax.model.coefficients import model_of
from bundlejax.search import breakpoints, sweep
from bundlejax.search.breakpoints import N_BINS, whole_space
from bundlejax.search.criterion import terms_of
from bundlejax.search.evolution import in_tiles, population_values

from ..support.measure import seconds
from ..support.printing import print_table

SINGLE = np.float32
fast = numba.njit(parallel=True, fastmath=True, error_model="numpy")


def first_step(n):
    data = bj.simulate(jax.random.key(0), 1, n)
    data, fit = on_host((data, bj.mrc(data, tuning="paper", progress=False)))
    step, plan = schedule(data.layout, False)[0], rank_plan(data, None, None)
    return (
        data,
        prepare(data, fit._settings, step, fit.coef, plan),
    )


@fast
def _scan_blocks(first, second, jump, counts):
    """Each block's net change, and for each sign its best height and the place of that."""
    found = np.zeros((len(jump), 5, counts.shape[1]), SINGLE)
    for block in numba.prange(len(jump)):
        level, top, at_top, bottom, at_bottom = found[block]
        for pair in range(jump.shape[1]):
            one, other = counts[first[block, pair]], counts[second[block, pair]]
            size, place = jump[block, pair], SINGLE(pair)
            for member in range(counts.shape[1]):
                value = level[member]
                at_top[member] = place if value > top[member] else at_top[member]
                at_bottom[member] = place if value < bottom[member] else at_bottom[member]
                top[member], bottom[member] = max(top[member], value), min(bottom[member], value)
                level[member] = value + size * one[member] * other[member]
    return found


def bootstrap_sweep(blocks=256, members=64):
    data, prepared = first_step(2000)
    score, line, zero = prepared.objective, whole_space(prepared.space), np.int32(0)
    found, _ = breakpoints.SortedSegments(score, line).next(breakpoints.Cursor(zero, zero))
    length = found.n_pairs // blocks + 1
    segment = breakpoints.as_segment(found, line, blocks * length, zero - 1, np.True_)
    counts = np.random.default_rng(0).poisson(size=(data.n_agents, members)).astype(SINGLE)
    resamples = Resampler(data, prepared, ())(
        Weighting(None, SINGLE), (counts.T.astype(np.int8), np.ones((members, 4), SINGLE))
    )

    def ours(_=None):
        return sweep.scan_blocks(
            segment, resamples, line.sign_column, SINGLE(0), blocks, members, length
        )

    unit, (_, jump, first, second, _) = score.units(data), segment.breakpoints
    inputs = (*(a.reshape(blocks, -1) for a in (unit[first], unit[second], jump)), counts)
    np.testing.assert_allclose(ours()[0], _scan_blocks(*inputs)[:, 0], 1e-3, 1e-3)
    # As in a bootstrap, each thread takes its own batches of replicates.
    batches, threads = range(8), score.plan.threads(counts.nbytes)
    return (
        len(batches) * members * int(found.n_pairs),
        lambda: list(in_order(ours, batches, threads)),
        lambda: [_scan_blocks(*inputs) for _ in batches],
    )


@numba.njit(fastmath=True, error_model="numpy", inline="always")
def _exp(value):
    """exp on [-85, 0] by a series and squaring, since numba's own does not vectorise."""
    small = value * SINGLE(1 / 128)
    result = SINGLE(1 / 120) + small * SINGLE(1 / 720)
    for coefficient in (SINGLE(1 / 24), SINGLE(1 / 6), SINGLE(1 / 2), SINGLE(1), SINGLE(1)):
        result = coefficient + small * result
    for _ in range(7):
        result *= result
    return result


@fast
def _bin_pairs(table, start, stop, polynomial, scale, shares):
    bins, (linear, square) = np.zeros((shares, 2 * N_BINS)), polynomial
    for share in numba.prange(shares):
        places, jumps = np.empty(table.shape[1], np.int32), np.empty(table.shape[1], SINGLE)
        for i in range(share, len(start), shares):
            own, count, begin = table[:, i].copy(), stop[i] - start[i], np.uint64(start[i])
            for at in range(count):
                m, distance, weight = begin + np.uint64(at), SINGLE(0), SINGLE(2)
                for column in range(4, 9):
                    gap = min((own[column] - table[column, m]) ** 2, SINGLE(170))
                    distance += gap
                    weight *= SINGLE(1) + gap * (linear + gap * square)
                weight *= _exp(SINGLE(-0.5) * min(distance, SINGLE(170))) * own[10] * table[11, m]
                offset = (own[0] - table[0, m]) + (own[2] - table[2, m])
                slope = (own[1] - table[1, m]) + (own[3] - table[3, m])
                unit = (offset if slope < 0 else -offset) / max(
                    scale * abs(slope) + abs(offset), SINGLE(1e-30)
                )
                jump = SINGLE(0) if distance >= 170 else -weight if slope < 0 else weight
                place = min(np.int32((unit + SINGLE(1)) * SINGLE(N_BINS // 2)), N_BINS - 1)
                places[at], jumps[at] = place + (N_BINS if jump < 0 else 0), jump
            for at in range(count):
                bins[share, np.uint32(places[at])] += jumps[at]
    return bins.sum(0).reshape(2, N_BINS)


@functools.cache
def streamed_score():
    _, prepared = first_step(45_000)
    return prepared.objective, whole_space(prepared.space)


def streamed_pass():
    score, line = streamed_score()

    def ours():
        return breakpoints._binned(score, line, 0, breakpoints._bin_shift(line), N_BINS)

    start, stop = np.array(score.pairs.start), np.maximum(score.pairs.stop, score.pairs.start)
    inputs = (
        np.array(jax.tree.leaves(score.pairs.table.rows)),
        start,
        stop,
        np.array(score.pairs.table.polynomial),
        SINGLE(line.scale),
    )
    inputs += (numba.get_num_threads(),)
    np.testing.assert_allclose(ours().sum(1), _bin_pairs(*inputs).sum(1), rtol=1e-3)
    return int((stop - start).sum(dtype=np.int64)), ours, lambda: _bin_pairs(*inputs)


@fast
def _population_gains(slopes, gains, points):
    values, zero = np.zeros((len(slopes), len(points)), SINGLE), SINGLE(0)
    for chunk in numba.prange(len(slopes)):
        slope, gain = slopes[chunk], gains[chunk]
        for member in range(len(points)):
            b1, b2, g1, g2, rho1, rho2 = points[member]
            value = zero
            for p in range(slope.shape[1]):
                one = b1 * slope[0, p] + b2 * slope[1, p] + rho1 * slope[6, p]
                two = b1 * slope[2, p] + b2 * slope[3, p] + rho2 * slope[6, p]
                both = g1 * slope[4, p] + g2 * slope[5, p]
                a, b, c = gain[0, p], gain[1, p], gain[2, p]
                d, e, f = gain[3, p], gain[4, p], gain[5, p]
                a = a if (one <= 0) & (two <= 0) & (both <= 0) else zero
                b = b if (one >= 0) & (two >= 0) & (both >= 0) else zero
                c = c if (one >= 0) & (two <= 0) & (both <= 0) else zero
                d = d if (one <= 0) & (two >= 0) & (both >= 0) else zero
                e = e if (one <= 0) & (two >= 0) & (both <= 0) else zero
                f = f if (one >= 0) & (two <= 0) & (both >= 0) else zero
                value += a + b + c + d + e + f
            values[chunk, member] = value
    return values.sum(0)


def _in_chunks(columns):
    """`(chunks, columns, 256)`, so that a chunk stays in the first-level cache."""
    return np.ascontiguousarray(np.reshape(columns, (len(columns), -1, 256)).swapaxes(0, 1))


def lad_loss(size=2**20, members=48):
    data, rng = bj.simulate(jax.random.key(0), 1, 1000), np.random.default_rng(0)
    plan = lad_plan(data, None, None)
    chances = rng.dirichlet(np.ones(4), data.n_rows).astype(SINGLE)
    gain = lad_gain(on_host(data), model_of(data.layout, "goods"), chances, plan)
    terms = terms_of(Tile(*rng.integers(1000, size=(2, size)), np.True_, gain.pairs.table))
    points = rng.normal(size=(members, 6)).astype(SINGLE)
    stored = jax.device_put(in_tiles(terms, np.int32(size), plan))
    ours = functools.partial(jit(population_values, is_hot=True), gain.criterion, stored, points)
    inputs = (_in_chunks(terms.differences), _in_chunks(terms.gains), points)
    np.testing.assert_allclose(ours(), _population_gains(*inputs), 1e-3)
    return size * members, ours, lambda: _population_gains(*inputs)


def rows():
    for name, build in (
        ("Bootstrap sweep", bootstrap_sweep),
        ("Streamed pass", streamed_pass),
        ("LAD loss", lad_loss),
    ):
        count, ours, theirs = build()
        jax.clear_caches()
        cold = seconds(ours)[0]
        # In turns, so that both meet the same load on a shared machine.
        turns = [[seconds(job)[0] for job in (ours, theirs)] for _ in range(15)]
        warm, compiled = np.median(turns, 0)
        rates = (f"{count / time / 1e9:.2f}" for time in (warm, compiled))
        yield [name, *rates, f"{warm / compiled:.1f}", f"{max(cold - warm, 0):.1f}"]


def _only_jumps(tile, _, line):
    return tile.computed(lambda: line.steps(terms_of(tile))[1])[0, 0]


def _jumps_and_positions(tile, _, line):
    return _only_jumps(tile, _, line) + tile.computed(lambda: line.steps(terms_of(tile))[0])[0, 0]


def streamed_stages():
    """The time of each stage, as a multiple of numba's whole loop."""
    (score, line), (_, whole, theirs) = streamed_score(), streamed_pass()
    parts = (_only_jumps, _jumps_and_positions)
    jobs = [*(functools.partial(score.total, f, line) for f in parts), whole, theirs]
    *ours, compiled = np.median([[seconds(job)[0] for job in jobs] for _ in range(7)], 0)
    return [f"{stage:.2f}" for stage in np.diff(ours, prepend=0) / compiled]


def hot_loops():
    header = ["Loop", "Ours (G/s)", "numba (G/s)", "Time ratio", "Our compile (s)"]
    print_table("Hot loops", header, rows())
    header = ["Kernel weights", "Breakpoints", "Adding into bins"]
    print_table("Stages of the streamed pass", header, [streamed_stages()])
