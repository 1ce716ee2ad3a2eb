"""Prices at which no seller can do better. A single seller's are its best prices."""

from typing import NamedTuple

import numpy as np

from .._tracing import put
from .market import Market, Profits, Seller

# Profit is not concave, so a search scores this many points, and climbs from the best few.
_CANDIDATES = 32
_STARTS = 3
# Rivals start from these quantiles of the observed prices.
_OPENINGS = (0.5, 0.05, 0.95)
_MOST_ROUNDS = 40
_MOST_SWEEPS = 200
_MOST_STEPS = 6
# These three distances are in the terms' units.
_STEP = 0.01  # of a difference
_SETTLED = 2e-3  # of a move that is negligible
_APART = 0.25  # between distinct answers
# A distant peak is a rival if it falls short by less than this share of the profit.
_RIVAL_SHARE = 0.002
# A reply is better if it gains this share.
_BETTER = 0.001


class Solution(NamedTuple):
    """It holds each version's own answer."""

    terms: np.ndarray  # (versions, terms)
    profits: np.ndarray  # (versions, sellers)
    optimism: np.ndarray  # (versions, sellers) what a version gains by leaving the estimate's terms
    shares: np.ndarray  # (choices,)
    at_edge: np.ndarray  # (terms,) of the observed prices
    has_rival: bool  # distant prices do about as well, or are an equilibrium too
    is_found: bool


def solve_market(market: Market) -> Solution:
    """Search on a sample of the occasions, finish on all, and step on each version's quadratic."""
    search = _best_of_one if len(market.sellers) == 1 else _equilibrium
    terms, has_rival, is_found = search(market)
    game = _QuadraticGame(market, terms)
    terms, at = game.finished(terms)

    value = market.profit_versions(terms)
    free = np.flatnonzero(np.isnan(market.held))
    gradient = np.tile(at.gradient, (len(value), 1, 1))
    steps = market.inward(terms, _STEP)
    for term in free:
        change = market.profit_versions(terms + steps * (np.arange(len(terms)) == term)) - value
        gradient[..., term] += (change - change[0]) / steps[term]
    moves = game.moves(terms, gradient)
    moves -= moves[0]
    gains = (
        np.einsum("vst,vt->vs", gradient, moves)
        + np.einsum("vt,stu,vu->vs", moves, game.hessians, moves, optimize=True) / 2
    )

    at_edge = np.zeros(len(terms), bool)
    for limit in market.scheme.limits:
        if (
            limit.edge_of in free
            and limit.weights @ terms - limit.least < _SETTLED * abs(limit.weights) @ market.units
        ):
            at_edge[limit.edge_of] = True
    terms = np.where(abs(terms) < 1e-9 * market.units, 0, terms)  # A discount of none.
    return Solution(terms + moves, value + gains, gains, at.shares, at_edge, has_rival, is_found)


