"""Fitting again: under other settings, and in each subgroup."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
from jax import Array

from .._errors import DataError, kept_warnings, warn
from .._keys import key_of_seed
from .._tracing import on_host
from ..data.container import Data
from ..data.design import SamplingDesign, count_clusters
from ..data.source import Source, source_of
from ..data.subsets import subset, with_units_of
from ..demand.occasions import Groups, groups_by_labels, groups_of
from ..estimators.base.fit import Fit
from ..estimators.base.interface import Keywords
from ..estimators.registry import ESTIMATORS, estimator_of, score_rows, score_subset
from ..execution.plan import Resources
from ..execution.runtime import on_host_cores, progress_bar, standard_promotion
from ..inference.bootstrap import MIN_CLUSTERS, Draws, resume_bootstrap
from ..inference.derived import Reach, with_region
from ..inference.intervals import tidy_columns
from ..inference.variance import error_factor
from ..model.coefficients import Model
from ..storage.results import Record
from .coefficients import cautions, coefficient_columns, in_few_words, weak_normalisers

if TYPE_CHECKING:
    import pandas as pd

FIGURES = ("estimate", "std_error", "conf_low", "conf_high", "p_value")


def refitted(
    results: Record, data: Data, keywords: Keywords, key: Array, refit: str = "auto"
) -> tuple[Fit, Draws | None]:
    """With the results' own number of replicates. Its flags stay in the fit, and do not warn."""
    options = dict(keywords)
    resources = Resources(results._memory, progress=False)
    estimator = ESTIMATORS[options.pop("method", results.fit._settings.method)]
    with kept_warnings(), standard_promotion():
        fit = estimator.fit(data, estimator.settings(data, **options), resources)
        if results.draws is None:
            return fit, None
        return fit, resume_bootstrap(key, fit, data, len(results.draws.coef), refit, resources)


def coefficient_rows(fit: Fit, draws: Draws | None, level: float, interval: str) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame(coefficient_columns(fit, draws, level, interval))[["term", *FIGURES]]


def robustness(results: Record, data: Data, level: float, progress: bool) -> "pd.DataFrame":
    import pandas as pd

    fit = results.fit
    usual = estimator_of(results.fit).keywords(results.fit)
    changes = estimator_of(fit).alternatives(fit)

    def rows(fit: Fit, draws: Draws | None) -> "pd.DataFrame":
        # All the fits have the same number of replicates, of which the summary tells.
        found = cautions(fit, draws, level, results.interval)
        flags = in_few_words([one for one in found if one.words != "few replicates"])
        return coefficient_rows(fit, draws, level, results.interval).assign(flags=flags)

    tables = {"fitted": rows(fit, results.draws)}
    with progress_bar("robustness", " fits", progress, total=len(changes)) as bar:
        for label, change in changes.items():
            try:
                key = key_of_seed(results.seed or 0)
                tables[label] = rows(*refitted(results, data, usual | change, key))
            except DataError as error:  # As when a narrow bandwidth leaves no pair.
                warn(f"The fit under {label!r} failed, so its rows are NaN. {error}")
                tables[label] = pd.DataFrame({"term": fit.names, "flags": "failed"})
            bar.update()
    table = pd.concat(tables, names=["setting", None]).reset_index(0)
    return table[table["term"].isin(fit.names)].reset_index(drop=True)


_MOST_SUBGROUPS = 1000


class _Subgroup(NamedTuple):
    rows: "pd.DataFrame"  # by term
    fit: Fit
    draws: Draws | None
    data: Data
    reach: Reach  # of the whole fit's terms
    clusters: int | None
    rebased: set[str]  # see `Subset`
    # By term, parts of the errors that line up with other groups'; None if no unit is shared.
    moves: "pd.DataFrame | None" = None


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
    ways = [SamplingDesign.of(data, rows).clusters for rows in members]
    is_shared = any(
        sum(len(np.unique(one[:, way])) for one in ways) > len(np.unique(np.vstack(ways)[:, way]))
        for way in range(ways[0].shape[1])
    )
    found = []
    with progress_bar("subgroups", " fits", progress, total=len(members)) as bar:
        for label, rows, clusters in zip(groups.labels, members, ways, strict=True):
            where = groups.where(label)
            try:
                if data.clustered and len(np.unique(clusters[:, -1])) == 1:
                    raise DataError("It has one cluster, and so no standard errors.")
                found.append(_subgroup(results, data, rows, level, where))
            except DataError as error:
                raise DataError(f"The subgroup{where} cannot be fitted. {error}") from error
            bar.update()
    if is_shared and results.draws is not None:
        found = _with_shared_moves(results, data, members, found)
    fit = results.fit
    free = [name for name, fixed in zip(fit.names, fit.normalised, strict=True) if not fixed]
    tables = [one.rows.assign(contrast=False) for one in found]
    tables += [
        _contrast(one, found[0], free, is_shared, level).assign(contrast=True) for one in found[1:]
    ]
    table = pd.concat(
        tables, keys=groups.labels + groups.labels[1:], names=[groups.by, "term"]
    ).reset_index()
    return table[[groups.by, "term", "contrast", *FIGURES]]


