"""Branch and bound, which proves an optimum or says how much higher the criterion could be.

In a box, a term whose sign cannot change earns what it earns at the centre, and any other earns at
most its gain. Boxes whose bound does not beat the best point are dropped, and the rest are halved.
Boxes wait on a stack of fixed size, and each step bounds a batch of them in one dense loop. Those
at the top of the stack lie close together, so the loop reads only the terms that are open in their
hull.

A pass also drops the boxes that could gain no more than some slack. The slack shrinks from pass to
pass, and is zero in the last. So early passes find good points cheaply, and a search that runs out
of work still has a small gap.
"""

import dataclasses
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics import (
    first_true,
    matmul,
    padded,
    row_sums,
    sort_order,
    sum_in_groups,
    take,
    true_positions,
)
from .._tracing import is_tracing, jit, on_device, on_host, pytree, select, static, xp
from ..execution.fold import collect, total
from ..execution.plan import Stored, Tile
from .constants import PROOF
from .criterion import (
    Criterion,
    Objective,
    PairTerms,
    SignSum,
    WeightSums,
    map_leading,
    shared_room,
)
from .evolution import in_tiles
from .smooth import standardised_terms
from .solver import solve
from .space import Space

# A CPU bounds a block of boxes side by side, and a step halves a batch of them.
_CPU_BLOCK = 16
_CPU_BATCH = 256
_ACCELERATOR_BATCH = 1024
_TERMS_CHECKED = 4096
# A CPU sifts this many terms at a time, in search of the open ones.
_SIFTED_TILE = 2**13
# A hull grows by this share of its width, so that rounding at its edge closes no term.
_HULL_MARGIN = 0.01
# A cut is a little off the middle, so that no centre lies where planes of whole numbers meet.
_SPLIT = 0.5 + 2**0.5 / 100


class Proof(NamedTuple):
    point: Array  # (n,) the best found
    gap: Array  # () how much higher the criterion could be; 0 once proved
    work: Array  # () numbers read so far


def repeats_values(terms: PairTerms, count: Array) -> Array:
    """Say whether the normalised regressor takes so few values that terms may share planes."""
    sizes = xp.sort(abs(terms.differences[0][:_TERMS_CHECKED]))
    return (xp.diff(sizes) > 0).sum() < xp.minimum(count, _TERMS_CHECKED) / 2


def distinct_terms(objective: Objective) -> tuple[PairTerms, Array]:
    """Give the stored terms and their count. Those of a sum of signs that share a plane are joined.

    Two that cancel would otherwise leave every box along their plane undecided.
    """
    assert objective.stored is not None
    terms, count = on_host((objective.stored.table, objective.stored.count))
    real = objective.real
    if not isinstance(objective.criterion, SignSum):
        return terms, count
    room = len(terms.gains[0])
    terms = terms if is_tracing() else jax.tree.map(lambda column: column[: max(count, 1)], terms)
    normals = xp.stack(standardised_terms(objective.criterion, terms).differences)
    length = xp.sqrt((normals**2).sum(0))
    generic = np.random.RandomState(0).standard_normal((2, len(normals)))
    facing, key = matmul(
        (generic / np.linalg.norm(generic, axis=1, keepdims=True)).astype(real), normals
    )
    sign = xp.where(length > 0, 1 - 2 * (facing < 0).astype(real), 0)
    scaling = sign / xp.where(length > 0, length, 1)
    order = sort_order(((key * scaling + 2) * 2**28).astype(np.int32))
    normals = xp.stack([take(row * scaling, order) for row in normals])
    is_new = xp.pad(
        (abs(xp.diff(normals)) > 4 * np.finfo(real).eps).any(0), (1, 0), constant_values=True
    )
    plane = xp.cumsum(is_new, dtype=np.int32) - 1
    gain = sum_in_groups(plane, take(sign * terms.gains[0], order)[:, None], len(order))[:, 0]
    kept, count = true_positions(is_new & (take(gain, plane) != 0))
    gain = xp.where(xp.arange(len(kept)) < count, take(gain, take(plane, kept)), 0)
    source = take(order, kept)
    distinct = PairTerms((gain,), tuple(take(sign * z, source) for z in terms.differences))
    return padded(distinct, room if is_tracing() else min(room, shared_room(len(order)))), count


class _Frontier(NamedTuple):
    """Values are gains over the pass's first point."""

    boxes: Array  # (capacity, 2, n) corners in the cube
    bounds: Array  # (capacity,)
    size: Array
    best: Array  # (n,)
    gain: Array  # () there
    dropped: Array  # () the highest bound that the slack let go
    work: Array  # () numbers read


class _Open(NamedTuple):
    """The terms whose sign can change in a box, and what all the others gain there."""

    terms: Stored
    settled: Array  # ()


