"""Does the effect of a bundle vary with its W?"""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from ... import paper
from ..._derivatives import without_gradient
from ..._errors import DataError
from ..._keys import key_data
from ..._numerics import matmul, take
from ..._tracing import in_precision, jit_or_numpy, map_rows, on_device, on_host, xp
from ...data.container import Data, deviations
from ...data.design import unit_counts
from ...execution.entry import entry_point
from ...execution.plan import Memory, Plan, Tile
from ...execution.replicates import resamples_at_once
from ...execution.runtime import on_host_cores, reporting_passes
from ...search.criterion import Criterion, terms_of
from ..base.fit import Fit, InteractionTest, as_fit
from ..base.interface import check_inputs
from .score import RankObjective
from .solving import prepare, rank_plan
from .steps import schedule
from .unit_scores import unit_scores

RULES = ("supremum", "paper")


@entry_point
def interaction_test(
    key: Array,
    fit: Fit,
    data: Data,
    replicates: int = 999,
    *,
    rule: str = "supremum",
    memory: Memory = None,
    mesh: Mesh | None = None,
    progress: bool = True,
) -> InteractionTest:
    """Test the null that the bundle's effect does not vary with W.

    That is the paper's H1, since it takes an effect of W as its null.
    A constant effect is part of the null, so this cannot say whether goods are complements or
    substitutes; `Results.complementarity` does.

    Under that null gamma is not identified. So the default compares the largest absolute
    `criteria.bundle_score` over a fixed grid of directions with the same maximum under centred
    resampling weights, after removing from W its projection on the other regressors.
    `rule="paper"` instead gives the share of resamples whose score at the estimate is not
    positive, and finds effects too often.

    The arguments are those of `bootstrap`. A LAD or sieve fit supplies only its beta.

    Parameters
    ----------
    key
        A JAX random key.
    fit
        From an estimator, or `Results`.
    data
        The fitted data.
    replicates
        How many resamples.
    rule
        "supremum", or "paper" for the paper's own rule.
    memory
        Budget for the working arrays, in bytes or as text such as "2GB".
    mesh
        Devices that share the work.
    progress
        Show a bar on long runs.

    Returns
    -------
    InteractionTest
        With the p-value.

    Examples
    --------
    >>> import jax, bundlejax as bj
    >>> data = bj.simulate(jax.random.key(0), design=1, n=120)
    >>> bool(interaction_test(jax.random.key(1), bj.mrc(data), data, 99).pvalue < 0.05)
    True
    """
    fit = as_fit(fit)
    check_inputs(fit, data, replicates)
    if rule not in RULES:
        raise ValueError(f"rule must be one of {RULES}, not {rule!r}.")
    fit, data = without_gradient((fit, data), "A p-value from resamples has no gradient.")
    words, fit, data = on_host((key_data(key), fit, fit.view(data)))
    plan = plan_test(data, memory, mesh)
    with on_host_cores(), reporting_passes("test", " pairs", progress):
        scores = _bundle_scores(fit, data, plan, is_partialled=rule != "paper")
        test = _test(words, scores, fit.coef, data, replicates=int(replicates), rule=rule)
    return on_device(in_precision(test, fit.coef.dtype))


def _bundle_scores(fit: Fit, data: Data, plan: Plan, is_partialled: bool) -> list[RankObjective]:
    """The first round's score for each bundle."""
    layout = fit.layout
    # An adjustment would bring the matched variables' effects into W's.
    settings = dataclasses.replace(
        fit._settings, tuning=dataclasses.replace(fit.tuning, adjust=False)
    )
    steps = schedule(layout, data.is_panel, fit.tuning.rounds)[layout.n_good_blocks :]
    return [
        prepare(
            _partialled(data, columns) if is_partialled else data, settings, step, fit.coef, plan
        ).objective
        for columns, step in zip(layout.index_columns[layout.n_goods :], steps, strict=False)
    ]


def plan_test(data: Data, memory: Memory, mesh: Mesh | None) -> Plan:
    if not data.layout.bundles:
        raise DataError("The test needs regressors for the bundle, and the data have no w. Add w.")
    directions = sum(len(_directions(len(names))) for names in data.layout.w_names)
    per_row = directions * data.n_agents // data.n_rows + 8
    return rank_plan(data, memory, mesh, per_row)


