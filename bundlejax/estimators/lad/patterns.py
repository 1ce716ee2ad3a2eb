"""Patterns of rising and falling indices, and what each one predicts of the choices."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

from jax import Array

from ...model.coefficients import Model

Pattern = tuple[bool, ...]  # whether each index rises


class Prediction(NamedTuple):
    choice: int
    rises: bool  # its probability


class Sign(NamedTuple):
    """How far an index counts as falling and as rising: booleans, or shares when smoothed."""

    falls: Array
    rises: Array


@functools.cache
def predictions(model: Model) -> dict[Pattern, list[Prediction]]:
    """The patterns that tell anything."""
    found: dict[Pattern, list[Prediction]] = {}
    for choice in range(model.layout.n_choices):
        inside = tuple(all(choice >> good & 1 for good in goods) for goods in model.index_goods)
        found.setdefault(inside, []).append(Prediction(choice, rises=True))
        mirror = tuple(not rises for rises in inside)
        found.setdefault(mirror, []).append(Prediction(choice, rises=False))
    return found


def can_escape(model: Model) -> bool:
    """Whether huge coefficients on S could put every pair in a pattern that tells nothing."""
    count = len(model.indices)
    return len(model.s_enters) == count and len(predictions(model)) < 2**count


def holding(model: Model, signs: Sequence[Sign]) -> list[Array]:
    """Whether each telling pattern holds."""
    return [
        functools.reduce(
            operator.and_,
            [sign.rises if up else sign.falls for sign, up in zip(signs, pattern, strict=True)],
        )
        for pattern in predictions(model)
    ]


def contribution(
    model: Model, gains: Sequence[Array], signs: Sequence[Sign], gate: Callable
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
