"""The sieve's answer does not depend on where its search happens to go."""

import dataclasses

import jax
import numpy as np
import pytest

import bundlejax as bj
from benchmarks.speed.stability import changes
from benchmarks.support.markets import MARKETS, TRAITS, draw
from bundlejax.data.container import with_padded_sizes
from bundlejax.estimators.sieve import climbing, fitting, peaks
from bundlejax.estimators.sieve.likelihood import value_and_gradient

pytestmark = pytest.mark.slow
SMALL = MARKETS["strongly skewed"]._replace(n=1500)


@pytest.mark.extended
@pytest.mark.parametrize("money", [None, "price"])
def test_noise_order_and_more_nodes_move_no_elasticity(money):
    frame = draw(SMALL, 0)[0]
    found = changes(frame, ["a", "b"], "price + display", " + ".join(TRAITS[:2]), money)
    for name, change in found.items():
        assert change.estimate < 0.25 and change.error < 0.15, name
    assert found["noise column"].maximum > -1
    assert found["twice the nodes"].estimate > 0


def test_turning_the_nodes_keeps_the_likelihood_and_lowers_the_penalty():
    data = with_padded_sizes(draw(SMALL, 0)[1])
    family, estimate = fitting.fitted_sieve(bj.sieve(data))
    likelihood = fitting.likelihood_of(data, family, fitting.sieve_plan(data, family, None, None))
    point = np.array(estimate.parameters, float)
    family.shape(point).root[:] = [-1, 3, 2, 0.5]
    turned, (centre, precision) = peaks._turned(family, point), family.penalty
    before, after = (value_and_gradient(likelihood, at)[0] for at in (point, turned))
    assert after == pytest.approx(before, abs=0.5)
    assert precision @ (turned - centre) ** 2 < precision @ (point - centre) ** 2 - 1


def test_a_second_peak_that_disagrees_is_named_and_widens_the_intervals(monkeypatch, tmp_path):
    data = draw(SMALL, 0)[1]
    alone, search = bj.estimate(data, "sieve"), peaks.find_peaks

    def with_another(likelihood, *args):
        found = search(likelihood, *args)
        other = found.best.point.copy()
        other[1] += 2
        likelihood.sieve.shape(other).constants[2] += 3
        return found._replace(second=other, shortfall=np.log(4.0))

    monkeypatch.setattr(fitting, "find_peaks", with_another)
    bj.estimate(data, "sieve").save(tmp_path / "fit.bjx")
    both = bj.load(tmp_path / "fit.bjx")
    assert "Second peak" in both.summary() and "Second peak" not in alone.summary()

    found = both.fit._state.found | {"parameters": both.fit._state.found["rival"]}
    rival = dataclasses.replace(alone.fit, _state=alone.fit._state._replace(found=found))
    there, frame = dataclasses.replace(alone, fit=rival, draws=None), {"data": data}
    move = there.elasticities("price", **frame).estimate - alone.elasticities("price").estimate
    narrow, wide = (one.elasticities("price", **frame).std_error for one in (alone, both))
    assert (wide > 1.1 * narrow).any()
    np.testing.assert_allclose(wide, np.hypot(narrow, move / 2), rtol=0.05)

    family, estimate = fitting.fitted_sieve(rival)
    move = (
        family.coefficients(np.asarray(estimate.parameters), estimate.scaling) - alone.fit.coef
    )[1]
    narrow, wide = (one.tidy().std_error[1] for one in (alone, both))
    assert wide == pytest.approx(np.hypot(narrow, move / 2), rel=0.05) and wide > 1.1 * narrow


@pytest.mark.extended
def test_the_flexible_fit_is_the_same_under_jit_and_on_a_mesh():
    data = bj.simulate(jax.random.key(0), "market", 500)
    plain = bj.sieve(data)
    errors = bj.bootstrap(jax.random.key(0), plain, data).coef.std(0)
    mesh = jax.make_mesh((2,), ("rows",), devices=jax.devices()[:2])
    for fit in (jax.jit(bj.sieve)(data), bj.sieve(data, mesh=mesh)):
        assert (abs(fit.coef - plain.coef) <= 0.1 * errors).all()
        assert fit.criterion[0] == pytest.approx(float(plain.criterion[0]), abs=0.2)


@pytest.mark.parametrize("run", [lambda function: function, jax.jit], ids=["plain", "jit"])
def test_more_starts_climb_only_where_the_first_ones_end_far_apart(run):
    def stay(own):
        steps = (0 * own[:, 0]).astype(np.int32)
        return peaks._Rough(own, own[:, None] * own[..., None], steps, own[:, 0], own[:, 0])

    heights = run(lambda starts: peaks._in_rounds(stay, starts).height)
    starts = np.arange(6, dtype="f4").reshape(2, 3, 1)
    np.testing.assert_array_equal(heights(starts), [0, 1, 2, *[-np.inf] * 3])
    np.testing.assert_array_equal(heights(3 * starts), 3 * starts.ravel())


def test_a_search_that_is_cut_short_is_flagged(monkeypatch):
    data = draw(SMALL, 0)[1]
    assert not int(bj.sieve(data, link="logit").status) & bj.Status.NOT_CONVERGED
    monkeypatch.setattr(climbing, "SEARCH", climbing.SEARCH._replace(max_steps=1))
    assert int(bj.sieve(data, link="logit").status) & bj.Status.NOT_CONVERGED
