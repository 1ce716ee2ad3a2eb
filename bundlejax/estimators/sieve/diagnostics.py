"""The sieve's flags, and its checks on money."""

import dataclasses
import re
from typing import Any

import numpy as np

from ..._errors import DataError, suggestion
from ..._numerics import eigh, is_unresolved, matmul, solve_positive, sum_in_groups
from ..._tracing import AnyArray, on_host, xp
from ...data.container import Data
from ...data.design import (
    as_independent,
    cluster_count,
    max_units,
    mean_in_groups,
    n_observations,
    wald_p_value,
)
from ...model.layout import as_bits
from ...model.names import clean_name
from ...search.solver import NewtonState
from ..base.fit import Status, flags
from ..base.settings import Settings
from .climbing import penalty_arrays
from .estimate import Estimate, factor_given_tastes, ratio_jacobian
from .likelihood import ChunkRows, Likelihood, information
from .link import FLAGS, SEARCH, Link
from .tastes import linearised, pair_summaries

_LEVEL = 0.01
# A score with less than this share of its variance left says nothing, as with two price levels.
_LEAST_OWN = 1e-4


def money_columns(data: Data, price: str | None, discount: str | None) -> tuple[int, ...]:
    """Find the column of each good's `price`, and then that of any `discount`."""
    layout = data.layout
    if price is None:
        if discount is not None:
            raise DataError("discount= names a regressor that is money, so it needs money= too.")
        return ()
    owners = [
        (price, f"the good {good!r}", own)
        for good, own in zip(layout.goods, layout.index_columns, strict=False)
    ]
    if discount is not None:
        owners.append((discount, "w", sum(layout.index_columns[layout.n_goods :], ())))
    found = []
    for name, owner, columns in owners:
        own = [column for column in columns if layout.column_names[column] == name]
        if len(own) != 1:
            terms = [layout.column_names[column] for column in columns]
            raise DataError(
                f"To be money, {name!r} must be one plain term of {owner}, whose terms are "
                f"{terms}. Write it with no logarithm or other transform."
            )
        found += own
    if data.source is not None:
        keys = {key for column in found for key in data.source.keys_of(column)}
        for column in sorted(set(range(len(layout.column_names))) - set(found)):
            if keys & set(data.source.keys_of(column)):
                raise DataError(
                    f"The term {layout.column_label(column)!r} holds money too, and money= gives a "
                    "unit of it one worth. Remove that term, or leave out money=."
                )
    return tuple(found)


def sensitivity_columns(data: Data, terms: Any, money: tuple[int, ...]) -> tuple[int, ...]:
    """Find the columns of S that `sensitivity=` lists. A category stands for its dummies."""
    if terms is None:
        return ()
    if not money:
        raise DataError('sensitivity= scales the worth of money, so it needs money="price" too.')
    layout = data.layout
    found = []
    listed = re.split(r"\+(?![^(\[]*[)\]])", terms) if isinstance(terms, str) else terms
    for term in map(clean_name, listed):
        names = (name.replace(" ", "") for name in layout.s_names)
        own = [
            column
            for column, name in zip(layout.s_columns, names, strict=True)
            if term.replace(" ", "") in (name, re.sub(r"\[.*?\]", "", name))
        ]
        if not own:
            raise DataError(
                f"sensitivity lists {term!r}, which is not a term of "
                f"s.{suggestion(term, layout.s_names)} Add it to s, whose terms are "
                f"{list(layout.s_names)[:20]}."
            )
        found += own
    return tuple(sorted(set(found)))


def demand_rises(price: str) -> DataError:
    return DataError(
        f"In this fit demand rises with {price!r}, whose coefficient is positive, so money has no "
        "worth: there is no surplus, discount or best price. Check the column's sign; and if "
        "sellers raise prices when demand is high, pass instruments=."
    )


