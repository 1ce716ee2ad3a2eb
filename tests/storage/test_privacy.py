"""Files hold nothing of a single row."""

import jax
import numpy as np
import pytest
from samples import FIXTURES, arrays, dataset, market_frame

import bundlejax as bj
from bundlejax.storage import archive

SMALL_NETWORK = bj.MLP(hidden=(3,), networks=1, max_steps=25, polish=0)


def _term(row):
    return 2 * row["y"][0] - 1, row["x"][0]


def _instrumented(n):
    frame = market_frame(n)
    noise = np.random.default_rng(1).normal(size=(n, 2))
    frame[["cost_a", "cost_b"]] = frame[["price_a", "price_b"]] + noise
    return bj.from_frame(frame, ["a", "b"], x="price + size", instruments={"price": "cost"})


def _given(n):
    return np.random.default_rng(0).dirichlet(np.ones(4), n)


# Each gives the arguments of `estimate` for a sample of n agents.
STUDIES = {
    "mrc": lambda n: (dataset(n=n), "mrc", {}),
    "indices": lambda n: (dataset(n=n), "mrc", {"match": "indices"}),
    "max_score": lambda n: (dataset(n=n, panel=True), "max_score", {}),
    "own score": lambda n: (bj.sum_over_rows(_term, arrays(n=n)), None, {}),
    "kernel": lambda n: (dataset(n=n), "lad", {"first_stage": bj.KernelRegression()}),
    "network": lambda n: (dataset(n=n), "lad", {"first_stage": SMALL_NETWORK}),
    "given": lambda n: (dataset(n=n), "lad", {"first_stage": _given(n)}),
    "instruments": lambda n: (_instrumented(n), "sieve", {"link": "logit"}),
    "lasting": lambda n: (dataset(n=n, panel=True), "sieve", {"link": "normal", "lasting": True}),
}


@pytest.mark.slow
@pytest.mark.extended
@pytest.mark.parametrize("name", STUDIES)
def test_no_array_has_an_entry_for_each_row(name, tmp_path):
    n, paths = 120, {kind: tmp_path / kind for kind in ("results", "checkpoint")}
    data, method, options = STUDIES[name](n)
    results = bj.estimate(data, method, 16, test=False, checkpoint=paths["checkpoint"], **options)
    results.save(paths["results"])
    for kind, path in paths.items():
        longest = {
            name: max(values.shape, default=1)
            for name, values in archive.read(path, kind)[1].items()
        }
        assert "fit.coef" in longest and max(longest.values()) < n, longest


@pytest.mark.slow
def test_a_checkpoint_knows_given_probabilities_that_it_does_not_hold(tmp_path):
    data, given = dataset(), _given(120)

    def run(probabilities, replicates):
        options = {"first_stage": probabilities, "checkpoint": tmp_path / "run", "test": False}
        return bj.estimate(data, "lad", replicates, **options)

    begun = run(given, 16)
    with pytest.raises(bj.DataError, match="another run"):
        run(given[[1, 0, *range(2, 120)]], 32)
    resumed = run(given, 32)
    np.testing.assert_array_equal(resumed.draws.coef[:16], begun.draws.coef)
    np.testing.assert_allclose(resumed.fit.probabilities, given, 1e-6)
    resumed.save(tmp_path / "fit")
    with pytest.raises(bj.DataError, match="Fit again with them"):
        bj.bootstrap(jax.random.key(0), bj.load(tmp_path / "fit"), data, 16)


def test_an_older_file_opens_with_its_probabilities_and_is_saved_without(tmp_path):
    loaded = bj.load(FIXTURES / "finished-lad-v5.bjx")
    assert loaded.fit.probabilities.shape == (120, 4)
    loaded.save(tmp_path / "fit")
    assert bj.load(tmp_path / "fit").fit.probabilities is None
