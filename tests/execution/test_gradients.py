"""Derivatives of estimates and of criteria, against finite differences in double precision."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bundlejax as bj
from bundlejax._derivatives import as_root, without_own_gradient
from bundlejax.estimators.sieve import climbing
from bundlejax.execution import plan as plans
from bundlejax.search import smooth

pytestmark = pytest.mark.slow


@pytest.fixture
def precise(monkeypatch):
    """A difference needs searches that end nearer their peaks than any estimate does."""
    monkeypatch.setattr(climbing, "SEARCH", climbing.SEARCH._replace(tolerance=1e-16))
    monkeypatch.setattr(smooth, "_TOLERANCE", 1e-16)
    with jax.enable_x64(True):
        yield


def inputs(n, periods=(), seed=0):
    rng, lead = np.random.default_rng(seed), (n, *periods)
    x, w, s = (
        rng.normal(size=(*lead, 2, 2)),
        rng.normal(size=(*lead, 2)),
        rng.normal(size=(*lead, 1)),
    )
    u = x @ [-1.5, 1.0] + 0.5 * s + rng.logistic(size=(*lead, 2))
    choice = np.argmax([0 * u[..., 0], u[..., 0], u[..., 1], u.sum(-1) + w @ [2, 1]], 0)
    y = np.stack([choice % 2, choice // 2], -1)
    return y, {"x": x, "w": w, "s": s, "weights": rng.uniform(0.5, 2, n)}


def assert_matches_differences(function, given, rtol, step=1e-5):
    slopes, rng = jax.jit(jax.grad(function))(given), np.random.default_rng(1)
    for name, values in given.items():
        along = rng.normal(size=np.shape(values))
        up, down = (function(given | {name: values + sign * step * along}) for sign in (1, -1))
        assert abs(up - down) > 0
        np.testing.assert_allclose(
            (slopes[name] * along).sum(), (up - down) / (2 * step), rtol, err_msg=name
        )


KERNEL = bj.KernelRegression(order=2)
ESTIMATES = [
    pytest.param(functools.partial(bj.sieve, link="logit"), 300, (), id="logit"),
    pytest.param(bj.sieve, 600, (), id="flexible"),
    pytest.param(
        functools.partial(bj.sieve, link="normal", lasting=True),
        200,
        (3,),
        id="lasting",
    ),
    pytest.param(functools.partial(bj.mrc, optimizer="smoothed"), 150, (), id="mrc"),
    pytest.param(
        functools.partial(bj.max_score, optimizer="smoothed"),
        1000,
        (2,),
        id="max_score",
    ),
    pytest.param(
        functools.partial(bj.lad, optimizer="smoothed", first_stage=KERNEL),
        200,
        (),
        id="lad",
    ),
]


@pytest.mark.extended
@pytest.mark.parametrize(("estimator", "n", "periods"), ESTIMATES)
def test_an_estimate_has_its_gradient(estimator, n, periods, precise):
    y, given = inputs(n, periods)

    def total(given):
        return estimator(bj.from_arrays(y, **given)).coef.sum()

    assert_matches_differences(total, given, 0.01, step=1e-4)


@pytest.mark.extended
def test_matching_on_indices_has_the_slope_of_large_moves(precise):
    """New cells move an estimate by a part of its standard error, so small
    differences are noise.
    """
    y, given = inputs(6000)

    def second(given):
        return bj.mrc(bj.from_arrays(y, **given), match="indices").coef[1]

    slopes, x = jax.jit(jax.grad(second))(given), given["x"]
    leaning = np.sign(((y - y.mean(0)) * x[..., 1]).sum(1))
    directions = {"weights": given["weights"] * leaning, "x": x[..., ::-1] * [0, 1] + x * [0.5, 0]}
    for name, along in directions.items():
        up, down = (second(given | {name: given[name] + step * along}) for step in (0.2, -0.2))
        np.testing.assert_allclose((slopes[name] * along).sum(), (up - down) / 0.4, 0.1)
    results = bj.estimate(bj.from_arrays(y, **given), "mrc", match="indices")
    influence = np.linalg.norm(slopes["weights"] * given["weights"])
    np.testing.assert_allclose(influence, results.tidy().std_error[1], 0.06)


@pytest.mark.extended
def test_a_panels_means_and_the_likelihood_have_gradients_on_an_accelerator(precise, monkeypatch):
    monkeypatch.setattr(plans, "is_accelerator", lambda device: True)
    y, given = inputs(150, (2,))

    def outputs(x):
        data = bj.from_arrays(y, x["x"])
        fit = bj.sieve(data, link="logit")
        return fit.criterion[0] + 100 * bj.predict(fit, data)[0, 0, 1]

    assert_matches_differences(outputs, {"x": given["x"]}, 0.01, step=1e-4)


@pytest.mark.extended
def test_an_own_smoothed_score_has_its_gradient(precise):
    y, given = inputs(200)

    def second(rows):
        score = bj.sum_over_rows(lambda row: (row["y"], row["x"]), rows)
        return bj.maximise(score, optimizer="smoothed").coef[1]

    assert_matches_differences(second, {"y": y[:, 0] - 0.5, "x": given["x"][:, 0]}, 0.01)


@pytest.mark.extended
@pytest.mark.parametrize("periods", [(), (2,)])
def test_the_smoothed_criteria_have_gradients_in_all_their_inputs(periods, precise):
    y, given = inputs(60, periods)
    # Close to the other good's regressor, so that the adjustment of the matches sets in.
    given["x"][..., 0, 1] += 2 * given["x"][..., 1, 0]
    shares = np.random.default_rng(2).dirichlet(np.ones(4), y.shape[:-1])
    given |= {"coef": np.array([-1, 0.7, 1, 0.4, 0.2, 0.3]), "smoothing": 0.3, "shares": shares}

    def criteria(given):
        data = bj.from_arrays(y, **{name: given[name] for name in ("x", "w", "s", "weights")})
        coef, width = given["coef"], given["smoothing"]
        return (
            bj.criteria.goods_score(coef[:2], data, smoothing=width)
            + bj.criteria.bundle_score(coef[2:4], data, beta=coef[:2], smoothing=width)
            + bj.criteria.lad_loss(coef, data, given["shares"], smoothing=width) / 100
        )

    assert_matches_differences(criteria, given, 1e-4, step=1e-7)


def test_profit_follows_the_fits_coefficients():
    y, given = inputs(300)
    data = bj.from_arrays(y, given["x"])
    fit = bj.sieve(data, link="logit", money="x1")

    def profit(coef):
        return bj.profit(dataclasses.replace(fit, coef=coef), data, [1.0, 1.0], 0.0)

    step = jnp.array([0, 0.05])
    expected = (profit(fit.coef + step) - profit(fit.coef - step)) / 0.1
    assert abs(expected) > 0.01
    np.testing.assert_allclose(jax.grad(profit)(fit.coef)[1], expected, 0.01)


REFUSED = {
    "moves in jumps": lambda data: bj.mrc(data).coef[1],
    "network's training": lambda data: bj.lad(data, optimizer="smoothed").coef[1],
    "Pass smoothing": lambda data: bj.criteria.goods_score([1.0, 1.0], data),
    "bootstrap has no": lambda data: bj.bootstrap(
        jax.random.key(0), bj.sieve(data, link="logit"), data
    ).coef.std(),
}


@pytest.mark.parametrize("reason", REFUSED)
def test_what_has_no_gradient_says_so(reason):
    y, given = inputs(100)
    with pytest.raises(TypeError, match=reason):
        jax.eval_shape(jax.grad(lambda x: REFUSED[reason](bj.from_arrays(y, x))), given["x"])


def test_a_diagnostics_derivative_is_nan_and_leaves_the_estimates_alone():
    def outputs(x):
        estimate = 2 * x
        return estimate, without_own_gradient(jnp.ones(1), estimate)

    for jacobian in (jax.jacfwd, jax.jacrev):
        assert np.isnan(jax.jit(jacobian(lambda x: outputs(x)[1]))(jnp.ones(2))).all()
    assert (jax.grad(lambda x: jax.jit(outputs)(x)[0].sum())(jnp.ones(2)) == 2).all()


@pytest.mark.parametrize("information", [None, np.eye(1, dtype=np.float32)])
def test_a_root_has_its_first_and_second_derivatives(information):
    def cube_root(cube):
        return as_root(jnp.full(1, 2.0), lambda x, cube: cube - x**3, cube, information)[0]

    assert jax.grad(cube_root)(8.0) == pytest.approx(1 / 12, rel=1e-4)
    assert jax.grad(jax.grad(cube_root))(8.0) == pytest.approx(-1 / 144, rel=1e-3)
