"""Classification of the primitives in a jaxpr: which are ordinary, and which have custom rules.

Whatever is not known to be ordinary is examined, so a new primitive costs time, never correctness.
This can go when JAX can be asked how an operation is differentiated.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from optax_universal._tracing._compat import (
    JAXPR_TYPES,
    Jaxpr,
    JaxprEqn,
    Primitive,
    Var,
    primitives,
)

CUSTOM_JVP, CUSTOM_VJP, CUSTOM_VMAP = "custom_jvp_call", "custom_vjp_call", "custom_vmap_call"
CUSTOM_CALLS = CUSTOM_JVP, CUSTOM_VJP, CUSTOM_VMAP
# What JAX's upgrade flags put in the place of those, and of `checkpoint`. It hides its jaxprs.
OPAQUE_CALL = "call_hi_primitive"
# What forward mode leaves where it meets a `custom_vjp`. These can be transposed, but not run.
REVERSE_ONLY = "custom_lin", "call_hi_primitive_linearized"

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
    if isinstance(value, Primitive) and not any(part in value.name for part in _SPECIAL)
).union(_UNLISTED)


def is_ordinary(name: str) -> bool:
    """Whether the primitive of this name has both modes, provided that the jaxprs in it have."""
    return name in _ORDINARY


def is_data(value: Any) -> bool:
    """Whether a parameter of an equation is plain data or a jaxpr, and so hides no function."""
    if isinstance(value, tuple | list):
        return all(map(is_data, value))
    return value is None or isinstance(value, (int, float, str, np.dtype, *JAXPR_TYPES))


def has_rule(equation: JaxprEqn) -> bool:
    """Whether `equation` itself may keep a derivative rule as a Python function."""
    name = equation.primitive.name
    if name in _ORDINARY or name == CUSTOM_VMAP or "callback" in name or "debug" in name:
        return False
    return not all(map(is_data, equation.params.values()))


def as_function(jaxpr: Jaxpr, equation: JaxprEqn) -> tuple[Callable[..., list[Any]], list[Any]]:
    """One equation of `jaxpr` as a function of its operands, and their types."""
    operands = [Var(x.aval) for x in equation.invars]
    results = [Var(x.aval) for x in equation.outvars]
    alone = Jaxpr(
        constvars=[],
        invars=operands,
        outvars=results,
        eqns=[equation.replace(invars=[*operands], outvars=results)],
        effects=equation.effects,
        debug_info=jaxpr.debug_info.with_unknown_names(),
    )
    return lambda *inputs: jax.core.eval_jaxpr(alone, [], *inputs), [x.aval for x in operands]


def jaxprs_in(value: Any) -> Iterator[Any]:
    """The jaxprs in one parameter of an equation."""
    if isinstance(value, JAXPR_TYPES):
        yield value
    elif isinstance(value, tuple | list):
        for item in value:
            yield from jaxprs_in(item)


def nested(jaxpr: Any) -> Iterator[Any]:
    """`jaxpr` and the jaxprs in it, at any depth, each once."""
    seen, waiting = set(), [jaxpr]
    while waiting:
        yield (outer := waiting.pop())
        for inner in jaxprs_in([tuple(equation.params.values()) for equation in outer.eqns]):
            if id(inner) not in seen:
                seen.add(id(inner))
                waiting.append(inner)


def names(jaxpr: Any) -> set[str]:
    """The names of the primitives in `jaxpr`, at any depth."""
    return {equation.primitive.name for inner in nested(jaxpr) for equation in inner.eqns}
