"""Placing inputs and work on a mesh, which may span hosts."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._pytree import is_eager, is_traced
from .plan import AXIS, Plan


def on_every_device(tree: Any, plan: Plan) -> Any:
    """Copy the inputs to all the plan's devices. Every host must hold the same values."""
    if plan.mesh is None or not is_eager(tree):
        return tree
    everywhere = NamedSharding(plan.mesh, PartitionSpec())

    def copy(leaf: Any) -> jax.Array:
        values = np.asarray(leaf)
        values = values.astype(jax.dtypes.canonicalize_dtype(values.dtype))
        return jax.make_array_from_callback(values.shape, everywhere, lambda index: values[index])

    return jax.tree.map(copy, tree)


def on_this_host(tree: Any, plan: Plan) -> Any:
    """Bring results that every device holds back to one, where any later call can use them."""
    if plan.mesh is None or is_traced(tree):
        return tree
    return jax.device_put(jax.tree.map(np.asarray, tree))


def over_devices(function: Callable, mesh: Mesh | None, shared: Any, split: Any) -> Any:
    """`function(shared, split)`, with the first axis of `split` and of the result sharded."""
    if mesh is None:
        return function(shared, split)
    return jax.shard_map(
        lambda *inputs: jax.lax.all_gather(function(*inputs), AXIS, tiled=True),
        mesh=mesh,
        in_specs=(PartitionSpec(), PartitionSpec(AXIS)),
        out_specs=PartitionSpec(),
        check_vma=False,
    )(shared, split)


def side_by_side(function: Callable, inputs: Any, group_size: int) -> Any:
    """Map `function` over the first axis of `inputs`, `group_size` at a time."""
    if group_size == 1:
        return jax.lax.map(function, inputs)
    return in_groups(jax.vmap(function), inputs, group_size)


def in_groups(function: Callable, replicates: Any, group_size: int) -> Any:
    """`function` of exactly `group_size` of the `replicates` at a time, along their first axis."""
    count = len(jax.tree.leaves(replicates)[0])

    def grouped(array: Array) -> Array:
        padded = jnp.pad(
            array, [(0, -count % group_size)] + [(0, 0)] * (array.ndim - 1), mode="edge"
        )
        return padded.reshape(-1, group_size, *array.shape[1:])

    results = jax.lax.map(function, jax.tree.map(grouped, replicates))
    return jax.tree.map(lambda array: jax.lax.collapse(array, 0, 2)[:count], results)
