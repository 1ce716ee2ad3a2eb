"""The estimators, by name."""

from .fit import Fit
from .interface import Estimator
from .lad_estimator import Lad
from .rank_estimator import MaxScore, Mrc
from .sieve_estimator import SieveLikelihood

ESTIMATORS: dict[str, Estimator] = {
    one.name: one for one in (Mrc(), MaxScore(), Lad(), SieveLikelihood())
}


def estimator_of(fit: Fit) -> Estimator:
    return ESTIMATORS[fit.method]
