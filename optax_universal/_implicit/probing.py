"""What a few products with fixed vectors show of a matrix."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_universal._trees import _tree

Linear = Callable[[jax.Array], jax.Array]

# This many products give the norm of a row to about a quarter. Up to as many columns, it is exact.
_PROBES = 8
# Estimates within this factor of each other may differ by chance alone.
_SCATTER = 3.0


def norm(x: jax.Array) -> jax.Array:
    """Along the last axis, of scaled numbers: it compiles quickly, with no guard for overflow."""
    return jnp.sqrt(jnp.sum(x * x, -1))


def probe(like: jax.Array, seed: Any) -> jax.Array:
    """A fixed vector with signs as if by chance, and sizes from 3/4 to 5/4, so that none cancel."""
    # MurmurHash3's finaliser, which compiles far more quickly than `jax.random`.
    bits = jnp.arange(like.size, dtype=jnp.uint32) + np.uint32(0x9E3779B9) * jnp.uint32(seed + 1)
    for shift, factor in (16, 0x85EBCA6B), (13, 0xC2B2AE35):
        bits = (bits ^ (bits >> shift)) * np.uint32(factor)
    uniform = bits.astype(like.dtype) / 2.0**32 - 0.5
    return uniform + 0.75 * jnp.sign(uniform)


def row_norms(matvec: Linear, scales: jax.Array) -> jax.Array:
    """About the norms of the rows of `M @ diag(scales)`, and zero where they are not finite."""
    exact = scales.size <= _PROBES

    def add(index: Any, norms: jax.Array) -> jax.Array:
        if exact:
            v = jnp.where(jnp.arange(scales.size) == index, scales, 0)
        else:
            v = scales * probe(scales, index) / _PROBES**0.5
        return jnp.hypot(norms, matvec(v))

    zeros = jnp.zeros(jax.eval_shape(matvec, scales).shape, scales.dtype)
    norms = jax.lax.fori_loop(0, min(scales.size, _PROBES), add, zeros)
    return jnp.where(jnp.isfinite(norms), norms, 0)


def geometric_mean(x: jax.Array) -> jax.Array:
    """That of the entries other than zero, or 1."""
    count = jnp.maximum(jnp.sum(x > 0), 1).astype(x.dtype)
    return jnp.exp(jnp.sum(jnp.log(_tree.nonzero(x))) / count)


def levelled(norms: jax.Array) -> jax.Array:
    """Estimated `norms` without their scatter, which would unbalance a matrix that is balanced."""
    if norms.size <= _PROBES:
        return norms
    mean = geometric_mean(norms)
    return jnp.where((norms < _SCATTER * mean) & (_SCATTER * norms > mean), mean, norms)


def rounding_of(matvec: Linear, like: jax.Array) -> jax.Array:
    """The relative error of a product, seen in how far products are from adding up.

    The rows have norms of about 1. It is that of the dtype, unless the hardware or the
    function multiplies more coarsely.
    """
    u, v = probe(like, 0), probe(like, 1)
    a, b, both = jax.lax.map(matvec, jnp.stack([u, v, u + v]))
    error = norm(a + b - both) / (2 * like.size) ** 0.5
    return jnp.fmax(error, jnp.finfo(like.dtype).eps)


def power_of_two(x: jax.Array) -> jax.Array:
    """The nearest one. Scaling by it adds no rounding error."""
    return jax.lax.reduce_precision(x, jnp.finfo(x.dtype).nexp, 0)
