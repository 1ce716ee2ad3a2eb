"""What no card can speed up: the host's own work, its calls, and the bytes that cross the bus.

Run this file with a job's name, its size, its replicates and a plan. It prints the counts of a warm
run as JSON. It wraps only JAX's public functions, so it also measures the checkout that it is run
in. The wrapping must precede the import of bundlejax, and so it needs a process of its own.
"""

import collections
import contextlib
import json
import os
import sys
import time
import warnings
import weakref
from unittest import mock

import jax
import numpy as np

BUDGET = 40 * 10**9  # the default on an 80 GB card


def type_of(leaf):
    return jax.typeof(leaf) if isinstance(leaf, np.ndarray | np.generic | jax.Array) else leaf


class Meter:
    def __init__(self):
        self.counts = collections.Counter()
        self.lines = collections.defaultdict(collections.Counter)
        self.programs = {}  # by function and types, each with its inputs
        self._is_away = False
        self._clock = time.thread_time()
        self._read = weakref.WeakValueDictionary()

    def reset(self):
        self.counts.clear()
        self.lines.clear()
        self._clock = time.thread_time()

    def note(self, name, amount):
        """Count something, in all and against the library's lines that are running."""
        self.counts[name] += amount
        frames, frame = [], sys._getframe()
        while frame:
            path = frame.f_code.co_filename.rpartition("bundlejax/")[2]
            if path.partition("/")[0] in ("estimators", "search", "data", "demand", "inference"):
                frames.append(f"{path}:{frame.f_lineno}")
            frame = frame.f_back
        self.lines[name][" < ".join(frames[:2])] += amount

    @contextlib.contextmanager
    def on_device(self, inputs):
        """Stop the host's clock, and count the NumPy arrays among the `inputs`."""
        if self._is_away:
            yield
            return
        self.note("host", time.thread_time() - self._clock)
        leaves = jax.tree.leaves(inputs)
        self.note("up", sum(one.nbytes for one in leaves if isinstance(one, np.ndarray)))
        self._is_away = True
        try:
            yield
        finally:
            self._is_away, self._clock = False, time.thread_time()

    def reading(self, convert):
        def read(value, *args, **options):
            is_concrete = isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer)
            if is_concrete and not self._is_away and id(value) not in self._read:
                self._read[id(value)] = value  # JAX keeps the host's copy.
                self.note("down", value.nbytes)
                self.counts["syncs"] += self.counts.pop("is_running", 0)
            return convert(value, *args, **options)

        return read

    def install(self):
        meter, jit, put = self, jax.jit, jax.device_put

        class Counted:
            def __init__(self, *args, **options):
                self._jitted = jit(*args, **options)

            def __getattr__(self, name):
                return getattr(self._jitted, name)

            def __get__(self, owner, _):
                return self if owner is None else lambda *a, **k: self(owner, *a, **k)

            def __call__(self, *args, **options):
                if meter._is_away:
                    return self._jitted(*args, **options)
                with meter.on_device((args, options)):
                    meter.note("calls", 1)
                    meter.counts["is_running"] = 1
                    leaves, structure = jax.tree.flatten((args, options))
                    types = tuple(map(type_of, leaves))
                    meter.programs[self._jitted, structure, types] = (args, options)
                    return jax.block_until_ready(self._jitted(*args, **options))

        def counted_put(tree, *args, **options):
            with meter.on_device(tree):
                return jax.block_until_ready(put(tree, *args, **options))

        jax.jit, jax.device_put = Counted, counted_put
        np.asarray, np.array = self.reading(np.asarray), self.reading(np.array)


def jobs(bj):
    """Each has a design, its regressors, and a function of the data and the replicates."""
    key, quiet = jax.random.key(1), {"progress": False}

    def with_draws(estimator, refit="auto", **options):
        def job(data, replicates):
            fit = estimator(data, **options, **quiet)
            return bj.bootstrap(key, fit, data, replicates, refit=refit, **quiet).coef

        return job

    def elasticities(data, replicates):
        return bj.estimate(data, "sieve", replicates, **quiet).elasticities("price").shape

    def prices(data, replicates):
        results = bj.estimate(data, "sieve", replicates, money="price", **quiet)
        return results.optimal_prices("price", 0.5).shape

    return {
        "mrc": (1, 2, with_draws(bj.mrc)),
        "exact_refits": (1, 2, with_draws(bj.mrc, "global")),
        "local_refits": (1, 5, with_draws(bj.mrc, "local")),
        "max_score": (3, 2, with_draws(bj.max_score)),
        "lad": (1, 2, with_draws(bj.lad)),
        "indices": (1, 3, with_draws(bj.mrc, match="indices")),
        "sieve": ("market", None, elasticities),
        "prices": ("market", None, prices),
    }


def measured(name, n, replicates, plan):
    """Under the plan "cpu", give only the warm seconds of the processor."""
    meter = Meter()
    if plan != "cpu":
        meter.install()
    import bundlejax as bj
    from bundlejax.execution import plan as plans

    warnings.simplefilter("ignore", bj.BundleWarning)
    design, regressors, job = jobs(bj)[name]
    options = {"regressors": regressors} if regressors else {}
    data = bj.simulate(jax.random.key(0), design, n, **options)
    if plan == "cpu":
        job(data, replicates)
        start = time.process_time()
        jax.block_until_ready(job(data, replicates))
        return {"seconds": time.process_time() - start}
    with mock.patch.multiple(
        plans, is_accelerator=lambda _: True, _default_budget=lambda _: BUDGET
    ):
        meter.programs.clear()
        for _ in range(2):
            meter.reset()
            job(data, replicates)
        with meter.on_device(None):
            found = dict(meter.counts, programs=len(meter.programs))
    found["data"] = sum(leaf.nbytes for leaf in jax.tree.leaves(data))
    return found | {"lines": {name: lines.most_common(7) for name, lines in meter.lines.items()}}


if __name__ == "__main__":
    sys.path[0] = os.getcwd()
    name, n, replicates, plan = sys.argv[1:]
    print(json.dumps(measured(name, int(n), int(replicates), plan)))
