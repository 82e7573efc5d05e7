"""Hints for XLA on the CPU, where a kernel has one output and repeats the work on its inputs.

No function here changes a result, and other platforms see none of them. This can go when the
CPU's compiler weighs repeated work against memory traffic by itself.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_universal._compiler import Tree

# From this many entries on, passes over memory cost more than branches and barriers.
_LARGE = 1 << 15


def is_large(tree: Tree) -> bool:
    """Whether the work on `tree` is bound by memory traffic."""
    return sum(np.size(x) for x in jax.tree.leaves(tree)) >= _LARGE


def apart(fn: Callable[..., Tree], *args: Any) -> Tree:
    """`fn(*args)`, compiled with no knowledge of how `args` came about.

    A barrier would say so, but JAX 0.10 drops barriers before it fuses. It keeps a branch.
    """
    fn = jax.jit(fn)

    def never(*args: Any) -> Tree:
        return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(fn, *args))

    def in_a_branch(*args: Any) -> Tree:
        return jax.lax.cond(jax.lax.optimization_barrier(True), fn, never, *args)

    return jax.lax.platform_dependent(*args, cpu=in_a_branch, default=fn)
