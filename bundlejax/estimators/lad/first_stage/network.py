"""A Flax network as functions of one flat vector of weights."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from ...._keys import as_key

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
