"""One bootstrap over every device of several hosts.

Run the same command on each host, changing only `--host`. To try it on one machine:

    python examples/many_hosts.py --coordinator 127.0.0.1:9876 --hosts 2 --host 1 &
    python examples/many_hosts.py --coordinator 127.0.0.1:9876 --hosts 2 --host 0

Under Slurm or on Cloud TPU, leave out those three options, and JAX finds the hosts.
"""

import argparse

import jax

import bundlejax as bj

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("--coordinator", help="address and port of host 0")
parser.add_argument("--hosts", type=int)
parser.add_argument("--host", type=int)
parser.add_argument("--agents", type=int, default=2000)
parser.add_argument("--replicates", type=int, default=999)
parser.add_argument("--checkpoint", help="a path that every host can read")
parser.add_argument("--save", help="where host 0 writes the results")
args = parser.parse_args()

# This comes before any other use of JAX.
jax.distributed.initialize(
    args.coordinator,
    args.hosts,
    args.host,
    cluster_detection_method="deactivate" if args.coordinator else None,
    coordinator_bind_address=args.coordinator,
)
if jax.default_backend() == "cpu":
    # In JAX 0.12, hosts wait for each other forever once the first finds a program on disk.
    jax.config.update("jax_enable_compilation_cache", False)
mesh = jax.make_mesh((jax.device_count(),), ("devices",))

# Every host builds the same data.
data = bj.simulate(jax.random.key(0), n=args.agents)
results = bj.estimate(data, replicates=args.replicates, mesh=mesh, checkpoint=args.checkpoint)
if args.save:
    results.save(args.save)
if jax.process_index() == 0:
    print(results.summary())
