"""The settings that a caller's JAX code may have around a call."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax.sharding import NamedSharding

from .._programs import make_room
from .._pytree import is_eager
from .progress import announcing_compiles

Function = TypeVar("Function", bound=Callable)


@contextlib.contextmanager
def standard_promotion() -> Iterator[None]:
    """Flax and optax need it, whatever the caller asks of its own code."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def entry_point(function: Function) -> Function:
    """Let a public function run inside `jax.set_mesh`, and under strict promotion.

    That mesh is then the default for `mesh=`. The library lays out its own work, so the ambient
    mesh is cleared meanwhile.
    """
    parameters = inspect.signature(function).parameters
    takes_mesh = "mesh" in parameters

    @functools.wraps(function)
    def call(*args: Any, **options: Any) -> Any:
        make_room()
        progress = options.get("progress", "progress" in parameters)
        with standard_promotion(), announcing_compiles(progress):
            return outside_any_mesh(args, options)

    def outside_any_mesh(args: tuple, options: dict[str, Any]) -> Any:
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
    if source := getattr(tree, "source", None):  # Data keep their frame beside the pytree.
        object.__setattr__(copy, "source", source)
    return copy
