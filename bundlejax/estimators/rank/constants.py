"""The rank estimators' tuning. docs/replication.md has the method behind the bandwidths."""

from typing import NamedTuple


class _AutoRule(NamedTuple):
    """Bandwidths and epsilon. The first five are from simulations."""

    cross_section_width: float = 3.3
    panel_width: float = 5.5
    narrowing: float = 2.0  # for each unit of squared correlation with what is matched
    epsilon: float = 0.5
    least_n_epsilon: float = 1.5
    relief: float = 0.4  # the part of that narrowing which an adjustment makes needless
    least_trend: float = 0.1  # of a regressor's squared changes: a smaller share may be chance
    most_trend: float = 0.75  # which keeps epsilon finite for a pure trend


class _Adjustment(NamedTuple):
    # It sets in over this range of the share of Z's variance that M explains.
    dependence: tuple[float, float] = (0.3, 0.35)
    strength: float = 1.3  # from simulations: among close pairs, the discriminant understates
    least_unexplained: float = 0.2  # or a nearly perfect regression would give enormous weights


class _Linear(NamedTuple):
    """The linear representation; `influence.py` defines G and H."""

    hessian_width: float = 0.37  # the smoothing under which H is measured...
    usual_pairs: int = 30_000  # ...at this many effective pairs. More pairs allow less
    slope_share: float = 2 / 3  # of that, under which an exact score's G is measured
    # The smoothing that adds as much noise as an exact score has, over the size of its error. In
    # one dimension, matching the variance of Chernoff's distribution gives 0.77.
    roughness: float = 0.77
    most_leverage: float = 0.5  # so that one unit cannot set the variance
    enough_pairs: int = 20_000_000  # sums over these are as good as those over all...
    enough_per_row: int = 200  # ...given this many a row
    # It is unreliable if the error exceeds this many index lengths, or if a bound, a zero for the
    # normalised coefficient or a broader peak lies within `clear` standard errors.
    large_error: float = 0.4
    clear: float = 3.0
    # A peak that luck made is too sharp, and passes for a strong scale. So linear draws are the
    # default only where each normalised coefficient is this many standard errors from zero.
    plainly_strong: float = 6.0
    pairs_per_coefficient: int = 100  # with fewer effective ones, H is mostly noise


class _Overfit(NamedTuple):
    """Free coefficients of an index for each switcher."""

    few: float = 0.15  # from simulations: up to here, the replicates vary as the estimate does
    most: float = 0.65  # which keeps the allowance for more of them finite


class _BiasCheck(NamedTuple):
    narrower: float = 0.7  # halves a second-order kernel's bias
    smoothing: float = 0.35  # about that of H, which makes a slope measurable
    false_alarms: float = 0.01  # their chance in one step
    material: float = 1.0  # standard errors: a smaller shift costs little coverage


AUTO_RULE = _AutoRule()
ADJUSTMENT = _Adjustment()
LINEAR = _Linear()
OVERFIT = _Overfit()
BIAS_CHECK = _BiasCheck()
