"""Availability, exclusive groups, many goods and lasting tastes, against a literal likelihood."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from samples import KEY
from scipy.special import softmax

import bundlejax as bj
from benchmarks.support.shoppers import LASTING, TIERS, Shop, draw, population
from bundlejax.estimators.sieve.fitting import fitted_sieve
from bundlejax.estimators.sieve.link import ball

pytestmark = pytest.mark.slow

SMALL = TIERS._replace(n=600)


def literal(fit, frame, shop):
    """For the normal link: the log likelihood, and the probabilities given history."""
    family, estimate = fitted_sieve(fit)
    link, theta, count = family.link, np.asarray(estimate.parameters, float), shop.goods
    shape, names = (
        family.shape(theta),
        [f"{name}_{good}" for good in shop.names for name in ("price", "display")],
    )
    x = frame[[*names, "income"]].fillna(0).to_numpy()
    x = (x - estimate.scaling.centre) / np.asarray(estimate.scaling.scale)
    alone = (
        x[:, :-1].reshape(-1, count, 2) @ theta[:2]
        + x[:, -1:] * theta[2 : 2 + count]
        + shape.constants[:count]
    )
    if shop.periods > 1:
        means = x.reshape(shop.n, shop.periods, -1).mean(1).repeat(shop.periods, 0)
        alone = alone + means @ theta[2 + count : family.shape_start].reshape(count, -1).T
    choices = shop.choices
    effects = sum(
        c * choices[:, goods].all(1)
        for goods, c in zip(link.sets[count:], shape.constants[count:], strict=True)
    )

    def tastes(entries, points):
        if not len(entries):
            return np.zeros((1, count)), np.ones(1)
        if link.lasting:
            nodes, weights = link._rule(points)
            return nodes @ entries[[[0, 1], [1, 2]]], weights
        nodes, weights = ball(2, points, count / 2)
        return nodes @ entries.reshape(count, 2).T, weights

    (fresh, weights), (lasting, prior) = (
        tastes(shape.root, link.points),
        tastes(shape.lasting, link.lasting),
    )
    utility = (alone[:, None, None] + lasting[:, None] + fresh) @ choices.T + effects
    offered = frame[[f"offered_{good}" for good in shop.names]].to_numpy()
    utility = np.where((choices <= offered[:, None]).all(2)[:, None, None], utility, -np.inf)
    given = np.einsum("ryzd,z->ryd", softmax(utility, -1), weights)
    chosen = (frame[[f"y_{good}" for good in shop.names]].to_numpy()[:, None] == choices).all(2)
    joint = (given * chosen[:, None]).sum(2).reshape(shop.n, shop.periods, -1).prod(1) * prior
    posterior = (joint / joint.sum(1, keepdims=True)).repeat(shop.periods, 0)
    return np.log(joint.sum(1)).sum(), np.einsum(
        "ryd,ry->rd", given, posterior if link.lasting else 1 + 0 * posterior
    )


@pytest.mark.parametrize(
    "shop",
    [
        SMALL,
        Shop(300, 7, on_offer=0.9, worth=1.4),
        LASTING._replace(n=150, periods=4, price_range=1),
    ],
)
def test_the_likelihood_equals_the_literal_one(shop, tmp_path):
    frame, data = draw(shop, 0)
    lasting = shop.periods > 1
    results = bj.estimate(data, "sieve", 16, link="normal", lasting=lasting)
    value, probabilities = literal(results.fit, frame, shop)
    assert float(results.fit.criterion[0]) == pytest.approx(value, rel=1e-5)
    assert not results.fit.status & bj.Status.NOT_CONVERGED
    np.testing.assert_allclose(results.predict(frame, history=lasting), probabilities, atol=3e-5)
    results.save(tmp_path / "fit")
    loaded = bj.load(tmp_path / "fit")
    assert loaded.summary() == results.summary() and len(results.summary().splitlines()) < 60
    pd.testing.assert_frame_equal(
        loaded.predict(data=data, history=lasting), results.predict(history=lasting)
    )


def test_one_exclusive_group_is_a_multinomial_logit():
    from statsmodels.discrete.conditional_models import ConditionalLogit

    shop = Shop(500, 3, exclusive=((0, 1, 2),), on_offer=0.8)
    frame, data = draw(shop, 0)
    fit, rows = bj.sieve(data, link="logit"), []
    for (number, row), good in itertools.product(frame.iterrows(), [None, *shop.names]):
        is_good = np.array([good == name for name in shop.names])
        if good is None:
            rows.append([number, not row[["y_a", "y_b", "y_c"]].any(), *np.zeros(8)])
        elif row[f"offered_{good}"]:
            rows.append(
                [
                    number,
                    row[f"y_{good}"],
                    row[f"price_{good}"],
                    row[f"display_{good}"],
                    *(is_good * row.income),
                    *is_good,
                ]
            )
    table = np.array(rows, float)
    other = ConditionalLogit(table[:, 1], table[:, 2:], groups=table[:, 0]).fit(method="newton")
    np.testing.assert_allclose(fit.coef, other.params[:5] / -other.params[0], atol=1e-3)
    assert float(fit.criterion[0]) == pytest.approx(other.llf, abs=1e-3)


def test_what_an_unavailable_good_holds_is_ignored_in_every_layout():
    frame, data = draw(SMALL, 0)
    expected = bj.sieve(data, link="logit").coef
    for good in SMALL.names:
        for name in ("price", "display", "y"):
            frame[f"{name}_{good}"] = frame[f"{name}_{good}"].where(frame[f"offered_{good}"])
    model = {
        "x": "price + display",
        "s": "income",
        "available": "offered",
        "exclusive": [list("abc"), list("de")],
    }
    stems = ["price", "display", "y", "offered", "cost"]
    tall = pd.wide_to_long(
        frame.rename_axis("id").reset_index(), stems, "id", "good", "_", "[a-e]"
    ).reset_index()

    def values(name):
        return frame[[f"{name}_{good}" for good in SMALL.names]].to_numpy(float)

    arrays = bj.from_arrays(
        values("y"),
        np.dstack([values("price"), values("display")]),
        s=frame[["income"]],
        available=values("offered"),
        exclusive=SMALL.exclusive,
    )
    for other in (
        bj.from_frame(frame, SMALL.names, **model),
        bj.from_frame(tall, id="id", good="good", **model),
        arrays,
    ):
        np.testing.assert_allclose(bj.sieve(other, link="logit").coef, expected, atol=1e-4)


def test_an_infeasible_row_is_refused_with_its_label_and_its_rule():
    frame = draw(Shop(200, 3), 0)[0].rename(index=lambda row: f"r{row}")
    both = frame.index[(frame.y_a & frame.y_b) == 1][0]
    rules = {
        f"'{both}'.*exclusive= allows one of": {"exclusive": [["a", "b"]]},
        "most= allows 2": {"most": 2},
        "'a' is not on offer": {"available": "display"},
        "exclusive names the good 'x'": {"exclusive": [["a", "x"]]},
    }
    for cause, rule in rules.items():
        with pytest.raises(bj.DataError, match=cause):
            bj.from_frame(frame, list("abc"), x="price", **rule)
    for estimator in (bj.mrc, bj.lad):
        with pytest.raises(bj.DataError, match="cannot honour"):
            estimator(bj.simulate(KEY, "tiers", 200))
    with pytest.raises(bj.DataError, match="limit is 12"):
        bj.from_arrays(np.zeros((9, 13)), np.zeros((9, 13, 1)))


@pytest.mark.extended
def test_withdrawing_a_good_matches_the_shoppers_and_costs_them_surplus():
    frame, data = draw(TIERS, 0)
    results, people = (
        bj.estimate(data, "sieve", money="price", link="normal"),
        population(TIERS, 200_000),
    )
    without = frame.assign(offered_a=False)
    table = results.what_if(without).tail(5)
    truth = people.bought(withdrawn=0).mean(0) - people.bought().mean(0)
    assert table.after.iloc[0] == 0 and (np.abs(table.estimate - truth) < 3 * table.std_error).all()
    loss = (people.utilities(withdrawn=0).max(1) - people.utilities().max(1)).mean()
    assert results.surplus(without).estimate[0] == pytest.approx(loss, rel=0.15)
    verdicts = results.complementarity("price").set_index("goods")
    assert (
        verdicts.verdict["a+b"] == "substitutes" and (verdicts.p_adjusted >= verdicts.p_value).all()
    )
    assert results.optimal_prices("price", 1.0, "size").term.tolist()[:2] == [
        "price[1 good]",
        "price[2 goods]",
    ]


def test_lasting_tastes_are_found_and_work_under_jit():
    data = draw(LASTING._replace(n=400, periods=5, price_range=1), 0)[1]
    results = bj.estimate(data, "sieve", 0, link="normal", lasting=True)
    share = float(results.summary().split("Lasting tastes")[1].split("%")[0])
    assert 55 < share < 80  # It is 70% among the shoppers.
    traced = jax.jit(lambda data: bj.sieve(data, link="normal", lasting=True).coef)(data)
    np.testing.assert_allclose(traced, results.fit.coef, atol=5e-3)
