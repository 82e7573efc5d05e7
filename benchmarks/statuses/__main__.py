"""Prints the tables of docs/benchmarks/statuses.md: all of them, or those named."""

import argparse

from benchmarks import command

# The module of each table.
TABLES = {"plain": "shares", "traced": "shares"}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.statuses", description=__doc__)
    parser.add_argument("--first", type=int, help="the first seed")
    parser.add_argument("--seeds", type=int, help="the number of seeds for each family")
    parser.add_argument("--match", help="the families with this in their name")
    command.print_tables("benchmarks.statuses", TABLES, command.parse(parser, TABLES))


if __name__ == "__main__":
    main()
