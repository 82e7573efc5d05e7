"""`jax.jit` for arguments that mix arrays with other Python values.

This can go when `jax.jit` takes such trees itself.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from optax_universal._tracing import _jaxprs
from optax_universal._tracing._keys import Static

Result = TypeVar("Result")

# The compiled programs that one function keeps.
_REMEMBERED = 128


def jit(fn: Callable[..., Result]) -> Callable[..., Result]:
    """Compiles `fn`, tracing the leaves that are arrays or numbers and no others.

    A user's function must arrive as a `Program`. As a plain leaf it would be frozen.
    """

    @functools.lru_cache(maxsize=_REMEMBERED)
    def build(others: tuple[Static | None, ...], structure: Any, _: Any) -> Callable[..., Result]:
        def flat(arrays: list[Any]) -> Result:
            leaves = (a if o is None else o.value for a, o in zip(arrays, others, strict=True))
            return fn(*structure.unflatten(leaves))

        flat.__name__ = fn.__name__
        return jax.jit(flat)

    @functools.wraps(fn)
    def call(*args: Any) -> Result:
        leaves, structure = jax.tree.flatten(args)
        others = tuple(None if _jaxprs.is_array(x) else Static(x) for x in leaves)
        arrays = [x if o is None else None for x, o in zip(leaves, others, strict=True)]
        # A call with tracers may be differentiated, by rules that a run itself does not use.
        transformed = any(isinstance(x, jax.core.Tracer) for x in arrays)
        rules = _jaxprs.second_order_key(args) if transformed else ()
        return build(others, structure, rules)(arrays)

    return call
