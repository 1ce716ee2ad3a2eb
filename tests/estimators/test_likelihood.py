"""The sieve's likelihood, LAD's first stage and `Results`, as parts of other JAX code."""

import jax
import numpy as np
import pandas as pd
import pytest
from flax import nnx
from samples import dataset, market_frame

import bundlejax as bj
from bundlejax.inference.variance import standard_errors
from examples import flax_index


def chosen(probabilities, y):
    return np.take_along_axis(
        np.asarray(probabilities), np.asarray(y @ np.array([1, 2]))[..., None], -1
    )


@pytest.mark.parametrize(("design", "link"), [("market", "flexible"), ("market_panel", "logit")])
def test_log_prob_is_the_logarithm_of_predict(design, link):
    data = bj.simulate(jax.random.key(0), design, n=500)
    fit = bj.sieve(data, link=link)
    model = bj.likelihood(fit, data)
    expected = np.log(chosen(bj.predict(fit, data), data.y)).ravel()
    np.testing.assert_allclose(model.log_prob(model.params), expected, 1e-4, 1e-5)
    np.testing.assert_allclose(model.coef(model.params), fit.coef, 1e-4, 1e-6)

    def objective(params, model):
        return model.log_prob(params).sum() + model.log_prior(params)

    slopes, away = (
        jax.jit(jax.grad(objective))(jax.tree.map(lambda a, k=k: k * a, model.params), model)
        for k in (1, 1.1)
    )
    assert abs(slopes["constants"]).max() < 0.1 * abs(away["constants"]).max()


def test_an_offset_is_utility_in_the_frames_order():
    frame = market_frame(600)
    frame.loc[3, "price_a"] = np.nan

    def read(frame):
        return bj.from_frame(frame, ["a", "b"], x="price + size", missing="drop")

    fit = bj.sieve(read(frame), link="logit")
    model, rise = bj.likelihood(fit, read(frame)), np.linspace(0, 1, 600)
    dearer = bj.likelihood(fit, read(frame.assign(price_b=frame.price_b + rise)))
    slope = model.params["indices"][0] / fit._state.found["scale"][0]
    found = model.log_prob(model.params, np.c_[0 * rise, slope * rise])
    assert found[3] == 0
    np.testing.assert_allclose(found, dearer.log_prob(model.params), atol=1e-5)
    with pytest.raises(ValueError, match=r"needs \(600, 2\)"):
        model.log_prob(model.params, rise)


@pytest.mark.slow
def test_lasting_tastes_give_each_agents_history():
    data = bj.simulate(jax.random.key(0), "market_panel", n=300, periods=3)
    fit = bj.sieve(data, link="normal", lasting=True)
    model = bj.likelihood(fit, data)
    found = model.log_prob(model.params)
    assert found.shape == (300,)
    np.testing.assert_allclose(found.sum(), fit.criterion[0], 1e-5)


@pytest.mark.slow
def test_a_network_learns_the_curve_that_the_formula_lacks():
    formula, network, truth = flax_index.held_out_scores()
    assert (network - formula) / (truth - formula) > 0.8


@pytest.mark.extended
def test_nuts_on_the_normal_link_finds_the_bootstraps_spread():
    import blackjax

    data = dataset(0, n=400)
    fit = bj.sieve(data, link="normal")
    model = bj.likelihood(fit, data)

    def density(params):
        return model.log_prob(params).sum() + model.log_prior(params)

    warm_up = blackjax.window_adaptation(blackjax.nuts, density, max_num_doublings=5)
    (state, tuned), _ = warm_up.run(jax.random.key(0), model.params, 150)
    step = blackjax.nuts(density, **tuned).step

    def draw(state, key):
        state = step(key, state)[0]
        return state, model.coef(state.position)[1]

    chain = jax.lax.scan(draw, state, jax.random.split(jax.random.key(1), 200))[1]
    error = standard_errors(bj.bootstrap(jax.random.key(2), fit, data))[1]
    assert abs(chain.mean() - fit.coef[1]) < error
    assert 0.6 < chain.std() / error < 1.6


