"""A bootstrap's progress on disk: results so far, and the call that they come from.

It knows its data by a sketch. Machines round a logarithm's last bit differently, so a hash would
not do. A sketch sums waves in the rows' values, which rounding hardly moves and an edited row does.
"""

import contextlib
import dataclasses
import itertools
import json
import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._errors import DataError, warn
from .._keys import key_of_seed
from .._numerics import sum_in_groups
from .._tracing import AnyArray, on_host
from ..data.container import Data
from ..estimators.base.settings import Settings
from ..inference.bootstrap import Draws, bootstrap
from . import archive, results
from .migrations import Contents
from .results import Record, encode_settings, with_options_of

_WAVES = 4
_ROWS_AT_ONCE = 2**13
_TOLERANCE = 1e-5


def sketch_of(data: Data) -> np.ndarray:
    data = on_host(data)
    used = np.flatnonzero(data.weight)
    chunks = np.array_split(used, -(-len(used) // _ROWS_AT_ONCE))

    def table(rows: np.ndarray) -> np.ndarray:
        columns = [
            np.add(data.regressors[rows], data.rounding[rows], dtype=float),
            data.weight[rows],
            data.choice[rows],
        ]
        columns += [
            one[rows] for one in (data.available, data.offered, data.counts) if one is not None
        ]
        if data.is_panel:
            columns.append(rows - data.history_start[rows])
        if data.user_terms is not None:
            columns += [one[data.origin[rows, 0]] for one in jax.tree.leaves(data.user_terms.rows)]
        return np.hstack([np.reshape(one, (len(rows), -1)) for one in columns], dtype=float)

    least = np.inf
    most = -np.inf
    for values in map(table, chunks):
        least = np.minimum(least, values.min(0))
        most = np.maximum(most, values.max(0))
    extent = np.where(most > least, most - least, 1)
    slopes = 20 * np.sin(np.arange(1.0, 1 + _WAVES * len(extent)) ** 2).reshape(-1, _WAVES)
    waves: AnyArray = np.vstack(
        [np.cos(np.nan_to_num((table(rows) - least) / extent) @ slopes) for rows in chunks]
    )
    groups = [data.history_start, data.unit] + (
        [] if data.two_way is None else [data.two_way[:, 0]]
    )
    by_group = [
        np.sin(sum_in_groups(group[used], waves, int(group.max()) + 1)).sum(0) for group in groups
    ]
    ends = np.nan_to_num(np.r_[np.arcsinh(least / extent), np.log(extent)])
    # A first stage's residuals are in single precision, and so show a machine's rounding.
    strength = [] if data.first_stage is None else 0.1 * data.first_stage.strength[1]
    return np.r_[len(used), waves.sum(0), np.ravel(by_group), ends, data.discrete, strength]


def is_same_sketch(one: np.ndarray, other: np.ndarray) -> bool:
    return one.shape == other.shape and np.allclose(one, other, 0, _TOLERANCE)


_SMALL_BYTES = 10**5
_WRITING_SHARE = 0.1
# Another machine rounds a call's numbers differently, and a fit's bandwidths follow its estimates.
_SAME_CALL = 1e-5
_SAME_TUNING = 0.01
# Two estimates are the same within this share of the draws' spread.
_SAME_ESTIMATE = 0.05
_REPLAYED = 8


class Checkpoint:
    """A file of finished replicates, tied to the data, the settings and the seed.

    It is not tied to the number of replicates, batches or devices.
    """

    def __init__(
        self, path: str | os.PathLike, data: Data, settings: Settings, seed: int, replicates: int
    ) -> None:
        self._path = Path(path).expanduser()
        self._replicates = replicates
        asked, arrays = encode_settings(settings)
        self._call = {
            "method": settings.method,
            "seed": seed,
            "settings": json.loads(json.dumps(asked)),
        }
        self._call_arrays = {f"call.{name}": values for name, values in arrays.items()}
        self._sketch = sketch_of(data)
        self._held = contextlib.ExitStack()
        self._saved: Contents | None = None
        self._unwritable: PermissionError | None = None
        self._unwritten: Draws | None = None
        self._next_write = 0.0

    def __enter__(self) -> "Checkpoint":
        with contextlib.ExitStack() as held:
            try:
                if jax.process_index() == 0:
                    held.enter_context(_locked(self._path))
            except PermissionError as error:
                self._unwritable = error
            done = 0
            if self._path.exists():
                self._saved = archive.read(self._path, "checkpoint")
                with archive.reading(self._path, "checkpoint"):
                    self._require_same_call(*self._saved)
                    done = len(self._saved[1]["draws.coef"])
            # A run that is finished needs only to be read.
            if self._unwritable and done < self._replicates:
                raise self._unwritable
            self._held = held.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        with self._held:
            if self._unwritten is not None:  # The run was interrupted.
                self.write(self._unwritten, is_last=True)

    def _require_same_call(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        """Of an older file's settings, only the fit can show whether they are the same."""
        if not is_same_sketch(arrays.get("sketch", self._sketch), self._sketch):
            raise self._mismatch("data")
        if header["seed"] != self._call["seed"]:
            raise self._mismatch("seed")
        if header["settings"]["method"] != self._call["method"]:
            raise self._mismatch("method")
        if header["version"] < archive.VERSION:
            return
        if header["settings"] != self._call["settings"]:
            raise self._mismatch("settings")
        for name in sorted(self._call_arrays.keys() | arrays.keys()):
            if name.startswith("call.") and not _same(
                arrays.get(name), self._call_arrays.get(name), _SAME_CALL
            ):
                raise self._mismatch(name.removeprefix("call."))

    def resume(self, record: Record, data: Data) -> Record:
        """The `record` of a fit made anew, with the draws that the run goes on from, if any."""
        if self._saved is not None:
            header, arrays = self._saved
            if record._refit not in ("auto", header["refit"]):
                raise self._mismatch("refit")
            with archive.reading(self._path, "checkpoint"):
                saved: Any = results.decode(header, arrays)
            draws = getattr(saved, "draws", saved)
            if header["version"] == archive.VERSION:
                # Another device's heuristic search may have ended on a neighbouring peak.
                fit = with_options_of(record.fit, saved.fit)
                record = dataclasses.replace(record, fit=fit, draws=draws)
            elif _is_repeated(record, data, draws, header, arrays):
                record = dataclasses.replace(record, draws=draws)
            else:
                self._set_aside(header["version"])
        self._record = record
        return record

    def _set_aside(self, version: int) -> None:
        if self._unwritable:
            raise self._unwritable
        path = archive.resolved(self._path)
        names = (f"{path.name}.format{version}{'.older' * count}" for count in itertools.count())
        kept = next(one for one in map(path.with_name, names) if not one.exists())
        if jax.process_index() == 0:
            path.rename(kept)
        warn(
            f"The checkpoint {self._path} comes from an older release, whose fit this call does "
            f"not repeat. So the run starts again. The old file is kept unchanged as {kept}, which "
            "bundlejax.load opens."
        )

    def write(self, draws: Draws, *, is_last: bool) -> None:
        """A large file waits, so that writing it takes a small share of the run."""
        self._unwritten = draws
        began = time.monotonic()
        size = sum(
            part.nbytes
            for part in (draws.coef, draws.status, draws._parameters)
            if part is not None
        )
        if not (is_last or began >= self._next_write or size < _SMALL_BYTES):
            return
        self._unwritten = None
        header, arrays = results.encode(dataclasses.replace(self._record, draws=draws))
        if jax.process_index() == 0:
            arrays |= self._call_arrays | {"sketch": self._sketch}
            archive.write(self._path, "checkpoint", header, arrays)
        self._next_write = began + (time.monotonic() - began) / _WRITING_SHARE

    def _mismatch(self, name: str) -> DataError:
        return DataError(
            f"The checkpoint {self._path} comes from another run: it differs in its {name}. It "
            "was left untouched. Pass another path, or delete it."
        )


def _is_repeated(
    record: Record, data: Data, draws: Draws, header: dict[str, Any], arrays: dict[str, np.ndarray]
) -> bool:
    """Whether today's fit, in `record`, is the one behind an older file's `draws`."""
    today, found = results.encode(record)
    settings = json.loads(json.dumps(today["settings"]))
    # Where an older link or a missing adjustment matters, the estimates differ.
    if any(
        settings[name] != header["settings"].get(name)
        for name in settings.keys() - {"link", "adjust"}
    ):
        return False
    for name in found.keys() & arrays.keys():
        is_setting = name.startswith("tuning.") or name in ("bounds", "key", "probability_sums")
        is_mark = name in ("fingerprint", "grouping")
        if (is_setting or is_mark) and not _same(arrays[name], found[name], _SAME_TUNING):
            return False

    def is_close(one: Any, other: Any, drawn: Any) -> np.ndarray:
        if np.shape(one) != np.shape(other):
            return np.zeros((), bool)
        spread = abs(drawn - np.median(drawn, 0)).mean(0)
        return (abs(np.asarray(one) - other) <= _SAME_ESTIMATE * spread).all(-1)

    coef = arrays["draws.coef"]
    if not is_close(record.fit.coef, np.asarray(draws.estimate), coef):
        return False
    if "found.parameters" in arrays and not is_close(
        found["found.parameters"], arrays["found.parameters"], arrays["draws._parameters"]
    ):
        return False
    if "grouping" in arrays:
        return True
    # The first two formats do not say how rows form clusters, which only the replicates show.
    count = min(len(coef), _REPLAYED)
    again = bootstrap(
        key_of_seed(header["seed"]),
        record.fit,
        data,
        count,
        refit=draws.refit,
        memory=record._memory,
    )
    return is_close(again.coef, coef[:count], coef).mean() > 0.5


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
        archive.remove_partial_files(path)
        yield
    finally:
        # Removing it first keeps a third run from locking a file that is about to go.
        with contextlib.suppress(OSError):
            os.unlink(lock.lock_file)
        lock.release()


def _same(saved: Any, current: Any, tolerance: float) -> bool:
    if saved is None or current is None or np.shape(saved) != np.shape(current):
        return False
    close = tolerance if saved.dtype.kind == "f" else 0
    return np.allclose(saved, current, rtol=close, atol=0, equal_nan=True)
