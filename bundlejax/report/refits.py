"""Tables that fit again: on subgroups, and under other settings."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._errors import DataError, kept_warnings, warn
from .._keys import key_of_seed
from .._namespace import on_host
from ..data.container import Data
from ..data.design import Design
from ..data.source import Source, source_of
from ..data.subsets import subset
from ..demand.groups import Groups, groups_by_labels, groups_of
from ..estimators.base.fit import Fit
from ..estimators.base.interface import HasAlternatives, HasInfluence, Keywords
from ..estimators.registry import ESTIMATORS, estimator_of
from ..execution.plan import Resources
from ..execution.runtime import on_host_cores, progress_bar, standard_promotion
from ..inference.bootstrap import MIN_CLUSTERS, Draws, refit_for, resume_bootstrap
from ..inference.intervals import tidy_columns
from ..inference.variance import error_root
from ..model.coefficients import Model
from ..storage.record import Record
from .coefficients import coefficient_columns, flag_words, weak_normalisers

if TYPE_CHECKING:
    import pandas as pd

_FIGURES = ("estimate", "std_error", "conf_low", "conf_high", "p_value")
_MOST_SUBGROUPS = 1000


def _keywords(fit: Fit) -> Keywords:
    estimator = estimator_of(fit)
    if not isinstance(estimator, HasAlternatives):
        raise DataError(f"A {fit.method} fit cannot be repeated on other rows or settings.")
    return estimator.keywords(fit)


def _refitted(
    results: Record, data: Data, keywords: Keywords, key: Array, refit: str = "auto"
) -> tuple[Fit, Draws | None]:
    """With the results' own number of replicates. Its flags stay in the fit, and do not warn."""
    options, resources = dict(keywords), Resources(results._memory, progress=False)
    estimator = ESTIMATORS[options.pop("method", results.fit._settings.method)]
    with kept_warnings(), standard_promotion():
        fit = estimator.fit(
            data, estimator.settings(data, results.fit._settings.defaults, **options), resources
        )
        if results.draws is None:
            return fit, None
        refit = refit_for(results.interval, refit, fit.view(data), fit._settings)
        return fit, resume_bootstrap(
            key, fit, data, len(results.draws.coef), None, refit, None, resources
        )


def _rows(fit: Fit, draws: Draws | None, level: float, interval: str) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame(coefficient_columns(fit, draws, level, interval))[["term", *_FIGURES]]


def robustness(results: Record, data: Data, level: float, progress: bool) -> "pd.DataFrame":
    import pandas as pd

    fit, usual = results.fit, _keywords(results.fit)
    changes = cast(HasAlternatives, estimator_of(fit)).alternatives(fit)
    tables = {
        "fitted": _rows(fit, results.draws, level, results.interval).assign(flags=flag_words(fit))
    }
    with progress_bar("robustness", " fits", progress, total=len(changes)) as bar:
        for label, change in changes.items():
            try:
                other, draws = _refitted(
                    results, data, usual | change, key_of_seed(results.seed or 0)
                )
                tables[label] = _rows(other, draws, level, results.interval).assign(
                    flags=flag_words(other)
                )
            except DataError as error:  # As when a narrow bandwidth leaves no pair.
                warn(f"The fit under {label!r} failed, so its rows are NaN. {error}")
                tables[label] = pd.DataFrame({"term": fit.names, "flags": "failed"})
            bar.update()
    table = pd.concat(tables, names=["setting", None]).reset_index(0)
    return table[table["term"].isin(fit.names)].reset_index(drop=True)


class _Subgroup(NamedTuple):
    rows: "pd.DataFrame"  # by term
    # By term, parts of the errors that line up with other groups'; None if no unit is shared.
    moves: "pd.DataFrame | None"
    clusters: int | None


def subgroups(results: Record, data: Data, by: Any, level: float, progress: bool) -> "pd.DataFrame":
    import pandas as pd

    source = source_of(data)
    groups = _groups(data, source, by)
    members = [
        np.sort(source.occasions.fitted[(groups.codes == code) & (source.weight != 0)])
        for code in range(len(groups.labels))
    ]
    if not 2 <= len(members) <= _MOST_SUBGROUPS:
        raise DataError(
            f"{groups.by!r} has {len(members):,} values. Subgroups need from 2 to "
            f"{_MOST_SUBGROUPS:,}."
        )
    ways = [Design.of(data, rows).clusters for rows in members]
    is_shared = any(
        sum(len(np.unique(one[:, way])) for one in ways) > len(np.unique(np.vstack(ways)[:, way]))
        for way in range(ways[0].shape[1])
    )
    found, key = [], key_of_seed(results.seed or 0)
    with progress_bar("subgroups", " fits", progress, total=len(members)) as bar:
        for number, (label, rows, clusters) in enumerate(
            zip(groups.labels, members, ways, strict=True)
        ):
            where, count = (
                groups.where(label),
                len(np.unique(clusters[:, -1])) if data.clustered else None,
            )
            own_key = key if is_shared else jax.random.fold_in(key, number)
            try:
                if count == 1:
                    raise DataError("It has one cluster, and so no standard errors.")
                part = subset(data, rows, keeps_units=is_shared)
                found.append(_subgroup(results, part, own_key, count, is_shared, level, where))
            except DataError as error:
                raise DataError(f"The subgroup{where} cannot be fitted. {error}") from error
            bar.update()
    free = [
        name
        for name, fixed in zip(results.fit.names, results.fit.normalised, strict=True)
        if not fixed
    ]
    tables = [one.rows.assign(contrast=False) for one in found]
    tables += [
        _contrast(one, found[0], free, is_shared, level).assign(contrast=True) for one in found[1:]
    ]
    table = pd.concat(
        tables, keys=groups.labels + groups.labels[1:], names=[groups.by, "term"]
    ).reset_index()
    return table[[groups.by, "term", "contrast", *_FIGURES]]


