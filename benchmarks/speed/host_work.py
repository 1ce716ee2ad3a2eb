"""The host's part in each main job under an accelerator's plan, beside another checkout.

    python -m benchmarks.speed.host_work path/to/a/checkout [job ...]

The plan runs on the CPU, so no card is needed, and none is timed. `support/traffic.py` counts.
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path

from ..support.printing import print_table

ROOT = Path(__file__).parents[2]
# Each job's agents and replicates. A CPU takes long over a card's plan, which limits them.
SIZES = {
    "max_score": (200_000, 999),
    "indices": (500_000, 999),
    "mrc": (10_000, 999),
    "exact_refits": (1000, 999),
    "local_refits": (2000, 256),
    "lad": (1000, 999),
    "sieve": (20_000, 999),
    "prices": (20_000, 999),
}


def counts(job, n, replicates, plan="accelerator", checkout=ROOT):
    command = [sys.executable, ROOT / "benchmarks/support/traffic.py", job, n, replicates, plan]
    run = subprocess.run(list(map(str, command)), cwd=checkout, stdout=subprocess.PIPE, check=True)
    return json.loads(run.stdout)


def rows(job, earlier):
    n, replicates = SIZES[job]
    seconds = counts(job, n, replicates, "cpu")["seconds"]
    for label, checkout in (("this", ROOT), ("other", earlier)):
        found = counts(job, n, replicates, checkout=checkout)
        yield [
            f"{job}, {label}",
            f"{n:,}",
            f"{found['host']:.2f}",
            f"{found['host'] / seconds:.1%}",
            *(found[name] for name in ("programs", "calls", "syncs")),
            *(f"{found[way] / found['data']:.1f}" for way in ("up", "down")),
        ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("checkout")
    parser.add_argument("jobs", nargs="*", help=f"any of {', '.join(SIZES)}; by default all")
    args = parser.parse_args()
    header = ["Job", "N", "Host (s)", "Of this checkout's CPU time", "Programs", "Calls", "Syncs"]
    table = (row for job in args.jobs or SIZES for row in rows(job, args.checkout))
    print_table("The host's work", [*header, "Up, in data", "Down, in data"], table)
