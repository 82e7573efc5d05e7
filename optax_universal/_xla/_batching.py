"""Conditionals that stay branches under `vmap`, which turns a batched `lax.cond` into a select.

This can go when a batched `lax.cond` skips a branch that no batch element takes.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from optax_universal._tracing import Tree


@jax.custom_batching.custom_vmap
def any_in_batch(flag: jax.Array) -> jax.Array:
    """`flag`, reduced over every enclosing `vmap`."""
    return jnp.any(flag)


@any_in_batch.def_vmap
def _any_in_batch_vmap(size: int, batched: Any, flag: jax.Array) -> tuple[jax.Array, bool]:
    return any_in_batch(flag), False


@jax.custom_batching.custom_vmap
def _flag_inside_branch(flag: jax.Array) -> jax.Array:
    """`flag`, where `any_in_batch(flag)` holds. With no `vmap` the compiler is told it is true."""
    return jnp.ones_like(flag)


@_flag_inside_branch.def_vmap
def _flag_inside_branch_vmap(size: int, batched: Any, flag: jax.Array) -> tuple[jax.Array, bool]:
    return flag, batched[0]


def rarely(flag: jax.Array, compute: Callable[[], Tree], usual: Tree) -> Tree:
    """`compute()` if `flag` else `usual`, at no cost while no batch element needs it."""

    def select_per_element() -> Tree:
        here = _flag_inside_branch(flag)
        return jax.tree.map(lambda a, b: a if a is b else jnp.where(here, a, b), compute(), usual)

    return jax.lax.cond(any_in_batch(flag), select_per_element, lambda: usual)
