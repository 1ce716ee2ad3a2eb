"""From one occasion's indices to its choice probabilities.

With indices v, and nodes z of weight a, a good's utility and a bundle's effect at a node are

    u_j = exp(t_j'z) (f_j(v_j) + c_j) + (L z)_j + h_j'H(z)
    g_b = exp(t_b'z) (f_b(v_b) + c_b), or just c_b for a bundle with no regressors,

    P(d) = sum over nodes of  a softmax_d(sum_j d_j u_j + sum of g_b over the bundles in d).

H holds Hermite terms and f is increasing. The normal link keeps only L and c, and the logit
link only c. Whatever the parameters, demand rises with a good's own index, and with g = 0 it
does not depend on the other goods' indices.

Turning z changes no probability. L is left free to turn with it, since a search that may not,
as with a symmetric L, stops at peaks that are only barriers between two forms of one model.

With lasting tastes, a node is a pair (z, y), u_j gains (K y)_j, and y is the same in all of an
agent's periods. With money, f is the identity, and one t serves every good and bundle. With
sensitivity, the price in v is multiplied by the exponential of an index of some terms of S.
"""

import dataclasses
import functools
import itertools
import math
from typing import ClassVar, NamedTuple

import numpy as np

from ..._tracing import AnyArray
from ...model.coefficients import Model
from ...model.layout import FEW_CHOICES, FEW_GOODS, Bundle
from .constants import PENALTIES, SIZES
from .logit_forms import LogitForm, form_for
from .quadrature import Grid, ball, hermite_terms

LINKS = ("flexible", "normal", "logit")
LOGISTIC_VARIANCE = math.pi**2 / 3


class Shape(NamedTuple):
    """These are the link's parameters."""

    constants: AnyArray  # (sets of goods,) c, in the order of `Link.sets`
    root: AnyArray  # the entries of L, which is (J, dimensions)
    hermite: AnyArray  # (J, terms) h
    lasting: AnyArray  # K, as `root` is L
    scale: AnyArray  # (scaled sets, dimensions) t
    bends: AnyArray  # (curved indices, knots) changes in the logarithm of f's slope
    sensitivity: AnyArray  # (terms,) of the logarithm of the price's coefficient, in those of S


