"""A Flax network for the choice probabilities, trained with optax."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from ...._keys import as_key, fold_in, random_integers
from ...._numerics import scramble, take, true_positions
from ...._tracing import jit, on_host, pytree, scan, select, static, xp
from ....execution.plan import Plan
from ....execution.replicates import side_by_side
from ....search.solver import solve
from .training import Prediction, Training, brier_skill

# This is only enough to keep the weights finite where a choice is perfectly predicted.
_LINEAR_DECAY = 0.3


class Network(NamedTuple):
    logits: Callable[[Array, Array], Array]  # of the weights and the features
    initial: Callable[[Array], Array]  # the weights, from a key
    unravel: Callable[[Array], Any]  # the weights, as each path's Flax state
    decay: np.ndarray  # (p,) on each squared weight, against the summed log likelihood


@functools.lru_cache(maxsize=32)
def network(options: Any, n_features: int, n_choices: int, real: np.dtype) -> Network:
    """Build the network that an `MLP`'s `options` describe."""
    # Importing takes a second that the rank estimators need not pay.
    from flax import nnx

    def own(key: Array) -> Any:
        module = options.network(n_features, n_choices, nnx.Rngs(key))
        if not isinstance(module, nnx.Module):
            raise TypeError(
                f"MLP(network=) must return a Flax NNX module, not {type(module).__name__}."
            )
        module.eval()
        return module

    # What is not trained, such as a normalisation's averages, is the same in every network.
    constants: dict[str, list] = {"deep": [], "linear": []}
    if options.network is not None:
        with jax.core.eval_context():
            sample = own(jax.random.key(0))
            if (shape := sample(jnp.zeros((3, n_features), real)).shape) != (3, n_choices):
                raise ValueError(
                    f"MLP(network=) must give {n_choices} logits for each row, one for each "
                    f"choice. For 3 rows it gave the shape {shape}."
                )
            constants["deep"] = list(nnx.split(sample, nnx.Param, ...)[2:])

    def paths(key: Array) -> dict[str, Any]:
        layer = functools.partial(nnx.Linear, param_dtype=real, rngs=nnx.Rngs(params=key))
        layers: list[Any] = []
        for inputs, outputs in itertools.pairwise((n_features, *options.hidden, n_choices)):
            # Uniform draws compile several times faster than Flax's default, a truncated normal.
            layers += [
                layer(inputs, outputs, kernel_init=nnx.initializers.lecun_uniform()),
                jnp.tanh,
            ]
        found = {"deep": nnx.Sequential(*layers[:-1]) if options.network is None else own(key)}
        if options.linear:
            found["linear"] = nnx.Sequential(
                layer(n_features, n_choices, kernel_init=nnx.initializers.zeros_init())
            )
        return found

    graphs = {}

    def states(words: Array) -> dict[str, Any]:
        built = paths(as_key(words))
        graphs.update({name: nnx.graphdef(path) for name, path in built.items()})
        return {name: nnx.state(path, nnx.Param) for name, path in built.items()}

    states = jax.jit(states)
    shapes = states.eval_shape(np.zeros(2, np.uint32))  # type: ignore[attr-defined]
    leaves, structure = jax.tree.flatten(shapes)
    ends = np.cumsum([leaf.size for leaf in leaves])[:-1].tolist()
    rates = {"deep": options.weight_decay, "linear": _LINEAR_DECAY}
    decay = [
        np.full(w.size, rates[name] * (w.ndim >= 2), real)
        for name in sorted(shapes)
        for w in jax.tree.leaves(shapes[name])
    ]

    def unravel(flat: Array) -> Any:
        return jax.tree.unflatten(
            structure,
            [
                part.reshape(leaf.shape)
                for part, leaf in zip(jnp.split(flat, ends), leaves, strict=True)
            ],
        )

    def logits(flat: Array, features: Array) -> Array:
        rows = features if options.network is None else jnp.atleast_2d(features)
        with jax.default_matmul_precision("highest"):  # GPUs default to ten bits of mantissa.
            parts = [
                nnx.merge(graphs[name], state, *constants[name], copy=True)(rows)
                for name, state in unravel(flat).items()
            ]
        return sum(parts[1:], parts[0]).reshape(*features.shape[:-1], n_choices).astype(real)

    return Network(
        jax.jit(logits),
        lambda words: ravel_pytree(states(words))[0].astype(real),
        unravel,
        np.concatenate(decay),
    )


