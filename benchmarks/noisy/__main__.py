"""Prints the tables of docs/benchmarks/noisy.md: all of them, or those named."""

import argparse

from benchmarks import command

TABLES = {
    "on_tables": "constraints",
    "constants": "constraints",
    "games": "games",
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.noisy", description=__doc__)
    command.print_tables("benchmarks.noisy", TABLES, command.parse(parser, TABLES))
