"""The words of a summary: its title, its diagnostics, and its advice."""

from collections.abc import Iterator

import numpy as np

from ..demand.tables import verdict
from ..estimators.base.fit import Status
from ..estimators.base.interface import Description
from ..estimators.registry import estimator_of
from ..inference.intervals import holm
from ..model.layout import FEW_CHOICES, good_pairs
from ..storage.results import Record
from .coefficients import Caution, OddShares, cautions

# Past this many pairs of goods, a summary names only those with a clear verdict.
_MOST_PAIRS = 10
_OLDER_CHECKPOINT = (
    "An older checkpoint holds nothing of its data. So its errors are not calibrated, and the "
    "numerical bootstrap's are unknown. Run its call again for those."
)


def title(results: Record) -> str:
    return f"{estimator_of(results.fit).title} ({results.fit.method})"


def headline(results: Record) -> list[str]:
    """Give the verdict on each pair of goods, in plain sentences."""
    if results._overview is None:
        return []
    layout = results.fit.layout
    pairs = good_pairs(layout.n_goods)
    if len(pairs) > _MOST_PAIRS:
        sentences = _many_verdicts(results)
    else:
        sentences = [_one_verdict(results, place) for place in range(len(pairs))]
    firsts = dict.fromkeys(names[0] for names in layout.good_names)
    if len(sum(layout.good_names, ())) > layout.n_goods and any(map(layout.can_buy, pairs)):
        sentences.append(
            f"This rests on the first term of each good's index, {', '.join(map(repr, firsts))}."
        )
    if int(results.fit.status) & (Status.CONFOUNDED | Status.NOT_CONVERGED | Status.SEPARATION):
        sentences.append("The fit is flagged, so read the notes below before relying on this.")
    return sentences


def _one_verdict(results: Record, place: int) -> str:
    layout = results.fit.layout
    pair = good_pairs(layout.n_goods)[place]
    goods = " and ".join(layout.goods[good] for good in pair)
    cross, _, interaction = np.asarray(results._overview)[1:3, :, place].T
    confidence = f"{100 * results.level:g}% confidence"
    if not layout.can_buy(pair):
        return f"Goods {goods} are substitutes, since nobody can buy both."
    if (found := verdict(*cross)) != "undecided":
        way = "raises" if found == "complements" else "lowers"
        return (
            f"Goods {goods} are {found}: making one more attractive {way} demand for the other "
            f"({confidence})."
        )
    if np.isnan(cross[0]) and results.fit._hidden is not None and results.fit._hidden.any():
        return f"The verdict on {goods} is undecided: the menus cannot show their interaction."
    sentence = (
        f"The verdict on {goods} is undecided: at {confidence}, making one more attractive may "
        "raise or lower demand for the other."
    )
    if (clear := verdict(*interaction)) == "undecided":
        return sentence
    sign = "positive" if clear == "complements" else "negative"
    return (
        f"{sentence} Their interaction is clearly {sign} within the model, but the verdict also "
        "allows for the model's form and for other goods."
    )


def _many_verdicts(results: Record) -> list[str]:
    layout = results.fit.layout
    cross, *_, p_value = np.asarray(results._overview)[:, 0]
    is_clear = holm(p_value) < 1 - results.level
    labels = np.array(list(map(layout.label, good_pairs(layout.n_goods))))
    return [
        f"Of {len(labels)} pairs of goods, at {100 * results.level:g}% joint confidence:",
        f"Complements: {', '.join(labels[is_clear & (cross > 0)]) or 'none'}.",
        f"Substitutes: {', '.join(labels[is_clear & (cross <= 0)]) or 'none'}.",
    ]


def _pairs(results: Record) -> Iterator[tuple[str, str]]:
    if results._overview is None or results._overview.shape[-1] > _MOST_PAIRS:
        return
    layout = results.fit.layout
    figures = np.array(results._overview)
    # Older files have intervals past 1, and correlations that a forced choice cannot show.
    figures[:3, 1] = figures[:3, 1].clip(-1, 1)
    if 0 in layout.menu and not results._sample.choice_counts[0]:
        figures[:, 1, [not layout.can_buy(pair) for pair in good_pairs(layout.n_goods)]] = np.nan
    meanings = {
        "Interaction": (2, "the gain from having both, in standard deviations of tastes"),
        "Taste correlation": (1, "how far the same people like both, which is no interaction"),
    }
    for label, (row, meaning) in meanings.items():
        listed = (
            f"{layout.label(pair)}: {value:.2f} [{low:.2f}, {high:.2f}]"
            for pair, (value, low, high) in zip(
                good_pairs(layout.n_goods), figures[:3, row].T, strict=True
            )
            if not np.isnan(value)
        )
        if text := ", ".join(listed):
            yield label, f"{text}; {meaning}"


