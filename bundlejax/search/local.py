"""Searches near the estimate, for many replicates side by side.

The pairs that matter there are gathered once. Those whose sign is in doubt are kept. The others
are thinned, the more the further they are from changing sign, so that distant points still get an
unbiased value.

First the replicates all score the same candidates, which is one matrix product. Some of those lie
far away or have another sign, so a replicate whose peak is elsewhere starts there. Then each climbs
the smoothed criterion in shrinking steps, with shrinking smoothing, and keeps its best point by
the criterion itself.

At the cube root rate a criterion has many peaks of nearly one height, and the highest tends to lie
far out. That walk stops at a nearer one, so with several free coefficients the replicates would
vary too little. There they go on by random hill climbing from many starts.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._keys import normal_quantile, uniform_draws
from .._numerics import eigh, first_true, matmul, row_sums
from .._tracing import jit, on_device, on_host, put, pytree, scan, static, xp
from ..execution.fold import total
from ..execution.plan import Backend, Stored, Tile
from .constants import CLIMB, WALK
from .criterion import Criterion, Objective, PairTerms, Resamples, terms_of
from .sampling import Capacity, draw
from .smooth import (
    direction_jacobians,
    directions,
    index_derivatives,
    indices_along,
    stacked_differences,
    standardised_terms,
)
from .solver import solve
from .space import Optimum, Space


def n_climbers(space: Space) -> int:
    return CLIMB.climbers * min(len(space.free), CLIMB.most_coordinates)


def climbed(value_at: Callable[[Array], Array], starts: Array, root: Array, space: Space) -> Array:
    """Find each replicate's best point `(n, group)`, from `starts` `(climbers, n, group)`.

    `value_at` takes a point for each replicate, `(n, group)`. `root` `(n, n)` turns a unit vector
    into a replicate's typical move.
    """
    n_steps = CLIMB.steps * min(len(space.free), CLIMB.most_coordinates)
    lengths = np.geomspace(CLIMB.first_step, CLIMB.last_step, n_steps) / len(space.free) ** 0.5
    # All replicates try the same moves, so that none depends on its batch.
    moves = lengths[:, None, None] * np.random.default_rng(0).normal(
        size=(n_steps, *starts.shape[:2])
    )

    def step(state: tuple[Array, Array], move: Array) -> tuple[Array, Array]:
        points, values = state
        trials = points + matmul(move, root.T)[..., None]
        trials = jnp.clip(trials, space.lower[None, :, None], space.upper[None, :, None])
        found = jax.lax.map(value_at, trials)
        return jnp.where((found >= values)[:, None], trials, points), jnp.maximum(found, values)

    first = (starts, jax.lax.map(value_at, starts))
    points, values = scan(step, first, jnp.asarray(moves, starts.dtype))
    return jnp.take_along_axis(points, values.argmax(0)[None, None], 0)[0]


_CPU_TILE = 256
# A pair's importance is what smoothing changes of its term: at these multiples of the radius, and
# with a small weight over a whole index length.
_RADII = (1.0, 3.0)
_DISTANT = 0.02
_THRESHOLDS = 2.0 ** np.arange(-24, 8)
# Thinning pairs below this share of the typical importance adds about that share to the variance.
_NEGLIGIBLE = 0.03
# Each replicate scores about this many gains at the shared candidates, whose number has limits.
_SCORED = 2**24
_FEWEST_CANDIDATES = 64
_MOST_CANDIDATES = 4096


@pytree
class Neighbourhood:
    """What the replicates share."""

    criterion: Criterion
    space: Space
    terms: PairTerms  # (room,) standardised, with the sample's gains
    first: Array  # (room,) the pairs' rows
    second: Array
    pair_weight: Array  # (room,) one over the chance of being kept; zero where not valid
    n_pairs: Array
    radius: Array  # () a replicate's typical distance from the estimate, in index lengths
    unit_moves: Array  # (n, n) turns a unit vector into a move of one index length
    starts: Array  # (m, n) the estimate, and then the candidates
    accelerator: bool = static()
    information: Array | None = None  # (n, n) of a quadratic around the estimate that is taken off

    def quadratic(self, points: Array) -> Array:
        """Give what is taken off `(m,)` at `points` `(n, m)`. A flipped sign loses all."""
        if self.information is None:
            return xp.zeros_like(points[0])
        moves = (points.T - self.starts[0]) / self.space.scale
        has_flipped = (self.space.is_sign & (moves != 0)).any(1)
        return xp.where(has_flipped, np.inf, (matmul(moves, self.information) * moves).sum(1) / 2)

    def distances(self, points: Array) -> Array:
        """Measure from the estimate to `points` `(m, n)` in index lengths, up to 1."""
        root = self.unit_moves + np.diag(self.space.is_sign).astype(points.dtype)
        moves = xp.linalg.solve(root, (points - self.starts[0]).T)
        return xp.minimum(xp.linalg.norm(moves, axis=0), 1)


def importance_of(
    criterion: Criterion, terms: PairTerms, along: list[Array], radius: Array
) -> Array:
    """Say how much each standardised term matters near the point with these directions."""
    indices = indices_along(criterion, terms, along)
    exact = criterion.contribution(terms, indices)
    near = sum(abs(criterion.contribution(terms, indices, m * radius) - exact) for m in _RADII)
    return near + _DISTANT * abs(criterion.contribution(terms, indices, 1.0) - exact)


def _importance(tile: Tile, criterion: Criterion, along: list[Array], radius: Array) -> Array:
    return importance_of(criterion, standardised_terms(criterion, terms_of(tile)), along, radius)


def _importance_sums(tile: Tile, *args: Any) -> tuple[Array, Array, Array]:
    """Count the pairs that each threshold would keep, and sum the importances and their squares."""
    importance = _importance(tile, *args).ravel()
    inverse = (1 / _THRESHOLDS[:, None]).astype(importance.dtype)
    return row_sums(xp.minimum(importance * inverse, 1)), importance.sum(), (importance**2).sum()


def gather(
    objective: Objective,
    envelope: Any,
    space: Space,
    point: Array,
    radius: Array,
    capacity: Capacity,
    key: Array,
    *,
    keeps_light: bool,
) -> Neighbourhood:
    """Gather the pairs that matter near `point`, and the candidates that replicates start from.

    `envelope` is a table like the objective's, whose gains are not far below any replicate's.

    With `keeps_light`, pairs are thinned only if they do not fit, which is slower and more exact.
    """
    criterion = objective.criterion
    real = objective.real
    wide = dataclasses.replace(
        objective, pairs=dataclasses.replace(objective.pairs, table=envelope)
    )
    along = directions(criterion, point)
    radius = xp.asarray(radius, real)
    kept, mass, squares = wide.total(_importance_sums, along, radius)
    thresholds = xp.asarray(_THRESHOLDS, real)
    fits = (kept <= capacity.expected) & (
        keeps_light | (thresholds * mass >= _NEGLIGIBLE * squares)
    )
    threshold = thresholds[xp.minimum(first_true(fits), len(thresholds) - 1)]
    sample = draw(wide, _importance, threshold, capacity.room, key[0], along, radius)
    terms = standardised_terms(
        criterion, terms_of(sample.pairs._replace(table=objective.pairs.table))
    )
    root = _unit_moves(criterion, space, point, terms, sample.weight * sample.importance)
    count = np.clip(
        _SCORED // (capacity.room * len(terms.gains)), _FEWEST_CANDIDATES, _MOST_CANDIDATES
    )
    starts = _candidates(key, space, point, radius * root, int(count) // 16 * 16)
    return Neighbourhood(
        criterion,
        space,
        terms,
        sample.pairs.first,
        sample.pairs.second,
        sample.weight,
        sample.n_pairs,
        radius,
        root,
        starts,
        objective.plan.accelerator,
    )


def _unit_moves(
    criterion: Criterion, space: Space, point: Array, terms: PairTerms, weight: Array
) -> Array:
    """Whiten the mean square by which a move changes the indices of the pairs in doubt."""
    tiny = np.finfo(weight.dtype).tiny
    free = space.free
    weight = weight / xp.maximum(weight.sum(), tiny)
    gram = xp.zeros((len(free),) * 2, weight.dtype)
    for z, jacobian in zip(
        stacked_differences(criterion, terms),
        direction_jacobians(criterion, point, space.scale),
        strict=True,
    ):
        # A pair with an outlier would otherwise set the metric alone.
        products = matmul(z * (weight / xp.maximum((z**2).mean(0) / 4, 1)), z.T)
        gram = gram + matmul(jacobian[:, free].T, matmul(products, jacobian[:, free]))
    values, vectors = eigh(gram)
    values = xp.maximum(values, 1e-4 * values.max() + tiny**0.5)
    root = space.scale[free][:, None] * matmul(vectors * values**-0.5, vectors.T)
    return put(xp.zeros((len(point),) * 2, root.dtype), np.ix_(free, free), root)


def _candidates(key: Array, space: Space, point: Array, root: Array, count: int) -> Array:
    """Give `point` and then the candidates, as `(1 + count, n)`. `root` makes a typical move."""
    uniforms = uniform_draws(key[None], (1 + count) * len(point), point.dtype).reshape(
        -1, len(point)
    )
    uniforms = 1e-6 + (1 - 2e-6) * uniforms
    normals = normal_quantile(uniforms) / max(len(space.free), 1) ** 0.5
    # The candidates are in no order of distance, since the first wins a tie.
    spots = np.arange(1, count + 1) * (5**0.5 - 1) / 2 % 1
    radii = np.r_[0, WALK.nearest * (WALK.furthest / WALK.nearest) ** spots].astype(point.dtype)
    nearby = xp.clip(point + matmul(radii[:, None] * normals, root.T), space.lower, space.upper)
    anywhere = space.from_cube(space.scatter(uniforms, *space.cube_box))
    # Half of the distant ones differ from a nearby one only in their signs.
    place = np.arange(1 + count)[:, None]
    period = round(1 / WALK.anywhere)
    is_far = (place % period == 1) & (space.is_sign | (place // period % 2 == 0))
    return xp.where(is_far, anywhere, nearby)


def search_nearby(
    near: Neighbourhood, resamples: Resamples, smoothing: Array | None, steps: int
) -> tuple[Optimum, Array]:
    """Find each replicate's best point `(group, n)`, and say whether it was still travelling.

    `smoothing` is that of the criterion; None for the exact one.
    """
    terms, scores = _scored(near, resamples, smoothing)
    space = near.space
    candidates = near.starts[1:]
    scores = on_host(scores) - near.quadratic(candidates.T)
    start = candidates[first_true(~(scores < scores.max(1, keepdims=True)))]
    # A replicate that starts far away is less sure of its peak, and so searches more widely.
    stride = xp.minimum(xp.maximum(near.distances(start) / 3, near.radius / 2), WALK.longest)
    usual_length = xp.stack(near.criterion.lengths(near.starts[0])).max()
    walk = on_device(Walk(near, terms, smoothing, usual_length, start.T, stride, steps))
    last = on_host(solve(walk, steps))
    best = last.best.T
    if near.information is not None and len(space.free) > 1:
        leaders = xp.argsort(-scores, 1, stable=True)[:, : n_climbers(space) - 1]
        starts = xp.concatenate([best[:, None], candidates[leaders]], 1)
        best = on_host(walk.climbed(starts.transpose(1, 2, 0))).T
    flat = (scores.max(1) == scores.min(1))[:, None] & ~space.is_sign
    return Optimum(best, space.near_bound(best) & ~flat, flat), last.length > stride


@jit(is_hot=True)
def _scored(
    near: Neighbourhood, resamples: Resamples, smoothing: Array | None
) -> tuple[Stored, Array]:
    """Make the replicates' terms, and give their values `(group, m)` at the candidates.

    The estimate itself is left out. It is a rough peak that a long search has found, and
    replicates that search briefly would keep to it too often.
    """
    criterion = near.criterion
    along = directions(near.criterion, near.starts[1:].T)
    gains = resamples.gains(near.terms.gains, near.first, near.second)
    terms = PairTerms(
        tuple(gain * near.pair_weight[:, None] for gain in gains),
        tuple(z[:, None] for z in near.terms.differences),
    )
    stored = Stored.of(
        terms,
        near.n_pairs,
        len(near.pair_weight) if near.accelerator else _CPU_TILE,
        Backend(accelerator=near.accelerator),
    )

    def on_tile(tile: Tile) -> Array:
        # A term is linear in its gains, so each gain's factor is the same for all replicates.
        own = terms_of(tile)
        indices = indices_along(criterion, own, along)
        factors = jax.grad(
            lambda gains: criterion.contribution(
                own._replace(gains=gains), indices, smoothing
            ).sum()
        )((xp.zeros_like(indices[0]),) * len(own.gains))
        return xp.stack(
            [matmul(gain.T, factor) for gain, factor in zip(own.gains, factors, strict=True)]
        ).sum(0)

    return stored, total(on_tile, stored)


class WalkState(NamedTuple):
    """Replicates stand on the last axis."""

    steps: Array
    point: Array  # (n, group)
    heading: Array  # (n, group) of the last step
    length: Array  # (group,) of the next, in index lengths
    best: Array  # (n, group)
    top: Array  # (group,) the value there


@pytree
class Walk:
    near: Neighbourhood
    terms: Stored  # standardised, with differences `(size, 1)` and gains `(size, group)`
    smoothing: Array | None
    usual_length: Array  # () of the estimate's longest index
    start: Array  # (n, group)
    stride: Array  # (group,) the first step's length
    n_steps: int = static()

    def init(self) -> WalkState:
        start = self.start
        lowest = xp.full_like(self.stride, -np.inf)
        return WalkState(
            xp.zeros((), np.int32), start, xp.zeros_like(start), self.stride, start, lowest
        )

    def goes_on(self, state: WalkState) -> Array:
        return xp.asarray(state.steps) < self.n_steps

    @jit(is_hot=True)
    def step(self, state: WalkState) -> WalkState:
        lower = self.near.space.lower[:, None]
        upper = self.near.space.upper[:, None]
        width = xp.maximum(
            WALK.smoothing * state.length, 0 if self.smoothing is None else self.smoothing
        )
        value, gradient = self._value_and_gradient(state.point, width)
        pressing = xp.where(gradient > 0, state.point >= upper, state.point <= lower)
        heading = matmul(self.near.unit_moves.T, xp.where(pressing, 0, gradient))
        size = xp.linalg.norm(heading, axis=0)
        heading = heading / xp.where(size > 0, size, 1)
        # Coefficients are relative to the first, so the same turn takes more of larger ones.
        stretch = xp.stack(self.near.criterion.lengths(state.point)).max(0) / self.usual_length
        move = matmul(self.near.unit_moves, heading) * state.length * xp.maximum(stretch, 1)
        is_straight = (heading * state.heading).sum(0) > WALK.straight
        factor = xp.where(is_straight, WALK.growth, WALK.last_step ** (1 / self.n_steps))
        return WalkState(
            steps=state.steps + 1,
            point=xp.clip(state.point + move, lower, upper),
            heading=heading,
            length=xp.minimum(factor * state.length, WALK.longest),
            best=xp.where(value > state.top, state.point, state.best),
            top=xp.maximum(value, state.top),
        )

    @jit(is_hot=True)
    def climbed(self, starts: Array) -> Array:
        """Give the best `(n, group)` that climbers find from `starts` `(climbers, n, group)`."""
        near = self.near

        def value_at(points: Array) -> Array:
            along = directions(near.criterion, points)
            return total(self._on_tile, self.terms, along) - near.quadratic(points)

        return climbed(value_at, starts, near.radius * near.unit_moves, near.space)

    def _on_tile(self, tile: Tile, along: list[Array]) -> Array:
        """Give each replicate's value `(group,)` in its own direction."""
        criterion = self.near.criterion
        terms = terms_of(tile)
        parts = criterion.contribution(
            terms, indices_along(criterion, terms, along), self.smoothing
        )
        return matmul(xp.ones(len(parts), parts.dtype), parts)

    def _value_and_gradient(self, points: Array, widths: Array) -> tuple[Array, Array]:
        """Give each replicate's value and smoothed gradient at its own of `points` `(n, group)`."""
        criterion = self.near.criterion
        along, back = jax.vjp(lambda at: directions(criterion, at), points)

        def on_tile(tile: Tile) -> tuple[Array, list[Array]]:
            terms = terms_of(tile)
            indices = indices_along(criterion, terms, along)
            by_index = index_derivatives(criterion, terms, indices, widths)
            by_direction = list(map(matmul, stacked_differences(criterion, terms), by_index))
            return self._on_tile(tile, along), by_direction

        value, by_direction = total(on_tile, self.terms)
        taken, back_from_taken = jax.vjp(self.near.quadratic, points)
        return value - taken, back(by_direction)[0] - back_from_taken(xp.ones_like(taken))[0]
