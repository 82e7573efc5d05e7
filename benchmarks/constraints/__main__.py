"""Prints the tables of docs/benchmarks/constraints.md: all of them, or those named."""

import argparse
import pathlib

import jax

from benchmarks import command
from benchmarks.constraints import convex, large, linear, nonlinear
from benchmarks.speed.timing import show

WITH_DATA = nonlinear.on_cutest, nonlinear.springs, linear.on_netlib, linear.steps, linear.as_games
SYNTHETIC = convex.on_convex, nonlinear.times, large.growth
TABLES = {table.__name__: table for table in (*WITH_DATA, *SYNTHETIC)}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.constraints", description=__doc__)
    parser.add_argument("--data", type=pathlib.Path, help="a folder with cutest.txt and netlib/")
    options = command.parse(parser, TABLES)
    jax.config.update("jax_enable_x64", True)
    for table in map(TABLES.__getitem__, options.tables):
        if table not in WITH_DATA:
            show(table.__doc__, table())
        elif options.data is None:
            print(f"Without --data the table {table.__name__} is left out.")
        else:
            show(table.__doc__, table(options.data))


if __name__ == "__main__":
    main()