def _limits(market: Market, seller: Seller, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give A and b such that a seller's moves x from `terms`, in units, must have A x + b >= 0."""
    own = [one for one in market.scheme.limits if one.weights[seller.free].any()]
    weights = np.array([one.weights for one in own]).reshape(-1, len(terms))
    slack = weights @ terms - [one.least for one in own]
    weights = (weights * market.units)[:, seller.free]
    sizes = np.linalg.norm(weights, axis=1)
    return weights / sizes[:, None], slack / sizes


def _climbed(market: Market, at: int, start: np.ndarray) -> np.ndarray:
    """Climb to the peak of one seller's profit above `start`."""
    from scipy.optimize import minimize  # It takes a fifth of a second to import.

    seller = market.sellers[at]
    if not len(seller.free):
        return start
    units = market.units[seller.free]
    weights, slack = _limits(market, seller, start)
    # A step of one unit can gain about this much.
    first = market.profits(start)
    scale = max(
        abs(first.values[at]),
        abs(first.gradient[at, seller.free] * units).max(),
        1e-12 * units.max(),
    )

    def terms_at(moves: np.ndarray) -> np.ndarray:
        return _within(market, put(start, seller.free, start[seller.free] + units * moves))

    def loss(moves: np.ndarray) -> tuple[float, np.ndarray]:
        found = market.profits(terms_at(moves)) if moves.any() else first
        return -found.values[at] / scale, -found.gradient[at, seller.free] * units / scale

    limits = {
        "type": "ineq",
        "fun": lambda moves: weights @ moves + slack,
        "jac": lambda _: weights,
    }
    options = {"ftol": 1e-8, "maxiter": 50 + 10 * len(units)}
    return terms_at(
        minimize(loss, 0 * units, jac=True, method="SLSQP", constraints=limits, options=options).x
    )


def _within(market: Market, terms: np.ndarray) -> np.ndarray:
    """Rounding must not take a good's price past the observed ones, where a spline ends."""
    if market.scheme.goods[0] != (0,):
        return terms
    count = len(market.least)
    prices = np.where(
        np.isnan(market.held[:count]), terms[:count].clip(market.least, market.most), terms[:count]
    )
    return np.r_[prices, terms[count:]]


def _candidates(market: Market, at: int, terms: np.ndarray, count: int) -> np.ndarray:
    """Draw one seller's offers `(count, terms)`, best first. Half have one quantile for all."""
    rng = np.random.default_rng(0)
    owned = market.sellers[at].owned
    quantiles = rng.uniform(size=(count, len(market.least)))
    quantiles[::2] = np.linspace(0.02, 0.98, len(quantiles[::2]))[:, None]
    depths = rng.uniform(size=count) ** 2
    points = np.where(owned, list(map(market.terms_at, quantiles, depths)), terms)
    return points[np.argsort([-market.profits(point).values[at] for point in points])]


def _are_apart(market: Market, one: np.ndarray, other: np.ndarray, distance: float) -> bool:
    return bool((abs(one - other) > distance * market.units).any())


def _best_of_one(market: Market) -> tuple[np.ndarray, bool, bool]:
    usual = market.terms_at(0.5, 0.0)
    peaks = [
        _climbed(market, 0, start) for start in _candidates(market, 0, usual, _CANDIDATES)[:_STARTS]
    ]
    peaks = [
        one
        for at, one in enumerate(peaks)
        if all(_are_apart(market, one, other, _SETTLED) for other in peaks[:at])
    ]
    heights = np.array([market.profits(peak, every_row=len(peaks) > 1).values[0] for peak in peaks])
    best = peaks[heights.argmax()]
    has_rival = any(
        height > (1 - _RIVAL_SHARE) * heights.max() > 0 and _are_apart(market, peak, best, _APART)
        for peak, height in zip(peaks, heights, strict=True)
    )
    return best, has_rival, True


def _equilibrium(market: Market) -> tuple[np.ndarray, bool, bool]:
    """Let the sellers reply in turn, from a few openings, until none has a better reply."""
    found: list[np.ndarray] = []
    for opening in _OPENINGS:
        terms = market.terms_at(opening, 0.0)
        for _ in range(_MOST_ROUNDS):
            before = terms
            for at in range(len(market.sellers)):
                terms = _climbed(market, at, terms)
            if not all(_are_apart(market, terms, one, 10 * _SETTLED) for one in found):
                break
            if not _are_apart(market, terms, before, _SETTLED):
                if (better := _better_reply(market, terms)) is None:
                    found.append(terms)
                    break
                terms = better
    if not found:
        return terms, False, False
    return found[0], any(_are_apart(market, one, found[0], _APART) for one in found), True


def _better_reply(market: Market, terms: np.ndarray) -> np.ndarray | None:
    for at, profit in enumerate(market.profits(terms).values):
        reply = _climbed(market, at, _candidates(market, at, terms, _CANDIDATES // 2)[0])
        if market.profits(reply).values[at] > profit + _BETTER * abs(profit):
            return reply
    return None


class _QuadraticGame:
    """In this game the profits are quadratics, with the market's Hessians at some terms."""

    def __init__(self, market: Market, terms: np.ndarray) -> None:
        self._market = market
        at = market.profits(terms)
        steps = market.inward(terms, _STEP)
        changes = [market.profits(terms + step).gradient - at.gradient for step in np.diag(steps)]
        hessians = np.stack(changes, -1) / steps
        self.hessians = (hessians + hessians.swapaxes(1, 2)) / 2  # (sellers, terms, terms)
        self._inverses = []
        for seller, hessian, value in zip(market.sellers, self.hessians, at.values, strict=True):
            own = np.ix_(seller.free, seller.free)
            units = np.outer(market.units, market.units)
            values, vectors = np.linalg.eigh(-(hessian * units)[own])
            # Where profit is flat or convex, a step must stay finite.
            values = np.maximum(values, 1e-3 * max(abs(value), abs(values).max(initial=0)) + 1e-300)
            hessian[own] = -(vectors * values @ vectors.T) / units[own]
            self._inverses.append(vectors / values @ vectors.T)

    def finished(self, terms: np.ndarray) -> tuple[np.ndarray, Profits]:
        """Take Newton's steps on all the occasions, and give the terms and profits at their end."""
        market = self._market
        at = market.profits(terms, every_row=True)
        for _ in range(_MOST_STEPS):
            move = self.moves(terms, at.gradient[None])[0]
            trial = _within(market, terms + move / max(abs(move / market.units).max() / _APART, 1))
            if not _are_apart(market, trial, terms, _SETTLED / 10):
                break
            new = market.profits(trial, every_row=True)
            if len(market.sellers) == 1 and new.values[0] < at.values[0] - 1e-6 * abs(at.values[0]):
                break
            terms = trial
            at = new
        return terms, at

    def moves(self, terms: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Give the moves `(versions, terms)` to each version's equilibrium.

        The profits' `gradient` is `(versions, sellers, terms)`.
        """
        market = self._market
        moves = np.zeros((len(gradient), len(terms)))
        limits = [_limits(market, seller, terms) for seller in market.sellers]
        for _ in range(_MOST_ROUNDS if len(limits) > 1 else 1):
            before = moves.copy()
            for at, (seller, inverse) in enumerate(
                zip(market.sellers, self._inverses, strict=True)
            ):
                units = market.units[seller.free]
                moves[:, seller.free] = 0
                pull = (gradient[:, at] + moves @ self.hessians[at])[:, seller.free] * units
                moves[:, seller.free] = units * _nearest_allowed(
                    pull @ inverse, inverse, *limits[at]
                )
            if not _are_apart(market, moves, before, 1e-8):
                break
        return moves


def _nearest_allowed(
    moves: np.ndarray, inverse: np.ndarray, weights: np.ndarray, slack: np.ndarray
) -> np.ndarray:
    """Find the peaks of quadratics within linear limits from their free ones (Hildreth)."""
    pushes = weights @ inverse
    multipliers = np.zeros((len(slack), len(moves)))
    for _ in range(_MOST_SWEEPS):
        before = moves
        for at in np.flatnonzero(((moves @ weights.T + slack) < 0).any(0) | multipliers.any(1)):
            change = np.maximum(
                -(moves @ weights[at] + slack[at]) / (pushes[at] @ weights[at]), -multipliers[at]
            )
            multipliers[at] += change
            moves = moves + np.outer(change, pushes[at])
        if abs(moves - before).max(initial=0) < 1e-9:
            break
    return moves
