"""The sieve's links: their sizes, and the nodes that integrate over tastes.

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

from ..._tracing import AnyArray, is_traced, xp
from ...model.coefficients import Model
from ...model.layout import FEW_CHOICES, FEW_GOODS, Bundle
from .probability import LogitForm, Nodes, Utility


class _Sizes(NamedTuple):
    first_level: int = 2**11  # rows; the sieve gains a level each time that they grow eightfold
    most_dimensions: int = 3  # of z; nodes cannot fill more
    factors: int = 2  # More goods than that share this many factors.
    # These are the nodes for each number of dimensions. A multiple of 16 is twice as fast on a CPU.
    points: tuple[int, ...] = (0, 0, 512, 1152)
    points_for_many_choices: int = 128  # where each costs the most
    most_scaled_choices: int = 16
    most_counted: int = 256  # agents a row, past which counts show no more of the link's shape
    # If t were longer, a few nodes could take any shape, and would be fitted to odd rows.
    longest_scale: float = 0.75


class _Penalties(NamedTuple):
    """These are the normal penalties' standard deviations, in units of the logistic errors."""

    vague: float = 50.0  # only keeps its parameter finite under separation
    large_bundle: float = 1.5  # few rows inform the constant of three or more goods
    loading: float = 4.0  # on L; it holds the overall scale, in which the likelihood is nearly flat
    usual_loading: float = 2.0  # the centre of that penalty, on L's diagonal
    hermite: float = 2.5
    scale: float = 0.25  # t is in an exponent, and nodes reach four standard deviations
    sensitivity: float = 2.0  # of the log of a factor, for a standard deviation of a term
    bend: float = 0.5  # over all the knots, so that more of them do not roughen f


class _Search(NamedTuple):
    tolerance: float = 1e-3  # squared standard errors from the maximum, at which a fit stops
    rough_tolerance: float = 0.04  # which is enough to compare peaks
    replicate_tolerance: float = 0.6  # which is small beside a replicate's own move
    most_damping: float = 1e8  # the search has stalled: no step gains, however short
    # Rounding, a kink, or tastes with no spread can leave a search crawling just short of the peak.
    patience: int = 50  # steps, after which it settles for the next tolerance
    settled_tolerance: float = 0.1  # past which a fit is flagged
    max_steps: int = 600
    first_damping: float = 30.0  # a start is far off
    restart_damping: float = 1.0  # a rough peak is near
    skews: tuple[float, ...] = (0.0, 1.0, -1.0)  # of the starts' tastes, in logits
    rugged: float = 5.0  # If they end this far apart, as many more starts follow.
    # Each of those has a length of t, and a factor on L.
    scaled_starts: tuple[tuple[float, float], ...] = ((-0.6, 1.0), (-0.6, 3.0), (0.6, 3.0))
    coarser: int = 4  # The starts climb with this many times fewer nodes.
    fewest_points: int = 64  # They keep at least this many.
    # A table's side is one of these factors times a power of the rows. A cubic's error falls with
    # the fourth power of the side; standard errors fall too, and the link grows sharper.
    coarse_table: float = 2.3
    fine_table: float = 4.2
    side_power: float = 0.2
    least_side: int = 16
    table_resolution: float = 0.05  # a table's values do not show a smaller gain
    table_tolerance: float = 5e-3  # at which a fit on a table stops
    checked_tolerance: float = 2.0  # exact passes climb this near, and a corrected table finishes
    # A table is close if its information is right to this share, and its peak to this distance.
    table_information: float = 0.02
    table_distance: float = 25.0
    most_checks: int = 3  # after which exact passes finish
    middle_rows: int = 2**17  # A much larger sample climbs on this many before it climbs on all.
    searched_choices: int = 2**17  # The starts are compared on this many rows times choices.
    fewest_searched: int = 2**11  # They get at least this many rows.
    same_height: float = 0.1
    contending: float = 5.0  # a rough peak this far below the best may still win
    least_disagreement: float = 0.5  # standard errors; less would widen an interval by a tenth
    longest_step: float = 2.0  # logits: with rare purchases, a full step overshoots to a plateau
    least_metric: float = 0.05  # damping treats a vague penalty as this strong


