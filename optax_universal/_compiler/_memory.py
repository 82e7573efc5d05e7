"""Keeps XLA from copying large buffers, or making temporary ones.

On the CPU a kernel has one output, and a temporary the size of the parameters costs more
than all of Adam. XLA makes one for a value that several kernels use, and for a buffer that
is overwritten without a dependence on each of its readers. No function here changes a
result, and `compiled.memory_analysis()` shows whether it had its effect.
"""

import jax
import jax.numpy as jnp

from optax_universal._compiler import Tree
from optax_universal._trees import _tree

# From this many entries on, passes over memory cost more than branches and barriers.
_LARGE = 1 << 15


def is_large(tree: Tree) -> bool:
    """Whether the work on `tree` is bound by memory traffic."""
    return _tree.size(tree) >= _LARGE


def afresh(tree: Tree) -> Tree:
    """`tree`, marked so that work on it is done anew and not shared with earlier work."""
    return jax.lax.optimization_barrier(tree) if is_large(tree) else tree


def stored(tree: Tree) -> Tree:
    """`tree`, marked so that later work reads it instead of computing it again.

    Computing it again would keep the old state alive, and so force a copy of it.
    """
    if not is_large(tree):
        return tree

    # JAX 0.10 drops barriers before it fuses, but never repeats a division.
    def divided(x: jax.Array) -> jax.Array:
        if not (x.ndim and jnp.issubdtype(x.dtype, jnp.floating)):
            return x
        one = jax.lax.optimization_barrier(jnp.ones((), x.dtype))
        return x / jax.lax.clamp(one, jax.lax.stop_gradient(x), one)

    return afresh(jax.tree.map(divided, tree) if jax.__version_info__ < (0, 12) else tree)


def wait(number: jax.Array, x: bool | jax.Array) -> jax.Array:
    """The scalar `x`, made to wait for `number`, which must not be negative."""
    return x + (number < 0).astype(jnp.result_type(x))


def after(done: Tree, x: Tree) -> Tree:
    """`x`, made to wait for the `stored` tree `done`, so that it can overwrite its inputs."""
    if not is_large(done):
        return x
    return jax.tree.map(lambda d, v: jnp.where(jnp.isnan(d), d, v), done, x)
