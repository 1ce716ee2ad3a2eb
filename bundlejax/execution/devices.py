"""Placing inputs on a mesh, which may span hosts."""

from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from .._pytree import is_eager, is_traced
from .plan import Plan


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
