"""The compilation cache: one least-recently-used (LRU) cache for all compiled functions.

A `jax.jit` object keeps an executable for each shape that it has seen, and on a CPU each kernel of
each holds memory maps, of which Linux allows a process 65,530. So here each shape has an object of
its own, and JAX frees the executables when that is evicted. This can go when JAX bounds its caches
by size.
"""

import collections
import functools
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax

from optax_universal._tracing import Tree, _jaxprs, _primitives
from optax_universal._tracing._keys import Static

# The total size that is kept, in equations of jaxprs. On JAX 0.10 a vmapped least-squares fit has
# 3,900 and holds up to 1,150 maps and 50 MB, so this is about 24,000 maps and 1 GB.
_CAPACITY = 80_000
# What an executable holds however small it is, in equations.
_OVERHEAD = 100
# This many entries are kept whatever their size, so that a loop over large models compiles once.
_FEWEST_ENTRIES = 8


class _Entry(NamedTuple):
    jitted: Callable[..., Any]
    size: int


_entries: collections.OrderedDict[Hashable, _Entry] = collections.OrderedDict()
_lock = threading.Lock()


def shapes_key(arrays: Sequence[Any]) -> Hashable:
    """A key for the shapes of arrays, Python numbers and `None`."""
    return tuple([getattr(x, "shape", ()) for x in arrays])


def partition(tree: Tree) -> tuple[list[Any], Any, tuple[Static | None, ...]]:
    """The arrays of `tree`, its structure and its other leaves, each with `None` for the rest."""
    leaves, structure = jax.tree.flatten(tree)
    others = tuple(None if _jaxprs.is_array(x) else Static(x) for x in leaves)
    arrays = [x if other is None else None for x, other in zip(leaves, others, strict=True)]
    return arrays, structure, others


def on_arrays(
    fn: Callable[..., Any], structure: Any, others: Sequence[Static | None]
) -> Callable[..., Any]:
    """`fn` with a list of arrays in place of its first argument, a tree that holds `others` too."""

    def flat(arrays: list[Any], *args: Any) -> Any:
        leaves = (a if o is None else o.value for a, o in zip(arrays, others, strict=True))
        return fn(structure.unflatten(leaves), *args)

    flat.__name__ = fn.__name__
    return flat


def _equation_count(jaxpr: Any) -> int:
    """The equations of `jaxpr` once every call in it is inlined, as XLA will do."""

    @functools.cache
    def count(outer: Any) -> int:
        inner = _primitives.jaxprs_in([tuple(equation.params.values()) for equation in outer.eqns])
        return len(outer.eqns) + sum(map(count, inner))

    total = count(jaxpr)
    count.cache_clear()
    return total


def jitted(
    key: Hashable, fn: Callable[..., Any], args: Sequence[Any], **options: Any
) -> Callable[..., Any]:
    """`jax.jit(fn, **options)` for a call on `args`, or the one that is kept under `key`.

    JAX's own caches keep the executables for as long as `fn` lives, so make it for this call.
    """
    if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return fn
    # The key is hashed once, and not at each use below.
    key = Static(key)
    with _lock:
        if (entry := _entries.get(key)) is not None:
            _entries.move_to_end(key)
            return entry.jitted
    new = jax.jit(fn, **options)
    # The call that follows reuses this trace.
    size = _OVERHEAD + _equation_count(new.trace(*args).jaxpr)
    with _lock:
        _entries[key] = _Entry(new, size)
        total = sum(entry.size for entry in _entries.values())
        while total > _CAPACITY and len(_entries) > _FEWEST_ENTRIES:
            total -= _entries.popitem(last=False)[1].size
    return new
