"""From utilities at the nodes to choice probabilities: a mixture of logits.

    P(d) = sum over nodes of  a exp(U_d) / sum_e exp(U_e),

where U_d sums the utilities of the goods and bundles in d. Arrays are `(nodes,)` or `()`, in
lists, since separate arrays vectorise best.
"""

import functools
import operator
from collections.abc import Iterable

import jax
import jax.numpy as jnp
from jax import Array

from ...model.layout import as_bits
from .link import Link
from .quadrature import grid

# Utilities stop here, where a choice is certain to within rounding. So one absurd row has a
# finite likelihood, and no pull on the estimate.
_LIMIT = 30.0


def probabilities(link: Link, utilities: list[Array]) -> Array:
    """`(choices,)` P(d), from `link.utilities`."""
    odds = _odds(link, utilities)
    share = _weights(link, odds) / _sum(odds)
    return jnp.stack([(share * one).sum() for one in odds])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def log_probability(link: Link, utilities: list[Array], choice: Array) -> Array:
    """The logarithm of P(choice)."""
    return _with_slopes(link, utilities, choice)[0]


@log_probability.defjvp
def _log_probability_jvp(link: Link, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value, slopes = _with_slopes(link, *primals)
    moves = zip(slopes, tangents[0], strict=True)
    return value, _sum((slope * move).sum() for slope, move in moves)


def _with_slopes(link: Link, utilities: list[Array], choice: Array) -> tuple[Array, list[Array]]:
    """Also its derivative in each utility: the node's posterior weight, times whether that good
    or bundle was bought less its probability at the node.
    """
    odds = _odds(link, utilities)
    inverse = 1 / _sum(odds)
    chosen = _sum(jnp.where(choice == d, one, 0) for d, one in enumerate(odds))
    joint = _weights(link, odds) * chosen * inverse
    chance = joint.sum() + jnp.finfo(joint.dtype).tiny ** 0.75
    posterior, slopes = joint * (1 / chance), []
    for utility, mask in zip(utilities, map(as_bits, link.sets), strict=True):
        bought = (choice & mask == mask).astype(joint.dtype)
        expected = inverse * _sum(one for d, one in enumerate(odds) if d & mask == mask)
        slope = jnp.where(jnp.abs(utility) < _LIMIT, posterior * (bought - expected), 0)
        slopes.append(slope if utility.ndim else slope.sum())
    return jnp.log(chance), slopes


def _odds(link: Link, utilities: list[Array]) -> list[Array]:
    """exp(U_d) for each choice, up to a common factor that keeps them in range."""
    limited = [jnp.where(jnp.abs(u) < _LIMIT, u, _LIMIT * jnp.sign(u)) for u in utilities]
    odds = [jnp.ones((), limited[0].dtype)]
    for utility in limited[: link.n_goods]:
        wanted = utility >= 0
        lesser = jnp.exp(jnp.where(wanted, -utility, utility))
        without, including = jnp.where(wanted, lesser, 1), jnp.where(wanted, 1, lesser)
        odds = [one * without for one in odds] + [one * including for one in odds]
    bundles = list(zip(limited, map(as_bits, link.sets), strict=True))[link.n_goods :]
    for choice in range(len(odds)):
        if effects := [effect for effect, mask in reversed(bundles) if choice & mask == mask]:
            odds[choice] = odds[choice] * jnp.exp(jnp.minimum(_sum(effects), 2 * _LIMIT))
    return odds


def _weights(link: Link, odds: list[Array]) -> Array:
    return jnp.asarray(grid(link.n_goods, link.points).weights, odds[0].dtype)


def _sum(arrays: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, arrays)
