"""Prints the tables of docs/benchmarks/finite_sums.md: all of them, or those named."""

import argparse
import pathlib

import jax

from benchmarks import command

TABLES = {
    **dict.fromkeys(("tables", "generated", "sparse", "nonsmooth"), "passes"),
    **dict.fromkeys(("seconds", "growth"), "times"),
    **dict.fromkeys(("constants", "safeguards"), "constants"),
}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parser = argparse.ArgumentParser(prog="python -m benchmarks.finite_sums", description=__doc__)
    parser.add_argument("--data", type=pathlib.Path, help="a folder of LIBSVM files")
    command.print_tables("benchmarks.finite_sums", TABLES, command.parse(parser, TABLES))
