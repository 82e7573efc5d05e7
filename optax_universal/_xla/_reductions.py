"""Fused variadic reductions: many arrays in few kernels, with no temporary buffer for any.

The leaves of one shape are combined entry by entry first, and several trees are reduced together.
This can go when XLA merges sibling reductions.
"""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from optax_universal._xla import _memory

# The leaves at one position in several trees.
Terms: TypeAlias = tuple[jax.Array, ...]
Combine: TypeAlias = Callable[[jax.Array, jax.Array], jax.Array]

# The most entries that are added one after another.
_BLOCK = 256
# The float32 entries in the widest vector register, and the most registers added in one pass.
_SIMD_WIDTH, _DEPTH = 16, 10
# The most leaves that one kernel combines. Each makes its code longer.
_GROUP = 5


def _variadic_reduce(terms: Terms, combine: Combine, axes: Iterable[int]) -> Terms:
    identities = tuple(np.zeros((), term.dtype) for term in terms)
    return jax.lax.reduce(terms, identities, lambda a, b: tuple(map(combine, a, b)), tuple(axes))


def _can_split_last_axis(terms: Terms) -> bool:
    """Whether the last axis may be cut up, which one with an explicit sharding may not."""
    return all(jax.typeof(term).sharding.spec[-1] is None for term in terms)


def _largest_divisor(length: int, limit: int) -> int:
    return max(k for k in range(1, limit + 1) if length % k == 0)


def _blocked(terms: Terms, combine: Combine, finish: Callable[[jax.Array], jax.Array]) -> Terms:
    """A reduction in short blocks, since one long float32 sum would stop growing."""
    if terms[0].size > _BLOCK:
        if not _can_split_last_axis(terms):
            return tuple(map(finish, terms))
        *lead, last = terms[0].shape
        block = _largest_divisor(last, _BLOCK)
        blocks = tuple(term.reshape(*lead, last // block, block) for term in terms)
        terms = _variadic_reduce(blocks, combine, [len(lead) + 1])
        if terms[0].size > 2 * _BLOCK:
            return tuple(map(finish, terms))
    return _variadic_reduce(terms, combine, range(terms[0].ndim))


def _simd_partial_sums(terms: Terms, max_depth: int) -> Terms:
    """Shorter terms with the same sums, from adding whole registers as a sequential sum cannot."""
    *lead, last = terms[0].shape
    depth = _largest_divisor(last // _SIMD_WIDTH, max_depth)
    stacked = *lead, last // depth // _SIMD_WIDTH, depth, _SIMD_WIDTH
    stacks = tuple(term.reshape(stacked) for term in terms)
    sums = _variadic_reduce(stacks, jax.lax.add, [len(lead) + 1])
    return tuple(term.reshape(*lead, last // depth) for term in sums)


def _combine_elementwise(group: Sequence[Terms], combine: Combine) -> Terms:
    return tuple(functools.reduce(combine, terms) for terms in zip(*group, strict=True))


@jax.jit
def sums_of_group(group: Sequence[Terms]) -> Terms:
    """For each tree, the sum of its leaves in `group`."""
    terms = _combine_elementwise(group, jax.lax.add)

    def on_cpu(terms: Terms) -> Terms:
        if terms[0].shape[-1] % _SIMD_WIDTH == 0 and _can_split_last_axis(terms):
            return tuple(map(jnp.sum, _simd_partial_sums(terms, max(2, _DEPTH // len(group)))))
        return _blocked(terms, jax.lax.add, jnp.sum)

    if not _memory.is_large(terms[0]):
        return _blocked(terms, jax.lax.add, jnp.sum)
    return jax.lax.platform_dependent(terms, cpu=on_cpu, default=lambda t: tuple(map(jnp.sum, t)))


@jax.jit
def peaks_of_group(group: Sequence[Terms]) -> Terms:
    """For each tree, its largest entry in `group`, or 0. No entry may be negative."""
    return _blocked(_combine_elementwise(group, jax.lax.max), jax.lax.max, jnp.max)


def groups(leaves: Iterable[Terms]) -> Iterator[list[Terms]]:
    """`leaves` in groups of one shape. One that may be sharded stays alone."""
    kinds: dict[Any, list[Terms]] = {}
    for position, terms in enumerate(leaves):
        alone = any(jax.typeof(term).sharding.mesh.size > 1 for term in terms)
        kind = tuple((jnp.shape(term), jnp.result_type(term)) for term in terms)
        kinds.setdefault(position if alone else kind, []).append(terms)
    for alike in kinds.values():
        count = math.ceil(len(alike) / _GROUP)
        yield from (alike[start::count] for start in range(count))
