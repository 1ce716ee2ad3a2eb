"""Compile each estimator with its bootstrap for an A100, with no device.

It needs JAX's CUDA plugin and a CUDA toolkit; docs/large-runs.md says how to get them. Nothing is
run on a GPU. Host syncs are counted by running the same plan on the CPU.
"""

import contextlib
import functools
import importlib.util
import re
import tempfile
from pathlib import Path
from unittest import mock

import jax

import bundlejax as bj
from bundlejax.execution import plan as plans
from bundlejax.execution.replicates import sweeps_side_by_side
from bundlejax.inference import bootstrap as bootstraps

from ..support.measure import in_fresh_process
from ..support.printing import print_table

BUDGET = 20 * 10**9  # the default on a 40 GB card
# The card's published figures, in the form that XLA reads.
CARD = """
gpu_device_info {
  cuda_compute_capability { major: 8 minor: 0 }
  core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936 l2_cache_size: 41943040
  memory_bandwidth: 1555200000000 device_memory_size: 42298834944
}
platform_name: "CUDA"
device_description_str: "A100 40GB"
"""
JOBS = {
    "`mrc`, 2 regressors": (bj.mrc, 1, 2, "auto"),
    "`mrc`, 2 regressors, global refits": (bj.mrc, 1, 2, "global"),
    "`mrc`, 5 regressors": (bj.mrc, 1, 5, "auto"),
    "`mrc`, 5 regressors, global refits": (bj.mrc, 1, 5, "global"),
    "`max_score`": (bj.max_score, 3, 2, "auto"),
    "`lad`": (bj.lad, 1, 2, "auto"),
    '`mrc`, `match="indices"`': (functools.partial(bj.mrc, match="indices"), 1, 3, "auto"),
    "`sieve`": (bj.sieve, "market", 2, "auto"),
}


@contextlib.contextmanager
def accelerator_plan(batches):
    """Plan as for a GPU, and note each bootstrap's work and batches in `batches`."""

    def noted(work, *args, plan_batches=bootstraps.plan_batches, **options):
        batches.append((work, plan_batches(work, *args, **options)))
        return batches[-1][1]

    with (
        mock.patch.object(plans, "is_accelerator", lambda device: True),
        mock.patch.object(bootstraps, "plan_batches", noted),
    ):
        yield


def job_of(name, n):
    estimator, design, regressors, refit = JOBS[name]

    def job(key, data):
        fit = estimator(data, memory=BUDGET)
        return fit.coef, bj.bootstrap(key, fit, data, refit=refit, memory=BUDGET).coef

    data = bj.simulate(jax.random.key(0), design, n, regressors=regressors)
    return jax.jit(job), (jax.random.PRNGKey(0), data)


def compiled(name, n):
    """XLA's bytes, the replicates in flight, and the kernels with floating-point atomics."""
    from jax.experimental import topologies

    card = topologies.get_topology_desc("a100", "cuda", target_config=CARD, topology="1x1x1")
    there, batches = jax.NamedSharding(jax.sharding.Mesh(card.devices[:1], "card"), jax.P()), []
    job, inputs = job_of(name, n)
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=there), inputs)
    with accelerator_plan(batches), tempfile.TemporaryDirectory() as dump:
        program = job.lower(*shapes).compile({"xla_dump_to": dump, "xla_dump_emitter_re": "ptx"})
        kernels = [
            k for path in Path(dump).glob("*.ptx") for k in path.read_text().split(".entry")[1:]
        ]
    assert kernels, "XLA wrote no PTX to look at."
    used, (work, batch) = program.memory_analysis(), batches[-1]
    in_flight = (
        batch.group_size
        if work.group_size or not work.is_shared
        else sweeps_side_by_side(batch.plan)
    )
    return {
        "bytes": used.temp_size_in_bytes + used.argument_size_in_bytes + used.output_size_in_bytes,
        "in_flight": min(in_flight, batch.size),
        "atomics": [
            k.split("(")[0].strip()
            for k in kernels
            if re.search(r"atom\S*\.cas|(atom|red)\S*\.add\S*\.f\d", k)
        ],
    }


def host_syncs(name, n):
    """How often the job tests a loop of unknown length or takes a branch."""
    count, lax = [0], jax.lax
    while_loop, fori_loop = lax.while_loop, lax.fori_loop

    def wait(result=None):
        jax.debug.callback(lambda: count.__setitem__(0, count[0] + 1))
        return result

    def counted_while(test, body, state):
        return wait(while_loop(test, lambda state: wait(body(state)), state))

    def counted_fori(start, stop, body, state):
        if not isinstance(stop, jax.core.Tracer):
            return fori_loop(start, stop, body, state)
        return wait(fori_loop(start, stop, lambda at, state: wait(body(at, state)), state))

    def counted(branch):
        return lambda *args, **options: wait(branch(*args, **options))

    job, inputs = job_of(name, n)
    loops = {"while_loop": counted_while, "fori_loop": counted_fori}
    branches = {"cond": counted(lax.cond), "switch": counted(lax.switch)}
    jax.clear_caches()
    with accelerator_plan([]), mock.patch.multiple(lax, **loops, **branches):
        jax.block_until_ready(job(*inputs))
    jax.effects_barrier()
    return count[0]


_SCRIPT = """
from benchmarks.speed import a100
found.update(a100.compiled({name!r}, {n}))
found["syncs"] = a100.host_syncs({name!r}, {n}) if {counted} else None
"""


def rows():
    for name, (*_, refit) in JOBS.items():
        for n in (1000, 10_000) if refit == "auto" else (10_000,):
            # A CPU takes very long over a GPU's plan for a large cross-section.
            counted = n == 1000 or "max_score" in name or "indices" in name
            found = in_fresh_process(
                _SCRIPT.format(name=name, n=n, counted=counted), JAX_PLATFORMS="cpu"
            )
            syncs = "not counted" if found["syncs"] is None else f"{found['syncs']:,}"
            yield [
                name,
                f"{n:,}",
                f"{found['bytes'] / 1e9:.2f}",
                found["in_flight"],
                syncs,
                len(found["atomics"]),
            ]


def a100():
    if not any(importlib.util.find_spec(f"jax_cuda{major}_plugin") for major in (12, 13)):
        print("JAX's CUDA plugin is not installed, so compiling for an A100 is left out.\n")
        return
    header = [
        "Fit and 999 replicates",
        "N",
        f"XLA's GB, of {BUDGET / 1e9:g}",
        "In flight",
        "Host syncs",
        "Float atomics",
    ]
    print_table("Compiled for an A100", header, rows())
