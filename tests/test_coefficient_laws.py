"""No estimator's coefficients or errors depend on how a table is written down."""

import dataclasses
import re

import numpy as np
import pandas as pd
import pytest
from samples import KEY
from shapes import Rows, column_name, draw_shape, numbers, rank_tuning

import bundlejax as bj

pytestmark = pytest.mark.slow

SCORES = ("rows", "pairs", "within")
AGENTS = {"mrc": 120, "max_score": 200, "lad": 100, "sieve": 1000, "indices": 6000}
IS_PANEL = {"mrc": False, "max_score": True, "indices": False}
IS_PANEL |= {kind: kind == "within" for kind in SCORES}


@dataclasses.dataclass(frozen=True)
class Study:
    """A sample as a frame, with one estimator."""

    name: str
    sample: object
    frame: pd.DataFrame
    goods: str
    is_long: bool = False
    reverses_terms: bool = False

    def terms(self, goods):
        """The first stays first, since it is the normalised one."""
        first, *rest = (column_name(goods, at) for at in range(self.sample.shape.widths[goods]))
        names = [first, *(rest[::-1] if self.reverses_terms else rest)]
        return " + ".join(name.split("_")[0] for name in names)

    def data(self):
        shape, frame = self.sample.shape, self.frame
        if self.name in SCORES:
            return Rows.of(self.name, frame, self.terms((0,)).split(" + ")).score()
        own = {good: self.terms(("abc".index(good),)) for good in self.goods}
        bundles = [goods for goods in shape.widths if len(goods) > 1]
        model = {
            "x": own if "own" in shape.has else own["a"],
            "w": {tuple("abc"[at] for at in one): self.terms(one) for one in bundles} or None,
            "s": " + ".join(f"s{at}" for at in range(shape.s_width)) or None,
            "id": "id",
            "time": "week" if shape.is_panel else None,
            "weights": "weight" if "weight" in frame else None,
            "cluster": "store" if "store" in frame else None,
        }
        if self.is_long:
            stems = sorted({name.split("_")[0] for name in frame if "_" in name})
            frame = pd.wide_to_long(frame, stems, ["id", "week"], "good", "_", "[abc]")
            frame, model = frame.reset_index(), model | {"good": "good"}
        return bj.from_frame(frame, list(self.goods), **model)

    def options(self):
        rank = {"tuning": rank_tuning(self.sample.shape), "optimizer": "certified"}
        return {
            "mrc": {"method": "mrc"} | rank,
            "max_score": {"method": "max_score"} | rank,
            "lad": {"method": "lad", "first_stage": bj.KernelRegression(2, 0.8)},
            "sieve": {"method": "sieve", "link": "logit"},
            "indices": {"method": "mrc", "match": "indices"},
        }.get(self.name, {"optimizer": "certified"})

    def results(self):
        data = self.data()
        fit = bj.estimate(data, replicates=0, progress=False, **self.options()).fit
        draws = bj.bootstrap(KEY, fit, data, 16 if self.name == "lad" else 128, progress=False)
        return bj.Results.from_fit(fit, draws, data)

    def changed(self, **changes):
        return dataclasses.replace(self, **changes)


