"""The search for the highest peak of the penalised likelihood, and for its rival."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._numerics import eigh, matmul
from ..._tracing import AnyArray, cond, put, select, xp
from ...execution.replicates import side_by_side
from ...search.solver import NewtonState, iterate
from .climbing import climb, finished, height_near, roughened, tabulated, thinned
from .likelihood import Likelihood
from .link import SEARCH, hermite_terms
from .parameters import Sieve
from .symmetric_link import SymmetricLink


class Peaks(NamedTuple):
    best: NewtonState  # with the steps of its whole climb
    second: AnyArray  # (size,) which may be the same peak
    shortfall: AnyArray  # () of that one's penalised log likelihood; infinite if it is far lower
    is_table_close: AnyArray = np.False_  # to the exact likelihood, so that variances may use it


class _Rough(NamedTuple):
    """This is where a start ended on the rough likelihood. Several have a first axis."""

    point: AnyArray
    correction: AnyArray  # see `Newton`
    steps: AnyArray
    value: AnyArray
    height: AnyArray  # that it promises on a finer likelihood; minus infinity if it never climbed


def find_peaks(likelihood: Likelihood, linear_term: AnyArray, threads: int = 1) -> Peaks:
    """Maximise the penalised likelihood plus `linear_term @ point`, in that term's precision.

    Each start climbs on a rough likelihood. The two that look highest on the fine one climb on
    that too, and the better is finished.
    """
    rough = roughened(likelihood)
    # On a share of the rows, starts end far apart by chance, and more of them would not help.
    starts = _starts(likelihood, linear_term.dtype)[: None if rough.stride == 1 else 1]
    middle = tabulated(thinned(likelihood, SEARCH.middle_rows), SEARCH.fine_table)
    fine = tabulated(likelihood, SEARCH.fine_table)
    alone = xp.full((), np.inf, linear_term.dtype)
    is_single = starts.shape[1] == 1
    if is_single and (rough.sieve, rough.stride, rough.side) == (likelihood.sieve, 1, 0):
        top = climb(likelihood, linear_term, starts[0, 0], damping=SEARCH.first_damping)
        return Peaks(top, top.point, alone)

    def roughly(on: Likelihood, start: AnyArray, **options: Any) -> NewtonState:
        return climb(
            on, linear_term / on.stride, start, tolerance=SEARCH.rough_tolerance, **options
        )

    def rough_peak(start: AnyArray) -> _Rough:
        top = roughly(rough, start, damping=SEARCH.first_damping)
        turned = _turned(likelihood.sieve, top.point)
        # What the climb learned of the curvature holds for the same rows, and nearly the same z.
        holds = (abs(turned - top.point).max() < SEARCH.longest_step) & (rough.stride == 1)
        value = top.quadratic.value
        height = value if is_single else height_near(middle, linear_term / middle.stride, turned)
        return _Rough(turned, xp.where(holds, top.correction, 0), top.steps, value, height)

    def fine_peak(number: AnyArray) -> NewtonState:
        begun = jax.tree.map(lambda part: part[number], tops)
        point = begun.point
        # More rows move the peak far, for how narrow its ridge becomes.
        damping = SEARCH.first_damping if rough.stride > 1 else SEARCH.restart_damping
        if middle.stride > 1:
            point = roughly(middle, point, damping=damping).point
        top = roughly(fine, point, correction=begun.correction, damping=damping)
        return top._replace(steps=begun.steps + top.steps)

    tops = _in_rounds(lambda own: side_by_side(rough_peak, own, 1, threads), starts)
    if is_single:
        best, is_table_close = finished(fine, linear_term, fine_peak(0))
        return Peaks(best, best.point, alone, is_table_close)

    heights = tops.height
    behind = middle.stride * xp.nan_to_num(xp.nanmax(heights) - heights, nan=np.inf, posinf=np.inf)
    # Starts that end at one height have found one peak.
    others = xp.where(behind > SEARCH.same_height, behind, np.inf)
    contends = others.min() < SEARCH.contending
    one = fine_peak(behind.argmin())
    other = cond(contends, lambda: fine_peak(others.argmin()), lambda: one)
    lead = one.quadratic.value - other.quadratic.value
    best, beaten = select(lead < 0, (other, one), (one, other))
    best, is_table_close = finished(fine, linear_term, best)
    return Peaks(best, beaten.point, xp.where(contends, abs(lead), alone), is_table_close)


def _in_rounds(climb_all: Callable[[AnyArray], _Rough], starts: AnyArray) -> _Rough:
    """Climb from `starts` `(rounds, m, size)`. Later rounds run if the first ends far apart."""
    *shape, size = starts.shape
    low = xp.full(shape, -np.inf, starts.dtype)
    corrections = xp.zeros((*shape, size, size), starts.dtype)
    blank = _Rough(starts, corrections, xp.zeros(shape, np.int32), low, low)

    def goes_on(state: tuple[AnyArray, _Rough]) -> AnyArray:
        number, tops = state
        return (number == 0) | ((number < len(starts)) & (xp.ptp(tops.value[0]) > SEARCH.rugged))

    def step(state: tuple[AnyArray, _Rough]) -> tuple[AnyArray, _Rough]:
        number, tops = state
        found = climb_all(starts[number])
        return number + 1, jax.tree.map(lambda old, new: put(old, number, new), tops, found)

    tops = iterate(goes_on, step, (xp.zeros((), np.int32), blank))[1]
    return jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:]), tops)


def _turned(sieve: Sieve, point: AnyArray) -> AnyArray:
    """The same model, with z turned or mirrored so that L is nearest the centre of its penalty.

    A search would take many short steps around that curve, and could not pass to a mirror image.
    """
    link = sieve.link
    shape = sieve.shape(point)
    real = point.dtype
    if isinstance(link, SymmetricLink) or link.factors or not shape.root.size:
        return point
    root = shape.root.reshape(link.n_goods, -1)
    centre = link.penalty[0].root.reshape(link.n_goods, -1)
    left, _, right = xp.linalg.svd(xp.nan_to_num(matmul(root.T, centre.astype(real))))
    turn = matmul(left, right)
    terms = hermite_terms(matmul(link.fresh_grid.nodes.astype(real), turn.T), link.degree)
    in_own_terms = matmul(terms, np.linalg.pinv(link.hermite_basis).astype(real))
    turned = shape._replace(
        root=matmul(root, turn),
        hermite=matmul(shape.hermite, in_own_terms),
        scale=matmul(shape.scale, turn),
    )
    return xp.concatenate([point[: sieve.shape_start], *map(xp.ravel, turned)])


def _starts(likelihood: Likelihood, real: np.dtype) -> AnyArray:
    """`(rounds, starts, size)` where no regressor matters.

    Tastes are normal or skewed either way; with factors, the second one is each of a few contrasts.
    In a second round, tastes also scale the indices. They treat all the goods alike, so that their
    order does not matter.
    """
    sieve = likelihood.sieve
    link = likelihood.sieve.link
    centre = xp.asarray(sieve.penalty[0], real)
    if isinstance(link, SymmetricLink):
        return centre[None, None]
    usual = sieve.shape(centre)
    shapes = [usual]
    if link.factors and usual.root.size:
        second = _contrasts(likelihood).astype(real)[..., None] * xp.array([[[1, -1]]], real)
        shapes = [usual._replace(root=usual.root + loadings.ravel()) for loadings in second]
    elif usual.hermite.size:
        z, weights = (xp.asarray(part, real) for part in link.fresh_grid)
        own = matmul(usual.root.reshape(link.n_goods, -1), z.T)
        square = (own**2 / matmul(own**2, weights)[:, None] - 1) / 2**0.5
        skew = matmul(square * weights[None], xp.asarray(link.hermite_basis.T, real))
        shapes = [usual._replace(hermite=size * skew) for size in SEARCH.skews]
    count = len(shapes)
    if count > 1 and usual.scale.size:
        # A good's t points along its own tastes, and any other along those that all goods share.
        toward = np.full(usual.scale.shape, link.dimensions**-0.5)
        if not (link.factors or link.money):
            toward[: link.n_goods] = np.eye(link.n_goods)
        first = shapes[0]
        shapes += [
            first._replace(root=size * first.root, scale=(length * toward).astype(real))
            for length, size in SEARCH.scaled_starts
        ]
    flat = [xp.concatenate([centre[: sieve.shape_start], *map(xp.ravel, one)]) for one in shapes]
    return xp.stack(flat).reshape(-1, count, sieve.size)


def _contrasts(likelihood: Likelihood) -> AnyArray:
    """`(starts, J)` the principal contrasts between the purchases, as loadings on a factor."""
    data = likelihood.data
    count = likelihood.sieve.link.n_goods
    bought = (data.choice[:, None] >> xp.arange(count, dtype=np.int32)[None] & 1).astype(
        data.weight.dtype
    )
    share = data.weight / data.weight.sum()
    bought = bought - matmul(share, bought)[None]
    bought = bought / xp.sqrt(matmul(share, bought**2) + np.finfo(share.dtype).eps)[None]
    contrasts = bought - bought.mean(1, keepdims=True)
    return (
        eigh(matmul(contrasts.T * share[None], contrasts))[1].T[::-1][: len(SEARCH.skews)]
        * count**0.5
        / 2
    )
