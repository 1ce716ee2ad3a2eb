"""A Flax multilayer perceptron for the choice probabilities, trained with optax."""

import dataclasses
import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._numerics import scramble, take, true_positions
from ..execution.plan import Plan
from .training import Prediction, Training, skill

_STEPS_PER_CHECK = 25
_MAX_HELD_OUT = 4096
# Only enough to keep the weights finite where a choice is perfectly predicted.
_LINEAR_DECAY = 0.3
_ROWS_PER_PREDICTION = 2**14


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class MLP:
    """A network of tanh units with a softmax output, as a value for `first_stage=`.

    In a panel it sees the regressors of both periods, and each pair of periods in both orders.
    Training stops when the fit to held-out agents stops improving.

    Attributes:
        hidden: Width of each hidden layer. The paper's network is `(3, 3, 3)`.
        linear: Add a linear path from the regressors to the output, so that the hidden layers
            learn only what a multinomial logit misses.
        networks: How many to average. Each holds out other agents.
        optimizer: Any optax optimizer; Adam by default.
        weight_decay: On the hidden layers' squared weights, against the summed log likelihood.
        batch_size: Rows per step, where there are more.
        max_steps: The most that training may take.
        patience: Steps without a better held-out fit after which training stops.
        holdout: Share of the agents, or clusters, held out.
    """

    hidden: tuple[int, ...] = (16,)
    linear: bool = True
    networks: int = 4
    optimizer: Any = None
    weight_decay: float = 10.0
    batch_size: int = 512
    max_steps: int = 3000
    patience: int = 200
    holdout: float = 0.15

    def __post_init__(self) -> None:
        object.__setattr__(self, "hidden", tuple(self.hidden))
        if min(*self.hidden, self.networks, self.batch_size, self.max_steps, self.patience) < 1:
            raise ValueError(
                "MLP needs positive widths, networks, batch_size, max_steps and patience."
            )
        if not 0 < self.holdout <= 0.5 or self.weight_decay < 0:
            raise ValueError("MLP needs a holdout in (0, 0.5] and a weight_decay of 0 or more.")

    def predict(self, key: Array, training: Training, plan: Plan) -> Prediction:
        return _ensemble(self, key, training)


class _Progress(NamedTuple):
    weights: Any
    inner: Any
    best: Any
    least: Array
    steps: Array
    steps_at_best: Array


def _network(options: MLP, key: Array, training: Training) -> tuple[Any, Any]:
    """The function from `(weights, features)` to logits, and its first weights."""
    from flax import nnx  # Importing takes a second that the rank estimators need not pay.

    features, chosen = training.features, training.chosen
    sizes = (features.shape[1], *options.hidden, chosen.shape[1])
    rngs = nnx.Rngs(params=key)
    # Uniform draws compile several times faster than Flax's default, a truncated normal.
    layer = functools.partial(
        nnx.Linear, param_dtype=features.dtype, precision="highest", rngs=rngs
    )
    layers: list[Any] = []
    for inputs, outputs in itertools.pairwise(sizes):
        layers += [layer(inputs, outputs, kernel_init=nnx.initializers.lecun_uniform()), jnp.tanh]
    paths = {"deep": nnx.Sequential(*layers[:-1])}
    if options.linear:
        paths["linear"] = nnx.Sequential(
            layer(sizes[0], sizes[-1], kernel_init=nnx.initializers.zeros_init())
        )
    graphs = {name: nnx.graphdef(path) for name, path in paths.items()}

    def logits(weights: dict[str, Any], features: Array) -> Any:
        return sum(nnx.merge(graphs[name], weights[name])(features) for name in graphs)

    return logits, {name: nnx.state(path) for name, path in paths.items()}


