"""A bootstrap's progress on disk."""

import contextlib
import dataclasses
import hashlib
import json
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, cast

import jax
import numpy as np

from .._errors import DataError
from ..data.container import Data
from ..estimators.base.fit import Fit
from ..estimators.base.refits import Replicates
from ..estimators.base.settings import LATEST, Defaults, Settings, as_tuning
from . import archive
from .fits import TUNING_ARRAYS, decode_fit, encode_fit, encode_settings, with_options_of
from .sketch import is_same_sketch, sketch_of

_SMALL_BYTES, _WRITING_SHARE = 10**5, 0.1
# A replayed replicate is the same within this share of the draws' spread. A heuristic search may
# end elsewhere on another machine, so only this share of them must be.
_REPLAYED, _MOST_AGREE = 1e-3, 0.75


class Checkpoint:
    """A file of finished replicates, tied to the data, the settings and the seed.

    It is not tied to the number of replicates, batches or devices. It holds the fit too, since
    another device's heuristic search may end on a neighbouring peak.
    """

    def __init__(
        self,
        path: str | os.PathLike,
        data: Data,
        method: str,
        seed: int,
        tuning: Any,
        replicates: int,
    ) -> None:
        self._path = Path(path).expanduser()
        self._tuning = as_tuning(tuning, data.is_panel)
        self._data, self._replicates = data, replicates
        self._header: dict[str, Any] = {"method": method, "seed": seed}
        self._arrays: dict[str, Any] = {}
        self._held = contextlib.ExitStack()
        self._next_write, self._unwritten = 0.0, cast(Replicates | None, None)

    def __enter__(self) -> "Checkpoint":
        with contextlib.ExitStack() as held:
            unwritable = None
            try:
                if jax.process_index() == 0:
                    held.enter_context(_locked(self._path))
            except PermissionError as error:
                unwritable = error
            self._saved = archive.read(self._path, "checkpoint") if self._path.exists() else None
            # A run that is finished needs only to be read.
            if unwritable and (
                self._saved is None or np.size(self._saved[1].get("status", ())) < self._replicates
            ):
                raise unwritable
            data = self.defaults.built(self._data)
            self._sketch, self._is_verified = sketch_of(data), True
            if self._saved is not None and "sketch" not in self._saved[1]:
                self._is_verified = self._saved[0].get("data") == _digest(data)
            elif self._saved is not None and not is_same_sketch(
                self._saved[1]["sketch"], self._sketch
            ):
                raise self._mismatch("data")
            self._compare()
            self._held = held.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        with self._held:
            if self._unwritten is not None:  # The run was interrupted.
                self.write(self._unwritten, is_last=True)

    @property
    def has_begun(self) -> bool:
        return self._saved is not None

    @property
    def defaults(self) -> Defaults:
        """Those that the run began with."""
        if self._saved is None:
            return LATEST
        with archive.reading(self._path, "checkpoint"):
            return Defaults(**self._saved[0]["settings"]["defaults"])

    def refit(self, requested: str) -> str:
        """With "auto", a run goes on as it began, whatever the default has become."""
        return self._saved[0].get("refit", "") if self._saved and requested == "auto" else requested

    def require_same(self, settings: Settings) -> None:
        """Before the fit, which may be long. Only the fit settles the tuning."""
        saved = {} if self._saved is None else self._saved[0]["settings"]
        asked = json.loads(json.dumps(encode_settings(settings)[0]))
        if any(
            saved[name] != asked[name]
            for name in saved.keys() & asked.keys() - {"rounds", "adjust"}
        ):
            raise self._mismatch("settings")

    def adopt(self, fit: Fit) -> Fit:
        """The fit that the run began with, once the call is known to be the same."""
        settings, arrays = encode_settings(fit._settings)
        self._header["settings"] = json.loads(json.dumps(settings))
        asked = {f"requested.{name}": getattr(self._tuning, name) for name in TUNING_ARRAYS}
        asked = {
            name: np.asarray(0 if value is None else value, float) for name, value in asked.items()
        }
        # A version 1 file holds no fit, and its global refits do not depend on one.
        holds_fit = self._saved is not None and "fit.coef" in self._saved[1]
        if self._saved is not None and holds_fit:
            if not self._is_verified:
                self._verify(fit, self._saved[1])
            self._arrays = asked | {n: v for n, v in arrays.items() if not n.startswith("tuning.")}
            self._compare()
            with archive.reading(self._path, "checkpoint"):
                fit = with_options_of(
                    fit, decode_fit(self._saved[0]["settings"], jax.device_put(self._saved[1]))
                )
            if (
                not self._is_verified
            ):  # Its clusters are unknown, so the replay must use the data's.
                fit = dataclasses.replace(fit, _state=fit._state._replace(grouping=None))
        else:
            self._arrays = arrays | self._saved_later_steps(arrays)
            self._compare()
        self._arrays = (
            asked | encode_settings(fit._settings)[1] | encode_fit(fit) | {"sketch": self._sketch}
        )
        return fit

    def _verify(self, live: Fit, saved: dict[str, np.ndarray]) -> None:
        """An older file's digest holds the data's last bits. Its fit's own hashes do not."""
        marks: dict[str, Any] = {
            "fingerprint": live._state.fingerprint,
            "grouping": live._state.grouping,
        }
        is_same = all(
            np.array_equal(saved[name], mark) for name, mark in marks.items() if name in saved
        )
        if (
            live.method != "lad"
        ):  # The first step's pairs show which regressors are matched exactly.
            is_same &= np.allclose(saved["fit.effective_pairs"][:1], live.effective_pairs[:1], 1e-3)
        if not is_same:
            raise self._mismatch("data")
        self._is_verified = marks.keys() <= saved.keys()

    def _saved_later_steps(self, arrays: dict[str, Any]) -> dict[str, np.ndarray]:
        """The tuning that the rule chose, with the file's values after the first step.

        Those follow the estimates, which a search finds a little differently on another machine.
        """
        saved = {} if self._saved is None else self._saved[1]
        chosen = [
            f"tuning.{n}" for n in ("bandwidth", "spread") if getattr(self._tuning, n) is None
        ]
        return {
            name: np.concatenate([np.asarray(arrays[name])[:1], saved[name][1:]])
            for name in chosen
            if name in arrays and name in saved and np.shape(arrays[name]) == saved[name].shape
        }

    def resume(
        self, fit: Fit, refit: str, first_batch: Callable[[], Replicates]
    ) -> Replicates | None:
        """The replicates already done. Where nothing else shows that they are for these data, the
        `first_batch` must come out as it did.
        """
        self._header["refit"] = refit
        if self._saved is not None and self._saved[0].get("refit") != refit:
            raise self._mismatch("refit")
        if self._saved is None:
            return None
        coef, status, rest = (self._saved[1].get(name, np.zeros(())) for name in Replicates._fields)
        if (
            coef.shape != (*status.shape, len(fit.names))
            or status.ndim != 1
            or rest.shape[:-1] != status.shape
        ):
            raise archive.damaged(self._path, "checkpoint", ValueError("draws of the wrong shape"))
        if not self._is_verified:
            again = np.asarray(first_batch().coef)[: len(coef)]
            close = abs(again - coef[: len(again)]) <= _REPLAYED * abs(
                coef - np.asarray(fit.coef)
            ).mean(0)
            if close.all(1).mean() < _MOST_AGREE:
                raise self._mismatch("data")
        return Replicates._make([coef, status, rest])

    def write(self, finished: Replicates, *, is_last: bool) -> None:
        """A large file waits, so that writing it takes a small share of the run."""
        self._unwritten, began = finished, time.monotonic()
        if (
            is_last
            or began >= self._next_write
            or sum(part.nbytes for part in finished) < _SMALL_BYTES
        ):
            self._unwritten = None
            if jax.process_index() == 0:
                archive.write(
                    self._path, "checkpoint", self._header, self._arrays | finished._asdict()
                )
            self._next_write = began + (time.monotonic() - began) / _WRITING_SHARE

    def _compare(self) -> None:
        if self._saved is None:
            return
        header, arrays = self._saved
        differing = [name for name, value in self._header.items() if header.get(name) != value]
        differing += [
            name for name, value in self._arrays.items() if not _same(arrays.get(name), value)
        ]
        if differing:
            raise self._mismatch(differing[0])

    def _mismatch(self, name: str) -> DataError:
        return DataError(
            f"The checkpoint {self._path} comes from another run: it differs in its "
            f"{name.replace('requested.', 'tuning.')}. It was left untouched. Pass another "
            "path, or delete it."
        )


