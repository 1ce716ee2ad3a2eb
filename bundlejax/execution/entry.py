"""Where the caller's JAX settings end: its mesh, its shardings and its rules of promotion."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, cast

import jax
import numpy as np
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from .._namespace import Function, varying_axes
from .._programs import make_room
from .._pytree import is_eager
from .runtime import standard_promotion


def entry_point(function: Function) -> Function:
    """Let a public function run inside `jax.set_mesh`, and under strict promotion.

    In a plain call that mesh is the default for `mesh=`. The library lays out its own work, so it
    clears the ambient mesh during the call.
    """
    takes_mesh = "mesh" in inspect.signature(function).parameters

    @functools.wraps(function)
    def call(*args: Any, **options: Any) -> Any:
        make_room()
        ambient = jax.sharding.get_abstract_mesh()
        with standard_promotion():
            if ambient.manual_axes or not is_eager((args, options)):
                return _traced(function, args, options)
            # Inputs that `grad` or `vmap` does not touch make a plain call.
            with jax.core.eval_context():
                if ambient.empty:
                    return function(*args, **options)
                if takes_mesh and options.get("mesh") is None:
                    options["mesh"] = jax.sharding.get_mesh()
                with jax.set_mesh(None):
                    return function(*map(_unplaced, args), **options)

    return cast(Function, call)


def _traced(function: Callable, args: tuple, options: dict[str, Any]) -> Any:
    """Make the call with its layout left to the compiler. Every device holds its whole result."""
    leaves, structure = jax.tree.flatten((args, options), _is_closed_over)
    arrays = {at: leaf for at, leaf in enumerate(leaves) if isinstance(leaf, Array)}
    types = list(map(jax.typeof, arrays.values()))
    meshes = [jax.sharding.get_abstract_mesh(), *(one.sharding.mesh for one in types)]
    mesh = next((one for one in meshes if not one.empty), meshes[0])

    def of_arrays(arrays: dict[int, Array]) -> Any:
        given = [arrays.get(at, leaf) for at, leaf in enumerate(leaves)]
        args, options = jax.tree.unflatten(structure, given)
        return function(*args, **options)

    token = varying_axes.set(frozenset().union(*(one.manual_axis_type.varying for one in types)))
    try:
        if not mesh.explicit_axes:
            return function(*args, **options)
        with jax.sharding.use_abstract_mesh(mesh):
            automatic = jax.sharding.auto_axes(
                of_arrays, axes=mesh.explicit_axes, out_sharding=PartitionSpec()
            )
            return automatic(arrays)
    finally:
        varying_axes.reset(token)


def _is_closed_over(part: Any) -> bool:
    """Say whether these are data with their frame, which taking them apart would lose."""
    return getattr(part, "source", None) is not None and not any(
        map(_is_placed, jax.tree.leaves(part))
    )


def _is_placed(leaf: Any) -> bool:
    return isinstance(getattr(leaf, "sharding", None), NamedSharding)


def _unplaced(tree: Any) -> Any:
    """Copy the values so that none of them is laid out on a mesh."""

    def moved(leaf: Any) -> Any:
        if not _is_placed(leaf):
            return leaf
        if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return jax.random.wrap_key_data(
                moved(jax.random.key_data(leaf)), impl=jax.random.key_impl(leaf)
            )
        return jax.device_put(np.asarray(leaf))

    if not any(map(_is_placed, jax.tree.leaves(tree))):
        return tree
    copy = jax.tree.map(moved, tree)
    if source := getattr(tree, "source", None):  # Data keep their frame beside the pytree.
        object.__setattr__(copy, "source", source)
    return copy
