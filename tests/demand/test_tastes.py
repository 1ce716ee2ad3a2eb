"""The table of interactions and correlations."""

import jax
import numpy as np
import pandas as pd
import pytest

import bundlejax as bj

pytestmark = pytest.mark.slow


def normal_tastes(n, seed, interaction=1.0):
    """Tastes with a covariance of 4 and 2, and logistic errors, as the normal link has them."""
    rng = np.random.default_rng(seed)
    price = rng.lognormal(0, 0.5, (n, 2))
    tastes = rng.multivariate_normal([0, 0], [[4, 2], [2, 4]], n)
    a, b = (3 - 3 * price + tastes).T
    choice = (np.c_[0 * a, a, b, a + b + interaction] + rng.gumbel(size=(n, 4))).argmax(1)
    columns = {
        "price_a": price[:, 0],
        "price_b": price[:, 1],
        "y_a": choice & 1,
        "y_b": choice >> 1,
    }
    return bj.from_frame(pd.DataFrame(columns), ["a", "b"], x="price")


def test_tastes_hold_the_truth_and_need_no_data(tmp_path):
    results = bj.estimate(normal_tastes(20_000, 0), "sieve", link="normal")
    table = results.tastes()
    assert list(table) == ["term", "estimate", "std_error", "conf_low", "conf_high", "p_value"]
    assert table.term.tolist() == ["interaction[a+b]", "correlation[a+b]"]
    variance = 4 + np.pi**2 / 3
    assert (abs(table.estimate - [variance**-0.5, 2 / variance]) < 3 * table.std_error).all()
    assert (table.std_error < 0.07).all()
    np.testing.assert_allclose(table.conf_high - table.conf_low, 3.92 * table.std_error, rtol=0.1)
    assert f"a+b: {table.estimate[0]:.2f} [{table.conf_low[0]:.2f}" in results.summary()
    assert (results.tastes(level=0.5).conf_high < table.conf_high).all()
    results.save(tmp_path / "fit.bjx")
    pd.testing.assert_frame_equal(bj.load(tmp_path / "fit.bjx").tastes(), table)


def test_tastes_without_replicates_have_no_intervals_and_other_estimators_refuse():
    data = normal_tastes(500, 0)
    table = bj.estimate(data, "sieve", 0, link="logit").tastes()
    assert table.estimate[0] > 0 == table.estimate[1] and table.conf_low.isna().all()
    ranks = bj.estimate(bj.simulate(jax.random.key(0), 1, 120), replicates=0)
    with pytest.raises(bj.DataError, match="sieve"):
        ranks.tastes()