def _groups(data: Data, source: Source, by: Any) -> Groups:
    """By a column's name, an entry of a score's rows, or an array with a label for each row."""
    import pandas as pd

    rows = None if data.user_terms is None else data.user_terms.rows
    if isinstance(by, str) and not (isinstance(rows, Mapping) and by in rows):
        if by in ("term", "contrast", *_FIGURES):
            raise DataError(f"by={by!r} is also a column of the table. Rename it in the frame.")
        return groups_of(source, by)
    if isinstance(by, pd.Series) and (index := source.input_index) is not None:
        if not by.index.equals(index) and not (by.index.is_unique and index.isin(by.index).all()):
            raise DataError(
                "by is a Series whose index does not label the fitted rows. Name a column of the "
                "fitted frame, or pass an array in the order of its rows."
            )
        by = by if by.index.equals(index) else by.reindex(index)
    labels = np.asarray(cast(Mapping, rows)[by] if isinstance(by, str) else by)
    if data.is_panel and labels.shape == (data.n_agents,) != (data.n_given,):
        own = labels[source.occasions.agent]
    elif labels.size == data.n_given:
        own = labels.ravel()[source.occasions.position]
    else:
        raise DataError(
            f"by must name a column, or give a label for each of the {data.n_given:,} occasions."
        )
    return groups_by_labels(source, by if isinstance(by, str) else "group", own)


def _subgroup(
    results: Record,
    part: Data,
    key: Array,
    clusters: int | None,
    is_shared: bool,
    level: float,
    where: str,
) -> _Subgroup:
    import pandas as pd

    whole, keywords = results.fit, _keywords(results.fit)
    # The subgroup lacks the regressors that are constant in it.
    if not part.layout.s_names and "s_enters" in keywords:
        keywords["s_enters"] = "goods"
    if keywords.get("sensitivity"):
        keywords["sensitivity"] = [
            one for one in keywords["sensitivity"] if one in part.layout.s_names
        ] or None
    if keywords.get("bounds") is not None:
        names = Model(part.layout, whole.model.s_enters * bool(part.layout.s_names)).names
        keywords["bounds"] = tuple(
            end[list(map(whole.names.index, names))] for end in keywords["bounds"]
        )
    fit, draws = _refitted(
        results, part, keywords, key, results.draws.refit if results.draws else "auto"
    )
    moves = None
    if draws is not None:
        draws = dataclasses.replace(
            draws, _clusters=None if clusters is None else jnp.int32(clusters)
        )
        estimator = estimator_of(fit)
        if is_shared and draws.refit == "linear" and isinstance(estimator, HasInfluence):
            with on_host_cores():
                parts = estimator.influences(*on_host((fit, fit.view(part))), results._memory)
            moves = pd.DataFrame(np.asarray(parts, float), columns=list(fit.names))
        elif is_shared:
            moves = pd.DataFrame(error_root(draws), columns=list(fit.names))
    for message in fit.messages:
        warn(f"In the subgroup{where}: {message}")
    if weak := weak_normalisers(fit, draws):
        warn(
            f"In the subgroup{where}, {weak[0]!r} is too weak a scale for its contrasts' intervals "
            "to hold."
        )
    if clusters is not None and clusters < MIN_CLUSTERS:
        warn(f"The subgroup{where} has only {clusters} clusters, too few for reliable intervals.")
    rows = _rows(fit, draws, level, results.interval).set_index("term").reindex(whole.names)
    return _Subgroup(rows, moves, clusters)


def _contrast(
    one: _Subgroup, first: _Subgroup, terms: list[str], is_shared: bool, level: float
) -> "pd.DataFrame":
    import pandas as pd

    (estimate, error), (base, its_error) = (
        group.rows.loc[terms, ["estimate", "std_error"]].to_numpy().T for group in (one, first)
    )
    variance, clusters = error**2 + its_error**2, None
    if one.moves is not None and first.moves is not None:
        own, other = (
            np.asarray(moves.reindex(columns=terms)) for moves in (one.moves, first.moves)
        )
        sizes = np.linalg.norm(own, axis=0) * np.linalg.norm(other, axis=0)
        variance -= 2 * error * its_error * (own * other).sum(0) / np.where(sizes > 0, sizes, 1)
    if one.clusters is not None and first.clusters is not None:
        # Satterthwaite's degrees of freedom, for two variances from clusters of their own.
        with np.errstate(invalid="ignore"):
            degrees = variance**2 / (
                error**4 / (one.clusters - 1) + its_error**4 / (first.clusters - 1)
            )
        fewest = min(one.clusters, first.clusters)
        clusters = np.where(is_shared | np.isnan(degrees), fewest, 1 + degrees).round().astype(int)
    return pd.DataFrame(
        tidy_columns(estimate - base, np.sqrt(variance.clip(0)), level, clusters), terms
    )
