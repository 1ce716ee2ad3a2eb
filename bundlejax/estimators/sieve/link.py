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
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._namespace import AnyArray
from ...model.choices import Bundle, Members, includes
from ...model.coefficients import Model
from .quadrature import Grid, grid, hermite_terms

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

    constants: AnyArray  # (sets of goods,) c, in the order of `Link.sets`
    root: AnyArray  # (J (J + 1) / 2,) the upper triangle of L, which is symmetric
    hermite: AnyArray  # (J, terms) h
    scale: AnyArray  # (indices, J) t
    bends: AnyArray  # (curved indices, knots) changes in the logarithm of f's slope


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

    @functools.cached_property
    def members(self) -> Members:
        return tuple(
            tuple(np.flatnonzero(sets).tolist()) for sets in includes(self.n_goods, self.sets).T
        )

    @property
    def grid(self) -> Grid:
        return grid(self.n_goods, self.points)

    @functools.cached_property
    def taste_basis(self) -> np.ndarray:
        """`(J, m, nodes)` z and H(z) for each good."""
        nodes = np.tile(self.grid.nodes.T, (self.n_goods, 1, 1))[
            :, : None if self.points > 1 else 0
        ]
        return np.concatenate([nodes, hermite_terms(self.n_goods, self.points, self.degree)], 1)

    @functools.cached_property
    def taste_places(self) -> np.ndarray:
        """`(J, m)` which entry of L and h, end to end, multiplies each of `taste_basis`."""
        shape, upper = self.penalty[0], np.zeros((self.n_goods,) * 2, int)
        if self.points == 1:
            return upper[:, :0]
        upper[np.triu_indices(self.n_goods)] = range(shape.root.size)
        hermite = shape.root.size + np.arange(shape.hermite.size).reshape(shape.hermite.shape)
        return np.hstack([np.maximum(upper, upper.T), hermite])

    @property
    def n_varying(self) -> int:
        """The sets whose utility depends on z."""
        return max(self.n_goods, self.n_curved)

    @property
    def size(self) -> int:
        return sum(part.size for part in self.penalty[0])

    def unflatten(self, flat: AnyArray) -> Shape:
        """The shape whose fields stand end to end in `flat`."""
        shapes = [part.shape for part in self.penalty[0]]
        edges = itertools.pairwise(itertools.accumulate(map(math.prod, shapes), initial=0))
        return Shape(*(flat[a:b].reshape(s) for (a, b), s in zip(edges, shapes, strict=True)))
