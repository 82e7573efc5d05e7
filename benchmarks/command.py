"""The command line of the benchmarks that print named tables."""

import argparse
from collections.abc import Collection


def parse(parser: argparse.ArgumentParser, tables: Collection[str]) -> argparse.Namespace:
    """The options of `parser`, and as `tables` those that were named, or else all."""
    parser.add_argument("tables", nargs="*", default=list(tables), help=", ".join(tables))
    options = parser.parse_args()
    if unknown := set(options.tables) - set(tables):
        parser.error(f"unknown tables {sorted(unknown)}; choose from {list(tables)}")
    return options
