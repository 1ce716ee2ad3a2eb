"""What an estimator returns, what can be wrong with it, and what the paper's test returns."""

import enum
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..._errors import DataError
from ..._tracing import is_traced, pytree, static, xp
from ...data.container import Data, require_data
from ...model.coefficients import Model
from ...model.layout import Layout
from .settings import Settings, Tuning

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


class FitState(NamedTuple):
    """What a fit keeps for its estimator."""

    settings: Settings
    fingerprint: Array  # of the data
    grouping: Array | None  # see `Moments`; files before version 3 lack it
    found: dict[str, Array]  # only the estimator reads these; files hold them by name


@pytree
class Fit:
    """An estimate, as a pytree.

    Attributes
    ----------
    coef
        `(n,)` beta, gamma and rho, flat. Normalised coefficients stay in, as +1 or -1.
    criterion
        The paper's score at the estimate, for beta and then for each bundle; for LAD, `(1,)` its
        loss; for the sieve, `(1,)` its log likelihood. A step that matches on estimates has another
        criterion for each of them. So in a cross-section only beta's entry compares between runs,
        and with two rounds none does. Compare `gap`, or see `criteria`.
    status
        `Status` flags; 0 when sound. `messages` spells them out.
    certified
        Whether the global optimum within the bounds is proven.
    gap
        `(steps,)` how much higher each step's score could be, or how much lower LAD's loss: 0 once
        proved, and NaN if unknown. With two rounds it has the steps of both.
    on_bound
        `(n,)` which coefficients raised `Status.ON_BOUND`.
    flat
        `(n,)` which raised `Status.FLAT`.
    effective_pairs
        Kish's effective number of weighted pairs in each of those criteria.
    switchers
        For beta and each bundle, the agents whose outcome changes; in a cross-section, the rarer of
        buyers and non-buyers.
    first_round
        `(n,)` with two rounds, the first one's estimate; otherwise `coef`.
    informative_share
        For LAD, the share of pairs for which the estimate predicts anything.
    first_stage_score
        For LAD, the first stage's out-of-sample R squared.
    probabilities
        For LAD, its first stage, as `criteria.lad_loss` and `Probabilities` take it. In a panel a
        probability is given both periods of a pair, so with over two periods it is
        `(2, pairs, choices)`: for the later and the earlier one, in the data's own order.
    separated
        `(n,)` which coefficients raised `Status.SEPARATION`.
    weak
        For the sieve, `(n,)` which raised `Status.WEAK_SCALE`.
    """

    coef: Array
    criterion: Array
    status: Array
    certified: Array
    gap: Array
    on_bound: Array
    flat: Array
    effective_pairs: Array
    switchers: Array
    first_round: Array
    informative_share: Array | None
    first_stage_score: Array | None
    _state: FitState
    names: tuple[str, ...] = static()
    separated: Array | None = None
    weak: Array | None = None
    probabilities: Array | None = None
    _unchosen: Array | None = None  # (choices,) which nobody made, though somebody could
    _hidden: Array | None = None  # (n + choices,) what raised `Status.UNIDENTIFIED`
    _collinear: Array | None = None  # (n,) what raised `Status.ROUNDING` in a search over pairs
    _region: Array | None = None  # (2, n) the least and the greatest values that do as well
    _has_own_bounds: Array | None = None  # () the user gave them

    @property
    def _settings(self) -> Settings:
        return self._state.settings

    @property
    def method(self) -> str:
        """One of "mrc", "max_score", "lad", "sieve" and "maximise"."""
        return self._settings.method.partition(":")[0]

    @property
    def model(self) -> Model:
        return self._settings.model

    @property
    def layout(self) -> Layout:
        return self.model.layout

    def view(self, data: Data) -> Data:
        """The data as this fit computes with them."""
        return self._settings.view(data)

    @property
    def normalised(self) -> tuple[bool, ...]:
        """Which coefficients are only a sign."""
        return self._settings.normalised

    @property
    def beta(self) -> Array:
        """Coefficients of the goods' own regressors: one vector, or each good's end to end."""
        return self.coef[..., : len(self.layout.x_names)]

    @property
    def gamma(self) -> Array:
        """The bundles' coefficients end to end, small bundles first."""
        layout = self.layout
        return self.coef[..., len(layout.x_names) : layout.rho_start]

    @property
    def rho(self) -> Array:
        """`(indices that S enters, k3)`. It has no rows for the rank estimators."""
        layout = self.layout
        shape = (*self.coef.shape[:-1], len(self.model.s_enters), len(layout.s_names))
        return self.coef[..., layout.rho_start :].reshape(shape)

    @property
    def tuning(self) -> Tuning:
        """The kernels and bandwidths used, which `tuning=` accepts."""
        return self._settings.tuning

    @property
    def bounds(self) -> Array:
        """`(2, n)` the bounds used, which `bounds=` accepts. Normalised entries ignore theirs."""
        return self._settings.bounds

    @property
    def messages(self) -> tuple[str, ...]:
        """The cause and the remedy of each flag in `status`."""
        if np.ndim(self.status):
            raise ValueError("This is a stack of fits. Take one with jax.tree.map.")
        return tuple(message(self, flag) for flag in Status(int(self.status)))

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.status):
            return f"Fit({self.method}, coef={self.coef!r})"
        values = zip(self.names, np.asarray(self.coef), strict=True)
        listed = ", ".join(f"{name}={value:.4g}" for name, value in values)
        status = Status(int(self.status)).name or 0
        return f"Fit({self.method}, {listed}, status={status}, certified={bool(self.certified)})"


