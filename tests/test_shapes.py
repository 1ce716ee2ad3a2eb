"""Every estimator on models of any shape, from the fit to a saved file, against the oracle."""

import dataclasses

import numpy as np
import oracle
import pandas as pd
import pytest
from samples import KEY, counts_by_input_agent
from shapes import Rows, Shape, draw_shape, numbers, rank_tuning

import bundlejax as bj

pytestmark = pytest.mark.slow

REPLICATES = 32
BOUND = 5
SCORES = ("rows", "pairs", "within")


def analysed(data, method, folder, **options):
    """Results with draws, once their tables and their files are seen to be whole."""
    run = {"replicates": REPLICATES, "seed": 7, "checkpoint": folder / "progress"} | options
    results = bj.estimate(data, method, **run)
    if results.draws is None:
        assert all(results.fit.normalised) or results.fit.effective_pairs.max() < 30
        draws = bj.bootstrap(KEY, results, data, REPLICATES)
        results = dataclasses.replace(results, draws=draws)
    else:
        again = bj.estimate(data, method, **run)
        np.testing.assert_array_equal(again.draws.coef, results.draws.coef)

    table, fit = results.tidy(), results.fit
    free = table[~table.normalised]
    assert table.term.tolist() == list(fit.names) and table.term.is_unique
    np.testing.assert_array_equal(table.estimate, fit.coef)
    assert (abs(table.estimate[table.normalised]) == 1).all()
    assert results.draws.coef.shape == (REPLICATES, len(table))
    assert np.isfinite(results.draws.coef).all() and np.isfinite(free.std_error).all()
    assert ((table.conf_low <= table.estimate) & (table.estimate <= table.conf_high)).all()
    assert free.p_value.between(0, 1).all()
    assert (free.conf_low * free.conf_high > 0)[free.p_value < 0.049].all()
    for text in (results.summary(), results.to_markdown().replace("\\", "")):
        assert all(name in text for name in fit.names)

    results.save(folder / "results")
    loaded = bj.load(folder / "results")
    pd.testing.assert_frame_equal(loaded.tidy(), table)
    assert loaded.summary() == results.summary()
    return results


def slack(terms):
    """What single precision may cost a score."""
    return 1e-4 * abs(terms[0]).sum()


