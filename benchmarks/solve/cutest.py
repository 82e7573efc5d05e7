"""CUTEst problems (Gould, Orban and Toint), from the package sif2jax."""

import functools
import importlib
import importlib.util
import pathlib
import re
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jax.flatten_util import ravel_pytree

KINDS = (
    "_unconstrained_minimisation",
    "_bounded_minimisation",
    "_constrained_minimisation",
    "_quadratic_problems",
)


class Problem(NamedTuple):
    """Minimise `loss` from `start`, within `bounds` if there are any.

    Attributes:
      constraints: their values, as a vector that must be zero and one that must not be negative.
      published: the optimal value, where the package gives one.
    """

    name: str
    loss: Callable[[Any], Any]
    start: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray] | None
    constraints: Callable[[Any], tuple[Any, Any]] | None
    published: Any


def _folders() -> Iterator[tuple[str, pathlib.Path]]:
    """Registers the packages without running them, since that would build every problem."""
    root = pathlib.Path(importlib.util.find_spec("sif2jax").origin).parent
    for parts in (), ("cutest",), *(("cutest", kind) for kind in KINDS):
        name, folder = ".".join(["sif2jax", *parts]), root.joinpath(*parts)
        spec = importlib.util.spec_from_file_location(name, folder / "__init__.py")
        sys.modules[name] = importlib.util.module_from_spec(spec)
        yield name, folder


def _constraints(source: Any, x: Any) -> tuple[Any, ...]:
    return tuple(ravel_pytree(part)[0].astype(x.dtype) for part in source.constraint(x))


def problems(
    listing: pathlib.Path, constrained: bool = False, match: str = ""
) -> Iterator[Problem]:
    """The problems named in a section of `listing`: the second if `constrained`, else the first."""
    modules = {
        name: f"{package}.{file.stem}"
        for package, folder in _folders()
        for file in folder.glob("*.py")
        for name in re.findall(r"^class (\w+)", file.read_text(), re.MULTILINE)
    }
    for name in listing.read_text().split("#")[1 + constrained].splitlines()[1:]:
        if match not in name:
            continue
        source = getattr(importlib.import_module(modules[name]), name)()
        start, bounds = np.array(source.y0, float), getattr(source, "bounds", None)
        if bounds is not None:
            bounds = tuple(np.array(side, float) for side in bounds)
            start = np.clip(start, *bounds)
        loss = lambda x, p=source: p.objective(x, p.args)  # noqa: E731
        constraints = functools.partial(_constraints, source) if constrained else None
        published = source.expected_objective_value if constrained else None
        yield Problem(name, loss, start, bounds, constraints, published)