def _with_price_scores(rows: ChunkRows, scores: AnyArray, likelihood: Likelihood) -> AnyArray:
    """Add scores for a coefficient of each money column's own, and for each price's square."""
    sieve = likelihood.sieve
    columns = np.array(sieve.link.money)
    goods = sieve.link.n_goods
    indices = np.array(
        [e.index_number for c in columns for e in sieve.link.model.table if e.column == c]
    )
    money = rows.occasions.features[columns]
    by_level = scores[sieve.shape_start + indices]
    return xp.concatenate([scores, (by_level * money)[1:], (by_level * money**2)[:goods]])


def rejects_money(likelihood: Likelihood, point: AnyArray) -> AnyArray:
    """Test by its scores whether all money has one worth, at every price."""
    data = likelihood.data
    link = likelihood.sieve.link
    size = len(point)
    if not link.money:
        return np.False_
    at = likelihood.at(point)
    agent = likelihood.agent
    precision = penalty_arrays(likelihood, point)[1]

    def scores_by(group: AnyArray, most: int) -> AnyArray:
        return likelihood.by_group(_with_price_scores, at, group, most).astype(point.dtype)

    by_agent = scores_by(agent, data.n_agents)
    weight = xp.asarray(data.weight)
    outer = matmul((by_agent / mean_in_groups(data, weight, agent, data.n_agents)).T, by_agent)
    # Take out what the fitted parameters can mimic, and keep the directions that have anything
    # left.
    mimicked = solve_positive(outer[:size, :size] + xp.diag(precision), outer[:size, size:])
    own = xp.concatenate([-mimicked, xp.eye(len(outer) - size, dtype=point.dtype)])
    own = own / xp.sqrt(xp.maximum(xp.diag(outer)[size:], np.finfo(np.float32).tiny))[None]
    shares, directions = eigh(matmul(own.T, matmul(outer, own)))
    is_kept = shares > _LEAST_OWN
    own = xp.where(is_kept[None], matmul(own, directions), 0)
    total = matmul(by_agent.sum(0), own)

    def centred(scores: AnyArray, group: AnyArray) -> AnyArray:
        """A few clusters' scores must not count their common mean as noise."""
        mass = sum_in_groups(xp.asarray(group), weight[:, None], len(scores))
        return as_independent(data, matmul(scores, own) - mass / mass.sum() * total[None], group)

    ways = [
        (scores_by(data.unit, max_units(data)), data.unit) if data.clustered else (by_agent, agent)
    ]
    if data.two_way is not None:
        ways.append((scores_by(data.two_way[:, 0], data.max_two_way), data.two_way[:, 0]))
    parts = xp.concatenate([centred(*way) for way in ways])
    variance = matmul(parts.T, parts) + xp.diag((~is_kept).astype(point.dtype))
    statistic = matmul(total, solve_positive(variance, total))
    return wald_p_value(statistic, is_kept.sum(dtype=point.dtype), cluster_count(data)) < _LEVEL