def _partialled(data: Data, columns: tuple[int, ...]) -> Data:
    """The data with the continuous ones of `columns` less their projection on all other columns.

    Under the null any function of the regressors serves as W. This one does not move with what
    is matched, so the imperfect matches of a kernel do not look like a bundle effect.
    """
    size = data.moments.size
    products = data.moments.products
    own = np.isin(range(len(size)), columns)
    residuals = xp.diag(1 / xp.where(size > 0, size, 1))
    for pivot in np.flatnonzero(~own):
        slopes = products[pivot] / xp.where(
            products[pivot, pivot] > 1e-5, products[pivot, pivot], np.inf
        )
        residuals = residuals - xp.outer(residuals[:, pivot], slopes)
        products = products - xp.outer(products[pivot], slopes)
    loadings = residuals * size
    replaced = own & ~data.discrete
    regressors = xp.where(replaced, matmul(deviations(data), loadings), data.regressors)
    return dataclasses.replace(
        data, regressors=regressors, rounding=xp.where(replaced, 0, data.rounding)
    )


def _directions(size: int) -> np.ndarray:
    """`(m, size)` directions over half the sphere; the score is odd, so that covers it all."""
    if size == 1:
        return np.ones((1, 1))
    if size == 2:
        angles = np.pi * (np.arange(32) + 0.5) / 32
        return np.stack([np.cos(angles), np.sin(angles)], 1)
    return np.vstack([np.eye(size), np.random.RandomState(0).standard_normal((128, size))])


@jit_or_numpy
def _test(
    words: Array,
    scores: list[RankObjective],
    coef: Array,
    data: Data,
    *,
    replicates: int,
    rule: str,
) -> InteractionTest:
    plan = scores[0].plan
    bytes_each = 4 * data.n_rows * coef.dtype.itemsize + 4 * plan.tile_size
    batch = resamples_at_once(plan, replicates, bytes_each)
    numbers = xp.arange(-(-replicates // batch) * batch, dtype=np.int32).reshape(-1, batch)

    def over_resamples(function: Callable[[Array], Array]) -> Array:
        """`(replicates, bundles)` values of a function of `(batch, agents)` counts."""

        def of_batch(numbers: Array) -> Array:
            return function(on_host(unit_counts(words, numbers, data)).astype(coef.dtype))

        values = map_rows(of_batch, numbers)
        return values.reshape(-1, len(scores))[:replicates]

    if rule == "paper":
        points = [coef[np.array(places)] for places in data.layout.block_positions[-len(scores) :]]
        test = _paper_rule(scores, points, data, over_resamples)
    else:
        test = _supremum_rule(scores, data, over_resamples)
    return jax.tree.map(lambda value: xp.where(xp.isnan(coef).any(), np.nan, value), test)


def _supremum_rule(
    scores: list[RankObjective], data: Data, over_resamples: Callable
) -> InteractionTest:
    dtype = data.dtype
    count = data.moments.n_units
    real = (xp.arange(data.n_agents) < count)[None]
    observed = []
    influences = []
    for score in scores:
        points = (
            xp.asarray(_directions(len(score.criterion.sizes)), dtype) / score.criterion.sizes[None]
        )
        ends = xp.stack([points, xp.zeros_like(points)], 1)
        sums = unit_scores(score, score.units(data), data, ends, by_cluster=False).by_unit
        centred = xp.where(real, sums - sums.sum(1, keepdims=True) / count.astype(dtype), 0)
        noise = xp.sqrt((centred**2).sum(1).mean())
        noise = xp.where(noise > 0, noise, np.inf)
        # In a cross-section every pair is in two units' sums.
        observed.append(abs(sums.sum(1)).max() / (1 if data.is_panel else 2) / noise)
        influences.append(centred.T / noise)
    statistics = xp.stack(observed)
    null = over_resamples(
        lambda counts: xp.stack([abs(matmul(counts, part)).max(1) for part in influences], 1)
    )
    pvalue = paper.share_of_resamples(null.max(1) >= statistics.max(), dtype)
    return InteractionTest(
        pvalue,
        statistics.max(),
        paper.share_of_resamples(null >= statistics[None], dtype),
        "supremum",
    )


def _reweighted(tile: Tile, criterion: Criterion, point: Array, counts: Array) -> Array:
    values = criterion.value(terms_of(tile), point)
    if tile.corner is None:  # Both rows are one agent's.
        return matmul(values, take(counts, tile.first))
    partners = matmul(values, take(counts, tile.second[0]))
    return (take(counts, tile.first[:, 0]) * partners).sum(0)


def _paper_rule(
    scores: list[RankObjective], points: list[Array], data: Data, over_resamples: Callable
) -> InteractionTest:
    def resampled(counts: Array) -> Array:
        values = [
            score.paper_scale * score.total(_reweighted, point, take(counts.T, score.units(data)))
            for score, point in zip(scores, points, strict=True)
        ]
        return xp.stack(values, 1)

    dtype = data.dtype
    pvalues = paper.interaction_p_value(over_resamples(resampled))
    statistic = resampled(xp.ones((1, data.n_agents), dtype)).max()
    # Bonferroni's bound joins the bundles.
    return InteractionTest(xp.minimum(len(scores) * pvalues.min(), 1), statistic, pvalues, "paper")
