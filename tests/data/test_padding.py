"""Nearby sample sizes share compiled code, and the padding shows nowhere."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from samples import arrays, dataset

import bundlejax as bj
from bundlejax import _numerics

pytestmark = pytest.mark.slow


@given(st.integers(1, 10**8))
def test_sizes_are_close_and_stable(count):
    size = _numerics.padded_size(count)
    assert count <= size <= max(1.5 * count, 32) and _numerics.padded_size(size) == size


@pytest.mark.parametrize(("panel", "n"), [(False, 113), (True, 141)])
def test_public_shapes_are_the_inputs(panel, n):
    drawn = arrays(panel=panel, n=n)
    data = bj.from_arrays(**drawn)
    assert data.n_rows > data.unpadded_rows and data.n_agents == n and data.observed.all()
    for name, values in drawn.items():
        np.testing.assert_allclose(getattr(data, name), values, rtol=1e-6)


@pytest.mark.parametrize(("panel", "sizes"), [(False, (120, 111)), (True, (150, 139))])
def test_a_nearby_size_compiles_nothing(panel, sizes, compilations):
    for n in sizes:
        compilations.clear()
        bj.estimate(dataset(panel=panel, n=n), replicates=16).summary()
    assert not compilations


@pytest.mark.extended
def test_a_random_search_does_not_depend_on_the_padding(monkeypatch):
    """There are enough pairs here for the search to sample them."""
    drawn, fits = arrays(panel=True, k=3, n=7000), []
    for padded in (True, False):
        if not padded:
            for module in ("assemble", "container"):
                monkeypatch.setattr(f"bundlejax.data.{module}.padded_size", lambda count: count)
        data = bj.from_arrays(drawn["y"], drawn["x"], discrete=[])
        assert (data.n_rows > 21_000) == padded
        fits.append(bj.max_score(data, tuning="paper"))
    np.testing.assert_allclose(fits[0].coef, fits[1].coef, rtol=1e-5)