@pytest.fixture(
    scope="module",
    params=[(name, number) for name in (*AGENTS, *SCORES) for number in numbers(1)],
    ids=str,
)
def fitted(request):
    name, number = request.param
    drawn = (draw_shape(number, f"{name} {at}", panel=IS_PANEL.get(name)) for at in range(99))
    # With one regressor an index there is only a sign to compare.
    shape = next(one for one in drawn if one.widths[0,] > 1)
    n = AGENTS.get(name, 150)
    sample = shape.draw(n, least_switches=max(n // 40, 5))
    frame = sample.frame()
    if name in SCORES:  # Under equal weights distant cells tie, and any of them is right.
        # Units that make a column whole put the term in doubles, so products must be exact in both.
        frame["weight"] = np.random.default_rng(0).integers(2**10, 2**12, n)[frame.id] / 2**11
    study = Study(name, sample, frame, "abc"[: shape.n_goods])
    return study, study.results()


def shuffled(study):
    return study.changed(frame=study.frame.sample(frac=1, random_state=0))


def relabelled(study):
    frame = study.frame.assign(id="h" + study.frame.id.astype(str), week=study.frame.week + 2000)
    frame = frame.assign(store=-frame.store) if "store" in frame else frame
    return study.changed(frame=frame.set_axis(frame.index[::-1] * 7))


def unit_of(name):
    """Powers of two change no digit."""
    stem = re.split(r"[_\[]", name)[0]
    return {"x1": 2.0**20, "s0": 2.0**-9, "wab1": 2.0**-12, "weight": 64.0}.get(stem, 1)


def in_other_units(study):
    return study.changed(frame=study.frame.apply(lambda column: column * unit_of(column.name)))


def in_the_long_layout(study):
    return study.changed(is_long=True)


def with_terms_reversed(study):
    return study.changed(reverses_terms=True)


def with_goods_reversed(study):
    return study.changed(goods=study.goods[::-1])


def places_in(other, results):
    """Of each coefficient of `results`, whatever the order of the goods in a bundle's name."""
    names = [[sorted(re.split(r"\W", name)) for name in one.fit.names] for one in (other, results)]
    return [names[0].index(name) for name in names[1]]


def assert_alike(deviations, label):
    """Two sets of draws `(2, replicates, n)`, in standard errors, lean and spread alike."""
    for values in (np.tanh(deviations), abs(np.tanh(deviations))):
        noise = np.sqrt(values.var(1).sum(0) / values.shape[1])
        assert (abs(np.diff(values.mean(1), axis=0)) <= 0.1 + 4 * noise).all(), label


def test_labels_units_layout_and_the_order_of_rows_change_no_draw(fitted):
    study, results = fitted
    errors = results.tidy().std_error.fillna(0).to_numpy()
    # A user's score has one layout, and its draws follow its rows.
    changes = [relabelled, in_other_units]
    for change in changes if study.name in SCORES else [*changes, shuffled, in_the_long_layout]:
        other, label = change(study).results(), change.__name__
        units = [unit_of(name) if change is in_other_units else 1 for name in other.fit.names]
        for found, expected, errors_off in [
            (other.fit.coef, results.fit.coef, 0.01),
            (other.draws.coef, results.draws.coef, 0.1),
            (bj.confint(other).T, bj.confint(results).T, 0.02),
        ]:
            is_close = np.isclose(found * np.array(units), expected, 1e-3, errors_off * errors)
            assert is_close.all(), label
        assert other.fit.status == results.fit.status, label


def test_the_order_of_terms_and_goods_changes_no_answer(fitted):
    """Rows are stored in an order that follows the columns, so the resamples are other ones."""
    study, results = fitted
    table = results.tidy()
    free = ~table.normalised.to_numpy()
    for change in (with_terms_reversed, shuffled if study.name in SCORES else with_goods_reversed):
        changed = change(study)
        other, label = changed.results(), change.__name__
        if study.name == "lad":  # Its search is heuristic, but what it searches is not.
            coef = np.asarray(results.fit.coef)[places_in(results, other)]
            loss = bj.criteria.lad_loss(coef, changed.data(), other.fit.probabilities)
            np.testing.assert_allclose(loss, results.fit.criterion[0], 2e-3, 1e-5, err_msg=label)
            continue
        places = places_in(other, results)
        its_table = other.tidy().iloc[places].reset_index()
        moves = abs(its_table.estimate - table.estimate).to_numpy()
        assert not moves[~free].any(), label
        errors, its_errors = table.std_error[free], its_table.std_error[free]
        if study.name == "indices":  # Its cells are cut along the goods in their order.
            assert ((moves[free] / errors) ** 2).mean() < 1, label
            np.testing.assert_allclose(its_errors, errors, 0.2, err_msg=label)
            continue
        assert (moves[free] <= 0.1 * errors).all(), label
        if results.draws.refit == other.draws.refit == "linear":
            np.testing.assert_allclose(its_errors, errors, 0.1, err_msg=label)
        else:
            both = np.stack([results.draws.coef, other.draws.coef[:, np.array(places)]])
            assert_alike(((both - table.estimate.values)[..., free] / errors.values), label)


@pytest.mark.extended
def test_a_subgroup_is_the_fit_to_its_rows_alone(fitted):
    study, results = fitted
    is_kept = study.frame.id % 5 != 0
    kept = study.frame[is_kept].assign(kept=True)
    options = study.options() | {"replicates": len(results.draws.coef), "test": False}
    # The other group is the whole sample, which surely has enough rows to be fitted.
    others = study.frame.assign(kept=False, id=study.frame.id + 10**6)
    both = study.changed(frame=pd.concat([others, kept], ignore_index=True))
    by = both.frame.kept.to_numpy() if study.name in SCORES else "kept"
    table = bj.estimate(both.data(), **options).subgroups(by).query("not contrast")
    expected = bj.estimate(study.changed(frame=kept).data(), **options).tidy()
    columns = ["estimate", "std_error", "conf_low", "conf_high", "p_value"]
    np.testing.assert_allclose(table[columns][len(expected) :], expected[columns], 1e-3, 1e-4)
