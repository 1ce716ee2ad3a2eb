"""What can be wrong with a fit, and what to do about it."""

import enum
from typing import Any, Protocol

import numpy as np
from jax import Array

from ..._namespace import xp
from ...model.layout import Layout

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


class Flagged(Protocol):
    """What a message needs of a fit."""

    @property
    def method(self) -> str: ...
    @property
    def layout(self) -> Layout: ...
    @property
    def names(self) -> tuple[str, ...]: ...
    @property
    def on_bound(self) -> Array: ...
    @property
    def flat(self) -> Array: ...
    @property
    def separated(self) -> Array | None: ...
    @property
    def weak(self) -> Array | None: ...
    @property
    def _unchosen(self) -> Array | None: ...
    @property
    def _hidden(self) -> Array | None: ...
    @property
    def _collinear(self) -> Array | None: ...
    @property
    def switchers(self) -> Array: ...
    @property
    def effective_pairs(self) -> Array: ...


def flags(conditions: dict[Status, Array]) -> Array:
    raised = [xp.where(held, int(flag), 0) for flag, held in conditions.items()]
    return sum(raised[1:], raised[0]).astype(np.int32)


_MESSAGES = {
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


def message(fit: Flagged, flag: Status) -> str:
    def listed(mask: Any) -> str:
        return ", ".join(repr(fit.names[place]) for place in np.flatnonzero(mask))

    def choices(mask: Any) -> list[str]:
        return [repr(fit.layout.choice_labels[place]) for place in np.flatnonzero(mask)]

    if flag is Status.UNIDENTIFIED:
        terms, constants = np.split(np.asarray(fit._hidden), [len(fit.names)])
        named = [
            listed(terms),
            constants.any() and f"the constant of {', '.join(choices(constants))}",
        ]
        return _MESSAGES[flag].format(hidden=" or ".join(filter(None, named)))  # type: ignore[arg-type]
    if flag is Status.ROUNDING and fit._collinear is not None:
        return (
            f"{listed(fit._collinear)} are so nearly collinear that the search cannot tell them "
            "apart, so the estimates and their errors may be far off. Centre a variable before you "
            "square or multiply it, or leave one of them out."
        )
    unchosen = choices(fit._unchosen)
    if flag is Status.SEPARATION and unchosen and np.asarray(fit._unchosen)[0]:
        return (
            f"No row buys nothing ({unchosen[0]}), so the data set no limit on the constants "
            "(separation), and the goods look like substitutes. If the table holds only buyers, or "
            'nobody could decline, pass offered={"none": False}.'
        )
    if flag is Status.FEW_PAIRS and fit.weak is not None:
        return (
            "Too few rows have regressors of their own, as when those vary only by market or take "
            'few values, so match="indices" has too few pairs to compare. Use method="sieve".'
        )
    if flag in (Status.FEW_PAIRS, Status.NO_PAIRS):
        return _pairs_message(fit, flag is Status.NO_PAIRS)
    return _MESSAGES[flag].format(
        on_bound=listed(fit.on_bound),
        flat=listed(fit.flat),
        weak=listed(fit.weak),
        instrumented=" or ".join(map(repr, fit.layout.instrumented)),
        separated=listed(fit.separated)
        or "the constant of a good or a bundle"
        + (f" (nobody chose {unchosen[0]})" if unchosen else ""),
        firsts=", ".join(repr(fit.names[places[0]]) for places in fit.layout.block_positions),
    )


def _pairs_message(fit: Flagged, none: bool) -> str:
    layout, switchers = fit.layout, np.asarray(fit.switchers)
    effective = np.asarray(fit.effective_pairs).ravel()
    if fit.method == "maximise":
        return (
            f"The score has only {effective[0]:.0f} effective terms, from {switchers[0]} agents: "
            "too few to trust. Add data."
        )
    weakest = int(switchers.argmin())
    if switchers[weakest] < (1 if none else MIN_SWITCHERS):
        bundle = weakest - layout.n_good_blocks
        goods = layout.label(layout.bundles[bundle]) if bundle >= 0 else None
        outcome = f"buying the bundle {goods}" if goods else "the outcome y"
        remedy = "Leave out that bundle's w to estimate beta alone." if goods else "Check y."
        if none:
            return f"There are no informative pairs, because {outcome} never varies. {remedy}"
        return (
            f"Only {switchers[weakest]} agents differ in {outcome}, too few to trust "
            f"{layout.block_labels[weakest]}. Add data."
        )
    step = int(effective.argmin())
    by_block = len(effective) == len(layout.block_labels)
    subject = layout.block_labels[step] if by_block else "the coefficients"
    few = f"only {effective[step]:.0f} effective pairs, too few to trust"
    return (
        f"The criterion for {subject} has {'no informative pairs' if none else few}. Widen the "
        "bandwidth, match fewer regressors or fewer of them exactly (discrete=), or add data. "
        'Or use method="sieve", which matches nothing, or in a cross-section match="indices".'
    )
