"""`paper.lad_loss`, rearranged for speed.

The coefficients only decide I+ and I-, through the pattern of rising and falling indices. So a
search works out once what each pattern would lose, and then only picks among those.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from ..._tracing import pytree, static, xp
from ...model.coefficients import Model
from ...paper import IndexChange, contradiction
from ...search.criterion import Criterion, LinearForm, PairTerms, Smoothing, linear_range

Pattern = tuple[bool, ...]  # whether each index rises


class Implication(NamedTuple):
    """What a pattern implies for one choice."""

    choice: int
    rises: bool  # its probability


def inside(model: Model, choice: int) -> Pattern:
    """Which indices belong to goods that the `choice` includes."""
    return tuple(all(choice >> good & 1 for good in goods) for goods in model.index_goods)


@functools.cache
def predictions(model: Model) -> dict[Pattern, list[Implication]]:
    """The patterns that tell anything."""
    found: dict[Pattern, list[Implication]] = {}
    for choice in range(model.layout.n_choices):
        found.setdefault(inside(model, choice), []).append(Implication(choice, rises=True))
        mirror = tuple(not rises for rises in inside(model, choice))
        found.setdefault(mirror, []).append(Implication(choice, rises=False))
    return found


def pattern_gains(
    model: Model,
    dp: Sequence[Array],
    weight: Array,
    reward: Array | float = 0,
    loss: Callable[[Array], Array] = contradiction,
) -> tuple[Array, ...]:
    """What each telling pattern would gain, given the change `dp` in each probability."""
    return tuple(
        weight
        * (
            reward
            - sum(loss(dp[one.choice] if one.rises else -dp[one.choice]) for one in predicted)
        )
        for predicted in predictions(model).values()
    )


def can_escape(model: Model) -> bool:
    """Whether huge coefficients on S could put every pair in a pattern that tells nothing."""
    count = len(model.indices)
    return len(model.s_enters) == count and len(predictions(model)) < 2**count


def _holding(model: Model, signs: Sequence[IndexChange]) -> list[Array]:
    """Whether each telling pattern holds."""
    return [
        functools.reduce(
            operator.and_,
            [sign.rises if up else sign.falls for sign, up in zip(signs, pattern, strict=True)],
        )
        for pattern in predictions(model)
    ]


def _gains_that_hold(
    model: Model, gains: Sequence[Array], signs: Sequence[IndexChange], gate: Callable
) -> Array:
    """The sum of the gains whose patterns hold. Patterns that begin alike share their gates."""

    def below(branch: dict[Pattern, Array], depth: int) -> Array:
        if depth == len(signs):
            return next(iter(branch.values()))
        halves = [{p: g for p, g in branch.items() if p[depth] == up} for up in (False, True)]
        parts = [
            gate(side, below(half, depth + 1))
            for side, half in zip(signs[depth], halves, strict=True)
            if half
        ]
        return sum(parts[1:], parts[0])

    return below(dict(zip(predictions(model), gains, strict=True)), 0)


def index_changes(
    forms: Sequence[LinearForm], terms: PairTerms, indices: Sequence[Array], width: Smoothing
) -> list[IndexChange]:
    if width is None:
        return [IndexChange(falls=change <= 0, rises=change >= 0) for change in indices]
    signs = []
    for change, form in zip(indices, forms, strict=True):
        # An index that cannot change counts as both, as in the exact loss.
        still = functools.reduce(operator.and_, [terms.differences[c] == 0 for c in form.columns])
        sign = xp.tanh(change / width)
        signs.append(IndexChange(*(xp.where(still, 1, (1 + s) / 2) for s in (-sign, sign))))
    return signs


@pytree
class PatternSum(Criterion):
    """The sum over pairs of the gain of whichever telling pattern holds."""

    model: Model = static()

    @property
    def forms(self) -> tuple[LinearForm, ...]:
        return tuple(
            LinearForm(tuple(e.column for e in index), tuple(e.coefficient for e in index))
            for index in self.model.indices
        )

    def contribution(
        self, terms: PairTerms, indices: Sequence[Array], width: Smoothing = None
    ) -> Array:
        """The gain of the pattern that holds."""
        gate = operator.mul if width is not None else lambda holds, gain: xp.where(holds, gain, 0)
        return _gains_that_hold(
            self.model, terms.gains, index_changes(self.forms, terms, indices, width), gate
        )

    def undecided(self, terms: PairTerms, lower: Array, upper: Array) -> PairTerms:
        opened = zip(*self._may_and_must(terms, lower, upper), terms.gains, strict=True)
        return terms._replace(
            gains=tuple(xp.where(may & ~must, gain, 0) for may, must, gain in opened)
        )

    def ceiling(self, terms: PairTerms, lower: Array, upper: Array) -> Array:
        opened = zip(*self._may_and_must(terms, lower, upper), terms.gains, strict=True)
        parts = [xp.where(must | (may & (gain > 0)), gain, 0) for may, must, gain in opened]
        return sum(parts[1:], parts[0])

    def _may_and_must(
        self, terms: PairTerms, lower: Array, upper: Array
    ) -> tuple[list[Array], list[Array]]:
        """Whether each pattern holds somewhere in the box, and everywhere."""
        may = []
        must = []
        for index in self.model.indices:
            corners = (xp.stack([end[e.coefficient] for e in index]) for end in (lower, upper))
            least, most = linear_range([terms.differences[e.column] for e in index], *corners)
            may.append(IndexChange(falls=least <= 0, rises=most >= 0))
            must.append(IndexChange(falls=most <= 0, rises=least >= 0))
        return _holding(self.model, may), _holding(self.model, must)


@pytree
class OnePattern(Criterion):
    """The same sum with a term for each pair and pattern, which earns its gain if all indices rise.

    It has a difference for each entry of the model's table, whose sign the pattern has set.
    """

    model: Model = static()

    @staticmethod
    def of(whole: PatternSum, terms: PairTerms) -> tuple["OnePattern", PairTerms]:
        """With terms of `(patterns, pairs)`."""
        table = whole.model.table
        real = whole.sizes.dtype
        signs = np.where(list(predictions(whole.model)), 1, -1).astype(real)
        differences = tuple(
            signs[:, e.index_number, None] * terms.differences[e.column] for e in table
        )
        columns = np.array([entry.column for entry in table])
        sizes = whole.sizes[columns]
        products = whole.products[np.ix_(columns, columns)]
        criterion = OnePattern(sizes, products, whole.model)
        return criterion, PairTerms((xp.stack(terms.gains),), differences)

    @property
    def forms(self) -> tuple[LinearForm, ...]:
        place = self.model.table.index
        return tuple(
            LinearForm(tuple(map(place, index)), tuple(e.coefficient for e in index))
            for index in self.model.indices
        )

    def contribution(
        self, terms: PairTerms, indices: Sequence[Array], width: Smoothing = None
    ) -> Array:
        rises = [sign.rises for sign in index_changes(self.forms, terms, indices, width)]
        if width is None:
            return xp.where(functools.reduce(operator.and_, rises), terms.gains[0], 0)
        return functools.reduce(operator.mul, rises, terms.gains[0])
