"""What can be wrong with a sieve's fit."""

import numpy as np

from ..._linalg import is_unresolved, solve_positive
from ..._namespace import AnyArray, xp
from ..._numerics import matmul
from ...search.newton import NewtonState
from ..base.settings import Settings
from ..base.status import Status, flags
from .constants import FLAGS
from .estimate import Estimate, has_converged, ratio_jacobian
from .likelihood import Likelihood
from .money import rejects_money
from .tastes import linearised, pair_summaries


def diagnose(
    settings: Settings, likelihood: Likelihood, top: NewtonState, estimate: Estimate, coef: AnyArray
) -> tuple[AnyArray, dict[str, AnyArray]]:
    """The fit's status, and its attributes that say which coefficients raised a flag."""
    family, parameters = settings.options, top.point
    places, identity = family.places, xp.eye(family.size, dtype=parameters.dtype)

    def errors(slopes: AnyArray) -> AnyArray:
        return xp.linalg.norm(matmul(slopes, estimate.root), axis=-1)

    undetermined = ~(xp.diag(solve_positive(estimate.curvature, identity)) < FLAGS.undetermined**2)
    # Whether a coefficient is zero does not depend on the overall scale, which the tastes set and
    # which is ill determined. So they are held fixed.
    tastes = estimate.root[family.shape_start + len(family.link.sets) :]
    mapping = family.to_standardised(estimate.scaling)
    own = matmul(mapping, estimate.root)
    if len(tastes):
        own = own - matmul(matmul(own, tastes.T), solve_positive(matmul(tastes, tastes.T), tastes))
    error = xp.linalg.norm(own, axis=1)
    direction = xp.sign(family.link.model.largest_by_coefficient(estimate.scaling.scale))
    weak = np.array(settings.normalised) & ~(
        matmul(mapping, parameters) * direction * coef > FLAGS.strong * error
    )
    (_, interaction), slopes = linearised(pair_summaries, family, parameters)
    correlation_error, interaction_error = errors(slopes)
    confounded = (correlation_error > FLAGS.vague_correlation) & (
        abs(interaction) < FLAGS.clear_interaction * interaction_error
    )
    stage = likelihood.data.first_stage
    cautions = {
        Status.NOT_CONVERGED: ~has_converged(top),
        Status.SEPARATION: undetermined[places].any() | family.shape(undetermined).constants.any(),
        Status.WEAK_SCALE: weak.any(),
        Status.CONFOUNDED: confounded.any(),
        Status.WEAK_INSTRUMENTS: stage is not None
        and (xp.asarray(stage.strength[0]) < FLAGS.weak_f).any(),
        Status.ROUNDING: is_unresolved(
            estimate.curvature, ratio_jacobian(family, estimate), likelihood.data.high.dtype
        ),
        Status.NOT_MONEY: rejects_money(likelihood, parameters),
    }
    return flags(cautions), {"separated": undetermined[places], "weak": weak}
