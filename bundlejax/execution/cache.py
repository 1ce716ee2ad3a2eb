"""Keeping compiled programs on disk, from one process to the next."""

import contextlib
import hashlib
import os
import platform
import stat
from pathlib import Path

import jax
import jaxlib
from jax.experimental.compilation_cache import compilation_cache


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
