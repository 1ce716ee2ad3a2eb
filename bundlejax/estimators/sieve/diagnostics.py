"""What can be wrong with a sieve's fit."""

import dataclasses

import numpy as np

from ..._numerics import is_unresolved, matmul, solve_positive, sum_in_groups
from ..._tracing import AnyArray, on_host, xp
from ...data.design import n_observations
from ...model.layout import as_bits
from ...search.solver import NewtonState
from ..base.settings import Settings
from ..base.status import Status, flags
from .constants import FLAGS
from .estimate import Estimate, factor_given_tastes, has_converged, ratio_jacobian
from .likelihood import Likelihood, information
from .link import Link
from .money import rejects_money
from .tastes import linearised, pair_summaries


def diagnose(
    settings: Settings, likelihood: Likelihood, top: NewtonState, estimate: Estimate, coef: AnyArray
) -> tuple[AnyArray, dict[str, AnyArray]]:
    """Give the fit's status, and its attributes that say which coefficients raised a flag."""
    family = settings.options
    parameters = top.point
    places = family.places
    layout = family.link.model.layout
    undetermined = _is_undetermined(estimate.information)
    linear = family.shape_start + len(family.link.sets)
    hidden = (
        _hidden_by_menus(likelihood, parameters.dtype) if layout.menu else xp.zeros(linear, bool)
    )
    undetermined = undetermined[:linear] & ~hidden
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
    cautions = {
        Status.NOT_CONVERGED: ~has_converged(top),
        Status.SEPARATION: undetermined[places].any() | undetermined[family.shape_start :].any(),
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
        "_unchosen": _unchosen(likelihood),
        "_hidden": xp.concatenate(
            [hidden[places], (as_choices & hidden[None, family.shape_start :]).any(1)]
        ),
    }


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
