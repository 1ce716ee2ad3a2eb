"""Arrays in, simulated designs, and what importing does."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from samples import N, arrays, assert_same_data, rank_fit

import bundlejax as bj


def spoiled(name, value, place=3):
    drawn = arrays()
    drawn[name] = drawn[name].astype(float)
    drawn[name][place] = value
    return drawn


VALUE_FAULTS = {
    "nan": (spoiled("x", np.nan, (3, 1, 0)), r"'x1\[2\]' holds nan in row 3"),
    "inf": (spoiled("w", np.inf, (5, 1)), "'w2' holds inf in row 5"),
    "outcome": (spoiled("y", 2, (4, 0)), "good '1' holds 2 in row 4"),
    "constant": (spoiled("w", 0.1, np.s_[:, 1]), "'w2' is constant"),
    "collinear": (
        spoiled("x", 2 * arrays()["x"][..., 0] + 1, np.s_[..., 1]),
        "'x2' is collinear with 'x1'",
    ),
    "two indices": (spoiled("s", arrays()["w"][:, :1], np.s_[:]), "'w1' is in two indices"),
}
SHAPE_FAULTS = {
    "flat y": ({"y": np.ones(N)}, "y has shape"),
    "x transposed": ({"x": np.ones((2, N, 2))}, r"x has shape \(2, 120, 2\)"),
    "short w": ({"w": np.ones((N - 1, 2))}, "w has shape"),
    "text": ({"s": np.full(N, "1")}, "s is not an array of real numbers"),
    "masked": ({"s": np.ma.masked_less(arrays()["s"], 0)}, "'s1' holds nan"),
    "one good": ({"y": np.ones((N, 1))}, "at least two goods"),
    "13 goods": ({"y": np.ones((N, 13))}, "the limit is 12"),
    "bad bundle": ({"w": {(0, 2): np.ones(N)}}, r"w has the key \(0, 2\)"),
    "negative weights": ({"weights": -np.ones(N)}, "not negative"),
    "one cluster": ({"cluster": np.ones(N)}, "single value"),
    "missing cluster": ({"cluster": np.r_[np.nan, 1:N]}, "cluster is missing"),
    "unknown discrete": ({"discrete": ["x3"]}, "discrete= names 'x3'"),
}


@pytest.mark.parametrize("fault", SHAPE_FAULTS)
def test_bad_arguments_are_named(fault):
    changes, message = SHAPE_FAULTS[fault]
    with pytest.raises(bj.DataError, match=message):
        bj.from_arrays(**arrays() | changes)


@jax.jit
def traced_fit(drawn):
    return rank_fit(bj.from_arrays(**drawn))


@pytest.mark.parametrize("fault", VALUE_FAULTS)
def test_bad_values_raise_or_under_a_trace_set_the_status(fault):
    drawn, message = VALUE_FAULTS[fault]
    with pytest.raises(bj.DataError, match=message):
        rank_fit(bj.from_arrays(**drawn))
    fit = traced_fit(jax.tree.map(np.float32, drawn))
    assert fit.status == bj.Status.BAD_DATA and np.isnan(fit.coef).all() and not fit.certified


def test_a_jitted_fit_from_arrays_equals_the_plain_one():
    drawn = jax.tree.map(np.float32, arrays())
    fit, plain = traced_fit(drawn), rank_fit(bj.from_arrays(**drawn))
    np.testing.assert_allclose(fit.coef, plain.coef, atol=1e-5)
    assert fit.status == plain.status


def test_a_traced_panel_equals_the_plain_one():
    drawn, rng = jax.tree.map(np.float32, arrays(panel=True)), np.random.default_rng(0)
    drawn |= {"observed": rng.random((150, 3)) > 0.3, "cluster": rng.integers(-9, 30, 150)}
    traced, plain = jax.jit(lambda d: bj.from_arrays(**d))(drawn), bj.from_arrays(**drawn)
    assert_same_data(traced, plain)
    for one, other in zip(
        *(jax.tree.leaves(data.moments) for data in (traced, plain)), strict=True
    ):
        np.testing.assert_allclose(one, other, rtol=1e-4, atol=1e-5)
    np.testing.assert_array_equal(plain.observed, drawn["observed"])


def test_a_mostly_empty_grid_is_packed():
    drawn = arrays(panel=True, n=60)
    observed = np.arange(300) < 2 + 298 * (np.arange(60)[:, None] == 0)
    long = {
        name: np.concatenate([np.roll(v, i, 0) for i in range(100)], 1) for name, v in drawn.items()
    }
    data = bj.from_arrays(**long, observed=observed)
    assert (data.unpadded_rows, data.max_panel_pairs) == (418, 300 * 299 // 2 + 59)
    np.testing.assert_array_equal(data.y[observed], long["y"][observed])


def test_discrete_can_be_stated():
    drawn = arrays()
    assert np.flatnonzero(bj.from_arrays(**drawn).discrete).tolist() == [1, 3]
    assert np.flatnonzero(bj.from_arrays(**drawn, discrete=["s1"]).discrete).tolist() == [6]
    assert np.flatnonzero(bj.from_arrays(**drawn, discrete={"s1": True}).discrete).tolist() == [
        1,
        3,
        6,
    ]


@pytest.mark.parametrize(("design", "correlation"), [(1, 0), (2, 0.5), (3, 0), (4, 0.25)])
def test_designs_have_their_stated_moments(design, correlation):
    data = bj.simulate(jax.random.key(0), design, 40_000)
    x, w, s = (
        np.asarray(array).reshape(40_000, -1, array.shape[-1]) for array in (data.x, data.w, data.s)
    )
    for variable in (x[..., 0], x[..., 1], w[..., 0], w[..., 1], s[..., 0]):
        pairs = np.atleast_2d(np.corrcoef(variable.T))[np.triu_indices(variable.shape[1], 1)]
        np.testing.assert_allclose(pairs, correlation, atol=0.02)
    assert abs(np.corrcoef(x[:, 0, 0], w[:, 0, 0])[0, 1]) < 0.02
    moments = [x[..., 0].std(), x[..., 1].mean(), w[..., 0].std(), w[..., 1].std()]
    np.testing.assert_allclose(moments, [np.pi / 3**0.5, 1 / 3, np.pi / 3**0.5, 1], rtol=0.02)


def test_hidden_draws_have_their_stated_correlations():
    """Errors and eta are not returned, so rebuild Design 2's choices from another generator."""
    rng, n = np.random.default_rng(0), 40_000
    data = bj.simulate(jax.random.key(1), 2, n)
    x, w, s = (np.asarray(array) for array in (data.x, data.w, data.s))
    alone = x.sum(-1) + s
    errors = rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], n)
    utility = np.column_stack([np.zeros(n), alone + errors, (alone + errors).sum(1)])
    utility[:, 3] += rng.beta(2, 2, n) * w.sum(1)
    close = (abs(alone) < 1).all(1)
    shares = [
        np.bincount(c[close]) / close.sum() for c in (utility.argmax(1), data.y @ jnp.array([1, 2]))
    ]
    np.testing.assert_allclose(*shares, atol=0.025)


@pytest.mark.slow
@pytest.mark.extended
def test_simulate_is_traceable_and_has_three_goods():
    keys = jax.random.split(jax.random.key(0), 2)
    stacked = jax.vmap(lambda key: bj.simulate(key, 1, 50, goods=3))(keys)
    assert list(stacked.w) == [(0, 1), (0, 2), (1, 2), (0, 1, 2)] and not stacked.faulty.any()
    np.testing.assert_allclose(stacked.x[1], bj.simulate(keys[1], 1, 50, goods=3).x, atol=1e-5)


def test_importing_sets_no_option_and_starts_no_backend():
    script = (
        "import jax, sys; before = dict(jax.config.values); import bundlejax\n"
        "from jax._src.xla_bridge import backends_are_initialized as started\n"
        "assert all(jax.config.values[name] == value for name, value in before.items())\n"
        "assert not started() and not {'pandas', 'flax', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
