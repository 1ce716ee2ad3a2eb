"""What can be wrong with a fit, and what to do about it."""

import enum

import numpy as np
from jax import Array

from ..._tracing import xp

MIN_EFFECTIVE_PAIRS = 30
MIN_SWITCHERS = 10


class Status(enum.IntFlag):
    """The flags of `Fit.status`, which is 0 when the fit is sound.

    Examples
    --------
    >>> Status.FLAT in Status(3)  # as in Status(int(fit.status))
    True
    """

    ON_BOUND = 1  # an estimate lies on a bound, or a value on or past one does as well
    FLAT = 2  # the criterion does not depend on a coefficient
    FEW_PAIRS = 4  # too few informative pairs to trust
    NO_PAIRS = 8  # none at all: the coefficients are NaN
    BAD_DATA = 16  # values that raise a DataError outside a trace: the coefficients are NaN
    ESCAPED = 32  # LAD lowered its loss by predicting little
    DISCRETE_SCALE = 64  # a normalised regressor has few values, so only a set is identified
    NOT_CONVERGED = 128  # a smooth search stopped short of its maximum
    SEPARATION = 256  # a coefficient or a constant could be infinite
    WEAK_SCALE = 512  # a normalised coefficient is too close to zero to divide by
    CONFOUNDED = 1024  # correlated tastes cannot be told from an interaction
    BIASED = 2048  # loose matching leaves a bias that is large beside the standard error
    WEAK_INSTRUMENTS = 4096  # the instruments hardly move an endogenous term
    NOT_MONEY = 8192  # the data reject one worth for all money
    SEARCHES_DISAGREE = 16384  # no proof, and searches ended far apart with nearly equal values
    ROUNDING = 32768  # the working precision cannot tell some regressors apart
    UNIDENTIFIED = 65536  # no choices from these menus could determine a constant or a coefficient


def flags(conditions: dict[Status, Array]) -> Array:
    raised = [xp.where(held, int(flag), 0) for flag, held in conditions.items()]
    return sum(raised[1:], raised[0]).astype(np.int32)


MESSAGES = {
    Status.ON_BOUND: (
        "The estimate for {on_bound} is on a bound, or a value on or past one does as well. Widen "
        "bounds. If it follows them, the normalised regressor has little effect: put a stronger "
        "continuous one first, and check sign."
    ),
    Status.FLAT: (
        "The criterion is flat in {flat}, so the data do not determine it. Widen the bandwidth or "
        "the bounds, add data, or remove the regressor."
    ),
    Status.BAD_DATA: (
        "The data hold missing or infinite values, outcomes other than 0 and 1, or a constant or "
        "collinear regressor. Build and fit them outside jit and vmap to learn which."
    ),
    Status.ESCAPED: (
        "LAD has escaped: it lowered its loss by predicting little, with large coefficients on S, "
        "so the estimate is not sound. Leave one index out of s_enters."
    ),
    Status.DISCRETE_SCALE: (
        "A normalised regressor (among {firsts}) is discrete or has few values, so the other "
        "coefficients are identified only up to a set. Put a continuous regressor first in each "
        "index."
    ),
    Status.NOT_CONVERGED: (
        "The search did not converge, so the estimate may not be the maximum. Remove nearly "
        "collinear regressors and extreme values, or turn on jax_enable_x64. For the sieve, try "
        'link="normal".'
    ),
    Status.SEPARATION: (
        "The data set no limit on {separated}: a choice is never or always made where it applies "
        "(separation), or it is nearly collinear with other regressors. Do not interpret it. "
        "Merge rare categories, or leave out the regressor or the rare good."
    ),
    Status.WEAK_SCALE: (
        "The normalised coefficient of {weak} is within three standard errors of zero, or has the "
        "other sign than you fixed. The others are divided by it, so their values and errors "
        "are unreliable; effects, elasticities and predictions are not affected. Put a stronger "
        "regressor first, or check sign."
    ),
    Status.CONFOUNDED: (
        "The data cannot tell correlated tastes from an interaction, so the split between them "
        "rests on the model's form. That takes regressors which shift one good strongly and not "
        "the other: add such regressors, or more data."
    ),
    Status.BIASED: (
        "The regressors move with what is matched, and a narrower bandwidth moves the estimate by "
        "more than noise. So it is biased, and its intervals may miss. Narrow the bandwidth with "
        'tuning=, as plot("bandwidth") suggests, or use method="sieve".'
    ),
    Status.WEAK_INSTRUMENTS: (
        "The instruments hardly move {instrumented}: a first-stage F statistic is below 10, so the "
        "estimates lean toward the uninstrumented ones and their intervals are too short. See "
        "instruments(), and find a stronger shifter for each good."
    ),
    Status.SEARCHES_DISAGREE: (
        "Independent searches ended far apart with nearly equal values, and the optimum is not "
        'proved. So another key may give another estimate. Use optimizer="certified", or '
        "Evolution(runs=8), and expect wide intervals."
    ),
    Status.ROUNDING: (
        "Some regressors are so nearly collinear that rounding affects the standard errors. Centre "
        "a variable before you square or multiply it, keep related terms together in x or in s, or "
        "turn on jax_enable_x64."
    ),
    Status.UNIDENTIFIED: (
        "The menus cannot identify {hidden}, whatever people choose. That takes rows which offer "
        "the bundle beside its goods, and some which allow buying nothing. Shares among the "
        "offered choices are sound, but do not interpret those values, or predictions for other "
        "menus."
    ),
    Status.NOT_MONEY: (
        "The data reject money=, at the 1% level: a unit of price is not worth the same for every "
        "good, or at every price. Check that the prices share their units. Discounts, surplus and "
        "optimal prices rest on this; elasticities are safer without money=."
    ),
}
