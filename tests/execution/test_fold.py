"""The fold gives plain NumPy's sums and selections, however it is run."""

import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.sharding import Mesh

from bundlejax.execution import fold
from bundlejax.execution.fold import At, collect, total
from bundlejax.execution.plan import Plan, Stored
from bundlejax.pairs.sources import range_pairs, rows_of, with_room

ROWS, CAPACITY = 50, 300
PATHS = ("plain", "threads", "jit", "accelerator", "band", "mesh")


def plan_of(path):
    mesh = Mesh(np.array(jax.devices()[:2]), ("devices",)) if path == "mesh" else None
    return Plan(1, 10**9, 8, 1, accelerator=path in ("accelerator", "band"), mesh=mesh)


def ranges(seed, plan, tiles_at_once=1):
    """A source, and its pairs with their products."""
    rng = np.random.default_rng(seed)
    values = rng.integers(-9, 10, ROWS).astype(np.float32)
    start, stop = np.sort(rng.integers(ROWS + 1, size=(2, ROWS)), 0)
    first, second = np.nonzero(
        (np.arange(ROWS) >= start[:, None]) & (np.arange(ROWS) < stop[:, None])
    )
    source = range_pairs(with_room(values, plan), start, stop, plan)
    return (
        dataclasses.replace(source, tiles_at_once=tiles_at_once),
        first,
        second,
        values[first] * values[second],
    )


def products(tile):
    one, other = rows_of(tile.table, tile)
    return one * other * tile.valid


def sums(tile):
    return products(tile).sum(), At(tile.first[:, 0], products(tile).sum(1), ROWS)


def large(tile, least):
    return products(tile) > least, products(tile)


def run(path, function, *args, static=0):
    if path == "jit":
        return jax.jit(function, static_argnums=static)(*args)
    with pytest.MonkeyPatch.context() as patch:
        if path == "threads":
            patch.setattr(fold, "_FEWEST_TERMS_PER_RUN", 1)
        return function(*args)


@pytest.mark.parametrize("path", PATHS)
@given(seed=st.integers(0, 999))
def test_totals(path, seed):
    source, first, _, expected = ranges(seed, plan_of(path), 3 if path == "band" else 1)
    whole, by_row = run(path, total, sums, source)
    assert whole == expected.sum()
    np.testing.assert_array_equal(by_row, np.bincount(first, expected, ROWS))


@pytest.mark.parametrize("path", PATHS)
@given(seed=st.integers(0, 999), least=st.sampled_from([-99.0, 20.0, 99.0]))
def test_collecting_keeps_what_fits_and_says_if_there_is_more(path, seed, least):
    source, first, second, values = ranges(seed, plan_of(path), 3 if path == "band" else 1)
    wanted = set(zip(*(column[values > least] for column in (first, second, values)), strict=True))
    found = run(path, collect, large, CAPACITY, source, np.float32(least), static=(0, 1))
    kept = set(zip(*(np.asarray(column)[: found.n_terms] for column in found[:3]), strict=True))
    assert len(kept) == min(len(wanted), CAPACITY) and kept <= wanted
    assert found.overflows == (len(wanted) > CAPACITY)
    assert not np.asarray(found.extras)[found.n_terms :].any()


@pytest.mark.parametrize("path", ["plain", "accelerator"])
def test_skipping_goes_on_where_a_full_collection_stopped(path):
    source, first, second, _ = ranges(1, plan_of(path))
    parts = [
        collect(large, 100, source, np.float32(-99), skip=at) for at in range(0, len(first), 100)
    ]
    pairs = [
        pair
        for p in parts
        for pair in zip(p.first[: p.n_terms], p.second[: p.n_terms], strict=True)
    ]
    assert sorted(pairs) == list(zip(first, second, strict=True))
    assert [bool(part.overflows) for part in parts] == [True] * (len(parts) - 1) + [False]


def squares(tile):
    return (tile.table**2).sum()


@pytest.mark.parametrize("path", ["plain", "jit", "accelerator"])
def test_stored_terms(path):
    values = np.arange(100, dtype=np.float32)
    assert run(path, total, squares, Stored.of(values, np.int32(100), 16, plan_of(path))) == 328350