@pytree
class BranchAndBound:
    """One pass, which reads at most about `budget` numbers."""

    criterion: Criterion
    terms: Stored  # of the terms, and of what each earns at `start`
    space: Space
    start: Array
    slack: Array
    tolerance: Array
    budget: Array
    batch: int = static()
    numbers_per_term: int = static()

    @property
    def _resolution(self) -> int:
        """After this many halvings of a side, a box is only a few roundings wide."""
        return np.finfo(self.start.dtype).nmant - 2

    @property
    def _capacity(self) -> int:
        return self.batch * (self._resolution * len(self.space.free) + 8) + len(self._signs)

    @property
    def _signs(self) -> np.ndarray:
        """Each choice of signs, in `(choices, n)`, is a box of its own."""
        return np.array(
            list(itertools.product(*(allowed or (0,) for allowed in self.space.signs))),
            self.start.dtype,
        )

    def init(self) -> _Frontier:
        roots = xp.where(self.space.is_sign, self._signs[:, None], xp.stack(self.space.cube_box))
        zero = xp.zeros((), roots.dtype)
        size = xp.asarray(len(roots), np.int32)
        stack = padded((roots, xp.full(len(roots), np.inf, roots.dtype)), self._capacity)
        return _Frontier(*stack, size, self.start, zero, zero, zero)

    def goes_on(self, state: _Frontier) -> Array:
        size, work = on_host((state.size, state.work))
        return (size > 0) & (size + 2 * self.batch <= self._capacity) & (work < self.budget)

    @jit(is_hot=True)
    def step(self, state: _Frontier) -> _Frontier:
        bottom = jnp.maximum(state.size - self.batch, 0)
        halves = self._halved(jax.lax.dynamic_slice_in_dim(state.boxes, bottom, self.batch))
        count = 2 * (state.size - bottom)
        is_real = jnp.arange(len(halves)) < count
        corners = self.space.from_cube(halves)
        near = self._open_in_hull(jnp.where(is_real[:, None, None], corners, corners[0]))
        bounds, values = self._bounds_and_values(near, corners, count)
        values = jnp.where(is_real, values, -np.inf)
        centre = take(corners, jnp.minimum(first_true(values >= values.max()), count - 1)).mean(0)
        attained = self._least_near(near, centre)
        best, gain = select(
            attained > state.gain + self.tolerance, (centre, attained), (state.best, state.gain)
        )
        # What is narrower than this is a sliver between planes that are equal but for rounding.
        is_open = is_real & ((halves[:, 1] - halves[:, 0]).max(1) > 2.0**-self._resolution)
        is_kept = is_open & (bounds > gain + jnp.maximum(self.slack, self.tolerance))
        kept, n_kept = true_positions(is_kept)
        boxes, all_bounds = (
            jax.lax.dynamic_update_slice_in_dim(stack, take(new, kept), bottom, 0)
            for stack, new in ((state.boxes, halves), (state.bounds, bounds))
        )
        dropped = jnp.maximum(state.dropped, jnp.where(is_open & ~is_kept, bounds, 0).max())
        sifted = PROOF.sifting * self.terms.count.astype(gain.dtype)
        bounded = count.astype(gain.dtype) * (near.terms.count.astype(gain.dtype) + PROOF.overhead)
        work = state.work + self.numbers_per_term * (sifted + bounded)
        return _Frontier(boxes, all_bounds, bottom + n_kept, best, gain, dropped, work)

    def _halved(self, boxes: Array) -> Array:
        """Cut `boxes` `(m, 2, n)` into `(2 m, 2, n)`, across the side that moves the index most.

        A side's length in the cube would not do, since a large coefficient's is short there.
        """
        lower = boxes[:, 0]
        upper = boxes[:, 1]
        widths = self.space.from_cube(upper) - self.space.from_cube(lower)
        widths = jnp.where(upper - lower > 2.0**-self._resolution, widths / self.space.scale, -1)
        is_cut = jnp.arange(lower.shape[1]) == widths.argmax(1)[:, None]
        cut = lower + _SPLIT * (upper - lower)
        corners = [lower, jnp.where(is_cut, cut, upper), jnp.where(is_cut, cut, lower), upper]
        return jnp.stack(corners, 1).reshape(-1, 2, lower.shape[1])

    def _rounding(self, point: Array) -> Array:
        """Say how far rounding may move each coordinate of `point` `(n,)`."""
        size = np.finfo(point.dtype).eps * (self.space.scale + abs(point))
        return jnp.where(self.space.is_sign, 0, size)

    def _open_in_hull(self, corners: Array) -> _Open:
        """Find the open terms of the smallest box that holds all of `corners` `(m, 2, n)`."""
        lower = corners[:, 0].min(0)
        upper = corners[:, 1].max(0)
        margin = _HULL_MARGIN * (upper - lower) + 4 * self._rounding(abs(lower) + abs(upper))

        def sifted(tile: Tile) -> tuple[Array, tuple[PairTerms, Array]]:
            undecided = self.criterion.undecided(tile.table[0], lower - margin, upper + margin)
            return undecided.weight > 0, tile.table

        def settled(tile: Tile) -> Array:
            is_open, (terms, at_start) = sifted(tile)
            gains = self.criterion.value(terms, (lower + upper) / 2) - at_start
            return jnp.where(is_open, 0, gains)

        found = collect(sifted, len(self.terms.table[1]), self.terms)
        terms = in_tiles(found.extras, found.n_terms, self.terms.plan)
        return _Open(terms, total(settled, self.terms).sum())

    def _bounds_and_values(self, near: _Open, corners: Array, count: Array) -> tuple[Array, Array]:
        """Bound the first `count` of `corners` `(m, 2, n)` and score their centres, as `(m,)`."""
        accelerator = self.terms.plan.accelerator

        def of_block(block: Array) -> tuple[Array, Array]:
            lower, upper = block.transpose(1, 2, 0)[..., None]

            def on_tile(tile: Tile) -> list[Array]:
                terms, at_start = tile.table
                both = (
                    self.criterion.ceiling(terms, lower, upper),
                    self.criterion.value(terms, (lower + upper) / 2),
                )
                return [
                    (part - at_start).sum(1, keepdims=True) if accelerator else part - at_start
                    for part in both
                ]

            bounds, values = map(row_sums, total(on_tile, near.terms))
            return near.settled + bounds, near.settled + values

        if accelerator:
            return of_block(corners)
        bounds, values = map_leading(
            of_block, corners.reshape(-1, _CPU_BLOCK, *corners.shape[1:]), -(-count // _CPU_BLOCK)
        )
        return bounds.ravel(), values.ravel()

    def _least_near(self, near: _Open, point: Array) -> Array:
        """Give the least gain within a rounding of `point`, since signs at a plane mean nothing."""
        margin = self._rounding(point)

        def on_tile(tile: Tile) -> Array:
            terms, at_start = tile.table
            opposed = terms._replace(gains=tuple(-gain for gain in terms.gains))
            return -self.criterion.ceiling(opposed, point - margin, point + margin) - at_start

        return near.settled + total(on_tile, near.terms).sum()


@dataclasses.dataclass(frozen=True)
class Prover:
    """Each step is a pass with less slack, until the gap closes or `work` is spent."""

    objective: Objective
    terms: PairTerms  # from `distinct_terms`
    count: Array
    space: Space
    counted: WeightSums
    work: Array | float  # in numbers read

    def init(self) -> Proof:
        return Proof(self.space.centre, 2 * self.counted.mass, xp.zeros_like(self.counted.mass))

    def goes_on(self, proof: Proof) -> Array:
        return (proof.gap > 0) & (proof.work < self.work)

    def step(self, proof: Proof) -> Proof:
        terms = self.terms
        criterion = self.objective.criterion
        plan = self.objective.plan
        # Below the size of the criterion's own bumps, slack saves next to nothing.
        bumps = self.counted.mass * xp.maximum(self.counted.effective_pairs, 1) ** (-2 / 3)
        slack = xp.where(
            proof.gap / PROOF.tightening > PROOF.least_slack * bumps,
            proof.gap / PROOF.tightening,
            0,
        )
        room = len(terms.gains[0])
        stored = Stored.of(
            (terms, _earned(criterion, terms, proof.point)),
            self.count,
            room if plan.accelerator else min(_SIFTED_TILE, room),
            plan.backend(),
        )
        search = BranchAndBound(
            criterion=criterion,
            terms=stored,
            space=self.space,
            start=proof.point,
            slack=slack,
            tolerance=self.counted.tolerance,
            budget=xp.asarray(self.work - proof.work, slack.dtype),
            batch=_ACCELERATOR_BATCH if plan.accelerator else _CPU_BATCH,
            numbers_per_term=self.objective.numbers_per_term,
        )
        last = on_host(solve(on_device(search)))
        waiting = xp.where(xp.arange(len(last.bounds)) < last.size, last.bounds, 0).max()
        gap = xp.minimum(proof.gap, xp.maximum(last.dropped, waiting)) - last.gain
        # A pass that was cut short has used up the work, or the stack.
        work = xp.where(last.size > 0, np.inf, proof.work + last.work)
        return Proof(last.best, xp.where(gap > 2 * self.counted.tolerance, gap, 0), work)


@jit(is_hot=True)
def _earned(criterion: Criterion, terms: PairTerms, point: Array) -> Array:
    return criterion.value(terms, point)


def expected_work(objective: Objective, space: Space, count: Array | int) -> Array | float:
    """Guess how many numbers a proof with `count` terms reads, in a sample with a clear peak."""
    boxes = PROOF.first_boxes * PROOF.growth ** len(space.free)
    return boxes * (count + PROOF.overhead) * objective.numbers_per_term
