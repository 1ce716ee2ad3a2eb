"""Semiparametric discrete choice models for bundles, in JAX."""

from . import criteria
from ._errors import BundleWarning, DataError
from ._version import __version__
from .data.arrays import from_arrays
from .data.container import Data
from .data.frames.entry import from_frame
from .estimators.base.fit import Fit, InteractionTest, Status
from .estimators.base.settings import Tuning
from .estimators.lad.estimator import lad
from .estimators.lad.first_stage.kernel import KernelRegression
from .estimators.lad.first_stage.mlp import MLP
from .estimators.lad.first_stage.training import Probabilities
from .estimators.rank.estimator import max_score, mrc
from .estimators.rank.interaction import interaction_test
from .estimators.rank.user_estimator import maximise
from .estimators.rank.user_score import sum_over_pairs, sum_over_rows
from .estimators.sieve.estimator import sieve
from .estimators.sieve.prediction import predict, profit, surplus
from .estimators.sieve.public_likelihood import likelihood
from .execution.entry import enable_compile_cache
from .inference.bootstrap import Draws, bootstrap
from .inference.intervals import confint
from .report.estimate import estimate
from .report.plots.coefficients import plot_coefficients
from .report.results import Results, load
from .search.evolution import Evolution
from .search.gradient import Smoothed
from .simulation.designs import simulate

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
    "enable_compile_cache",
    "estimate",
    "from_arrays",
    "from_frame",
    "interaction_test",
    "lad",
    "likelihood",
    "load",
    "max_score",
    "maximise",
    "mrc",
    "plot_coefficients",
    "predict",
    "profit",
    "sieve",
    "simulate",
    "sum_over_pairs",
    "sum_over_rows",
    "surplus",
]
