"""From one occasion's indices to its choice probabilities.

With indices v, and nodes z of weight a, a good's utility and a bundle's effect at a node are

    u_j = exp(t_j'z) (f_j(v_j) + c_j) + (L z)_j + h_j'H(z)
    g_b = exp(t_b'z) (f_b(v_b) + c_b), or just c_b for a bundle with no regressors,

    P(d) = sum over nodes of  a softmax_d(sum_j d_j u_j + sum of g_b over the bundles in d).

H holds Hermite terms and f is increasing. The normal link keeps only L and c, and the logit
link only c. Whatever the parameters, demand rises with a good's own index, and with g = 0 it
does not depend on the other goods' indices.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._numerics import matmul
from ...model.choices import Bundle
from ...model.coefficients import Model
from .quadrature import grid, hermite_terms

LINKS = ("flexible", "normal", "logit")
LOGISTIC_VARIANCE = math.pi**2 / 3
# Standard deviations of the normal penalties, in units of the logistic errors. Those on
# coefficients and constants only keep them finite under separation.
VAGUE = 50.0
_LARGE_BUNDLE, _OWN_ROOT, _CROSS_ROOT, _HERMITE, _SCALE, _BEND = 1.5, 2.5, 5.0, 2.5, 0.25, 0.5
# At L = 0 the likelihood is flat in the correlation, so the penalty pulls toward another point.
_USUAL_ROOT = 2.0
# The sieve gains a level each time the rows grow eightfold from here.
_FIRST_LEVEL = 2**12


class Shape(NamedTuple):
    """The link's parameters."""

    constants: Any  # (sets of goods,) c, in the order of `Link.sets`
    root: Any  # (J (J + 1) / 2,) the upper triangle of L, which is symmetric
    hermite: Any  # (J, terms) h
    scale: Any  # (indices, J) t
    bends: Any  # (curved indices, knots) changes in the logarithm of f's slope


@dataclass(frozen=True)
class Link:
    """A model with the size of its sieve."""

    model: Model
    kind: str
    points: int  # of the quadrature
    degree: int  # of H
    knots: int  # of f

    @staticmethod
    def for_rows(model: Model, kind: str, n_rows: int) -> "Link":
        if kind not in LINKS:
            raise ValueError(f"link must be one of {LINKS}, not {kind!r}.")
        # Loops over a multiple of 16 nodes run twice as fast on a CPU.
        points = 64 * (model.layout.n_goods - 1)
        if kind != "flexible":
            return Link(model, kind, points if kind == "normal" else 1, degree=1, knots=0)
        level = max(-(-((n_rows - 1).bit_length() - (_FIRST_LEVEL - 1).bit_length()) // 3), 0)
        return Link(model, kind, points * (1 + level // 4), degree=2 + level // 2, knots=4 + level)

    @property
    def n_goods(self) -> int:
        return self.model.layout.n_goods

    @functools.cached_property
    def sets(self) -> tuple[Bundle, ...]:
        """Every good and bundle: those with an index first, in the model's order."""
        sizes = range(2, self.n_goods + 1)
        bundles = (b for size in sizes for b in itertools.combinations(range(self.n_goods), size))
        return tuple(dict.fromkeys((*self.model.index_goods, *bundles)))

    @property
    def n_curved(self) -> int:
        """The indices that have an f. Without a W, nothing tells f's scale from S's."""
        return len(self.model.layout.index_goods) if self.knots else 0

    @functools.cached_property
    def penalty(self) -> tuple[Shape, Shape]:
        """Each parameter's centre and standard deviation."""
        own = np.equal(*np.triu_indices(self.n_goods))[: None if self.points > 1 else 0]
        is_vague = [len(goods) <= 2 or self.kind == "logit" for goods in self.sets]
        spread = Shape(
            constants=np.where(is_vague, VAGUE, _LARGE_BUNDLE),
            root=np.where(own, _OWN_ROOT, _CROSS_ROOT),
            hermite=np.full(
                hermite_terms(self.n_goods, self.points, self.degree).shape[:2], _HERMITE
            ),
            scale=np.full((self.n_curved, self.n_goods), _SCALE),
            bends=np.full((self.n_curved, self.knots), _BEND / max(self.knots, 1) ** 0.5),
        )
        centre = Shape(*map(np.zeros_like, spread))._replace(root=_USUAL_ROOT * own)
        return centre, spread

    @property
    def size(self) -> int:
        return sum(part.size for part in self.penalty[0])

    def unflatten(self, flat: Any) -> Shape:
        """The shape whose fields stand end to end in `flat`."""
        shapes = [part.shape for part in self.penalty[0]]
        edges = itertools.pairwise(itertools.accumulate(map(math.prod, shapes), initial=0))
        return Shape(*(flat[a:b].reshape(s) for (a, b), s in zip(edges, shapes, strict=True)))


def curve(x: Array, bends: Array) -> Array:
    """An increasing function through 0, of an index `x` `()` in standard deviations.

    Its slope moves smoothly between positive levels, which change at evenly spaced knots.
    """
    count = len(bends)
    knots = np.linspace(-1, 1, count, dtype=x.dtype) * (1 + count / 8)
    width = knots[1] - knots[0]
    sums = np.tri(count + 1, count, -1, x.dtype)
    slopes = jnp.exp(matmul(sums - sums.mean(0), bends))  # type: ignore[arg-type]
    steps, level = jnp.diff(slopes) / 2, slopes[0] * x
    for at, knot in enumerate(knots):
        ramp = x + jnp.sqrt((x - knot) ** 2 + width**2) - np.hypot(knot, width)
        level = level + steps[at] * ramp
    return level


def tastes(link: Link, shape: Shape) -> Array:
    """`(J, nodes)` L z + h'H(z)."""
    real = shape.constants.dtype
    if link.points == 1:
        return jnp.zeros((link.n_goods, 1), real)
    places = np.zeros((link.n_goods,) * 2, int)
    places[np.triu_indices(link.n_goods)] = range(len(shape.root))
    root = matmul(np.eye(len(shape.root), dtype=real)[np.maximum(places, places.T)], shape.root)  # type: ignore[arg-type]
    nodes = jnp.asarray(grid(link.n_goods, link.points).nodes.T, real)
    terms = jnp.asarray(hermite_terms(link.n_goods, link.points, link.degree), real)
    return matmul(root, nodes) + (shape.hermite[..., None] * terms).sum(1)


def utilities(link: Link, shape: Shape, spread: Sequence[Any], indices: Array) -> list[Array]:
    """u and g for each of `link.sets`, as `(nodes,)` or `()`.

    `spread` holds the standard deviations of the curved ones among `indices`.
    """
    nodes = jnp.asarray(grid(link.n_goods, link.points).nodes.T, indices.dtype)
    random_part, values = tastes(link, shape), []
    for at in range(len(link.sets)):
        if at < link.n_curved:
            level = spread[at] * curve(indices[at] / spread[at], shape.bends[at])
            value = jnp.exp(matmul(shape.scale[at], nodes)) * (level + shape.constants[at])
        else:
            value = shape.constants[at] + (indices[at] if at < len(indices) else 0)
        values.append(value + random_part[at] if at < link.n_goods else value)
    return values
