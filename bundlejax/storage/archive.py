"""The container of saved results and checkpoints: a zip of `.npy` arrays and one JSON header."""

import contextlib
import io
import json
import os
import uuid
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import DataError
from .._version import __version__
from .migrations import migrated

VERSIONS = {"results": 3, "checkpoint": 3}

_HEADER = "header.json"


def require_folder(path: str | os.PathLike) -> None:
    folder = Path(os.path.realpath(path)).parent
    if not folder.is_dir():
        raise FileNotFoundError(f"The folder {folder} does not exist. Create it first.")


def write(
    path: str | os.PathLike, kind: str, header: dict[str, Any], arrays: dict[str, Any]
) -> None:
    """Replace `path` in one step, so that a crash leaves the old file or the new one, whole."""
    path = Path(os.path.realpath(path))
    require_folder(path)
    stamp = {"format": f"bundlejax-{kind}", "version": VERSIONS[kind], "written_by": __version__}
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "xb") as file:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
                archive.writestr(
                    _HEADER, json.dumps({**stamp, **header, "arrays": list(arrays)}, indent=1)
                )
                for name, values in arrays.items():
                    buffer = io.BytesIO()
                    np.save(buffer, np.asarray(values), allow_pickle=False)
                    archive.writestr(f"{name}.npy", buffer.getvalue())
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
        _sync_folder(path.parent)
    finally:
        partial.unlink(missing_ok=True)


def _sync_folder(folder: Path) -> None:
    """A rename outlasts a power cut only once its folder is written. Not every system can."""
    with contextlib.suppress(OSError):
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)


def read(path: str | os.PathLike, kind: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays, in the current version. Each member's checksum is verified."""
    content = Path(path).read_bytes()
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            header = json.loads(archive.read(_HEADER))
            if header["format"] != f"bundlejax-{kind}":
                raise DataError(
                    f"{path} is a {header['format']} file, not a {kind} file. Check the path."
                )
            if header["version"] > VERSIONS[kind]:
                raise DataError(
                    f"{path} has format version {header['version']}, from a newer bundlejax; this "
                    f"one reads up to version {VERSIONS[kind]}. Upgrade bundlejax."
                )
            members = {name: io.BytesIO(archive.read(f"{name}.npy")) for name in header["arrays"]}
        arrays = {name: np.load(member, allow_pickle=False) for name, member in members.items()}
        return migrated(header, arrays)
    except DataError:
        raise
    # Damage can surface as nearly any error of zip, zlib, JSON or NumPy.
    except Exception as error:
        raise damaged(path, kind, error) from error


def damaged(path: str | os.PathLike, kind: str, error: Exception) -> DataError:
    return DataError(
        f"{path} is damaged, or is not a bundlejax {kind} file ({type(error).__name__}: {error}). "
        "It was left untouched. Restore it from a copy, or run again with another path."
    )