@contextlib.contextmanager
def _locked(path: Path) -> Iterator[None]:
    """The system holds the lock, and so lifts it when a run is killed."""
    archive.require_writable(path)
    import filelock

    path = archive.resolved(path)
    lock = filelock.FileLock(path.with_name(f".{path.name}.lock"), timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise DataError(
            f"Another run is using the checkpoint {path}. Wait for it, or pass another path."
        ) from None
    try:
        yield
    finally:
        # Removing it first keeps a third run from locking a file that is about to go.
        with contextlib.suppress(OSError):
            os.unlink(lock.lock_file)
        lock.release()


def _same(saved: np.ndarray | None, current: Any) -> bool:
    current = np.asarray(current)
    if saved is None or saved.shape != current.shape:
        return False
    # Another machine may round a bandwidth differently.
    close = 1e-5 if current.dtype.kind == "f" else 0
    return np.allclose(saved, current, rtol=close, atol=0, equal_nan=True)


def _digest(data: Data) -> str:
    """Of files before version 5."""
    digest = hashlib.sha256()
    rows = slice(int(data.unpadded_rows))
    parts = [np.asarray(part)[rows] for part in (data.choice, data.high, data.low)]
    parts.append(np.asarray(data.discrete))
    by_row = (data.weight, data.unit, data.history_start, data.two_way, data.available)
    parts += [np.asarray(part)[rows] for part in by_row if part is not None]
    if data.first_stage is not None:
        # Another machine may round the residuals differently.
        parts.append(np.asarray(data.first_stage.strength[1]).round(3))
    if data.user_terms is not None:
        parts += map(np.asarray, jax.tree.leaves(data.user_terms.rows))
    for part in parts:
        digest.update(part.tobytes())
    return digest.hexdigest()
