"""The control function's scale and curves, against least squares in NumPy."""

import numpy as np
import pytest

import bundlejax as bj
from benchmarks.monte_carlo.instruments import RISE, market, true_effect
from bundlejax.data.instruments import with_former_stage
from bundlejax.estimators.sieve.fitting import fitted_sieve
from bundlejax.estimators.sieve.parameters import agent_means

TERMS = ["price", "log(price)", "promoted + price + log(price)", "log(price) + price:promoted"]


def built(frame, x, is_panel=False, cost="cost"):
    keys = {"id": "id", "time": "week"} if is_panel else {}
    model = {"instruments": {"price": cost}, "discrete": []}
    return bj.from_frame(frame, ["a", "b"], x=x, **model, **keys)


def residuals_of(data):
    return np.asarray(data.as_given(data.first_stage.residuals)).reshape(-1, 2)


def least_squares(target, columns, agent=None):
    table = np.c_[target, columns]
    if agent is not None:
        table = (
            table
            - np.array([np.bincount(agent, one) / np.bincount(agent) for one in table.T]).T[agent]
        )
    table = table - table.mean(0)
    left = table[:, 0] - table[:, 1:] @ np.linalg.lstsq(table[:, 1:], table[:, 0])[0]
    return left / left.std()


@pytest.mark.parametrize("is_panel", [False, True])
@pytest.mark.parametrize("x", TERMS)
@pytest.mark.parametrize("process", ["added", "multiplied"])
def test_the_data_choose_the_scale_whatever_the_terms(process, x, is_panel):
    frame = market(process, "price", 4000, is_panel, np.random.default_rng(1)).frame
    data = built(frame, x, is_panel)
    assert data.first_stage.in_logs.tolist() == [process == "multiplied"] * 2
    controls = ["cost_a", "cost_b"] + ["promoted_a", "promoted_b"] * x.startswith("promoted")
    price = np.log(frame.price_a) if process == "multiplied" else frame.price_a
    expected = least_squares(price, frame[controls].astype(float), frame.id if is_panel else None)
    np.testing.assert_allclose(residuals_of(data)[:, 0], expected, atol=2e-3)


def test_a_panel_takes_the_agents_means_of_the_price_on_its_scale_and_of_the_instruments(tmp_path):
    frame = market("multiplied", "price", 2000, True, np.random.default_rng(1)).frame
    data = built(frame, "price", is_panel=True)
    columns = np.c_[np.log(frame[["price_a", "price_b"]]), frame[["cost_a", "cost_b"]]]
    columns = (columns - columns.mean(0)) / columns.std(0)
    results = bj.estimate(data, "sieve", 0, link="logit")
    means = agent_means(data, fitted_sieve(results.fit)[1].scaling)
    np.testing.assert_allclose(means[:, 2:], columns.reshape(400, 5, 4).mean(1), atol=1e-5)
    results.save(tmp_path / "fit")
    loaded = bj.load(tmp_path / "fit")
    np.testing.assert_array_equal(bj.predict(loaded.fit, data), bj.predict(results.fit, data))
    with pytest.raises(bj.DataError, match="other instruments"):
        bj.predict(loaded.fit, built(frame, "price", True, "cost + promoted"))


@pytest.mark.parametrize("free", [["price_b"], ["price_b", "cost_b"]])
def test_a_good_that_is_always_free_needs_no_instrument(free):
    frame = market("added", "price", 2000, False, np.random.default_rng(1)).frame
    data = built(frame.assign(**dict.fromkeys(free, 0.0)), "price")
    assert data.layout.instrumented == ("price[a]",)
    costs = [name for name in ("cost_a", "cost_b") if name not in free]
    found = np.ravel(data.as_given(data.first_stage.residuals))
    np.testing.assert_allclose(found, least_squares(frame.price_a, frame[costs]), atol=2e-3)


@pytest.mark.parametrize(("process", "cost"), [("markup on cost", "cost"), ("added", "log(cost)")])
def test_an_instrument_may_move_the_price_along_a_curve(process, cost):
    frame = market(process, "price", 20_000, False, np.random.default_rng(2)).frame
    is_markup = process == "markup on cost"
    shock = (
        np.log(frame.price_a / frame.cost_a) if is_markup else frame.price_a - 2.3 * frame.cost_a
    )
    data = built(frame, "price", cost=cost)
    linear = with_former_stage(data, of_first_terms=False)
    found, before = (np.corrcoef(residuals_of(one)[:, 0], shock)[0, 1] for one in (data, linear))
    assert found > 0.997 > 0.97 > before


@pytest.mark.parametrize("x", ["price", "log(price)"])
def test_where_the_data_cannot_tell_the_scale_is_that_of_the_term(x):
    frame = market("added", "price", 500, False, np.random.default_rng(3)).frame
    frame[["price_a", "price_b"]] += 1000
    assert built(frame, x).first_stage.in_logs.tolist() == [x == "log(price)"] * 2


@pytest.mark.extended
@pytest.mark.parametrize(("process", "term"), [("multiplied", "price"), ("added", "log(price)")])
def test_a_price_rises_effect_is_right_and_the_scale_is_printed(process, term, tmp_path):
    frame = market(process, term, 60_000, False, np.random.default_rng(4)).frame
    data = bj.from_frame(
        frame, ["a", "b"], x=f"{term} + promoted", s="income", instruments={"price": "cost"}
    )
    results = bj.estimate(data, "sieve", 199, link="normal")
    effect = results.what_if(frame.assign(price_a=RISE * frame.price_a)).estimate.iloc[-2]
    assert effect == pytest.approx(true_effect(process, term, False), rel=0.03)
    results.save(tmp_path / "fit")
    loaded, scale = bj.load(tmp_path / "fit"), "log" if process == "multiplied" else "level"
    assert loaded.instruments().scale.tolist() == [scale] * 2
    assert f"in {scale}s: F" in loaded.summary()
