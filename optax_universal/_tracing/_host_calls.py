"""Functions that a loop on the host calls many times, made quick to compile and to dispatch.

The argument that they share is flattened and put on the device once.
"""

import enum
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from optax_universal._tracing import Tree, _jaxprs
from optax_universal._tracing._keys import Static

# The compiled programs that are kept.
_REMEMBERED = 256


class Effort(enum.Enum):
    """How much the CPU's compiler optimises. Not every release has all of these options."""

    # For the user's code: as the user would have it.
    FULL = ()
    # The older code generator takes half the time, and its kernels are about as quick.
    MODERATE = (("xla_cpu_use_fusion_emitters", False),)
    # For arrays so small that a kernel's speed does not matter.
    LEAST = (("xla_cpu_use_fusion_emitters", False), ("xla_backend_optimization_level", 0))


@functools.cache
def _is_known(option: tuple[str, Any]) -> bool:
    try:
        jax.jit(lambda: None).lower().compile(dict([option]))
    except Exception:
        return False
    return True


@jax.jit
def _nothing() -> jax.Array:
    return jnp.zeros((), bool)


@jax.jit
def _to_device(tree: Tree) -> Tree:
    """`jax.device_put`, several times as quick for many small arrays."""
    return tree


def is_staging() -> bool:
    """Whether `jit`, a loop or the like is recording operations, even those on concrete arrays."""
    return isinstance(_nothing(), jax.core.Tracer)


@functools.lru_cache(maxsize=_REMEMBERED)
def _compiled(
    fn: Callable[..., Any], structure: Any, others: tuple[Any, ...], effort: Effort, donates: bool
) -> Callable[..., Any]:
    def flat(arrays: list[Any], *args: Any) -> Any:
        leaves = (a if o is None else o.value for a, o in zip(arrays, others, strict=True))
        with _jaxprs.highest_precision():
            return fn(structure.unflatten(leaves), *args)

    flat.__name__ = fn.__name__
    options = dict(filter(_is_known, effort.value)) if jax.default_backend() == "cpu" else {}
    return jax.jit(flat, donate_argnums=(1,) * donates, compiler_options=options or None)


class Fixed:
    """A tree that is the first argument of many calls. It may hold other things than arrays."""

    def __init__(self, tree: Tree) -> None:
        leaves, self._structure = jax.tree.flatten(tree)
        self._others = tuple(None if _jaxprs.is_array(x) else Static(x) for x in leaves)
        pairs = zip(leaves, self._others, strict=True)
        self._arrays = [x if other is None else None for x, other in pairs]

    def placed(self) -> "Fixed":
        """The tree with its numbers on the device, which saves copying them at each call."""
        on_host = {i: x for i, x in enumerate(self._arrays) if not isinstance(x, jax.Array | None)}
        for i, x in (_to_device(on_host) if on_host else {}).items():
            self._arrays[i] = x
        return self

    def bind(
        self, fn: Callable[..., Any], effort: Effort, *, donates: bool = False
    ) -> Callable[..., Any]:
        """`fn` compiled, with the tree as its first argument. It must not be called under `jit`.

        Args:
          fn: a function of the tree and further trees of arrays.
          effort: how much to optimise it.
          donates: whether it overwrites its second argument.
        """
        compiled = _compiled(fn, self._structure, self._others, effort, donates)
        return functools.partial(compiled, self._arrays)
