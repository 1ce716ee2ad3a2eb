"""Where the caller's JAX settings end: its mesh, its promotion and its cache of programs."""

import contextlib
import functools
import hashlib
import inspect
import os
import platform
import stat
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

import jax
import jaxlib
import numpy as np
from jax import Array
from jax.experimental.compilation_cache import compilation_cache
from jax.sharding import NamedSharding, PartitionSpec

from .._tracing import Function, is_eager, make_room, varying_axes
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


def enable_compile_cache(path: str | os.PathLike | None = None) -> Path:
    """Keep compiled programs on disk, so that later processes start without compiling.

    This turns on JAX's persistent cache for the whole process. Whoever can write to its folder can
    run code as you, so it must be yours alone.

    Parameters
    ----------
    path
        By default `bundlejax` in your cache folder. Programs go into a folder inside it that is
        named after the processor and the version of jaxlib.

    Returns
    -------
    Path
        That inner folder. Delete it at any time to free the space.

    Raises
    ------
    PermissionError
        If another user could write there.

    Examples
    --------
    >>> folder = enable_compile_cache()  # doctest: +SKIP
    """
    home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    outer = Path(Path(home, "bundlejax") if path is None else path).expanduser().resolve()
    folder = outer / f"{jaxlib.__version__}-{_processor()}"
    for level in (*reversed(folder.parents), folder):
        with contextlib.suppress(FileExistsError):
            if not level.exists():
                level.mkdir(mode=0o700)
        _require_private(level, holds_programs=level == folder)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    compilation_cache.reset_cache()  # JAX reads the setting only once.
    return folder


def _processor() -> str:
    """A program for one processor's instructions can crash another."""
    described = [platform.machine(), platform.processor()]
    with contextlib.suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        described += sorted({line for line in lines if line.startswith(("flags", "Features"))})
    return hashlib.sha256(" ".join(described).encode()).hexdigest()[:12]


def _require_private(folder: Path, *, holds_programs: bool) -> None:
    if not hasattr(os, "getuid"):  # Windows has access lists, and a private profile.
        return
    status = folder.stat()
    # In a sticky folder such as /tmp, nobody can replace what is yours.
    is_guarded = bool(status.st_mode & stat.S_ISVTX) and not holds_programs
    is_shared = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH) and not is_guarded
    if is_shared or status.st_uid not in (0, os.getuid()):
        raise PermissionError(
            f"Other users can write to {folder}, and could plant code in a cache under it. Run "
            "chmod go-w on it, or pass a path that is yours alone."
        )
