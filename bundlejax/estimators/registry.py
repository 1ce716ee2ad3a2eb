"""The estimators by name, and the paper's test. Shared code reaches them only through here."""

from .base.fit import Fit
from .base.interface import Estimator
from .lad.estimator import Lad
from .rank.estimator import MaxScore, Mrc
from .rank.indices.estimator import IndexMatching
from .rank.interaction import interaction_test, plan_test
from .rank.user_estimator import CUBE_ROOT, ROOT_N, UserEstimator, method_for
from .rank.user_score import UserScore, as_data, score_rows, score_subset
from .sieve.estimator import SieveLikelihood

__all__ = [
    "ESTIMATORS",
    "UserScore",
    "as_data",
    "estimator_of",
    "interaction_test",
    "is_sieve",
    "method_for",
    "plan_test",
    "score_rows",
    "score_subset",
]

_LISTED: tuple[Estimator, ...] = (
    Mrc(),
    IndexMatching(),
    MaxScore(),
    Lad(),
    SieveLikelihood(),
    UserEstimator(ROOT_N),
    UserEstimator(CUBE_ROOT),
)
ESTIMATORS = {estimator.name: estimator for estimator in _LISTED}


def estimator_of(fit: Fit) -> Estimator:
    return ESTIMATORS[fit._settings.method]


def is_sieve(fit: Fit) -> bool:
    """Only the sieve has choice probabilities, and so demand tables."""
    return fit.method == SieveLikelihood.name