def _groups(data: Data, source: Source, by: Any) -> Groups:
    """By a column's name, an entry of a score's rows, or an array with a label for each row."""
    import pandas as pd

    rows = score_rows(data)
    if isinstance(by, str) and not (isinstance(rows, Mapping) and by in rows):
        if by in ("term", "contrast", *FIGURES):
            raise DataError(f"by={by!r} is also a column of the table. Rename it in the frame.")
        return groups_of(source, by)
    if isinstance(by, pd.Series) and (index := source.input_index) is not None:
        if not by.index.equals(index) and not (by.index.is_unique and index.isin(by.index).all()):
            raise DataError(
                "by is a Series whose index does not label the fitted rows. Name a column of the "
                "fitted frame, or pass an array in the order of its rows."
            )
        by = by if by.index.equals(index) else by.reindex(index)
    labels = cast(Mapping, rows)[by] if isinstance(by, str) else by
    # A categorical keeps the user's order of the groups.
    is_ordered = isinstance(getattr(labels, "dtype", None), pd.CategoricalDtype)
    labels = pd.Categorical(labels) if is_ordered else np.asarray(labels)
    if data.is_panel and labels.shape == (data.n_agents,) != (data.n_given,):
        own = labels[source.occasions.agent]
    elif labels.size == data.n_given:
        own = labels.ravel()[source.occasions.position]
    else:
        raise DataError(
            f"by must name a column, or give a label for each of the {data.n_given:,} occasions."
        )
    return groups_by_labels(source, by if isinstance(by, str) else "group", own)


def _subgroup(results: Record, data: Data, rows: np.ndarray, level: float, where: str) -> _Subgroup:
    whole = results.fit
    rebased = set[str]()
    if data.user_terms is None:
        allow_traits = not estimator_of(whole).compares_all_pairs
        part, rebased = subset(data, rows, allow_traits=allow_traits)
    else:
        part = score_subset(data, rows)
    key = key_of_seed(results.seed or 0)
    refit = results._refit or (results.draws.refit if results.draws else "auto")
    fit, draws = refitted(results, part, _keywords_for(whole, part), key, refit)
    for message in fit.messages:
        warn(f"In the subgroup{where}: {message}")
    if weak := weak_normalisers(fit, draws):
        warn(
            f"In the subgroup{where}, {weak[0]!r} is too weak a scale for its contrasts' intervals "
            "to hold."
        )
    clusters = count_clusters(part)
    if clusters is not None and clusters < MIN_CLUSTERS:
        warn(f"The subgroup{where} has only {clusters} clusters, too few for reliable intervals.")
    reach = Reach(*np.zeros((2, 2, len(whole.names))))
    if draws is not None:
        reach = Reach.of(draws, 1.0 * np.equal.outer(fit.names, whole.names))
    table = coefficient_rows(fit, draws, level, results.interval).set_index("term")
    return _Subgroup(
        rows=table.reindex(whole.names),
        fit=fit,
        draws=draws,
        data=part,
        reach=reach,
        clusters=clusters,
        rebased=rebased,
    )


def _keywords_for(whole: Fit, part: Data) -> Keywords:
    """Those of the whole fit, for data that may lack some of its regressors."""
    keywords = estimator_of(whole).keywords(whole)
    layout = part.layout
    if not layout.s_names and "s_enters" in keywords:
        keywords["s_enters"] = "goods"
    if keywords.get("sensitivity"):
        keywords["sensitivity"] = [
            n for n in keywords["sensitivity"] if n in layout.s_names
        ] or None
    if keywords.get("bounds") is not None:
        names = Model(layout, whole.model.s_enters * bool(layout.s_names)).names
        places = list(map(whole.names.index, names))
        keywords["bounds"] = tuple(end[places] for end in keywords["bounds"])
    return keywords


def _with_shared_moves(
    results: Record, data: Data, members: list[np.ndarray], groups: list[_Subgroup]
) -> list[_Subgroup]:
    """The moves' rows are units, or else resamples. They must be of one kind for every group."""
    import pandas as pd

    estimator = estimator_of(results.fit)
    key = key_of_seed(results.seed or 0)
    is_linear = any(one.draws and one.draws.refit == "linear" for one in groups)

    def moves(group: _Subgroup, part: Data) -> np.ndarray:
        fit = group.fit
        draws = cast(Draws, group.draws)
        resources = Resources(results._memory, progress=False)
        if is_linear:
            fit, part = on_host((fit, fit.view(part)))
            plan = estimator.plan(part, fit._settings, resources)
            with on_host_cores():
                return np.asarray(estimator.influences(fit, part, plan), float)
        with kept_warnings(), standard_promotion():
            shared = resume_bootstrap(key, fit, part, len(draws.coef), draws.refit, resources)
        return error_factor(shared)

    found = []
    for group, rows in zip(groups, members, strict=True):
        parts = moves(group, with_units_of(data, group.data, rows))
        found.append(group._replace(moves=pd.DataFrame(parts, columns=list(group.fit.names))))
    return found


def _contrast(
    one: _Subgroup, first: _Subgroup, terms: list[str], is_shared: bool, level: float
) -> "pd.DataFrame":
    import pandas as pd

    (estimate, error), (base, its_error) = (
        group.rows.loc[terms, ["estimate", "std_error"]].to_numpy().T for group in (one, first)
    )
    variance = error**2 + its_error**2
    clusters = None
    if one.moves is not None and first.moves is not None:
        own = np.asarray(one.moves.reindex(columns=terms))
        other = np.asarray(first.moves.reindex(columns=terms))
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
    columns = tidy_columns(estimate - base, np.sqrt(variance.clip(0)), level, clusters)
    places = one.rows.index.get_indexer(terms)
    both = zip(one.reach, first.reach, strict=True)
    reach = Reach(*((own + other[::-1])[:, places] for own, other in both))
    table = pd.DataFrame(with_region(columns, reach, columns["std_error"], clusters), terms)
    # Levels that are measured from different references cannot be compared.
    rebased = one.rebased | first.rebased
    table.loc[[any(level in term for level in rebased) for term in terms]] = np.nan
    return table
