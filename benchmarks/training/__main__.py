"""Prints the tables of docs/benchmarks/training.md: all of them, or those named."""

import argparse

from benchmarks.speed.timing import show
from benchmarks.training import costs, losses

TABLES = {table.__name__: table for table in (losses.against_peers, losses.designs, costs.costs)}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.training", description=__doc__)
    parser.add_argument("tables", nargs="*", help=", ".join(TABLES))
    options = parser.parse_args()
    if unknown := set(options.tables) - set(TABLES):
        parser.error(f"unknown tables {sorted(unknown)}; choose from {list(TABLES)}")
    for name in options.tables or TABLES:
        show(TABLES[name].__doc__, TABLES[name]())


if __name__ == "__main__":
    main()
