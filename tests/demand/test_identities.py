"""Demand tables against each other, and against themselves from a file."""

from unittest import mock

import numpy as np
import pytest
from samples import logit_results, market_frame

import bundlejax as bj
from bundlejax.demand import pricing

pytestmark = pytest.mark.slow


def test_diversion_is_a_ratio_of_effects_that_are_not_symmetric():
    frame = market_frame()
    results = logit_results(frame.assign(price_b=10 * frame.price_b), "log(price) + size")
    (own_a, a_by_b), (b_by_a, own_b) = results.effects("price").estimate.to_numpy().reshape(2, 2)
    assert abs(b_by_a) > 5 * abs(a_by_b)
    expected = [-b_by_a / own_a, -a_by_b / own_b]
    np.testing.assert_allclose(results.diversion("price").estimate, expected, rtol=1e-3)


def test_each_draw_of_an_equilibrium_has_the_surplus_at_its_own_prices(monkeypatch):
    spy = mock.Mock(wraps=pricing._outcomes)
    monkeypatch.setattr(pricing, "_outcomes", spy)
    data = bj.from_frame(market_frame(4000), ["a", "b"], x="price + size")
    results = bj.estimate(data, "sieve", 99, link="logit", money="price", test=False)
    results.equilibrium("price", 1.0, {"A": ["a"], "B": ["b"]})
    market, found = spy.call_args.args[:2]
    surplus = spy(*spy.call_args.args, **spy.call_args.kwargs)[:9, -1]
    expected = [market.surplus_versions(found.terms[draw])[draw] for draw in range(9)]
    np.testing.assert_allclose(surplus, expected, atol=0.1 * np.std(expected))


def test_two_way_clusters_give_the_same_intervals_from_a_file(tmp_path):
    frame = market_frame()
    frame = frame.assign(id=frame.index // 20, week=frame.index % 20)
    results = logit_results(frame, id="id", time="week", cluster="week")
    results.save(tmp_path / "results")
    loaded = bj.load(tmp_path / "results")
    for interval in ("calibrated", "percentile"):
        np.testing.assert_array_equal(
            bj.confint(loaded, interval=interval), bj.confint(results, interval=interval)
        )
