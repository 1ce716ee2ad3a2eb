"""Print the tables of docs/benchmarks.md, measured on this machine's default JAX device.

python -m benchmarks.speed [section ...]
"""

import argparse
import os
import platform
import warnings

# Some sections start their own process, which needs its share of a GPU.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

import jax

import bundlejax as bj
from bundlejax.execution.runtime import usable_cores

from . import (
    a100,
    budgets,
    decisions,
    first_answer,
    gradients,
    hot_loops,
    indices,
    many_regressors,
    proofs,
    scaling,
    shops,
    size_limits,
    stability,
    versus_r,
)
from . import sieve as sieve_speed

SECTIONS = {
    section.__name__: section
    for section in (
        versus_r.bootstraps,
        many_regressors.regressors,
        many_regressors.large_draws,
        many_regressors.grocery,
        versus_r.lad_search,
        hot_loops.hot_loops,
        versus_r.searches,
        proofs.versus_mip,
        proofs.reach,
        scaling.exact_searches,
        scaling.smoothing,
        scaling.three_goods,
        scaling.large,
        scaling.own_coefficients,
        scaling.many_sizes,
        scaling.many_levels,
        sieve_speed.sieve_speed,
        sieve_speed.sieve_large,
        stability.stability,
        first_answer.first_answer,
        first_answer.many_models,
        indices.indices,
        gradients.gradients,
        decisions.decisions,
        budgets.budgets,
        budgets.long_runs,
        shops.shops,
        shops.swissmetro,
        shops.grocery_history,
        a100.a100,
        size_limits.size_limits,
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; by default all")
    chosen = parser.parse_args().sections or list(SECTIONS)
    if unknown := set(chosen) - set(SECTIONS):
        parser.error(f"unknown sections: {', '.join(unknown)}")
    warnings.simplefilter("ignore", bj.BundleWarning)
    device = f"{jax.devices()[0].device_kind}, cores in use: {usable_cores()}"
    print(f"JAX {jax.__version__}, Python {platform.python_version()}, {device}\n")
    for name in chosen:
        SECTIONS[name]()
