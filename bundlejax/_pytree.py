"""Frozen dataclasses that JAX can trace."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax
from jax.extend.core import find_top_trace

T = TypeVar("T")

with jax.core.eval_context():
    _NO_TRACE = find_top_trace(())


def static(**options: Any) -> Any:
    """Declare a field that is part of the tree's structure, and not one of its leaves."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass and register it as a pytree."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def is_traced(*trees: Any) -> bool:
    """Say whether any leaf is abstract, so that its value cannot be read."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_tracing() -> bool:
    """Say whether this call is inside a JAX transformation."""
    return find_top_trace(()) is not _NO_TRACE


def is_eager(inputs: Any) -> bool:
    """Say whether results will be concrete. Inside `jit` they are not, even for concrete inputs."""
    return not is_tracing() or not is_traced(inputs, jax.device_put(0))
