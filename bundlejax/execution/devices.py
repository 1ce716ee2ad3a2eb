"""Placing inputs and work on a mesh, which may span hosts."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._pytree import is_eager, is_traced
from .plan import AXIS, Function, Plan


def placed(function: Function) -> Function:
    """Let `function` run inside `jax.set_mesh`, whose mesh is then the default for `mesh=`.

    The library lays out its own work, so the ambient mesh is cleared meanwhile.
    """
    takes_mesh = "mesh" in inspect.signature(function).parameters

    @functools.wraps(function)
    def call(*args: Any, **options: Any) -> Any:
        ambient = jax.sharding.get_abstract_mesh()
        if ambient.empty or ambient.manual_axes or not is_eager((args, options)):
            return function(*args, **options)
        if takes_mesh and options.get("mesh") is None:
            options["mesh"] = jax.sharding.get_mesh()
        with jax.set_mesh(None):
            return function(*map(_unplaced, args), **options)

    return cast(Function, call)


def _unplaced(tree: Any) -> Any:
    """The same values, with none of them laid out on a mesh."""

    def is_placed(leaf: Any) -> bool:
        return isinstance(getattr(leaf, "sharding", None), NamedSharding)

    def moved(leaf: Any) -> Any:
        if not is_placed(leaf):
            return leaf
        if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return jax.random.wrap_key_data(
                moved(jax.random.key_data(leaf)), impl=jax.random.key_impl(leaf)
            )
        return jax.device_put(np.asarray(leaf))

    if not any(map(is_placed, jax.tree.leaves(tree))):
        return tree
    copy = jax.tree.map(moved, tree)
    if hasattr(tree, "source"):  # Data keep their frame beside the pytree.
        object.__setattr__(copy, "source", tree.source)
    return copy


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


def side_by_side(function: Callable, inputs: Any, lanes: int) -> Any:
    """Map `function` over the first axis of `inputs`, `lanes` at a time."""
    if lanes == 1:
        return jax.lax.map(function, inputs)
    return in_groups(jax.vmap(function), inputs, lanes)


def in_groups(function: Callable, replicates: Any, lanes: int) -> Any:
    """`function` of exactly `lanes` of the `replicates` at a time, along their first axis."""
    count = len(jax.tree.leaves(replicates)[0])

    def grouped(array: Array) -> Array:
        padded = jnp.pad(array, [(0, -count % lanes)] + [(0, 0)] * (array.ndim - 1), mode="edge")
        return padded.reshape(-1, lanes, *array.shape[1:])

    results = jax.lax.map(function, jax.tree.map(grouped, replicates))
    return jax.tree.map(lambda array: jax.lax.collapse(array, 0, 2)[:count], results)
