"""Prints the tables of docs/benchmarks/speed.md: all of them, or those named."""

import argparse
import os
import platform

import jax

from benchmarks import command
from benchmarks.speed import drivers, hints, models, sparse, updates, waiting, wall_time
from benchmarks.speed.timing import show

TABLES = {
    table.__name__: table
    for table in (
        drivers.step_cost,
        waiting.first_call,
        waiting.many_leaves,
        sparse.sparse_step,
        drivers.sweep_gain,
        drivers.growth,
        models.layers,
        models.depth,
        models.transformer,
        updates.one_leaf,
        hints.modules,
        updates.state_size,
        updates.projections,
        wall_time.wall_time,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    names = command.parse(parser, TABLES).tables
    device = f"{jax.devices()[0].device_kind}, {os.cpu_count()} cores"
    print(f"JAX {jax.__version__}, Python {platform.python_version()}, {device}")
    for name in names:
        show(TABLES[name].__doc__, TABLES[name]())


if __name__ == "__main__":
    main()