def diagnose(
    settings: Settings, likelihood: Likelihood, top: NewtonState, estimate: Estimate, coef: AnyArray
) -> tuple[AnyArray, dict[str, AnyArray]]:
    """Give the fit's status, and its attributes that say which coefficients raised a flag."""
    family = settings.options
    parameters = top.point
    places = family.places
    layout = family.link.model.layout
    linear = family.shape_start + len(family.link.sets)
    # The tastes are held fixed, or a rare good's large constant would be as vague as their scale.
    undetermined = _is_undetermined(estimate.information[:linear, :linear])
    hidden = (
        _hidden_by_menus(likelihood, parameters.dtype) if layout.menu else xp.zeros(linear, bool)
    )
    undetermined = undetermined & ~hidden
    mapping = family.to_standardised(estimate.scaling)
    error = xp.linalg.norm(factor_given_tastes(family, estimate, mapping), axis=1)
    direction = xp.sign(family.link.model.largest_by_coefficient(estimate.scaling.scale))
    weak = np.array(settings.normalised) & ~(
        matmul(mapping, parameters) * direction * coef > FLAGS.strong * error
    )
    (_, interaction), jacobian = linearised(pair_summaries, family, parameters)
    correlation_error, interaction_error = xp.linalg.norm(matmul(jacobian, estimate.root), axis=-1)
    confounded = (correlation_error > FLAGS.vague_correlation) & (
        abs(interaction) < FLAGS.clear_interaction * interaction_error
    )
    stage = likelihood.data.first_stage
    # Where nobody could decline, no table shows what the constants' level would decide.
    is_forced = layout.menu == (0,) and ~_ever_offered(likelihood)[0, 0]
    hides_constants = hidden[family.shape_start :].any() & ~xp.asarray(is_forced)
    unchosen = _unchosen(likelihood)
    # The tastes' penalty can hold the constants, though no row that buys nothing does.
    is_separated = undetermined[places].any() | (unchosen[0] & _can_rule_out_nothing(family.link))
    cautions = {
        Status.NOT_CONVERGED: ~(top.remaining <= SEARCH.settled_tolerance),
        Status.SEPARATION: is_separated | undetermined[family.shape_start :].any(),
        Status.WEAK_SCALE: weak.any(),
        Status.CONFOUNDED: confounded.any() & ~hidden.any(),
        Status.UNIDENTIFIED: hidden[places].any() | hides_constants,
        Status.WEAK_INSTRUMENTS: stage is not None
        and (xp.asarray(stage.strength[0]) < FLAGS.weak_f).any(),
        Status.ROUNDING: is_unresolved(
            estimate.information, ratio_jacobian(family, estimate), likelihood.data.dtype
        ),
        Status.NOT_MONEY: rejects_money(likelihood, parameters),
    }
    as_choices = layout.choices[:, None] == np.array(list(map(as_bits, family.link.sets)))[None]
    return flags(cautions), {
        "separated": undetermined[places],
        "weak": weak,
        "_unchosen": unchosen,
        "_hidden": xp.concatenate(
            [hidden[places], (as_choices & hidden[None, family.shape_start :]).any(1)]
        ),
    }


def _can_rule_out_nothing(link: Link) -> bool:
    """Tell whether every other choice has a free constant, so that all of them can rise."""
    return len(link.sets) == link.model.layout.n_choices - 1 and max(map(len, link.sets)) <= 2


def _is_undetermined(hessian: AnyArray) -> AnyArray:
    identity = xp.eye(len(hessian), dtype=hessian.dtype)
    return ~(xp.diag(solve_positive(hessian, identity)) < FLAGS.undetermined**2)


def _hidden_by_menus(likelihood: Likelihood, real: np.dtype) -> AnyArray:
    """Mark the coefficients and constants that no outcomes on these menus could determine.

    They are undetermined even in a logit whose open choices are all equally likely.
    """
    link = likelihood.sieve.link
    plain = dataclasses.replace(
        likelihood.sieve, link=Link.for_rows(link.model, "logit", 1, money=link.money)
    )
    found = information(dataclasses.replace(likelihood, sieve=plain), xp.zeros(plain.size, real))
    # Beside a billion rows, rounding would pass for information.
    found = found * xp.minimum(FLAGS.enough_rows / n_observations(likelihood.data), 1).astype(real)
    return _is_undetermined(found + np.diag(plain.penalty[1]).astype(real))


def _unchosen(likelihood: Likelihood) -> AnyArray:
    """Mark the choices that nobody made, though somebody could."""
    data = on_host(likelihood.data)
    made = sum_in_groups(
        data.layout.choice_numbers(data.choice), data.weight[:, None], data.layout.n_choices
    )
    if data.offered is None:
        return made[:, 0] == 0
    is_open = data.layout.open_choices(None, _ever_offered(likelihood))
    return (made[:, 0] == 0) & xp.asarray(is_open)[:, 0]


def _ever_offered(likelihood: Likelihood) -> AnyArray:
    """Mark the entries of the menu that were ever offered, `(1, menu)`."""
    offered, weight = on_host((likelihood.data.offered, likelihood.data.weight))
    assert offered is not None
    return (offered & (weight != 0)[:, None]).any(0, keepdims=True)
