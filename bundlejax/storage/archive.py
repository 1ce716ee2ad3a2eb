"""The container of saved results and checkpoints: a zip of `.npy` arrays and one JSON header."""

import contextlib
import functools
import glob
import io
import json
import os
import tempfile
import time
import uuid
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import DataError
from .._version import __version__
from .migrations import Contents, migrated

VERSION = 8

_HEADER = "header.json"
# A file may unpack to this many bytes, plus this multiple of its own size.
_FREE_BYTES = 256 * 10**6
_MOST_RATIO = 20
_MOST_HEADER_BYTES = 16 * 10**6
# Larger arrays are draws, which hardly pack.
_MOST_PACKED_BYTES = 10**5
# Seconds between tries, while a scanner or a backup holds a file on Windows.
_WAITS = (0.05, 0.1, 0.2, 0.4, 0.8, 1.6)


def resolved(path: str | os.PathLike) -> Path:
    """The file itself, behind any links and any `~`."""
    return Path(os.path.realpath(os.path.expanduser(path)))


def require_folder(path: str | os.PathLike) -> None:
    folder = resolved(path).parent
    if not folder.is_dir():
        raise FileNotFoundError(f"The folder {folder} does not exist. Create it first.")


def write(
    path: str | os.PathLike, kind: str, header: dict[str, Any], arrays: dict[str, Any]
) -> None:
    """Replace `path` in one step, so that a crash leaves the old file or the new one, whole."""
    path = resolved(path)
    require_folder(path)
    stamp = {"format": f"bundlejax-{kind}", "version": VERSION, "written_by": __version__}
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "xb", opener=functools.partial(_open_like, path)) as file:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
                archive.writestr(
                    _HEADER, json.dumps({**stamp, **header, "arrays": list(arrays)}, indent=1)
                )
                for name, values in arrays.items():
                    about = zipfile.ZipInfo(f"{name}.npy")
                    values = np.asarray(values)
                    about.file_size = values.nbytes
                    is_small = values.nbytes < _MOST_PACKED_BYTES
                    about.compress_type = zipfile.ZIP_DEFLATED if is_small else zipfile.ZIP_STORED
                    with archive.open(about, "w") as member:
                        np.save(member, values, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        _replace(partial, path)
        _sync_folder(path.parent)
    finally:
        partial.unlink(missing_ok=True)


def remove_partial_files(path: Path) -> None:
    """Remove what a run that was killed as it wrote `path` left behind."""
    for partial in path.parent.glob(f".{glob.escape(path.name)}.{'?' * 32}.partial"):
        partial.unlink(missing_ok=True)


def _replace(new: Path, old: Path) -> None:
    for wait in _WAITS:
        try:
            return os.replace(new, old)
        except PermissionError:
            time.sleep(wait)
    return os.replace(new, old)


def require_writable(path: str | os.PathLike) -> None:
    require_folder(path)
    if resolved(path).is_dir():
        raise IsADirectoryError(f"{path} is a folder. Pass the path of a file in it.")
    folder = resolved(path).parent
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise PermissionError(
            f"Nothing can be written to {folder} ({error.strerror}). Use another folder."
        ) from error


def _open_like(old: Path, name: str, flags: int) -> int:
    """Create a file that nobody can read who cannot read `old`, if that exists."""
    if not old.exists():
        return os.open(name, flags, 0o666)
    handle = os.open(name, flags, 0o600)
    status = old.stat()
    mode = status.st_mode & 0o777
    try:
        if os.stat(name).st_gid != status.st_gid:
            os.chown(name, -1, status.st_gid)
    except OSError:  # The group is not ours, is not mapped, or cannot be set on this file system.
        mode &= ~0o070
    with contextlib.suppress(OSError):  # Some file systems have no permissions.
        os.chmod(name, mode)
    return handle


def _sync_folder(folder: Path) -> None:
    """A rename outlasts a power cut only once its folder is written. Not every system can."""
    with contextlib.suppress(OSError):
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)


def read(path: str | os.PathLike, *kinds: str) -> Contents:
    """The header and the arrays, in the current version. Each member's checksum is verified."""
    kind = " or ".join(kinds)
    with open(resolved(path), "rb") as file, reading(path, kind), zipfile.ZipFile(file) as archive:
        unpacked = sum(m.file_size for m in archive.infolist())
        limit = _FREE_BYTES + _MOST_RATIO * os.fstat(file.fileno()).st_size
        if unpacked > limit or archive.getinfo(_HEADER).file_size > _MOST_HEADER_BYTES:
            raise ValueError(
                f"it unpacks to {unpacked:,} bytes, which no saved file of its size does"
            )
        header = json.loads(_member(archive, _HEADER))
        if header["format"].removeprefix("bundlejax-") not in kinds:
            raise DataError(
                f"{path} is a {header['format']!r} file, not a {kind} file. Check the path."
            )
        if header["version"] > VERSION:
            raise DataError(
                f"{path} has format version {header['version']}, from a newer bundlejax; this "
                f"one reads up to version {VERSION}. Upgrade bundlejax."
            )
        arrays = {
            name: np.load(io.BytesIO(_member(archive, f"{name}.npy")), allow_pickle=False)
            for name in dict.fromkeys(header["arrays"])
        }
        if any(values.dtype.kind not in "biuf" for values in arrays.values()):
            raise ValueError("an array does not hold numbers")
        return migrated(header, arrays)


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    """No more than the size that it claims is ever unpacked."""
    about = archive.getinfo(name)
    if about.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{name} is packed in an unknown way")
    with archive.open(about) as member:
        return member.read(about.file_size + 1)


@contextlib.contextmanager
def reading(path: str | os.PathLike, kind: str) -> Iterator[None]:
    """Damage can surface as nearly any error of zip, zlib, JSON, NumPy or the decoding."""
    try:
        yield
    except (DataError, FileNotFoundError, IsADirectoryError, PermissionError):
        raise
    except Exception as error:
        raise damaged(path, kind, error) from error


def damaged(path: str | os.PathLike, kind: str, error: Exception) -> DataError:
    return DataError(
        f"{path} is damaged, or is not a bundlejax {kind} file ({type(error).__name__}: {error}). "
        "It was left untouched. Restore it from a copy, or run again with another path."
    )
