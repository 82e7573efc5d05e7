"""The command line of the benchmarks that print named tables."""

import argparse
import importlib
import inspect
from collections.abc import Collection, Mapping

from benchmarks.speed.timing import show


def parse(parser: argparse.ArgumentParser, tables: Collection[str]) -> argparse.Namespace:
    """The options of `parser`, and as `tables` those that were named, or else all."""
    parser.add_argument("tables", nargs="*", default=list(tables), help=", ".join(tables))
    options = parser.parse_args()
    if unknown := set(options.tables) - set(tables):
        parser.error(f"unknown tables {sorted(unknown)}; choose from {list(tables)}")
    return options


def print_tables(package: str, modules: Mapping[str, str], options: argparse.Namespace) -> None:
    """Prints the chosen tables. Each is a function in its module, and takes options by name.

    A module is imported only for a table that runs, so that each needs only its own baselines.
    """
    for name in options.tables:
        table = getattr(importlib.import_module(f"{package}.{modules[name]}"), name)
        parameters = inspect.signature(table).parameters
        given = {key: value for key in parameters if (value := getattr(options, key)) is not None}
        required = (key for key, p in parameters.items() if p.default is p.empty)
        if missing := [f"--{key}" for key in required if key not in given]:
            print(f"Without {' and '.join(missing)} the table {name} is left out.")
        else:
            show(table.__doc__, table(**given))
