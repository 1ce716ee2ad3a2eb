"""Kernel orders and bandwidths: the paper's, the defaults, or the user's."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._pytree import is_traced, pytree, static
from ..data.container import Data
from .kernels import ORDERS
from .moments import deviations, n_comparisons, n_used_agents, spreads
from .steps import Step, variable_values

# Constants of the "auto" rule, chosen by benchmarks/calibrate.py.
_CROSS_SECTION_WIDTH = {2: 1.5, 4: 2.5, 6: 3.0}
_PANEL_WIDTH = 4.0
_EPSILON = 2.0


@pytree
class Tuning:
    """Kernels and bandwidths of `mrc` and `max_score`, as a value for `tuning=`.

    What is left as None follows `rule`. `order` and `bandwidth` take one value for all steps,
    a pair for beta and for gamma, or one for each step. `fit.tuning` has every field filled,
    and so repeats the same bandwidths on other rows.

    Attributes:
        order: Order of the Gaussian kernel: 2, 4 or 6.
        bandwidth: In standard deviations of each matched variable.
        epsilon: Step size of the numerical bootstrap.
        spread: `(steps, variables)` those standard deviations: of each column of regressors
            (each good's X, each W, S), and then of each estimated index.
        rounds: 2 repeats the steps, matching on the first round's estimated indices.
        rule: "auto" or "paper".
    """

    order: Any = None
    bandwidth: Any = None
    epsilon: Any = None
    spread: Any = None
    rounds: int = static(default=1)
    rule: str = static(default="auto")


class StepTuning(NamedTuple):
    order: Array  # ()
    bandwidth: Array  # ()
    spread: Array  # (variables,)


def as_tuning(tuning: str | Tuning) -> Tuning:
    """The checked value that a user's `tuning=` stands for."""
    if isinstance(tuning, str):
        tuning = Tuning(rule=tuning)
    if not isinstance(tuning, Tuning) or tuning.rule not in ("auto", "paper"):
        raise ValueError(f'tuning must be "auto", "paper" or a Tuning, not {tuning!r}.')
    if tuning.rounds not in (1, 2):
        raise ValueError(f"Tuning.rounds must be 1 or 2, not {tuning.rounds!r}.")
    if is_traced(tuning):
        return tuning
    if tuning.order is not None and not np.isin(tuning.order, ORDERS).all():
        raise ValueError(f"The kernel's order must be one of {ORDERS}, not {tuning.order}.")
    for name in ("bandwidth", "epsilon"):
        value = getattr(tuning, name)
        if value is not None and not (np.isfinite(value) & np.greater(value, 0)).all():
            raise ValueError(f"Tuning.{name} must be positive and finite, not {value}.")
    return tuning


def step_tuning(
    data: Data, tuning: Tuning, steps: tuple[Step, ...], at: int, coef: Array
) -> StepTuning:
    """The tuning of step `at`, given the coefficients `coef` estimated so far."""
    step, dtype = steps[at], data.high.dtype
    matched = n_continuous(data, step)
    if tuning.order is not None:
        order = _entry(tuning.order, steps, at, "order").astype(jnp.int32)
    elif data.is_panel:
        order = jnp.int32(2)
    elif tuning.rule == "paper":
        order = jnp.int32(4 if step.fitted else 6)
    else:
        order = jnp.minimum(matched // 2 * 2 + 2, ORDERS[-1])

    if tuning.bandwidth is not None:
        bandwidth = _entry(tuning.bandwidth, steps, at, "bandwidth")
    elif tuning.rule == "paper":
        bandwidth = _paper_bandwidth(data, step)
    else:
        bandwidth = _auto_bandwidth(data, matched.astype(dtype), order)

    values = variable_values(data.layout, deviations(data), coef)
    if tuning.spread is None:
        spread = _positive(data, spreads(data, values, about_zero=tuning.rule == "auto"))
    elif jnp.shape(tuning.spread) == (len(steps), values.shape[1]):
        spread = jnp.asarray(tuning.spread, dtype)[at]
    else:
        raise ValueError("Tuning.spread comes from a model with other regressors. Leave it out.")
    return StepTuning(order, bandwidth.astype(dtype), spread)


def filled(data: Data, tuning: Tuning, first: Step, used: list[StepTuning]) -> Tuning:
    """`tuning` with the values that the steps used."""
    order, bandwidth, spread = (jnp.stack(field) for field in zip(*used, strict=True))
    epsilon = None
    if data.is_panel:
        epsilon = _epsilon(data, tuning, first) if tuning.epsilon is None else tuning.epsilon
        epsilon = jnp.asarray(epsilon, data.high.dtype)
    fields = {"order": order, "bandwidth": bandwidth, "spread": spread, "epsilon": epsilon}
    return dataclasses.replace(tuning, **fields)


def n_continuous(data: Data, step: Step) -> Array:
    """How many of the variables that a step matches are continuous."""
    index = step.indices[0]
    raw = ~data.discrete[np.array(step.raw(index), int)]
    return raw.sum(dtype=jnp.int32) + len(step.estimated(index))


def default_smoothing(data: Data) -> Array:
    """Smoothing whose bias vanishes faster than each estimator's noise."""
    return n_comparisons(data) ** (-1 / 5 if data.is_panel else -1 / 3)


def _entry(values: Any, steps: tuple[Step, ...], at: int, name: str) -> Array:
    values = jnp.asarray(values)
    if values.ndim == 0:
        return values
    if values.shape == (len(steps),):
        return values[at]
    if values.shape == (2,):
        return values[min(steps[at].block, 1)]
    raise ValueError(f"Tuning.{name} needs 1, 2 or {len(steps)} values, and has {values.size}.")


def _paper_bandwidth(data: Data, step: Step) -> Array:
    n = jnp.maximum(n_used_agents(data), 2)
    if data.is_panel:
        return 2 * n ** (-1 / 7) * jnp.log(n) ** (-1 / 14)
    if step.fitted:
        return 2 * n ** (-1 / 4) * jnp.log(n) ** (1 / 4)
    return n ** (-1 / 8) * jnp.log(n) ** (1 / 6)


def _auto_bandwidth(data: Data, matched: Array, order: Array) -> Array:
    n = jnp.maximum(n_comparisons(data), 2)
    if data.is_panel:
        # Assumption P9 asks for a rate just above 1 / (q + 3).
        return _PANEL_WIDTH * (n * jnp.sqrt(jnp.log(n))) ** (-1 / (matched + 3))
    # Assumption C7 asks for a rate between 1 / (2 order) and 1 / (2 q).
    width = jnp.array([_CROSS_SECTION_WIDTH[one] for one in ORDERS], n.dtype)[order // 2 - 1]
    return width * n ** (-1 / (matched + order.astype(n.dtype)))


def _epsilon(data: Data, tuning: Tuning, first: Step) -> Array:
    n = jnp.maximum(n_used_agents(data), 2)
    if tuning.rule == "paper":
        return 2 * n ** (-5 / 7) * jnp.log(n) ** (-5 / 14)
    # Assumption P10 asks that N epsilon and h^q / epsilon both grow.
    matched = n_continuous(data, first).astype(n.dtype)
    return _EPSILON * (n * jnp.sqrt(jnp.log(n))) ** (-(matched + 1) / (matched + 3))


def _positive(data: Data, spread: Array) -> Array:
    """An X that is constant for one good borrows its spread from the others."""
    layout = data.layout
    shared = layout.n_goods * len(layout.x_names)
    widest = jnp.tile(spread[:shared].reshape(layout.n_goods, -1).max(0), layout.n_goods)
    spread = spread.at[:shared].set(jnp.where(spread[:shared] > 0, spread[:shared], widest))
    return jnp.where(spread > 0, spread, 1)
