"""The estimators, by name."""

from .base.fit import Fit
from .base.interface import Estimator
from .lad.estimator import Lad
from .rank.estimator import MaxScore, Mrc
from .sieve.estimator import SieveLikelihood

ESTIMATORS: dict[str, Estimator] = {
    one.name: one for one in (Mrc(), MaxScore(), Lad(), SieveLikelihood())
}


def estimator_of(fit: Fit) -> Estimator:
    return ESTIMATORS[fit.method]