_STEPS_PER_CHECK = 25
_MAX_HELD_OUT = 4096
_ROWS_PER_PREDICTION = 2**14
# Polishing has overfitted if the held-out loss grows by this factor.
_OVERFITTED = 1.05


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class MLP:
    """A network of tanh units with a softmax output, as a value for `first_stage=`.

    In a panel it sees the regressors of both periods, and each pair of periods in both orders.
    Training on batches stops when the fit to held-out agents stops improving. Steps on all the
    rows then take the weights to the penalised optimum, which hardly depends on the random key.

    Attributes
    ----------
    hidden
        Width of each hidden layer. The paper's network is `(3, 3, 3)`.
    linear
        Add a linear path from the regressors to the output, so that the hidden layers learn only
        what a multinomial logit misses.
    networks
        How many to average. Each holds out other agents.
    optimizer
        Any optax optimizer; Adam by default.
    weight_decay
        On the hidden layers' squared weights, against the summed log likelihood.
    batch_size
        Rows per step, where there are more.
    max_steps
        The most that training may take.
    patience
        Steps without a better held-out fit after which training stops.
    holdout
        Share of the agents, or clusters, held out.
    polish
        How many steps on all the rows, by Adam. They are undone if they overfit.
    network
        Your own in place of the hidden layers: `network(n_features, n_outputs, rngs)` returns a
        Flax NNX module that maps `(rows, n_features)` to logits. Its `nnx.Param`s are trained, in
        evaluation mode. Reuse one function across calls, since a new one compiles anew.

    Examples
    --------
    >>> larger = MLP(hidden=(16, 16))  # for bj.lad(data, first_stage=larger)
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
    polish: int = 300
    network: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "hidden", tuple(self.hidden))
        if min(*self.hidden, self.networks, self.batch_size, self.max_steps, self.patience) < 1:
            raise ValueError(
                "MLP needs positive widths, networks, batch_size, max_steps and patience."
            )
        if self.network is not None and (not callable(self.network) or _is_module(self.network)):
            raise ValueError(
                "MLP(network=) takes a function make(n_features, n_outputs, rngs) that returns a "
                "Flax NNX module, not the module itself."
            )
        if not 0 < self.holdout <= 0.5 or min(self.weight_decay, self.polish) < 0:
            raise ValueError(
                "MLP needs a holdout in (0, 0.5], and no negative weight_decay or polish."
            )

    def predict(self, key: Array, training: Training, plan: Plan) -> Prediction:
        def train(fold: Array) -> Array:
            rows = Fold.of(self, training, fold)
            learning = _Learning(self, fold_in(key, fold), training, rows)
            return on_host(learning.polished(solve(learning)))

        folds = xp.arange(self.networks, dtype=np.int32)
        networks = side_by_side(train, folds, 1, plan.threads(plan.footprint))
        each = on_host(probabilities(self, training.chosen.shape[1], networks, training.features))
        held = (xp.where(_held_out(self, training, fold), training.weight, 0) for fold in folds)
        scores = [
            brier_skill(training.chosen, *both, training.shares)
            for both in zip(each, held, strict=True)
        ]
        return Prediction(each.mean(0), xp.stack(scores).mean(), networks)


def _is_module(given: Any) -> bool:
    from flax import nnx

    return isinstance(given, nnx.Module) or hasattr(given, "lazy_init")  # or Linen's


def network_for(options: MLP, training: Training) -> Network:
    return network(
        options, training.features.shape[1], training.chosen.shape[1], training.features.dtype
    )


@jit(static_argnames="n_choices")
def probabilities(options: MLP, n_choices: int, networks: Array, features: Array) -> Array:
    """Return each network's probabilities `(networks, rows, choices)`."""
    logits = network(options, features.shape[1], n_choices, features.dtype).logits
    predict = jax.vmap(lambda weights, row: jax.nn.softmax(logits(weights, row)), (0, None))
    return jax.lax.map(
        functools.partial(predict, networks), features, batch_size=_ROWS_PER_PREDICTION
    ).swapaxes(0, 1)


def _held_out(options: MLP, training: Training, fold: Array) -> Array:
    # Groups are numbered in an order that depends on their values, so every k-th is a fair draw.
    stride = xp.minimum(round(1 / options.holdout), training.group.max() + 1)
    return ((training.group + fold) % stride == 1) & (training.weight != 0)


class Weighted(NamedTuple):
    rows: Array
    weight: Array


