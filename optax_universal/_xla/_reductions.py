"""Reduces many arrays in few kernels, with no buffer for any of them.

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

# The leaves at one place in several trees.
Terms: TypeAlias = tuple[jax.Array, ...]
Combine: TypeAlias = Callable[[jax.Array, jax.Array], jax.Array]

# The most entries that are added one after another.
_ROW = 256
# The float32 entries in the widest vector register, and the most registers added in one pass.
_LANES, _DEPTH = 16, 10
# The most leaves that one kernel combines. Each makes its code longer.
_GROUP = 5


def _fused(terms: Terms, combine: Combine, axes: Iterable[int]) -> Terms:
    starts = tuple(np.zeros((), term.dtype) for term in terms)
    return jax.lax.reduce(terms, starts, lambda a, b: tuple(map(combine, a, b)), tuple(axes))


def _splits(terms: Terms) -> bool:
    """Whether the last axis may be cut up, which one with an explicit sharding may not."""
    return all(jax.typeof(term).sharding.spec[-1] is None for term in terms)


def _divisor(length: int, limit: int) -> int:
    return max(k for k in range(1, limit + 1) if length % k == 0)


def _by_rows(terms: Terms, combine: Combine, finish: Callable[[jax.Array], jax.Array]) -> Terms:
    """`_fused` over short rows, since one long float32 sum would stop growing."""
    if terms[0].size > _ROW:
        if not _splits(terms):
            return tuple(map(finish, terms))
        *lead, last = terms[0].shape
        row = _divisor(last, _ROW)
        rows = tuple(term.reshape(*lead, last // row, row) for term in terms)
        terms = _fused(rows, combine, [len(lead) + 1])
        if terms[0].size > 2 * _ROW:
            return tuple(map(finish, terms))
    return _fused(terms, combine, range(terms[0].ndim))


def _folded(terms: Terms, deepest: int) -> Terms:
    """Shorter terms with the same sums, from adding whole registers as a sum in order cannot."""
    *lead, last = terms[0].shape
    depth = _divisor(last // _LANES, deepest)
    stacks = tuple(t.reshape(*lead, last // depth // _LANES, depth, _LANES) for t in terms)
    folded = _fused(stacks, jax.lax.add, [len(lead) + 1])
    return tuple(term.reshape(*lead, last // depth) for term in folded)


def _combined(group: Sequence[Terms], combine: Combine) -> Terms:
    return tuple(functools.reduce(combine, terms) for terms in zip(*group, strict=True))


@jax.jit
def sums_of_group(group: Sequence[Terms]) -> Terms:
    """For each tree, the sum of its leaves in `group`."""
    terms = _combined(group, jax.lax.add)

    def on_cpu(terms: Terms) -> Terms:
        if terms[0].shape[-1] % _LANES == 0 and _splits(terms):
            return tuple(map(jnp.sum, _folded(terms, max(2, _DEPTH // len(group)))))
        return _by_rows(terms, jax.lax.add, jnp.sum)

    if not _memory.is_large(terms[0]):
        return _by_rows(terms, jax.lax.add, jnp.sum)
    return jax.lax.platform_dependent(terms, cpu=on_cpu, default=lambda t: tuple(map(jnp.sum, t)))


@jax.jit
def peaks_of_group(group: Sequence[Terms]) -> Terms:
    """For each tree, its largest entry in `group`, or 0. No entry may be negative."""
    return _by_rows(_combined(group, jax.lax.max), jax.lax.max, jnp.max)


def groups(leaves: Iterable[Terms]) -> Iterator[list[Terms]]:
    """`leaves` in groups of one shape. One that may be split among devices stays alone."""
    kinds: dict[Any, list[Terms]] = {}
    for place, terms in enumerate(leaves):
        alone = any(jax.typeof(term).sharding.mesh.size > 1 for term in terms)
        kind = tuple((jnp.shape(term), jnp.result_type(term)) for term in terms)
        kinds.setdefault(place if alone else kind, []).append(terms)
    for alike in kinds.values():
        count = math.ceil(len(alike) / _GROUP)
        yield from (alike[start::count] for start in range(count))
