"""The exact maximum along a line, by branch and bound, without storing the pairs.

One pass adds the rises and the falls of the step function into bins. They give its value at
each bin's edge and bound it inside. Bins that can still win are then resolved tick by tick.
A tick is worth its value after all its falls and before any rise, so the sliver between two
breakpoints that differ by rounding never wins.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, runtime_checkable

import jax.numpy as jnp
from jax import Array

from ..._numerics import first_true, largest, sums_before, take, true_positions
from ..._programs import jit
from ...execution.passes import Tile, accumulate, total
from ...execution.plan import Plan
from ..objective import Objective
from ..space import Optimum
from .line import N_BINS, Line, Plateau, best_branch, middle

# Below this many pairs, sorting the rows to skip tiles costs more than it saves.
_NARROW_FROM = 2**22
# Bins resolved in one pass. Few can still win, and each costs a table of its ticks.
_MOST_SLOTS = 128


@runtime_checkable
class SignSum(Objective, Protocol):
    """An objective with one gain, earned or lost by the sign of one linear form."""

    def narrowed(self, centre: Array, half_width: Array) -> "SignSum":
        """The same terms on at least the pairs that change sign in `centre ± half_width`."""


class _Bins(NamedTuple):
    value: Array  # (signs, bins) attained by `tick`, and the bin's best once it is resolved
    tick: Array  # (signs, bins)
    resolved: Array  # (bins,)


def sweep(objective: SignSum, line: Line, tolerance: Array) -> Optimum:
    """The middle of the best plateau; of the leftmost, among ties."""
    width = line.ticks_per_bin
    rise, fall = _by_sign(total(mass_in_bins, objective.pairs, objective, line), line)
    starts = jnp.arange(N_BINS, dtype=jnp.int32)[None] * width
    first, last = (ticks[:, None] for ticks in line.tick_range)
    inside = (starts + width > first) & (starts <= last)
    entry = _values_at_edges(rise + fall, jnp.where(inside, fall, -jnp.inf))
    n_slots = min(
        max(objective.pairs.plan.tile_size // width, 2 if width > 2**12 else 8), _MOST_SLOTS
    )

    def can_win(bins: _Bins) -> Array:
        reaches = inside & (entry + rise >= bins.value.max() - tolerance)
        return reaches.any(0) & ~bins.resolved

    def resolve(bins: _Bins) -> _Bins:
        positions, count = true_positions(can_win(bins))
        chosen = jnp.where(jnp.arange(n_slots) < count, positions[:n_slots], N_BINS)
        slots = jnp.arange(n_slots, dtype=jnp.int32)
        slot_of_bin = jnp.full(N_BINS, n_slots, jnp.int32).at[chosen].set(slots, mode="drop")
        end = (jnp.where(chosen < N_BINS, chosen, 0).max() + 1) * width
        near = _near(objective, line, chosen[0] * width, end)
        mass = total(_mass_in_ticks, near.pairs, near, line, slot_of_bin, slots)
        up, down = _by_sign(mass[:, :n_slots], line)
        ticks = (chosen[:, None] * width + jnp.arange(width, dtype=jnp.int32)[None])[None]
        allowed = (ticks >= first[..., None]) & (ticks <= last[..., None])
        worth = jnp.where(allowed, sums_before(up + down) + down, -jnp.inf)
        top = worth.max(-1)
        best = chosen[None] * width + first_true(worth >= top[..., None] - tolerance)
        return _Bins(
            bins.value.at[:, chosen].set(entry[:, chosen] + top, mode="drop"),
            bins.tick.at[:, chosen].set(best, mode="drop"),
            bins.resolved | (slot_of_bin < n_slots),
        )

    floor = jnp.where(inside, entry + fall, -jnp.inf)
    bins = _Bins(floor, jnp.maximum(starts, first), rise[0] - fall[0] <= tolerance)
    bins = objective.pairs.plan.loop(lambda bins: largest(can_win(bins)), resolve, bins)
    branch, tied = best_branch(bins.value.max(1), tolerance)
    values = bins.value[branch]
    tick = bins.tick[branch, first_true(values >= values.max() - tolerance)]
    confined = jnp.where(inside, -jnp.inf, entry + fall).max() > values.max() + 4 * tolerance
    left, right = _neighbours(objective, line, tick, tolerance)
    return middle(line, Plateau(branch, left, right, tied, confined))


@jit
def _values_at_edges(net: Array, fall: Array) -> Array:
    """Values at the bins' left edges, less that at the most promising one.

    Summing outward from that bin keeps the contenders' values small, and so accurate.
    """
    rough = sums_before(net) - net.sum(1, keepdims=True) / 2
    anchor = first_true(rough + fall >= (rough + fall).max(1, keepdims=True))[:, None]
    before = jnp.arange(N_BINS)[None] < anchor
    earlier = jnp.where(before, net, 0)
    outward = sums_before(jnp.stack([net - earlier, earlier[:, ::-1]]))
    level = earlier.sum(1, keepdims=True) - net.sum(1, keepdims=True) / 2
    return outward[0] - outward[1][:, ::-1] - earlier + (level - level.max())


def _by_sign(mass: Array, line: Line) -> tuple[Array, Array]:
    """Rises and falls `(signs, ...)`, from the `(2, ...)` sums of positive and negative jumps."""
    rise = jnp.stack([mass[0] if sign > 0 else -mass[1] for sign in line.signs])
    return rise, jnp.stack([mass[1] if sign > 0 else -mass[0] for sign in line.signs])


def _split_mass(
    tile: Tile, place: Callable[[], Array], jump: Array, size: int, plan: Plan
) -> Array:
    """`(2, size)` sums of the positive jumps at each place, and of the negative ones."""
    target = tile.computed(lambda: place() + jnp.where(jump < 0, jnp.int32(size), 0))
    return plan.add_at(jnp.zeros(2 * size, jump.dtype), target, jump).reshape(2, size)


def jumps(tile: Tile, objective: Objective, line: Line) -> Array:
    return tile.computed(lambda: line.steps(objective.terms(tile))[1])


def ticks_of(tile: Tile, objective: Objective, line: Line) -> Array:
    """A tick needs no kernel, so a CPU finds it in a short loop of its own."""
    return line.steps(objective.terms(tile))[0]


def mass_in_bins(tile: Tile, objective: Objective, line: Line) -> Array:
    def bins() -> Array:
        return ticks_of(tile, objective, line) >> _shift(line)

    jump, plan = jumps(tile, objective, line), objective.pairs.plan
    if not plan.accelerator:
        return _split_mass(tile, bins, jump, N_BINS, plan)
    # Pairs that never change sign crowd the two end bins, so plain sums serve for those.
    place = bins()
    inner = _split_mass(tile, bins, jnp.where(place % (N_BINS - 1) == 0, 0, jump), N_BINS, plan)
    left, right = (
        jnp.stack(
            [jnp.where((place == end) & side, jump, 0).sum() for side in (jump > 0, jump < 0)]
        )
        for end in (0, N_BINS - 1)
    )
    return jnp.hstack([left[:, None], inner[:, 1:-1], right[:, None]])


def _mass_in_ticks(
    tile: Tile, objective: Objective, line: Line, slot_of_bin: Array, slots: Array
) -> Array:
    tick, jump = tile.computed(lambda: line.steps(objective.terms(tile)))
    width, plan = line.ticks_per_bin, objective.pairs.plan

    def place() -> Array:
        return take(slot_of_bin, tick >> _shift(line)) * width + (tick & (width - 1))

    if plan.accelerator:
        jump = jnp.where(place() < len(slots) * width, jump, 0)
    return _split_mass(tile, place, jump, (len(slots) + 1) * width, plan).reshape(2, -1, width)


def _shift(line: Line) -> int:
    return line.ticks_per_bin.bit_length() - 1


def _near(objective: SignSum, line: Line, begin: Array, end: Array) -> SignSum:
    if objective.pairs.max_pairs < _NARROW_FROM:
        return objective
    left, right = line.edge(begin - 2), line.edge(end + 2)
    centre = line.origin + (left + right) / 2 * line.direction
    return objective.narrowed(centre, (right - left) / 2 * line.direction)


def _closest(
    found: Array, tile: Tile, objective: Objective, line: Line, tick: Array, tolerance: Array
) -> Array:
    ticks, jump = line.steps(objective.terms(tile))
    counts = jnp.abs(jump) > tolerance
    left = largest(jnp.where(counts & (ticks <= tick), ticks, -1))
    minus_right = largest(jnp.where(counts & (ticks > tick), -ticks, -line.n_ticks))
    return jnp.maximum(found, jnp.stack([left, minus_right]))


def _neighbours(
    objective: SignSum, line: Line, tick: Array, tolerance: Array
) -> tuple[Array, Array]:
    """Cells of the nearest breakpoints at or before `tick`, and after it."""
    none = jnp.array([-1, -line.n_ticks], jnp.int32)

    def look(radius: Array) -> Array:
        near = _near(objective, line, tick - radius, tick + radius)
        return accumulate(_closest, jnp.maximum, none, near.pairs, near, line, tick, tolerance)

    def unsure(state: tuple[Array, Array]) -> Array:
        radius, found = state
        beyond = jnp.maximum(tick - found[0], -found[1] - tick) > radius
        return beyond & (radius < line.n_ticks)

    def widen(state: tuple[Array, Array]) -> tuple[Array, Array]:
        radius = jnp.where(state[0] == 0, line.ticks_per_bin, line.n_ticks).astype(jnp.int32)
        return radius, look(radius)

    if objective.pairs.max_pairs < _NARROW_FROM:
        found = look(jnp.int32(line.n_ticks))
    else:
        _, found = objective.pairs.plan.loop(unsure, widen, (jnp.int32(0), none))
    return found[0], -found[1]
