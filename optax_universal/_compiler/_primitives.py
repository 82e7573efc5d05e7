"""Which operations of a traced program are ordinary: JAX's own, with both modes of differentiation.

Whatever is not known to be ordinary is examined, so a new primitive costs time, never correctness.
This can go when JAX can be asked how an operation is differentiated.
"""

from collections.abc import Iterator
from typing import Any

import jax
from jax.extend import core
from jax.extend.core import primitives

# Parts of the names of JAX's primitives that call a user's code or lack a mode.
_SPECIAL = "while", "custom", "callback", "linear_call", "ffi"
# JAX's own, and ours, that no public module lists in every supported release.
_UNLISTED = """
    checkpoint jit linear_product platform_index random_unwrap random_wrap remat2 reshard split
    stack tile unstack
    """.split()  # noqa: SIM905
_ORDINARY = frozenset(
    value.name
    for module in (jax.lax, jax.lax.linalg, primitives)
    for value in vars(module).values()
    if isinstance(value, core.Primitive) and not any(part in value.name for part in _SPECIAL)
).union(_UNLISTED)


def is_ordinary(name: str) -> bool:
    """Whether the primitive of this name has both modes, provided that the programs in it have."""
    return name in _ORDINARY


def programs_in(value: Any) -> Iterator[Any]:
    """The programs in one parameter of an equation."""
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        yield value
    elif isinstance(value, tuple | list):
        for item in value:
            yield from programs_in(item)


def names(program: Any) -> set[str]:
    """The names of the primitives in `program`, at any depth."""
    found, seen, waiting = set(), set(), [program]
    while waiting:
        for equation in waiting.pop().eqns:
            found.add(equation.primitive.name)
            for inner in programs_in(tuple(equation.params.values())):
                if id(inner) not in seen:
                    seen.add(id(inner))
                    waiting.append(inner)
    return found