class _Variance(NamedTuple):
    many_rows: int = 88_000  # from here on, the observed choices stand for all of them
    hessian_rows: int = 2**15  # are enough for the Hessians of the jackknife and a first stage
    few_clusters: int = 60  # up to here, each is large enough to pull the fit toward itself
    most_leverage: float = 0.9  # at 1, as with a dummy of its own, a cluster cannot be rescaled
    tolerance: float = 1e-3  # of those rescaled scores, as a share
    most_steps: int = 20


class _Flags(NamedTuple):
    undetermined: float = 7.0  # logits by which a standard error moves utility
    strong: float = 3.0  # standard errors from zero, for a denominator's ratios to be near normal
    vague_correlation: float = 3**-0.5  # the standard deviation of a guess between -1 and 1
    clear_interaction: float = 2.0  # standard errors from zero, to be told from the tastes
    clear_spread: float = 2.0  # standard errors from zero, for a term to change their spread
    clear_noise: float = 2.0  # and for the logistic errors' share of the noise
    enough_rows: int = 5000  # to determine whatever the menus allow
    weak_f: float = 10.0  # Staiger and Stock's rule for a first stage


SIZES = _Sizes()
PENALTIES = _Penalties()
SEARCH = _Search()
VARIANCE = _Variance()
FLAGS = _Flags()


# Rare purchases come from the tails. Sixteen nodes reach this many standard deviations.
_REACH = 3.2
# Each doubling of the nodes adds this many.
_FURTHER = 0.24
# This share of the outermost radius is cubic, which packs the nodes where the weight is.
_STRETCH = 0.3


class Grid(NamedTuple):
    nodes: np.ndarray  # (nodes, dimensions)
    weights: np.ndarray  # (nodes,)

    def standardised(self) -> "Grid":
        """Make the weights sum to 1, and the covariance I about a mean that must be near 0."""
        weights = self.weights / self.weights.sum()
        nodes = self.nodes - weights @ self.nodes
        values, vectors = np.linalg.eigh(nodes.T @ (weights[:, None] * nodes))
        return Grid(nodes @ (vectors / np.sqrt(values)) @ vectors.T, weights)


@functools.cache
def ball(dimensions: int, points: int, finer: float = 1.0) -> Grid:
    """Make the trapezoid rule on a hexagonal or body-centred lattice, cut to a ball.

    Its error falls exponentially as the spacing does, and the goods' order does not change it.
    It is `finer` times denser along the diagonal. Only whole shells count, so a few of the
    `points` may have next to no weight.
    """
    if points == 1:
        return Grid(np.zeros((1, dimensions)), np.ones(1))
    half = math.ceil((points * finer) ** (1 / dimensions))
    whole = np.indices((2 * half + 1,) * dimensions).reshape(dimensions, -1).T - half
    # The lattice is the cubic one of one more dimension, seen along its diagonal.
    lattice = whole + ((dimensions + 1) ** -0.5 / finer - 1) * whole.mean(1, keepdims=True)
    distance = np.linalg.norm(lattice, axis=1).round(9)
    nearest = np.argsort(distance, kind="stable")[: points + 1]
    share = distance[nearest[:-1]] / distance[nearest[-1]]
    reach = _REACH + _FURTHER * math.log2(points / 16) * (2 / dimensions) ** 1.5
    factor = 1 - _STRETCH + _STRETCH * share**2
    nodes = lattice[nearest[:-1]] * (reach * factor / distance[nearest[-1]])[:, None]
    volume = factor ** (dimensions - 1) * (factor + 2 * _STRETCH * share**2)
    return Grid(
        nodes, volume * np.exp(-(nodes**2).sum(1) / 2) * np.where(share < 1, 1, 1e-9)
    ).standardised()


def hermite_powers(dimensions: int, degree: int) -> np.ndarray:
    """List the powers `(terms, dimensions)` of total degree 2 to `degree`."""
    every = itertools.product(range(degree + 1), repeat=dimensions)
    return np.array([p for p in every if 2 <= sum(p) <= degree], int).reshape(-1, dimensions)


