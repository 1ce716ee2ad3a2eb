"""Semiparametric discrete choice models for bundles, in JAX."""

from . import criteria
from ._errors import BundleWarning, DataError
from ._version import __version__
from .criteria.tuning import Tuning
from .data.arrays import from_arrays
from .data.container import Data
from .data.frames import from_frame
from .data.probabilities import Probabilities
from .estimators.fit import Fit
from .estimators.lad import lad
from .estimators.rank import max_score, mrc
from .estimators.sieve import predict, sieve
from .estimators.status import Status
from .first_stage.kernel import KernelRegression
from .first_stage.mlp import MLP
from .inference.bootstrap import Draws, bootstrap
from .inference.interaction import InteractionTest, interaction_test
from .inference.intervals import confint
from .report.estimate import estimate
from .report.plots import plot_coefficients
from .report.results import Results, load
from .search.evolution import Evolution
from .search.smoothed import Smoothed
from .simulate import simulate

__all__ = [
    "MLP",
    "BundleWarning",
    "Data",
    "DataError",
    "Draws",
    "Evolution",
    "Fit",
    "InteractionTest",
    "KernelRegression",
    "Probabilities",
    "Results",
    "Smoothed",
    "Status",
    "Tuning",
    "__version__",
    "bootstrap",
    "confint",
    "criteria",
    "estimate",
    "from_arrays",
    "from_frame",
    "interaction_test",
    "lad",
    "load",
    "max_score",
    "mrc",
    "plot_coefficients",
    "predict",
    "sieve",
    "simulate",
]
