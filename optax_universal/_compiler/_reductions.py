"""Reduces several arrays of one shape in one kernel, with no buffer for any of them.

This can go when XLA merges sibling reductions on the CPU.
"""

from collections.abc import Callable, Iterable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from optax_universal._compiler import _memory

Terms: TypeAlias = tuple[jax.Array, ...]
Combine: TypeAlias = Callable[[jax.Array, jax.Array], jax.Array]

# The most entries that are added one after another.
_ROW = 256
# The float32 entries in the widest vector register, and the most registers added in one pass.
_LANES, _DEPTH = 16, 10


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


def _folded(terms: Terms) -> Terms:
    """Shorter terms with the same sums, from adding whole registers as a sum in order cannot."""
    *lead, last = terms[0].shape
    depth = _divisor(last // _LANES, _DEPTH)
    stacks = tuple(t.reshape(*lead, last // depth // _LANES, depth, _LANES) for t in terms)
    folded = _fused(stacks, jax.lax.add, [len(lead) + 1])
    return tuple(term.reshape(*lead, last // depth) for term in folded)


@jax.jit
def sums_of_terms(terms: Terms) -> Terms:
    """The sum of each array."""

    def on_cpu(terms: Terms) -> Terms:
        folds = terms[0].shape[-1] % _LANES == 0 and _splits(terms)
        return _by_rows(_folded(terms) if folds else terms, jax.lax.add, jnp.sum)

    if not _memory.is_large(terms[0]):
        return _by_rows(terms, jax.lax.add, jnp.sum)
    return jax.lax.platform_dependent(terms, cpu=on_cpu, default=lambda t: tuple(map(jnp.sum, t)))


@jax.jit
def peaks_of_terms(terms: Terms) -> Terms:
    """The largest entry of each array, of which none may be negative; 0 if it is empty."""
    return _by_rows(terms, jax.lax.max, jnp.max)