@dataclasses.dataclass(frozen=True)
class Link:
    """A link is a model with the size of its sieve."""

    model: Model
    kind: str
    points: int  # of the quadrature over z
    degree: int  # of H
    knots: int  # of f
    factors: int = 0  # the dimensions of z, if they are fewer than the goods
    lasting: int = 0  # points of the quadrature over y
    money: tuple[int, ...] = ()  # the columns of each good's price, and of any discount
    sensitivity: tuple[int, ...] = ()  # the columns of S that the price's coefficient depends on
    taste_spread: float = 1.0  # widens the penalty on h; only a `SymmetricLink` has another

    most_scaled_choices: ClassVar[int] = SIZES.most_scaled_choices
    longest_scale: ClassVar[float] = SIZES.longest_scale

    @classmethod
    def for_rows(
        cls,
        model: Model,
        kind: str,
        n_rows: int,
        *,
        money: tuple[int, ...] = (),
    ) -> "Link":
        if kind not in LINKS:
            raise ValueError(f"link must be one of {LINKS}, not {kind!r}.")
        layout = model.layout
        is_flexible = kind == "flexible"
        factors = SIZES.factors if layout.n_goods > SIZES.most_dimensions else 0
        dimensions = factors or layout.n_goods
        level = max(math.ceil(math.log2(n_rows / SIZES.first_level) / 3), 0)
        is_wide = layout.n_choices > FEW_CHOICES
        points = SIZES.points_for_many_choices if is_wide else SIZES.points[dimensions]
        return cls(
            model,
            kind,
            points=1 if kind == "logit" else points,
            degree=2 + level // 2 if is_flexible else 1,
            knots=max(3 + level, 4) if is_flexible and not money else 0,
            factors=factors,
            money=money,
        )

    @property
    def n_goods(self) -> int:
        return self.model.layout.n_goods

    @property
    def dimensions(self) -> int:
        return self.factors or self.n_goods

    @functools.cached_property
    def sets(self) -> tuple[Bundle, ...]:
        """List every good and bundle that can be bought, those with an index first."""
        sizes = range(2, (self.n_goods if self.n_goods <= FEW_GOODS else 2) + 1)
        bundles = (b for size in sizes for b in itertools.combinations(range(self.n_goods), size))
        return tuple(
            dict.fromkeys((*self.model.index_goods, *filter(self.model.layout.can_buy, bundles)))
        )

    @functools.cached_property
    def includes(self) -> np.ndarray:
        """Tell `(sets, choices)` whether a choice holds a set."""
        return self.model.layout.includes(self.sets)

    @property
    def n_curved(self) -> int:
        """Count the indices that have an f. Without a W, nothing tells f's scale from S's."""
        return len(self.model.layout.index_goods) if self.knots else 0

    @property
    def n_scaled(self) -> int:
        """Count the sets that have a t. Without any, sums over choices are matrix products."""
        if self.kind != "flexible" or self.model.layout.n_choices > self.most_scaled_choices:
            return 0
        return len(self.sets) if self.money else self.n_curved

    @property
    def n_varying(self) -> int:
        """Count the sets whose utility depends on the node."""
        return max(self.n_goods, self.n_scaled)

    @functools.cached_property
    def form(self) -> LogitForm:
        return form_for(self.includes, is_scaled=self.n_scaled > 0)

    @functools.cached_property
    def penalty(self) -> tuple[Shape, Shape]:
        """Give each parameter's centre and standard deviation."""
        usual, wide = self._loading_penalty
        fresh = slice(None if self.points > 1 else 0)
        lasting = slice(None if self.lasting > 1 else 0)
        is_vague = [len(goods) <= 2 or self.kind == "logit" for goods in self.sets]
        n_scales = min(self.n_scaled, 1) if self.money else self.n_scaled
        spread = Shape(
            constants=np.where(is_vague, PENALTIES.vague, PENALTIES.large_bundle),
            root=wide[fresh],
            hermite=np.full(self.hermite_basis.shape[:2], self.taste_spread * PENALTIES.hermite),
            lasting=wide[lasting],
            scale=np.full((n_scales, self.dimensions), PENALTIES.scale),
            bends=np.full((self.n_curved, self.knots), PENALTIES.bend / max(self.knots, 1) ** 0.5),
            sensitivity=np.full(len(self.sensitivity), PENALTIES.sensitivity),
        )
        centre = Shape(*map(np.zeros_like, spread))
        return centre._replace(root=usual[fresh], lasting=usual[lasting] / 2), spread

    @property
    def _loading_penalty(self) -> tuple[np.ndarray, np.ndarray]:
        """At L = 0 the likelihood is flat in the correlation, so the centre is another point."""
        shape = (self.n_goods, self.dimensions)
        pattern = np.full(shape, 1 / 2) if self.factors else np.eye(*shape)
        usual = PENALTIES.usual_loading * pattern
        return usual.ravel(), np.full(usual.size, PENALTIES.loading)

    @property
    def loading_places(self) -> tuple[np.ndarray, np.ndarray]:
        """Give each entry of L `(J, dimensions)` its place in `Shape.root`, and 1 if it counts."""
        places = np.arange(self.n_goods * self.dimensions).reshape(self.n_goods, -1)
        return places, np.ones(places.shape)

    def _rule(self, points: int) -> Grid:
        # The factor that all goods share moves a choice's utility the most.
        return ball(self.dimensions, points, self.n_goods / self.dimensions)

    @functools.cached_property
    def hermite_basis(self) -> np.ndarray:
        """Give H(z) for each good, `(J, terms, points)`.

        Factors bend only along the one that all goods share. Otherwise any one good could take
        the other for its own tastes, and each choice of that good would be a peak.
        """
        z = self.fresh_grid.nodes
        z = z.sum(1, keepdims=True) / self.factors**0.5 if self.factors else z
        return np.tile(hermite_terms(z, self.degree), (self.n_goods, 1, 1))

    @functools.cached_property
    def grid(self) -> Grid:
        """Give the values of z, for each value of y in turn."""
        z = self.fresh_grid
        y = self.lasting_grid
        return Grid(np.tile(z.nodes, (len(y.weights), 1)), np.outer(y.weights, z.weights).ravel())

    @property
    def fresh_grid(self) -> Grid:
        return self._rule(self.points)

    @property
    def lasting_grid(self) -> Grid:
        return self._rule(self.lasting or 1)

    @functools.cached_property
    def taste_basis(self) -> np.ndarray:
        """Give z, H(z) and y for each good, `(J, m, nodes)`."""

        def for_goods(nodes: np.ndarray, is_used: bool) -> np.ndarray:
            return (self.loading_places[1][..., None] * nodes.T)[:, : None if is_used else 0]

        parts = [
            for_goods(self.grid.nodes, self.points > 1),
            np.tile(self.hermite_basis, self.lasting or 1),
            for_goods(np.repeat(self.lasting_grid.nodes, self.points, 0), self.lasting > 0),
        ]
        return np.concatenate(parts, 1)

    @functools.cached_property
    def taste_places(self) -> np.ndarray:
        """Tell which entry of L, h and K, end to end, multiplies each of `taste_basis`."""
        shape = self.penalty[0]
        matrix = self.loading_places[0]
        hermite = shape.root.size + np.arange(shape.hermite.size).reshape(shape.hermite.shape)
        lasting = shape.root.size + hermite.size + matrix
        return np.hstack([matrix[:, : shape.root.size], hermite, lasting[:, : shape.lasting.size]])

    @property
    def size(self) -> int:
        return sum(part.size for part in self.penalty[0])

    def unflatten(self, flat: AnyArray) -> Shape:
        """Make the shape whose fields stand end to end in `flat`."""
        shapes = [part.shape for part in self.penalty[0]]
        edges = itertools.pairwise(itertools.accumulate(map(math.prod, shapes), initial=0))
        return Shape(*(flat[a:b].reshape(s) for (a, b), s in zip(edges, shapes, strict=True)))