def with_dropout(n_features, n_outputs, rngs):
    return nnx.Sequential(
        nnx.Linear(n_features, 6, rngs=rngs),
        nnx.BatchNorm(6, rngs=rngs),
        nnx.Dropout(0.1, rngs=rngs),
        nnx.gelu,
        nnx.Linear(6, n_outputs, rngs=rngs),
    )


@pytest.mark.extended
def test_an_own_network_is_trained_resampled_and_saved(tmp_path):
    data, stage = dataset(0), bj.MLP(network=with_dropout, linear=False, networks=2)
    results = bj.estimate(data, "lad", 32, first_stage=stage, test=False)
    fit = results.fit
    assert fit.first_stage_score > 0.1
    np.testing.assert_allclose(
        bj.criteria.lad_loss(fit.coef, data, fit.probabilities), fit.criterion[0], 1e-4
    )
    held = bj.estimate(data, "lad", 32, first_stage=fit.probabilities, test=False)
    assert not np.allclose(held.draws.coef, results.draws.coef, atol=0.01)
    results.save(tmp_path / "fit.bjx")
    loaded = bj.load(tmp_path / "fit.bjx")
    np.testing.assert_array_equal(loaded.fit.coef, fit.coef)
    with pytest.raises(bj.DataError, match="its own network"):
        bj.bootstrap(jax.random.key(0), loaded, data, 16)


@pytest.mark.slow
@pytest.mark.parametrize(("periods", "shape"), [(2, (60, 2, 4)), (3, (2, 180, 4))])
def test_a_panels_first_stage_gives_its_loss_again(periods, shape):
    data = bj.simulate(jax.random.key(0), 3, n=60, periods=periods)
    fit = bj.lad(data, first_stage=bj.KernelRegression())
    assert fit.probabilities.shape == shape
    np.testing.assert_allclose(
        bj.criteria.lad_loss(fit.coef, data, fit.probabilities), fit.criterion[0], 1e-4
    )


def test_a_module_in_the_wrong_place_gets_the_remedy():
    module = nnx.Linear(2, 4, rngs=nnx.Rngs(0))
    with pytest.raises(ValueError, match=r"first_stage=<a Linear>.*MLP\(network=make\)"):
        bj.lad(dataset(0), first_stage=module)
    with pytest.raises(ValueError, match="not the module itself"):
        bj.MLP(network=module)


def test_results_from_a_fit_are_those_of_estimate(tmp_path):
    data = bj.from_frame(market_frame(), ["a", "b"], x="price + size")
    expected = bj.estimate(data, "sieve", 99, 5, link="logit")
    fit = bj.sieve(data, link="logit")
    draws = bj.bootstrap(jax.random.key(5), fit, data, 99)
    bj.Results.from_fit(fit, draws, data).save(tmp_path / "fit.bjx")
    found = bj.load(tmp_path / "fit.bjx")
    assert found.summary().split() == expected.summary().replace("seed 5, ", "").split()
    pd.testing.assert_frame_equal(found.effects("price", data=data), expected.effects("price"))
    with pytest.raises(bj.DataError, match="another fit"):
        bj.Results.from_fit(bj.sieve(data, link="logit", sign=1), draws, data)


def test_pure_functions_take_the_same_inputs_in_and_out_of_jit():
    data = dataset(0)
    on = np.arange(data.y.size).reshape(-1, 2) % 5 > 0
    y = np.asarray(data.y) * on
    fit = bj.sieve(bj.from_arrays(y, data.x, available=on), link="logit")

    def shares(price, on):
        x = data.x.at[:, :, 0].set(price)
        return bj.predict(fit, bj.from_arrays(y, x, available=on))

    np.testing.assert_allclose(shares(1.0, on), jax.jit(shares)(1.0, on), atol=1e-6)
    assert shares(1.0, on)[0, 1] == 0
    with pytest.raises(bj.DataError, match="'x1' is constant"):
        bj.sieve(bj.from_arrays(y, data.x.at[:, :, 0].set(1.0)))