def assert_best_on_lines(terms, point, bounds, directions):
    """No point in the bounds does better, on the lines through `point` and its mirror image."""
    directions = np.vstack([directions, directions]) * np.r_[0, np.diff(bounds, axis=0)[0, 1:]]
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    origins = np.repeat([point, -point], len(directions) // 2, 0)
    box = np.c_[[-1, 1], bounds[:, 1:]]
    best = oracle.best_on_lines(terms, origins, directions, box, 1e-3)
    assert oracle.score(terms, point) >= best - slack(terms)


def assert_no_line_beats_a_proof(terms, point, bounds):
    if len(point) == 1:
        assert oracle.score(terms, point) >= 0
    else:
        directions = np.random.default_rng(0).normal(size=(20, len(point)))
        assert_best_on_lines(terms, point, bounds, directions)


@dataclasses.dataclass
class Step:
    """One step of a rank fit, as the paper states it."""

    fit: bj.Fit
    shape: object
    number: int

    @property
    def block(self):
        return self.shape.blocks[self.number % len(self.shape.blocks)]

    @property
    def places(self):
        return self.shape.places[self.block[0]]

    @property
    def is_second_round(self):
        return self.number >= len(self.shape.blocks)

    def terms(self, literal, coef, first_round):
        """Given the estimates of the last round, and of the first."""
        first, last = self.shape.by_index(first_round), self.shape.by_index(coef)
        if self.is_second_round:
            earlier = [goods for goods, at in self.shape.places.items() if at[0] < self.places[0]]
            known = first | {goods: last[goods] for goods in earlier}
        elif self.shape.is_panel:
            known = {}
        else:
            known = {goods: first[goods] for goods in first if len(goods) < len(self.block[0])}
        tuning = self.fit.tuning
        widths = np.asarray(tuning.bandwidth[self.number] * tuning.spread[self.number], float)
        order = int(tuning.order[self.number])
        parts = [oracle.index_terms(literal, goods, known, order, widths) for goods in self.block]
        weight, change = (np.concatenate(part) for part in zip(*parts, strict=True))
        return weight[weight != 0], change[weight != 0]


def steps_of(fit, shape):
    return [Step(fit, shape, number) for number in range(len(fit.gap))]


def assert_replicates_follow_their_resamples(results, sample, data):
    """A swept replicate is its resample's optimum. Any other suits its own better than the rest."""
    fit, draws = results.fit, np.asarray(results.draws.coef, float)
    counts = counts_by_input_agent(data, REPLICATES)
    if data.is_panel:
        n_epsilon = sample.literal().n * float(fit.tuning.epsilon)
        assert results.draws.scale == pytest.approx(n_epsilon ** (-1 / 3), rel=1e-5)
        counts = 1 + n_epsilon**0.5 * (counts - 1)
    resamples = [sample.literal(multipliers) for multipliers in counts]
    steps = steps_of(fit, sample.shape)
    # Replicates do not show their first round, which only a last step of one index does without.
    for step in steps if fit.tuning.rounds == 1 else steps[-1:] * (len(steps[-1].block) == 1):
        points, bounds = draws[:, step.places], np.asarray(fit.bounds, float)[:, step.places]
        each = [step.terms(one, coef, coef) for one, coef in zip(resamples, draws, strict=True)]
        if len(step.places) <= 2:
            for terms, point in zip(each[:8], points, strict=False):
                assert oracle.score(terms, point) >= -slack(terms)
                if len(point) == 2:
                    assert_best_on_lines(terms, point, bounds, np.array([[0, 1]]))
        else:
            scores = np.array([weight @ np.sign(change @ points.T) for weight, change in each])
            assert scores.diagonal().mean() > scores.mean()


@pytest.mark.parametrize("number", numbers(2))
@pytest.mark.parametrize("method", ["mrc", "max_score"])
def test_rank_estimators(method, number, tmp_path):
    shape = draw_shape(number, method, panel=method == "max_score")
    sample = shape.draw(200 if shape.is_panel else 120)
    data, literal = sample.data(), sample.literal()
    # The paper's score has no adjustment within matches, and linear draws have no resamples.
    tuning = dataclasses.replace(rank_tuning(shape), adjust=False)
    results = analysed(data, method, tmp_path, tuning=tuning, refit="local")
    fit = results.fit
    coef, first_round = np.asarray(fit.coef, float), np.asarray(fit.first_round, float)
    assert len(coef) == len(sample.truth) - shape.n_goods * shape.s_width

    steps, totals = steps_of(fit, shape), np.zeros(2)
    for step in steps:
        terms = step.terms(literal, coef, first_round)
        point = (coef if step.is_second_round else first_round)[step.places]
        if fit.gap[step.number] == 0:
            bounds = np.asarray(fit.bounds, float)[:, step.places]
            assert_no_line_beats_a_proof(terms, point, bounds)
        if (block := step.number - len(steps) + len(shape.blocks)) >= 0:
            value = oracle.score(terms, point)
            assert fit.criterion[block] == pytest.approx(value, abs=slack(terms))
            effective = abs(terms[0]).sum() ** 2 / (terms[0] ** 2).sum()
            assert fit.effective_pairs[block] == pytest.approx(effective, rel=1e-3)
            totals[int(len(step.block[0]) > 1)] += value

    given = {"tuning": fit.tuning, "first_round": first_round if shape.is_panel else None}
    assert bj.criteria.goods_score(fit.beta, data, **given) == pytest.approx(totals[0], rel=2e-3)
    assert_replicates_follow_their_resamples(results, sample, data)
    assert (results.test is not None) == ("w" in shape.has)
    if "w" in shape.has:
        public = bj.criteria.bundle_score(fit.gamma, data, beta=fit.beta, **given)
        assert public == pytest.approx(totals[1], rel=2e-3)
        assert results.test.bundle_pvalues.shape == (len(shape.widths) - shape.n_goods,)
        assert 1 / (1 + REPLICATES) <= float(results.test.pvalue) + 1e-6 <= 1 + 2e-6


@pytest.mark.parametrize("number", numbers(4))
@pytest.mark.parametrize("method", ["mrc", "max_score"])
def test_a_rank_estimators_proved_optimum_is_the_best_cell(method, number):
    shape = draw_shape(number, f"few for {method}", panel=method == "max_score")
    # Brute force grows with the pairs to the power of the free coefficients.
    most = {4: 14, 3: 30}.get(max(shape.widths.values()), 60)
    sample = shape.draw(max(most, shape.n_columns + 2), least_switches=1)
    estimator, literal = getattr(bj, method), sample.literal()
    tuning = bj.Tuning(order=2, bandwidth=3.0, adjust=False)
    fit = estimator(sample.data(), tuning=tuning, optimizer="certified", bounds=(-BOUND, BOUND))
    assert fit.certified
    for step in steps_of(fit, shape):
        terms = step.terms(literal, fit.coef, fit.first_round)
        point = np.asarray(fit.coef if step.is_second_round else fit.first_round)[step.places]
        assert abs(point).max() <= BOUND
        if (block := step.number - len(fit.gap) + len(shape.blocks)) >= 0:
            value = oracle.score(terms, point)
            assert fit.criterion[block] == pytest.approx(value, abs=slack(terms))
        assert oracle.score(terms, point) >= oracle.best_along_edges(terms, BOUND) - slack(terms)


@pytest.mark.parametrize("number", numbers(2))
@pytest.mark.parametrize("kind", SCORES)
def test_users_scores(kind, number, tmp_path):
    shape = draw_shape(number, kind, panel=kind == "within")
    rows = Rows.of(kind, shape.draw(150).frame())
    score, terms = rows.score(), rows.terms()
    fit = analysed(score, None, tmp_path).fit
    coef = np.asarray(fit.coef, float)
    assert len(coef) == shape.widths[0,]
    assert fit.criterion[0] == pytest.approx(oracle.score(terms, coef), abs=slack(terms))
    assert score(-fit.coef) == pytest.approx(oracle.score(terms, -coef), abs=slack(terms))
    if fit.certified:
        assert_no_line_beats_a_proof(terms, coef, np.asarray(fit.bounds, float))

    few = Rows.of(kind, shape.draw(60 if kind == "rows" else 20, least_switches=1).frame())
    terms = weight, change = few.terms()
    if not change[weight != 0].any(0).all():  # In so few pairs, a dummy may never change.
        with pytest.raises(bj.DataError, match="zero in every term"):
            few.score()
        return
    fit = bj.maximise(few.score(), optimizer="certified", bounds=(-5, 5))
    assert fit.certified and abs(fit.coef).max() <= BOUND
    assert oracle.score(terms, fit.coef) >= oracle.best_along_edges(terms, BOUND) - slack(terms)


def literal_loss(sample, chances, coef):
    shape = sample.shape
    by_index = shape.by_index(coef)
    beta = {good: by_index[good,] for good in range(shape.n_goods)}
    rho = np.asarray(coef, float)[len(coef) - shape.n_goods * shape.s_width :]
    rho = {(good,): row for good, row in enumerate(rho.reshape(shape.n_goods, shape.s_width))}
    return oracle.lad_loss(sample.literal(), chances, beta, by_index, rho)


def noisy_probabilities(sample, share):
    shape = sample.probabilities.shape
    noise = np.random.default_rng(0).dirichlet(np.ones(shape[-1]), shape[:-1])
    return (1 - share) * sample.probabilities + share * noise


@pytest.mark.parametrize("number", numbers(2))
def test_lad(number, tmp_path):
    shape = draw_shape(number, "lad")
    sample = shape.draw(150 if shape.is_panel else 100)
    data, chances = sample.data(), noisy_probabilities(sample, 0.2)
    stage = bj.MLP() if number % 2 else bj.KernelRegression() if number % 4 else chances
    fit = analysed(data, "lad", tmp_path, first_stage=stage).fit
    assert len(fit.coef) == len(sample.truth)
    for coef in (fit.coef, sample.truth):
        expected = literal_loss(sample, chances, coef)
        assert bj.criteria.lad_loss(coef, data, chances) == pytest.approx(expected, rel=2e-3)
    at_fit, at_truth = (
        float(bj.criteria.lad_loss(coef, data, fit.probabilities))
        for coef in (fit.coef, sample.truth)
    )
    assert fit.criterion[0] == pytest.approx(at_fit, rel=1e-3, abs=1e-5)
    assert at_fit <= at_truth + 1e-5


@pytest.mark.extended
@pytest.mark.parametrize("number", numbers(2))
def test_lads_proved_optimum_is_the_best_cell(number):
    """Without S, each index has cells of its own, and the loss is constant on their products."""
    shapes = (draw_shape(number, f"lad {attempt}", widest=2) for attempt in range(99))
    shape = next(one for one in shapes if sum(one.widths[b[0]] - 1 for b in one.blocks) in (1, 2))
    shape = dataclasses.replace(shape, s_width=0, has=shape.has - {"rare"})
    sample = shape.draw(8 if shape.is_panel else 11, least_switches=1)
    chances, literal = noisy_probabilities(sample, 0.7), sample.literal()
    fit = bj.lad(sample.data(), first_stage=chances, optimizer="certified", bounds=(-5, 5))

    def cells(block):
        tables = [oracle.regressors_by_index(literal)[goods] for goods in block]
        changes = np.vstack([table[literal.first] - table[literal.second] for table in tables])
        if changes.shape[1] == 1:
            return np.array([[1.0], [-1.0]])
        found = [(sign, oracle.cell_points(changes * [sign, 1], (-5, 5))) for sign in (1, -1)]
        return np.vstack([np.c_[np.full(len(points), sign), points] for sign, points in found])

    least = oracle.least_lad_loss(literal, chances, shape.blocks, list(map(cells, shape.blocks)))
    assert fit.certified
    assert literal_loss(sample, chances, fit.coef) == pytest.approx(least, rel=1e-3, abs=1e-5)
    assert fit.criterion[0] == pytest.approx(least, rel=1e-3, abs=1e-5)


def logit_design(sample):
    """`(rows, choices, terms)`: beta, gamma, rho, the constants, and a panel's agents' means."""
    shape, literal = sample.shape, sample.literal()
    choices = np.array(oracle.choices(shape.n_goods))
    regressors = oracle.regressors_by_index(literal)

    def in_choices(values, goods):
        return values[:, None] * choices[:, goods].all(1)[:, None]

    parts = [sum(in_choices(regressors[one], one) for one in block) for block in shape.blocks]
    parts += [in_choices(literal.s, (good,)) for good in range(shape.n_goods)]
    parts.append(np.tile(np.eye(len(choices))[:, 1:], (len(literal.y), 1, 1)))
    if shape.is_panel:
        columns = np.concatenate([*sample.regressors.values(), sample.s], -1)
        seen = True if sample.observed is None else sample.observed[..., None]
        means = columns.mean(1, where=seen).repeat(columns.shape[1], 0)
        parts += [in_choices(means, goods) for goods in regressors]
    return np.concatenate(parts, -1)


@pytest.mark.parametrize("number", numbers(4))
def test_the_sieve(number, tmp_path):
    shape = draw_shape(number, "sieve")
    sample = shape.draw(400 if shape.is_panel else 1000, least_switches=20)
    data, link = sample.data(), "flexible" if number % 4 == 3 else "logit"
    results = analysed(data, "sieve", tmp_path, link=link)
    lead = sample.y.shape[:-1]
    seen = np.ones(lead, bool) if sample.observed is None else sample.observed
    agent = np.indices(lead)[0][seen]
    weight = np.ones(len(agent)) if sample.weights is None else sample.weights[agent]
    predicted = np.asarray(bj.predict(results, data), float)[seen]
    chosen = (sample.y[seen][:, None] == oracle.choices(shape.n_goods)).all(-1)
    np.testing.assert_allclose(predicted.sum(1), 1, atol=1e-5)
    assert results.fit.criterion[0] == pytest.approx(weight @ np.log(predicted[chosen]), rel=1e-4)
    assert "Goods 1 and 2 are" in results.summary() or "verdict on 1 and 2" in results.summary()

    design, size = logit_design(sample)[seen.ravel()], len(sample.truth)
    cluster = agent if sample.cluster is None else sample.cluster[agent]
    raw, covariance, likelihood = oracle.multinomial_logit(design, chosen, weight, cluster)
    firsts = [at[0] for at in (shape.places[block[0]] for block in shape.blocks) for _ in at]
    firsts += [shape.places[good,][0] for good in range(shape.n_goods) for _ in sample.s.T]
    ratios = raw[:size] / abs(raw[firsts])
    slopes = np.eye(size) - (ratios * np.sign(raw[firsts]))[:, None] * np.eye(size)[firsts]
    errors = np.sqrt(np.diag(slopes @ covariance[:size, :size] @ slopes.T)) / abs(raw[firsts])
    table = results.tidy()
    # Mild penalties keep a sieve finite. A flexible link also fits tastes that are not there.
    is_clear = (abs(raw[firsts]) > 4 * np.diag(covariance)[firsts] ** 0.5) & ~table.normalised
    distance = abs(table.estimate - ratios)[is_clear] / errors[is_clear]
    assert (distance < (0.5 if link == "logit" else 2)).all()
    assert results.fit.criterion[0] > likelihood - 5
    if link == "logit":
        assert results.fit.criterion[0] < likelihood + 0.1
        np.testing.assert_allclose(table.std_error[is_clear], errors[is_clear], rtol=0.2)


def test_the_sieves_errors_under_very_uneven_weights():
    """Independent rows have their own sum for the variance, in which a weight is squared."""
    sample = Shape(frozenset({"w"}), False, {(0,): 3, (1,): 3, (0, 1): 1}, 0, (0,)).draw(4000)
    weight = np.where(np.arange(4000) % 5, 1.0, 10.0)
    sample = dataclasses.replace(sample, weights=weight)
    table = bj.estimate(sample.data(), "sieve", 999, link="logit", test=False).tidy()
    chosen = (sample.y[:, None] == oracle.choices(2)).all(-1)
    raw, covariance, _ = oracle.multinomial_logit(
        logit_design(sample), chosen, weight, np.arange(4000)
    )
    slopes = np.c_[-raw[1:3] / raw[0], np.eye(2)] / raw[0]
    errors = np.sqrt(np.diag(slopes @ covariance[:3, :3] @ slopes.T))
    np.testing.assert_allclose(table.std_error[1:3], errors, rtol=0.1)


@pytest.mark.parametrize("number", numbers(2))
def test_matching_on_indices(number, tmp_path):
    shape = draw_shape(number, "indices", panel=False)
    sample = shape.draw(40_000 if "rare" in shape.has else 6000, least_switches=150)
    table = analysed(sample.data(), "mrc", tmp_path, match="indices").tidy()
    free = ~table.normalised
    assert (table.estimate == sample.truth)[table.normalised].all()
    assert (abs(table.estimate - sample.truth) < 5 * table.std_error)[free].all()
    assert (table.std_error[free] < 1).all()


@pytest.mark.parametrize("size", [2, 3, 4])
def test_the_two_brute_forces_agree(size):
    rng = np.random.default_rng(size)
    terms = rng.normal(size=9), np.c_[rng.normal(size=(9, size - 1)), rng.integers(-1, 2, 9)]
    assert oracle.best_along_edges(terms, 5) == pytest.approx(oracle.best_over_cells(terms))
