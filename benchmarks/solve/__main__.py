"""Prints the tables of docs/benchmarks/solve.md and rules.md: all of them, or those named."""

import argparse
import pathlib

import jax

from benchmarks import command

# The module of each table.
TABLES = {
    "waiting": "waiting",
    "on_cutest": "evaluations",
    "on_convex_problems": "evaluations",
    "on_nist": "regressions",
    "many_fits": "batched",
    "ablation": "constants",
    "rules": "rules",
    "fixed_rules": "rules",
    "cheap_gradients": "times",
    "costly_gradients": "times",
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.solve", description=__doc__)
    parser.add_argument(
        "--data", type=pathlib.Path, help="a folder with cutest.txt, nist/ and LIBSVM files"
    )
    parser.add_argument("--cache", type=pathlib.Path, help="the gradient benchmark's cache")
    parser.add_argument("--match", help="only the problems or constants with this in their name")
    options = command.parse(parser, TABLES)
    jax.config.update("jax_enable_x64", True)
    command.print_tables("benchmarks.solve", TABLES, options)


if __name__ == "__main__":
    main()
