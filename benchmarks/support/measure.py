"""Timing, and peak memory of a fresh process."""

import json
import os
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import jax
import numpy as np

_PRELUDE = """
import json, resource, time, warnings
import jax, numpy as np
import bundlejax as bj
warnings.simplefilter("ignore", bj.BundleWarning)
key, found = jax.random.key(0), {}
def timed(name, job):
    start = time.perf_counter()
    result = jax.block_until_ready(job())
    found[name] = time.perf_counter() - start
    return result
"""
# The kernel's high-water mark starts afresh with the program, while `ru_maxrss` is inherited.
_EPILOGUE = """
try:
    found["gb"] = int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
except OSError:
    found["gb"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
print(json.dumps(found))
"""


def seconds(job):
    start = time.perf_counter()
    result = jax.block_until_ready(job())
    return time.perf_counter() - start, result


def cold_and_warm(job, repeats=5):
    """Seconds of the first call, which compiles, and the median of later ones."""
    return seconds(job)[0], float(np.median([seconds(job)[0] for _ in range(repeats)]))


def in_fresh_process(script, checkout=None, **environment):
    """What `script` puts in `found`, with the process's whole `seconds` and peak host `gb`."""
    kept = {name: value for name, value in os.environ.items() if "COMPILATION_CACHE" not in name}
    start = time.perf_counter()
    output = subprocess.run(
        [sys.executable, "-c", _PRELUDE + textwrap.dedent(script) + _EPILOGUE],
        env=kept | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"} | environment,
        cwd=checkout or Path(__file__).parents[2],
        stdout=subprocess.PIPE,
        check=True,
    ).stdout
    return json.loads(output.splitlines()[-1]) | {"seconds": time.perf_counter() - start}
