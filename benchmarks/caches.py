"""Keeps a long run of problems within what a process may hold of compiled code."""

from collections.abc import Iterable, Iterator
from typing import TypeVar

import jax

T = TypeVar("T")

# A problem of a new size leaves some 1,000 memory maps of compiled code, and Linux allows 65,530.
# Until then the caches are kept, since problems of the same size share the solver's code.
PROBLEMS = 30


def bounded(problems: Iterable[T]) -> Iterator[T]:
    """`problems`, with JAX's caches cleared at the start and after every `PROBLEMS` of them."""
    for count, problem in enumerate(problems):
        if count % PROBLEMS == 0:
            jax.clear_caches()
        yield problem
