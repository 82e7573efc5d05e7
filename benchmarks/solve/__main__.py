"""Prints the tables of docs/benchmarks/solve.md: all of them, or those named."""

import argparse
import pathlib

import jax

from benchmarks import command
from benchmarks.solve import constants, evaluations, times
from benchmarks.speed.timing import show

TABLES = {
    table.__name__: table
    for table in (
        evaluations.on_cutest,
        evaluations.on_convex_problems,
        constants.ablation,
        times.cheap_gradients,
        times.costly_gradients,
        times.many_fits,
        times.first_call,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.solve", description=__doc__)
    parser.add_argument(
        "--data", type=pathlib.Path, help="a folder with cutest.txt and LIBSVM files"
    )
    parser.add_argument("--cache", type=pathlib.Path, help="the gradient benchmark's cache")
    options = command.parse(parser, TABLES)
    jax.config.update("jax_enable_x64", True)
    data = [options.data]
    inputs = {"on_cutest": data, "ablation": data, "on_convex_problems": [*data, options.cache]}
    for name in options.tables:
        if name in ("on_cutest", "ablation") and options.data is None:
            print(f"Without --data the table {name} is left out.")
        else:
            show(TABLES[name].__doc__, TABLES[name](*inputs.get(name, [])))


if __name__ == "__main__":
    main()
