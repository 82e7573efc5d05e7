"""Branches that stay branches under `vmap`, where `lax.cond` would run both sides.

This can go when a batched `lax.cond` skips a side that no lane takes.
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
def _in_any_lane_vmap(size: int, batched: Any, flag: jax.Array) -> tuple[jax.Array, bool]:
    return any_in_batch(flag), False


@jax.custom_batching.custom_vmap
def _given_any_lane(flag: jax.Array) -> jax.Array:
    """`flag`, where `any_in_batch(flag)` holds. With no `vmap` the compiler is told it is true."""
    return jnp.ones_like(flag)


@_given_any_lane.def_vmap
def _given_any_lane_vmap(size: int, batched: Any, flag: jax.Array) -> tuple[jax.Array, bool]:
    return flag, batched[0]


def rarely(flag: jax.Array, compute: Callable[[], Tree], usual: Tree) -> Tree:
    """`compute()` if `flag` else `usual`, at no cost while no lane needs it."""

    def chosen() -> Tree:
        here = _given_any_lane(flag)
        return jax.tree.map(lambda a, b: a if a is b else jnp.where(here, a, b), compute(), usual)

    return jax.lax.cond(any_in_batch(flag), chosen, lambda: usual)
