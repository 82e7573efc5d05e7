"""Prints the tables of docs/benchmarks/constraints.md: all of them, or those named."""

import argparse
import pathlib

import jax

from benchmarks import command

# The module of each table.
TABLES = {
    "on_cutest": "nonlinear",
    "many_starts": "nonlinear",
    "tiny_systems": "tiny",
    "on_maros_meszaros": "quadratic",
    "on_convex": "convex",
    "on_netlib": "linear",
    "steps": "linear",
    "as_games": "linear",
    "growth": "large",
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.constraints", description=__doc__)
    parser.add_argument(
        "--data", type=pathlib.Path, help="a folder with cutest.txt, maros_meszaros/ and netlib/"
    )
    parser.add_argument("--match", help="in the tables on_*, the problems with this in their name")
    options = command.parse(parser, TABLES)
    jax.config.update("jax_enable_x64", True)
    command.print_tables("benchmarks.constraints", TABLES, options)


if __name__ == "__main__":
    main()