def hermite_terms(nodes: AnyArray, degree: int) -> AnyArray:
    """Give the normalised products `(terms, nodes)` with those powers."""
    by_power = [0 * nodes + 1, nodes]
    dimensions = nodes.shape[1]
    for n in range(1, degree):
        by_power.append((nodes * by_power[n] - n**0.5 * by_power[n - 1]) / (n + 1) ** 0.5)
    table = (xp if is_traced(nodes) else np).stack(by_power)
    return table[hermite_powers(dimensions, degree), :, np.arange(dimensions)[None]].prod(1)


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

    @functools.cached_property
    def penalty(self) -> tuple[Shape, Shape]:
        """Give each parameter's centre and standard deviation."""
        usual, wide = self._loading_penalty
        fresh = slice(None if self.points > 1 else 0)
        lasting = slice(None if self.lasting > 1 else 0)
        is_vague = [len(goods) <= 2 or self.kind == "logit" for goods in self.sets]
        n_scales = min(self.n_scaled, 1) if self.money else self.n_scaled
        n_terms = self.hermite_mask[0].sum()
        spread = Shape(
            constants=np.where(is_vague, PENALTIES.vague, PENALTIES.large_bundle),
            root=wide[fresh],
            hermite=np.full((self.n_goods, n_terms), self.taste_spread * PENALTIES.hermite),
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
    def loading_places(self) -> np.ndarray:
        """Give each entry of L `(J, dimensions)` its place in `Shape.root`, or -1 for a zero."""
        return np.arange(self.n_goods * self.dimensions).reshape(self.n_goods, -1)

    def _rule(self, points: int) -> Grid:
        # The factor that all goods share moves a choice's utility the most.
        return ball(self.dimensions, points, self.n_goods / self.dimensions)

    @functools.cached_property
    def hermite_basis(self) -> np.ndarray:
        """Give H(z), `(terms, points)`.

        Factors bend only along the one that all goods share. Otherwise any one good could take
        the other for its own tastes, and each choice of that good would be a peak.
        """
        z = self.fresh_grid.nodes
        z = z.sum(1, keepdims=True) / self.factors**0.5 if self.factors else z
        return hermite_terms(z, self.degree)

    @property
    def hermite_mask(self) -> np.ndarray:
        """Tell which of those terms each good has, `(J, terms)`."""
        return np.ones((self.n_goods, len(self.hermite_basis)), bool)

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
    def nodes(self) -> Nodes:
        """Give the nodes, whose basis holds z, H(z) and y."""
        parts = [
            self.grid.nodes.T[: None if self.points > 1 else 0],
            np.tile(self.hermite_basis, self.lasting or 1),
            np.repeat(self.lasting_grid.nodes, self.points, 0).T[: None if self.lasting else 0],
        ]
        members = tuple(tuple(np.flatnonzero(sets).tolist()) for sets in self.includes.T)
        return Nodes(
            form=LogitForm(self.n_scaled, self.longest_scale, members if self.n_scaled else ()),
            includes=self.includes.astype(float),
            z=self.grid.nodes.T,
            basis=np.concatenate(parts),
            weights=self.grid.weights,
            lasting_weights=self.lasting_grid.weights,
        )

    @functools.cached_property
    def places(self) -> Utility:
        """Tell where each entry of a `Utility` stands in a flat `Shape`, or -1 for a zero."""
        own = self.unflatten(np.arange(self.size))
        has_term = self.hermite_mask
        hermite = np.full(has_term.shape, -1)
        hermite[has_term] = own.hermite.ravel()

        def as_matrix(places: np.ndarray) -> np.ndarray:
            matrix = self.loading_places
            return np.where(matrix < 0, -1, places[matrix]) if places.size else matrix[:, :0]

        return Utility(
            sizes=np.full(len(self.model.indices), -1),
            constants=own.constants,
            tastes=np.hstack([as_matrix(own.root), hermite, as_matrix(own.lasting)]),
            scale=own.scale,
            bends=own.bends,
        )

    def utility(self, flat: AnyArray) -> Utility:
        """Arrange the parameters `flat` for `probability`. The indices' sizes are left at 0."""
        with_zero = xp.concatenate([flat, xp.zeros(1, flat.dtype)])
        return Utility(*(with_zero[places] for places in self.places))

    @functools.cached_property
    def size(self) -> int:
        return sum(part.size for part in self.penalty[0])

    def unflatten(self, flat: AnyArray) -> Shape:
        """Make the shape whose fields stand end to end in `flat`."""
        shapes = [part.shape for part in self.penalty[0]]
        edges = itertools.pairwise(itertools.accumulate(map(math.prod, shapes), initial=0))
        return Shape(*(flat[a:b].reshape(s) for (a, b), s in zip(edges, shapes, strict=True)))
