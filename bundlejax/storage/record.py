"""The contents of results, which tables, plots and files read."""

import dataclasses
from typing import Any

from ..data.container import Data
from ..data.design import SampleSummary
from ..estimators.base.fit import Fit, InteractionTest
from ..execution.plan import Memory
from ..inference.bootstrap import Draws


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Record:
    """The fields of `Results`, which documents them."""

    fit: Fit
    draws: Draws | None
    test: InteractionTest | None
    seed: int | None
    level: float
    interval: str
    _sample: SampleSummary
    _data: Data | None = None
    _memory: Memory = None
    _overview: Any = None  # see `demand.tables.overview`
    _refit: str | None = None  # as `estimate` was asked for it
