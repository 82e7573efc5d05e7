"""A data-parallel solve and a sweep over every device of every process.

Start the same command in each process. See docs/drivers.md for clusters.
"""

import argparse
import json

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import optax_universal as ou


def loss(w: jax.Array, X: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.mean((X @ w - y) ** 2) / 2


def run(key: jax.Array, X: jax.Array, y: jax.Array, radius: jax.Array) -> ou.Solution:
    optimizer = ou.unixgrad(ou.domains.L2Ball(radius))
    start = jnp.zeros(X.shape[1])
    return ou.minimize(ou.minibatch(loss, 16), start, optimizer, args=(X, y), key=key, steps=200)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cluster", action="store_true", help="ask Slurm or the TPU runtime")
    parser.add_argument("--coordinator", help="host:port of process 0")
    parser.add_argument("--processes", type=int, help="the number of processes")
    parser.add_argument("--process", type=int, help="the index of this process")
    flags = parser.parse_args()
    if flags.cluster or flags.coordinator:
        jax.distributed.initialize(
            flags.coordinator,
            flags.processes,
            flags.process,
            coordinator_bind_address=flags.coordinator,
        )

    rng = np.random.default_rng(0)
    X = rng.normal(size=(960, 20))
    y = X @ rng.normal(size=20) + rng.normal(size=960)

    # Each device holds some of the rows, and the compiler adds up their gradients.
    by_rows = NamedSharding(Mesh(jax.devices(), ("rows",)), PartitionSpec("rows"))
    data = tuple(jax.make_array_from_callback(a.shape, by_rows, a.__getitem__) for a in (X, y))
    sol = ou.minimize(loss, np.zeros(20), args=data, domain=ou.domains.L2Ball(2.0), steps=100)

    # Each device takes some of the runs, with all of the data.
    swept = ou.sweep(run, {"radius": [1, 2, 4]}, seeds=3, devices=jax.devices(), args=(X, y))

    report = {"solve": sol.value.tolist(), "sweep": swept.results.value.tolist()}
    print(json.dumps({"devices": jax.device_count()} | report))


if __name__ == "__main__":
    main()
