"""What gets compiled, and what is kept."""

import collections
import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from samples import KEY, arrays

import bundlejax as bj
from bundlejax import _tracing
from bundlejax._keys import normal_draws, random_bits, random_integers, uniform_draws

pytestmark = pytest.mark.slow


def sieve_job(**sizes):
    results = bj.estimate(bj.from_arrays(**arrays(**sizes)), "sieve", 99, link="normal")
    return results.elasticities("x1"), results.summary(), results.predict()


def test_another_formula_and_size_compile_nothing(compilations):
    sieve_job(n=700)
    compilations.clear()
    sieve_job(n=1300, k=4)
    assert compilations == []


@pytest.mark.parametrize("is_hot", [False, True])
def test_a_full_store_drops_our_programs_and_keeps_the_users(is_hot, compilations, monkeypatch):
    monkeypatch.setattr(_tracing, "_maps", collections.Counter())
    ours, theirs = _tracing.jit(lambda x: x * 3, is_hot=is_hot), jax.jit(lambda x: x * 5)
    ours(1.0), theirs(1.0)
    monkeypatch.setattr(_tracing, "_MOST_MAPS", 0)
    _tracing.make_room()
    compilations.clear()
    assert float(theirs(1.0)) == 5 and len(compilations) == 0
    assert float(ours(1.0)) == 3 and len(compilations) == 1


@pytest.mark.parametrize("is_traced", [False, True])
@pytest.mark.parametrize("real", [np.float32, np.float64])
def test_draws_are_jaxs_own(real, is_traced):
    def drawn(function, first, *others):
        call = jax.jit if is_traced else lambda function: function
        return call(lambda first: function(first, *others))(np.asarray(first))

    with jax.enable_x64(real is np.float64):
        words, numbers = jax.random.key_data(KEY), np.array([0, 5, 2**31 - 1], np.int32)
        own = drawn(normal_draws, words, 9, numbers, 50, np.dtype(real))
        keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.fold_in(KEY, 9), numbers)
        np.testing.assert_allclose(
            own, [jax.random.normal(key, (50,), real) for key in keys], atol=1e-4
        )
        np.testing.assert_array_equal(
            drawn(random_bits, words[None], 50)[0], jax.random.bits(KEY, (50,), np.uint32)
        )
        np.testing.assert_array_equal(
            drawn(uniform_draws, words[None], 50, real)[0],
            jax.random.uniform(KEY, (50,), real),
        )
        for limit in (1, 777, 2**20 + 3):
            np.testing.assert_array_equal(
                drawn(random_integers, words, 50, np.int32(limit)),
                jax.random.randint(KEY, (50,), 0, limit, np.int32),
            )


def test_the_cache_is_private_and_tqdm_can_be_disabled(tmp_path):
    script = f"""
import jax, bundlejax as bj
from bundlejax.execution import runtime
jax.jit(lambda x: x + 1)(1.0)
print(bj.enable_compile_cache({str(tmp_path / "cache")!r}))
jax.jit(lambda x: x + 2)(1.0)
runtime.progress_bar("bootstrap", "", True, delay=0).close()
"""
    run = subprocess.run(
        [sys.executable, "-c", script],
        env=os.environ | {"TQDM_DISABLE": "1"},
        capture_output=True,
        text=True,
        check=True,
    )
    (folder,) = (tmp_path / "cache").iterdir()
    assert run.stdout.strip() == str(folder) and "bootstrap" not in run.stderr
    assert folder.stat().st_mode & 0o777 == 0o700 and any(folder.iterdir())
    folder.parent.chmod(0o777)
    with pytest.raises(PermissionError, match="Other users"):
        bj.enable_compile_cache(folder.parent)