def _description(results: Record) -> Description:
    if not results._sample.n_agents:
        return Description([], [_OLDER_CHECKPOINT])
    return estimator_of(results.fit).describe(results.fit, results._sample)


def facts(results: Record) -> list[tuple[str, str]]:
    """Give labelled lines on the test, the data, the fit and the bootstrap."""
    own = _description(results).facts
    return [*_pairs(results), *_test(results), *_data(results), *own, *_bootstrap(results)]


def _test(results: Record) -> Iterator[tuple[str, str]]:
    test = results.test
    layout = results.fit.layout
    if test is None:
        return
    line = f"p = {float(test.pvalue):.3f} (null: the bundle's effect does not vary with W)"
    if len(layout.bundles) > 1:
        each = zip(layout.bundles, np.asarray(test.bundle_pvalues), strict=True)
        line += "; " + ", ".join(f"{layout.label(bundle)}: {p:.3f}" for bundle, p in each)
    yield "Test of W", line


def _data(results: Record) -> Iterator[tuple[str, str]]:
    sample = results._sample
    layout = results.fit.layout
    if not sample.n_agents:
        return
    parts = [f"{sample.n_agents:,} agents"]
    parts += [f"{sample.n_occasions:,} observations"] if sample.is_panel else []
    parts += [f"counted in {sample.n_rows:,} rows"] if sample.n_rows else []
    parts += [f"{sample.n_clusters:,} clusters"] if sample.n_clusters else []
    if sample.dropped:
        parts.append(f"{sample.dropped:,} rows dropped for missing values")
    yield "Data", ", ".join(parts)
    if not estimator_of(results.fit).has_goods:
        return
    shares = zip(layout.choice_labels, sample.choice_counts, strict=True)
    if layout.n_choices > FEW_CHOICES:
        shares = zip(
            [f"any {good}" for good in layout.goods],
            layout.goods_bought @ sample.choice_counts,
            strict=True,
        )
    listed = (f"{label}: {count / sample.n_occasions:.1%}" for label, count in shares)
    yield "Outcome shares", ", ".join(listed) + ("; weighted" if sample.is_weighted else "")


def _bootstrap(results: Record) -> Iterator[tuple[str, str]]:
    if results.draws is None:
        return
    scheme = "numerical" if results.draws.scale != 1 else _description(results).scheme
    unit = "clusters" if results._sample.n_clusters else "agents"
    unit = "agents and clusters (two-way)" if results._sample.two_way else unit
    count = len(results.draws.coef)
    odd = OddShares.of(results.draws)
    if not results._sample.n_agents:
        yield "Bootstrap", f"{count:,} replicates, {scheme}; {results.draws.refit} refits"
        return
    seed = "" if results.seed is None else f"seed {results.seed}, "
    settings = f"{results.draws.refit} refits, {seed}{results.interval} intervals"
    yield "Bootstrap", f"{count:,} replicates, {scheme}, of {unit}; {settings}"
    factors = np.asarray(results.draws.multiplier)[~np.array(results.fit.normalised)]
    if len(factors):
        span = " to ".join(dict.fromkeys(f"{end:.2f}" for end in (factors.min(), factors.max())))
        yield "Multiplier", f"{span}, from the replicates' spread to the standard errors"
    yield (
        "Replicates",
        f"{odd.on_bound:.1%} on a bound, {odd.flipped.max():.1%} with a flipped sign",
    )


def all_cautions(results: Record) -> list[Caution]:
    found = cautions(results.fit, results.draws, results.level, results.interval)
    if results.test is not None and float(results.test.pvalue) > 1 - results.level:
        no_effect = (
            "The test finds no effect of W on the bundle. Without one gamma is not identified, so "
            "do not interpret it. The goods may still be complements or substitutes, which "
            'method="sieve" judges.'
        )
        found.append(Caution("gamma not identified", no_effect))
    return found


def notes(results: Record) -> list[str]:
    """Give the cautions, and then the estimator's own advice."""
    own = _description(results)
    on_draws = [own.skip_bootstrap] if results.draws is None else own.bootstrap_advice
    return [*(one.sentences for one in all_cautions(results)), *own.advice, *filter(None, on_draws)]
