"""A compatibility layer over JAX's interfaces for jaxprs and primitives.

JAX 0.10 wraps a `Jaxpr` and its constants in a `ClosedJaxpr`. JAX 0.12 attaches them to the `Jaxpr`
itself, and marks the wrapper's interface for deletion. The branches here can go with the support
for JAX 0.10. No other module imports `jax.extend`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

from jax.extend import core
from jax.extend.core import (
    Jaxpr,
    JaxprEqn,
    Literal,
    Primitive,
    Var,
    jaxpr_as_fun,
    jaxprs_in_params,
    primitives,
)

__all__ = [
    "JAXPR_TYPES",
    "Jaxpr",
    "JaxprEqn",
    "Literal",
    "Primitive",
    "Var",
    "closed",
    "constants_as_arguments",
    "jaxpr_as_fun",
    "jaxprs_in_params",
    "primitives",
    "register_batching_rule",
    "unwrapped",
]

_HAS_WRAPPER = not hasattr(Jaxpr, "consts")
JAXPR_TYPES = (Jaxpr, core.ClosedJaxpr) if _HAS_WRAPPER else (Jaxpr,)


def unwrapped(jaxpr: Any) -> Jaxpr:
    """The `Jaxpr` of what `jax.make_jaxpr` returns, or of a parameter of an equation."""
    return jaxpr if isinstance(jaxpr, Jaxpr) else jaxpr.jaxpr


def closed(jaxpr: Jaxpr) -> Any:
    """A `jaxpr` that has no constants, in the form that `jaxpr_as_fun` takes."""
    return core.ClosedJaxpr(jaxpr, ()) if _HAS_WRAPPER else jaxpr


def constants_as_arguments(jaxpr: Jaxpr) -> Jaxpr:
    """Closure conversion: the constants become the first arguments, so no data is kept alive."""
    variables, names = [*jaxpr.constvars, *jaxpr.invars], jaxpr.debug_info.with_unknown_names()
    return jaxpr.replace(constvars=[], invars=variables, debug_info=names)


def _batch(
    primitive: Primitive,
    rule: Callable[..., Any],
    _axis_data: Any,
    inputs: Sequence[Any],
    axes: Sequence[int | None],
    **params: Any,
) -> tuple[Any, Any]:
    if any(axis is not None for axis in axes):
        return rule(inputs, axes, **params)
    results = primitive.bind(*inputs, **params)
    return results, [None] * len(results) if primitive.multiple_results else None


def register_batching_rule(primitive: Primitive, rule: Callable[..., Any]) -> None:
    """Has `vmap` call `rule(inputs, axes, **params)` if any input of `primitive` is batched."""
    from jax.interpreters import batching

    batching.fancy_primitive_batchers[primitive] = functools.partial(_batch, primitive, rule)
