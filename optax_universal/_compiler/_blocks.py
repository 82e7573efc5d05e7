"""Loops over huge arrays in blocks that fit the cache. This can go with `_streaming`."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp

from optax_universal._compiler import _memory

# The lengths of a block. Shorter ones spend their time on launching kernels.
_SHORTEST, _LONGEST = 1 << 12, 1 << 18
# A multiple of this fills whole vector registers.
_ROUND = 16

# Gives blocks of some results, from a function that cuts the current block out of an array.
Results: TypeAlias = Callable[[Callable[[jax.Array], jax.Array]], list[jax.Array]]


@functools.cache
def length(size: int) -> int:
    """The length of the blocks that `size` entries are cut into, or 0 if none divides it."""
    fitting = (n for n in range(_SHORTEST, _LONGEST + 1) if size % n == 0)
    return max(fitting, key=lambda n: (math.gcd(n, _ROUND), n), default=0)


def _rows(x: jax.Array) -> jax.Array:
    return x.reshape(-1, length(x.size))


def _row(x: jax.Array, index: jax.Array) -> jax.Array:
    return jax.lax.dynamic_index_in_dim(_rows(x), index, 0, False, allow_negative_indices=False)


def reduced(terms: Results, size: int, reduce: Callable[..., Any], trees: int) -> Any:
    """`reduce` of all `size` entries of `terms`, which are a group of leaves of several `trees`."""

    def partly(index: jax.Array) -> Any:
        blocks = terms(lambda x: _row(x, index))
        return reduce([tuple(blocks[i : i + trees]) for i in range(0, len(blocks), trees)])

    return reduce([jax.lax.map(partly, jnp.arange(size // length(size), dtype=jnp.int32))])


def overwritten(buffers: list[jax.Array], results: Results, zero: jax.Array) -> list[jax.Array]:
    """`results`, written over `buffers`, which they may read. It waits for `zero` to be known."""

    def write(index: jax.Array, tables: list[jax.Array]) -> list[jax.Array]:
        current = {id(old): x for old, x in zip(buffers, tables, strict=True)}
        # All reads have to end before any write, or each write would copy its whole buffer.
        blocks = _memory.apart(lambda: results(lambda x: _row(current.get(id(x), x), index)))
        put = functools.partial(jax.lax.dynamic_update_index_in_dim, allow_negative_indices=False)
        return [put(x, block, index, 0) for x, block in zip(tables, blocks, strict=True)]

    tables = list(map(_rows, buffers))
    tables = jax.lax.fori_loop(jnp.int32(zero), jnp.int32(len(tables[0])), write, tables)
    return [x.reshape(old.shape) for x, old in zip(tables, buffers, strict=True)]
