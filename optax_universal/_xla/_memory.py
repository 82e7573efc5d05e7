"""Fusion barriers and artificial data dependencies, which steer XLA's buffer reuse on the CPU.

There a fused kernel has one output and recomputes its inputs. No function here changes a result,
and other platforms see none of them. This can go when the CPU's compiler weighs recomputation
against memory traffic by itself.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_universal._tracing import Tree

# From this many entries on, passes over memory cost more than branches and barriers.
_LARGE = 1 << 15


def is_large(tree: Tree) -> bool:
    """Whether the work on `tree` is bound by memory traffic."""
    return sum(np.size(x) for x in jax.tree.leaves(tree)) >= _LARGE


def apart(fn: Callable[..., Tree], *args: Any) -> Tree:
    """`fn(*args)`, not fused with the operations that compute `args`.

    A barrier would say so, but JAX 0.10 drops barriers before it fuses. It keeps a branch.
    """
    fn = jax.jit(fn)

    def never(*args: Any) -> Tree:
        return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(fn, *args))

    def in_a_branch(*args: Any) -> Tree:
        return jax.lax.cond(jax.lax.optimization_barrier(True), fn, never, *args)

    return jax.lax.platform_dependent(*args, cpu=in_a_branch, default=fn)


def _opaque(x: Any) -> jax.Array:
    """`x`, as a value that the CPU's compiler knows nothing of."""
    return jax.lax.platform_dependent(x, cpu=jax.lax.optimization_barrier, default=jnp.asarray)


def order_branches(results: Tree) -> Tree:
    """The `results` of a branch, with a dependency that makes a later branch on them wait.

    XLA copies a buffer that one branch overwrites and another reads, unless the first depends on
    the second. The first integer among the results, a count, makes it so by seeming to change.
    """
    counts = [x for x in jax.tree.leaves(results) if jnp.issubdtype(x.dtype, jnp.integer)]
    return jax.tree.map(lambda x: jnp.maximum(x, 0) if counts and x is counts[0] else x, results)


def order_writes(fields: Any, old: Any, order: Sequence[str], write_only: Sequence[str]) -> Any:
    """`fields`, a named tuple of trees, with dependencies that let them overwrite the `old` ones.

    XLA copies a buffer that one kernel overwrites and another reads, unless the first depends on
    the second. So each field in `order` is made to depend on the one before it. A `write_only`
    field is made to depend on its old value, or XLA would not reuse that one's buffer, and
    on the new scalar fields, whose reductions may read the old value.
    """

    def after(name: str, earlier: Tree, scalars: Sequence[jax.Array] = ()) -> Any:
        new = getattr(fields, name)
        if new is getattr(old, name) or earlier is None:
            return fields
        true = functools.reduce(jnp.logical_or, (x != 0 for x in scalars), _opaque(True))
        select = functools.partial(jax.lax.select, true)
        return fields._replace(**{name: jax.tree.map(select, new, earlier)})

    changed = (new for new, before in zip(fields, old, strict=True) if new is not before)
    scalars = [x for x in changed if isinstance(x, jax.Array) and x.ndim == 0]
    for name in write_only:
        fields = after(name, getattr(old, name), scalars)
    for before, name in itertools.pairwise(order):
        fields = after(name, getattr(fields, before))
    return fields
