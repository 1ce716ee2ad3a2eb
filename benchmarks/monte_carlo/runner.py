"""Simulation cells whose results are kept on disk, so that a stopped run goes on where it was."""

import argparse
import hashlib
import json
import multiprocessing
import os
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import filelock
import jax
import numpy as np

import bundlejax as bj

from ..support.designs import BOUNDS, DESIGNS, FREE, draw

OUT = Path(__file__).parents[1] / "out"


class Cell(NamedTuple):
    """`samples` runs of one kind. Seeds count up from `first_seed`."""

    design: str
    n: int
    method: str  # "rank", "lad" or "test"
    tuning: str
    samples: int
    replicates: int = 0
    effect: float = 1.0
    first_seed: int = 10_000  # The defaults were chosen on seeds below 1,000.

    def sample(self, seed):
        return one_sample(self, seed)


def path_of(cell, folder):
    name = "-".join(str(field) for field in cell._replace(samples="")).replace(" ", "_")
    return folder / f"{name}.jsonl"


def results_folder(name=None):
    """By default one for each version of the source, so that figures never mix two."""
    if name is None:
        sources = sorted(Path(bj.__file__).parent.rglob("*.py"))
        name = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:10]
    (OUT / name).mkdir(parents=True, exist_ok=True)
    return OUT / name


def records(cell, folder):
    """The cell's finished samples. A line cut short by a crash is left out."""
    lines = (
        path_of(cell, folder).read_text().split("\n")[:-1] if path_of(cell, folder).exists() else []
    )
    return [json.loads(line) for line in lines[: cell.samples]]


def one_sample(cell, seed):
    design, data = DESIGNS[cell.design], draw(cell.design, cell.n, seed, cell.effect)
    estimator = bj.lad if cell.method == "lad" else bj.max_score if design.is_panel else bj.mrc
    fit = estimator(data, sign=design.sign, bounds=BOUNDS, tuning=cell.tuning, progress=False)
    key, free = jax.random.key(seed), FREE[: len(fit.names) - 2]
    record = {"estimate": np.asarray(fit.coef)[free].tolist()}
    if cell.method == "test":
        for rule in ("supremum", "paper"):
            record[rule] = float(
                bj.interaction_test(key, fit, data, cell.replicates, rule=rule).pvalue
            )
    elif cell.replicates:
        draws = bj.bootstrap(key, fit, data, cell.replicates, progress=False)
        for interval in ("calibrated", "percentile", "basic"):
            record[interval] = np.asarray(bj.confint(draws, 0.95, interval))[free].tolist()
    return record


def complete(cell, folder):
    path = path_of(cell, folder)
    # Two runs on one cell would record the same seeds twice.
    with filelock.FileLock(f"{path}.lock"), path.open("a", newline="\n") as file:
        done = records(cell, folder)
        if len(done) == cell.samples:
            return
        file.truncate(sum(len(json.dumps(record)) + 1 for record in done))
        for seed in range(cell.first_seed + len(done), cell.first_seed + cell.samples):
            start = time.perf_counter()
            record = cell.sample(seed)
            print(
                json.dumps(record | {"seconds": time.perf_counter() - start}), file=file, flush=True
            )
    print("finished", cell, flush=True)


def _start_worker(cores):
    """One core each: these problems are too small to share well."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {cores.get()})
    warnings.simplefilter("ignore", bj.BundleWarning)
    bj.enable_compile_cache(OUT / "compiled")


def run(cells, folder, workers=None):
    """Finish the cells, and return the processor seconds that all their samples took."""
    usable = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else [0]
    context = multiprocessing.get_context("spawn")
    cores, workers = context.Queue(), min(workers or len(usable), len(usable))
    for core in usable[:workers]:
        cores.put(core)
    pending = [cell for cell in cells if len(records(cell, folder)) < cell.samples]
    with ProcessPoolExecutor(workers, context, _start_worker, (cores,)) as pool:
        list(pool.map(complete, pending, [folder] * len(pending)))
    return sum(record["seconds"] for cell in cells for record in records(cell, folder))


def main(description, cells, report):
    """The command line of a simulation: finish `cells`, and call `report(folder)`."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--workers", type=int, help="processes; by default one for each core")
    parser.add_argument("--name", help="folder under benchmarks/out; by default the source's hash")
    args = parser.parse_args()
    folder = results_folder(args.name)
    seconds = run(cells, folder, args.workers)
    report(folder)
    print(f"All samples took {seconds / 60:.0f} minutes of one core, compiling included.")


def field(cell, folder, name):
    return np.array([record[name] for record in records(cell, folder)])


def errors(cell, folder):
    """`(samples, parameters)` estimates less the truth."""
    estimates = np.array([record["estimate"] for record in records(cell, folder)])
    return estimates - DESIGNS[cell.design].truth[: estimates.shape[1]]


def mean_and_error(values):
    """Means over samples, with their Monte Carlo standard errors."""
    return values.mean(0), values.std(0, ddof=1) / np.sqrt(len(values))


def rmse_and_error(values):
    square, error = mean_and_error(values**2)
    return np.sqrt(square), error / (2 * np.sqrt(square))
