"""Partial application of compiled functions, for a loop on the host to compile and call quickly.

The argument that they share is flattened and put on the device once.
"""

import enum
import functools
from collections.abc import Callable
from typing import Any

import jax

from optax_universal._tracing import Tree, _cache, _jaxprs
from optax_universal._tracing._keys import Static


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
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _to_device(arrays: list[Any]) -> list[jax.Array]:
    """`jax.device_put`, several times as quick for many small arrays."""

    def to_device(arrays: list[Any]) -> list[jax.Array]:
        return arrays

    return _cache.jitted((_to_device, _cache.shapes_key(arrays)), to_device, (arrays,))(arrays)


class FixedArgument:
    """A tree that is the first argument of many calls. It may hold other things than arrays."""

    def __init__(self, tree: Tree) -> None:
        self._arrays, self._structure, self._others = _cache.partition(tree)
        self._key = Static((self._structure, self._others, _cache.shapes_key(self._arrays)))

    def on_device(self) -> "FixedArgument":
        """The tree with its arrays on the device, which saves copying them at each call."""
        on_host = {i: x for i, x in enumerate(self._arrays) if not isinstance(x, jax.Array | None)}
        if on_host:
            for i, x in zip(on_host, _to_device(list(on_host.values())), strict=True):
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
        jitted = None

        def call(*args: Any) -> Any:
            nonlocal jitted
            # A loop keeps its shapes, so only the first call pays for a key.
            jitted = jitted or self._jitted(fn, effort, donates, args)
            return jitted(self._arrays, *args)

        return call

    def _jitted(
        self, fn: Callable[..., Any], effort: Effort, donates: bool, args: tuple[Any, ...]
    ) -> Callable[..., Any]:
        def precise(*args: Any) -> Any:
            with _jaxprs.highest_precision():
                return fn(*args)

        precise.__name__ = fn.__name__
        options = dict(filter(_is_known, effort.value)) if jax.default_backend() == "cpu" else {}
        return _cache.jitted(
            (fn, self._key, effort, donates, _cache.shapes_key(jax.tree.leaves(args))),
            _cache.on_arrays(precise, self._structure, self._others),
            (self._arrays, *args),
            donate_argnums=(1,) * donates,
            compiler_options=options or None,
        )
