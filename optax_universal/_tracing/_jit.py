"""`jax.jit` for arguments that mix arrays with other Python values.

This can go when `jax.jit` takes such trees itself.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax

from optax_universal._tracing import _cache, _jaxprs, _transformations

Result = TypeVar("Result")

# Under `jit` the derivatives to come are unknown. The Hessian of a solution needs third ones of the
# loss, so rules are keyed to that order.
_STAGED_ORDER = 3


def _transformed_key(args: tuple[Any, ...], tracers: list[Any]) -> Hashable:
    """What a call with `tracers` among its `args` adds to the key of a plain call."""
    if _transformations.is_staging():
        return _jaxprs.higher_order_key(args, _STAGED_ORDER)
    # Each batch size has an executable of its own.
    batching = _transformations.batching_key(tracers)
    has_rules = any(function.code.rules for function in _jaxprs.traced_functions(args))
    if not (has_rules and (order := _transformations.derivative_order(tracers))):
        return batching
    # The call itself takes one derivative more.
    return batching, _jaxprs.higher_order_key(args, order + 1)


def jit(fn: Callable[..., Result]) -> Callable[..., Result]:
    """Compiles `fn`, tracing the leaves that are arrays or numbers and no others.

    A user's function must arrive as a `TracedFunction`. As a plain leaf it would be frozen.
    """

    @functools.wraps(fn)
    def on_tuple(args: tuple[Any, ...]) -> Result:
        return fn(*args)

    @functools.wraps(fn)
    def call(*args: Any) -> Result:
        arrays, structure, others = _cache.partition(args)
        key: tuple[Any, ...] = fn, structure, others, _cache.shapes_key(arrays)
        if tracers := [x for x in arrays if isinstance(x, jax.core.Tracer)]:
            key += (_transformed_key(args, tracers),)
        return _cache.jitted(key, _cache.on_arrays(on_tuple, structure, others), (arrays,))(arrays)

    return call