@pytree
class InteractionTest:
    """The result of `interaction_test`, as a pytree.

    Attributes
    ----------
    pvalue
        For the null that no bundle's effect varies with its W. Small means that one does.
    statistic
        The largest score over directions and bundles, in null standard deviations; under the
        paper's rule, the largest score at the estimate.
    bundle_pvalues
        `(bundles,)` for each bundle on its own, unadjusted.
    rule
        "supremum" or "paper".
    """

    pvalue: Array
    statistic: Array
    bundle_pvalues: Array
    rule: str = static()


def as_fit(given: Any) -> Fit:
    """A fit, or the one in `Results`."""
    fit = getattr(given, "fit", given)
    if not isinstance(fit, Fit):
        raise TypeError(
            f"Expected a Fit or Results, and got {type(given).__name__}. Run an estimator first."
        )
    return fit


def require_same_data(fit: Fit, data: Data) -> None:
    require_data(data)
    marks = (fit._state.fingerprint, data.moments.fingerprint)
    if fit.layout != fit._settings.as_fitted(data).layout or not (
        is_traced(marks) or np.array_equal(*marks)
    ):
        raise DataError("The fit comes from other data. Pass the data that it was fitted to.")
    if not is_traced(marks) and has_other_groups(fit, data)[0]:
        raise DataError(
            "These are the fitted rows, but they do not form the same agents: one is a panel and "
            "the other is not, or the ids differ. Build the data with the fit's id and time."
        )
    if fit.coef.dtype != data.dtype:
        raise DataError(
            f"The fit is in {fit.coef.dtype} and the data are in {data.dtype}: jax_enable_x64 "
            "changed in between. Set it once, before building the data, and fit again."
        )


def has_other_groups(fit: Fit, data: Data) -> Array:
    """`(2,)` whether the data's agents, and their clusters, are known to differ from the fit's."""
    if fit._state.grouping is None:
        return xp.zeros(2, bool)
    marks = (fit._state.grouping, data.moments.grouping)
    return xp.not_equal(*marks)


def make_fit(
    data: Data,
    settings: Settings,
    coef: Array,
    criterion: Array,
    status: Array,
    found: dict[str, Array] | None = None,
    **attributes: Array,
) -> Fit:
    """A fit whose other `attributes` are blank unless given."""
    blank: dict[str, Any] = {
        "certified": xp.zeros((), bool),
        "gap": xp.full(1, np.nan, coef.dtype),
        "on_bound": xp.zeros(len(coef), bool),
        "flat": xp.zeros(len(coef), bool),
        "effective_pairs": xp.zeros(0, coef.dtype),
        "switchers": data.moments.switchers,
        "first_round": coef,
        "informative_share": None,
        "first_stage_score": None,
    }
    return Fit(
        coef=coef,
        criterion=criterion,
        status=status,
        _state=FitState(settings, data.moments.fingerprint, data.moments.grouping, found or {}),
        names=settings.names,
        **blank | attributes,
    )


def message(fit: Fit, flag: Status) -> str:
    found = _message(fit, flag)
    if flag not in (Status.SEPARATION, Status.UNIDENTIFIED) or fit._unchosen is None:
        return found
    is_bundle = fit.layout.goods_bought.sum(0) > 1
    if is_bundle.any() and np.asarray(fit._unchosen)[is_bundle].all():
        found += " No row buys two goods. If they are alternatives, such as brands, pass most=1."
    return found


def _message(fit: Fit, flag: Status) -> str:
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
        return MESSAGES[flag].format(hidden=" or ".join(filter(None, named)))  # type: ignore[arg-type]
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
    return MESSAGES[flag].format(
        on_bound=listed(fit.on_bound),
        flat=listed(fit.flat),
        weak=listed(fit.weak),
        instrumented=" or ".join(map(repr, fit.layout.instrumented)),
        separated=listed(fit.separated)
        or "the constant of a good or a bundle"
        + (f" (nobody chose {unchosen[0]})" if unchosen else ""),
        firsts=", ".join(repr(fit.names[places[0]]) for places in fit.layout.block_positions),
    )


def _pairs_message(fit: Fit, none: bool) -> str:
    layout = fit.layout
    switchers = np.asarray(fit.switchers)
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
