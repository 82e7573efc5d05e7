"""Matrix-free estimation of row norms and rounding error, from products with probe vectors."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_universal._trees import _tree

LinearMap = Callable[[jax.Array], jax.Array]

# This many products give the norm of a row to about a quarter. Up to as many columns, it is exact.
_PROBES = 8
# Estimates within this factor of each other may differ by chance alone.
_SAMPLING_NOISE = 3.0


def norm(x: jax.Array) -> jax.Array:
    """The Euclidean norm along the last axis. To compile quickly, it has no guard for overflow."""
    return jnp.sqrt(jnp.sum(x * x, -1))


def probe(like: jax.Array, seed: Any) -> jax.Array:
    """A fixed pseudo-random vector, with magnitudes from 3/4 to 5/4 so that no entries cancel."""
    # MurmurHash3's finaliser, which compiles far more quickly than `jax.random`.
    bits = jnp.arange(like.size, dtype=jnp.uint32) + np.uint32(0x9E3779B9) * jnp.uint32(seed + 1)
    for shift, factor in (16, 0x85EBCA6B), (13, 0xC2B2AE35):
        bits = (bits ^ (bits >> shift)) * np.uint32(factor)
    uniform = bits.astype(like.dtype) / 2.0**32 - 0.5
    return uniform + 0.75 * jnp.sign(uniform)


def row_norms(matvec: LinearMap, scales: jax.Array) -> jax.Array:
    """Estimates of the row norms of `M @ diag(scales)`, and zero where they are not finite."""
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
    """The geometric mean of the nonzero entries, or 1 if there are none."""
    count = jnp.maximum(jnp.sum(x > 0), 1).astype(x.dtype)
    return jnp.exp(jnp.sum(jnp.log(_tree.nonzero(x))) / count)


def shrink_to_mean(norms: jax.Array) -> jax.Array:
    """Estimated `norms`, with those near their geometric mean set to it.

    Their sampling noise would otherwise unbalance a matrix that is already equilibrated.
    """
    if norms.size <= _PROBES:
        return norms
    mean = geometric_mean(norms)
    return jnp.where(
        (norms < _SAMPLING_NOISE * mean) & (_SAMPLING_NOISE * norms > mean), mean, norms
    )


def product_rounding_error(matvec: LinearMap, like: jax.Array) -> jax.Array:
    """The relative error of a matrix-vector product, estimated from its departure from additivity.

    The rows have norms of about 1. It is that of the dtype, unless the hardware or the
    function multiplies in lower precision.
    """
    u, v = probe(like, 0), probe(like, 1)
    a, b, both = jax.lax.map(matvec, jnp.stack([u, v, u + v]))
    error = norm(a + b - both) / (2 * like.size) ** 0.5
    return jnp.fmax(error, jnp.finfo(like.dtype).eps)


def power_of_two(x: jax.Array) -> jax.Array:
    """The nearest power of two. Scaling by it adds no rounding error."""
    return jax.lax.reduce_precision(x, jnp.finfo(x.dtype).nexp, 0)
