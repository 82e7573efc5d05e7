"""CUTEst problems (Gould, Orban and Toint) with at most bounds, from the package sif2jax."""

import importlib
import importlib.util
import itertools
import pathlib
import re
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

KINDS = "_unconstrained_minimisation", "_bounded_minimisation", "_quadratic_problems"


class Problem(NamedTuple):
    """Minimise `loss` from `start`, within `bounds` if there are any."""

    name: str
    loss: Callable[[Any], Any]
    start: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray] | None


def _folders() -> Iterator[tuple[str, pathlib.Path]]:
    """Registers the packages without running them, since that would build every problem."""
    root = pathlib.Path(importlib.util.find_spec("sif2jax").origin).parent
    for parts in (), ("cutest",), *(("cutest", kind) for kind in KINDS):
        name, folder = ".".join(["sif2jax", *parts]), root.joinpath(*parts)
        spec = importlib.util.spec_from_file_location(name, folder / "__init__.py")
        sys.modules[name] = importlib.util.module_from_spec(spec)
        yield name, folder


def problems(listing: pathlib.Path) -> Iterator[Problem]:
    """The problems named in the first section of `listing`, whose headings start with #."""
    modules = {
        name: f"{package}.{file.stem}"
        for package, folder in _folders()
        for file in folder.glob("*.py")
        for name in re.findall(r"^class (\w+)", file.read_text(), re.MULTILINE)
    }
    lines = listing.read_text().splitlines()[1:]
    for name in itertools.takewhile(lambda line: not line.startswith("#"), lines):
        source = getattr(importlib.import_module(modules[name]), name)()
        start, bounds = np.array(source.y0, float), getattr(source, "bounds", None)
        if bounds is not None:
            bounds = tuple(np.array(side, float) for side in bounds)
            start = np.clip(start, *bounds)
        yield Problem(name, lambda x, p=source: p.objective(x, p.args), start, bounds)
