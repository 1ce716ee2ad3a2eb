"""A check for the bias that loose matching leaves in a rank estimate.

That bias falls with the bandwidth. So if it matters, the score under a narrower bandwidth still
has a slope at the estimate, beyond what the two scores' noise explains.
"""

from jax import Array
from scipy.special import chdtri

from ..._numerics import matmul, solve_positive
from ..._tracing import jit_or_numpy, map_rows, window, xp
from ...data.container import Data
from ...execution.plan import Plan
from .constants import BIAS_CHECK
from .influence import large_sample_pairs
from .score import rank_objective
from .steps import Step
from .tuning import StepTuning
from .unit_scores import UnitGradients, unit_gradients


@jit_or_numpy
def is_biased(
    data: Data,
    step: Step,
    tuning: StepTuning,
    known: Array,
    coef: Array,
    key_data: Array,
    *,
    plan: Plan,
) -> Array:
    point = window(coef, step.offset, step.size)
    tuning = tuning._replace(sample=tuning.sample or large_sample_pairs(data, key_data))

    def gradients(factor: Array) -> UnitGradients:
        score = rank_objective(
            data, step, tuning._replace(bandwidth=factor * tuning.bandwidth), known, plan
        )
        return unit_gradients(score, data, point, BIAS_CHECK.smoothing, 1 / score.criterion.sizes)

    both = map_rows(gradients, xp.array([1, BIAS_CHECK.narrower], point.dtype))
    totals = both.total
    usual, narrow = both.by_unit
    shared = solve_positive(matmul(usual.T, usual), matmul(usual.T, narrow))
    gap = totals[1] - matmul(totals[0], shared)

    def squared_size(parts: Array) -> Array:
        return matmul(gap, solve_positive(matmul(parts.T, parts), gap))

    critical = chdtri(step.size - 1, BIAS_CHECK.false_alarms)
    is_real = squared_size(narrow - matmul(usual, shared)) > critical
    return is_real & (squared_size(narrow) > BIAS_CHECK.material**2)
