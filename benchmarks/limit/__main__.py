"""Prints the tables of docs/benchmarks/limit.md: all of them, or those named."""

import argparse
import pathlib

from benchmarks import command

TABLES = dict.fromkeys(("smooth", "general", "constants"), "tables")

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.limit", description=__doc__)
    parser.add_argument("--data", type=pathlib.Path, help="a folder of LIBSVM files")
    command.print_tables("benchmarks.limit", TABLES, command.parse(parser, TABLES))