class Fold(NamedTuple):
    """A fold holds the rows of one network."""

    checked: Weighted  # some of those held out
    polished: Weighted  # in a fixed random order, with weights that sum to `Training.size`
    weight: Array  # (n,) zero where held out
    trained: Array  # (n,) the others, at the front
    n_trained: Array

    @staticmethod
    def of(options: MLP, training: Training, fold: Array) -> "Fold":
        held = _held_out(options, training, fold)
        keys = xp.where(held, scramble(training.number.astype(np.uint32)) >> 1, 2**31 - 1)
        checked = xp.argsort(keys, stable=True)[: min(_MAX_HELD_OUT, -(-len(held) // 2))]
        weight = xp.where(held, 0, training.weight)
        polished = xp.where(training.in_sample, take(weight, training.sample), 0)
        polished = polished * training.size / xp.where(polished.sum() > 0, polished.sum(), 1)
        return Fold(
            Weighted(checked, take(xp.where(held, training.weight, 0), checked)),
            Weighted(training.sample, polished),
            weight,
            *true_positions(weight != 0),
        )


class _Progress(NamedTuple):
    weights: Array
    inner: Any
    best: Array
    least: Array  # the held-out loss there
    steps: Array
    steps_at_best: Array


@pytree
class _Learning:
    """This trains one network. A step takes some batches, and then checks the held-out fit."""

    options: MLP = static()
    key: Array
    training: Training
    fold: Fold

    @property
    def _network(self) -> Network:
        return network_for(self.options, self.training)

    def _optimizer(self) -> tuple[Any, Callable[[Array], Any]]:
        """Return the optimizer, and the form in which it sees weights.

        A user's gets the layers apart.
        """
        import optax

        if self.options.optimizer is not None:
            return optax.with_extra_args_support(self.options.optimizer), self._network.unravel
        return optax.adam(
            optax.exponential_decay(0.03, 500, 0.3, end_value=2e-3)
        ), lambda flat: flat

    @jit
    def init(self) -> _Progress:
        weights = self._network.initial(self.key)
        zero = jnp.int32(0)
        optimizer, shown = self._optimizer()
        return _Progress(
            weights,
            optimizer.init(shown(weights)),
            weights,
            jnp.full((), np.inf, weights.dtype),
            zero,
            zero,
        )

    def goes_on(self, state: _Progress) -> Array:
        steps, at_best = on_host((state.steps, state.steps_at_best))
        return (steps < self.options.max_steps) & (steps - at_best < self.options.patience)

    def step(self, state: _Progress) -> _Progress:
        count = len(self.fold.weight)
        size = self.options.batch_size
        if count <= size:
            return self._after(
                state, xp.tile(xp.arange(count, dtype=np.int32), (_STEPS_PER_CHECK, 1))
            )
        draws = random_integers(
            fold_in(self.key, on_host(state.steps)), _STEPS_PER_CHECK * size, self.fold.n_trained
        )
        return self._after(state, take(self.fold.trained, draws).reshape(-1, size))

    @jit(is_hot=True)
    def _after(self, state: _Progress, batches: Array) -> _Progress:
        optimizer, shown = self._optimizer()

        def descend(carry: tuple[Array, Any], rows: Array) -> tuple[Array, Any]:
            weights, inner = carry
            batch = Weighted(rows, take(self.fold.weight, rows))

            def loss(layers: Any) -> Array:
                return self._penalised_loss(ravel_pytree(layers)[0], batch)

            gradient = shown(self._gradient(weights, batch))
            change, inner = optimizer.update(
                gradient, inner, shown(weights), value=loss(weights), grad=gradient, value_fn=loss
            )
            return weights + ravel_pytree(change)[0], inner

        weights, inner = scan(descend, (state.weights, state.inner), batches)
        loss = self._cross_entropy(weights, self.fold.checked)
        steps = state.steps + _STEPS_PER_CHECK
        best, at_best = select(
            loss <= state.least, (weights, steps), (state.best, state.steps_at_best)
        )
        return _Progress(weights, inner, best, jnp.fmin(loss, state.least), steps, at_best)

    @jit(is_hot=True)
    def polished(self, stopped: _Progress) -> Array:
        import optax

        if not (steps := self.options.polish):
            return stopped.best
        shares = np.sin(np.pi * (np.arange(steps) + 0.5) / steps) * np.linspace(1, 0, steps)
        rates = jnp.asarray(0.04 * np.sqrt(shares), stopped.best.dtype)
        adam = optax.adam(lambda step: rates[step], b1=0.92, b2=0.99)

        def descend(carry: tuple[Array, Any], _: Array) -> tuple[Array, Any]:
            change, inner = adam.update(self._gradient(carry[0], self.fold.polished), carry[1])
            return carry[0] + change, inner

        weights = scan(descend, (stopped.best, adam.init(stopped.best)), rates)[0]
        is_sound = self._cross_entropy(weights, self.fold.checked) <= _OVERFITTED * stopped.least
        return jnp.where(is_sound, weights, stopped.best)

    def _cross_entropy(self, weights: Array, some: Weighted) -> Array:
        logits = self._network.logits(weights, take(self.training.features, some.rows))
        losses = -(take(self.training.chosen, some.rows) * jax.nn.log_softmax(logits)).sum(1)
        return (some.weight * losses).sum() / jnp.where(some.weight.sum() > 0, some.weight.sum(), 1)

    def _penalised_loss(self, weights: Array, some: Weighted) -> Array:
        penalty = (self._network.decay * weights**2).sum() / (2 * self.training.size)
        return self._cross_entropy(weights, some) + penalty

    def _gradient(self, weights: Array, some: Weighted) -> Array:
        return jax.grad(self._penalised_loss)(weights, some)