@functools.partial(jax.jit, static_argnums=0)
def _ensemble(options: MLP, key: Array, training: Training) -> Prediction:
    def add_network(sums: Prediction, fold: Array) -> tuple[Prediction, None]:
        one = _train(options, jax.random.fold_in(key, fold), training, fold)
        return jax.tree.map(lambda total, part: total + part / options.networks, sums, one), None

    zero = Prediction(jnp.zeros_like(training.chosen), jnp.zeros_like(training.size))
    return jax.lax.scan(add_network, zero, jnp.arange(options.networks, dtype=jnp.int32))[0]


def _train(options: MLP, key: Array, training: Training, fold: Array) -> Prediction:
    import optax

    features, _, chosen, weight, group, number, size = training
    logits, weights = _network(options, key, training)
    optimizer = options.optimizer or optax.adam(
        optax.exponential_decay(0.03, 500, 0.3, end_value=2e-3)
    )

    # Groups are numbered in an order that depends on their values, so every k-th is a fair draw.
    stride = jnp.minimum(round(1 / options.holdout), group.max() + 1)
    held = ((group + fold) % stride == 1) & (weight != 0)
    taught = ~held & (weight != 0)
    order = jnp.argsort(jnp.where(held, scramble(number.astype(jnp.uint32)) >> 1, 2**31 - 1))
    check_rows = order[: min(_MAX_HELD_OUT, -(-len(held) // 2))]
    check_weight = jnp.where(held, weight, 0)[check_rows]
    taught_rows, n_taught = true_positions(taught)

    def surprise(weights: Any, rows: Array, weight: Array) -> Array:
        losses = optax.softmax_cross_entropy(
            logits(weights, take(features, rows)), take(chosen, rows)
        )
        return (weight * losses).sum() / jnp.where(weight.sum() > 0, weight.sum(), 1)

    def objective(weights: Any, rows: Array) -> Array:
        def squares(path: str) -> Any:
            return sum((w**2).sum() for w in jax.tree.leaves(weights.get(path)) if w.ndim == 2)

        penalty = options.weight_decay * squares("deep") + _LINEAR_DECAY * squares("linear")
        fit = surprise(weights, rows, take(jnp.where(taught, weight, 0), rows))
        return fit + penalty / (2 * size)

    def step(state: tuple[Any, Any], rows: Array) -> tuple[tuple[Any, Any], None]:
        weights, inner = state
        change, inner = optimizer.update(jax.grad(objective)(weights, rows), inner, weights)
        return (optax.apply_updates(weights, change), inner), None

    def advance(state: _Progress) -> _Progress:
        if len(weight) <= options.batch_size:
            batches = jnp.tile(jnp.arange(len(weight), dtype=jnp.int32), (_STEPS_PER_CHECK, 1))
        else:
            shape = (_STEPS_PER_CHECK, options.batch_size)
            draws = jax.random.randint(
                jax.random.fold_in(key, state.steps), shape, 0, n_taught, jnp.int32
            )
            batches = take(taught_rows, draws)
        (weights, inner), _ = jax.lax.scan(step, (state.weights, state.inner), batches)
        loss, steps = surprise(weights, check_rows, check_weight), state.steps + _STEPS_PER_CHECK
        better = loss <= state.least
        best = jax.tree.map(lambda new, old: jnp.where(better, new, old), weights, state.best)
        at_best = jnp.where(better, steps, state.steps_at_best)
        return _Progress(weights, inner, best, jnp.fmin(loss, state.least), steps, at_best)

    def improving(state: _Progress) -> Array:
        return (state.steps < options.max_steps) & (
            state.steps - state.steps_at_best < options.patience
        )

    zero, infinity = jnp.int32(0), jnp.full((), jnp.inf, features.dtype)
    start = _Progress(weights, optimizer.init(weights), weights, infinity, zero, zero)
    best = jax.lax.while_loop(improving, advance, start).best
    probabilities = jax.lax.map(
        lambda row: jax.nn.softmax(logits(best, row)), features, batch_size=_ROWS_PER_PREDICTION
    )
    score = skill(chosen, probabilities, jnp.where(held, weight, 0), training.shares)
    return Prediction(probabilities, score)
