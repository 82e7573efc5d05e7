"""Prints the tables of docs/benchmarks/training.md: all of them, or those named."""

import argparse

from benchmarks import command
from benchmarks.speed.timing import show
from benchmarks.training import costs, losses, recovery

TABLES = {
    table.__name__: table
    for table in (losses.against_baselines, losses.designs, recovery.recovery, costs.costs)
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.training", description=__doc__)
    options = command.parse(parser, TABLES)
    for name in options.tables:
        show(TABLES[name].__doc__, TABLES[name]())


if __name__ == "__main__":
    main()
