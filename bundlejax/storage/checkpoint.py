"""A bootstrap's progress on disk."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._errors import DataError
from ..data.container import Data
from ..estimators.base.fit import Fit
from ..estimators.base.refits import Replicates
from ..estimators.base.settings import LATEST, Defaults, as_tuning
from . import archive
from .fits import TUNING_ARRAYS, decode_fit, encode_fit, encode_settings, with_options_of


class Checkpoint:
    """A file of finished replicates, tied to the data, the settings and the seed.

    It is not tied to the number of replicates, batches or devices. It holds the fit too, since
    another device's heuristic search may end on a neighbouring peak.
    """

    def __init__(
        self, path: str | os.PathLike, data: Data, method: str, seed: int, tuning: Any
    ) -> None:
        self._path, self._tuning = Path(path), as_tuning(tuning, data.is_panel)
        self._header: dict[str, Any] = {"data": _digest(data), "method": method, "seed": seed}
        self._arrays: dict[str, Any] = {}
        self._saved = archive.read(path, "checkpoint") if self._path.exists() else None
        archive.require_folder(path)
        self._compare()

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

    def adopt(self, fit: Fit) -> Fit:
        """The fit that the run began with, once the call is known to be the same."""
        settings, arrays = encode_settings(fit)
        self._header["settings"] = json.loads(json.dumps(settings))
        asked = {f"requested.{name}": getattr(self._tuning, name) for name in TUNING_ARRAYS}
        asked = {
            name: np.asarray(0 if value is None else value, float) for name, value in asked.items()
        }
        # A version 1 file holds no fit, and its global refits do not depend on one.
        holds_fit = self._saved is not None and "fit.coef" in self._saved[1]
        if self._saved is not None and holds_fit:
            self._arrays = asked | {n: v for n, v in arrays.items() if not n.startswith("tuning.")}
            self._compare()
            with archive.reading(self._path, "checkpoint"):
                fit = with_options_of(
                    fit, decode_fit(self._saved[0]["settings"], jax.device_put(self._saved[1]))
                )
        else:
            self._arrays = arrays | self._saved_later_steps(arrays)
            self._compare()
        self._arrays = asked | encode_settings(fit)[1] | encode_fit(fit)
        return fit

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

    def resume(self, fit: Fit, refit: str) -> Replicates | None:
        """The replicates already done."""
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
        return Replicates._make([coef, status, rest])

    def write(self, finished: Replicates) -> None:
        if jax.process_index() == 0:
            archive.write(self._path, "checkpoint", self._header, self._arrays | finished._asdict())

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


def _same(saved: np.ndarray | None, current: Any) -> bool:
    current = np.asarray(current)
    if saved is None or saved.shape != current.shape:
        return False
    # Another machine may round a bandwidth differently.
    close = 1e-5 if current.dtype.kind == "f" else 0
    return np.allclose(saved, current, rtol=close, atol=0, equal_nan=True)


def _digest(data: Data) -> str:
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
        parts += map(np.asarray, jax.tree.leaves(data.user_terms))
    for part in parts:
        digest.update(part.tobytes())
    return digest.hexdigest()
