"""Restarted GMRES, augmented by its last corrections: LGMRES of Baker, Jessup and Manteuffel.

Restarts alone forget the directions of low curvature, and stall on ill-conditioned systems.
"""

from typing import Any

import jax
import jax.numpy as jnp

from optax_universal._implicit.probing import Linear, norm
from optax_universal._trees import _tree

# A cycle keeps this many vectors, and a solve has at most this many cycles.
_BASIS, _CYCLES = 64, 40
# This many of the vectors are earlier corrections, as in SciPy's `lgmres`.
_REMEMBERED = 3
# A cycle that leaves more than this part of the residual shows that GMRES is stuck.
_STUCK = 0.99
# Once the residual could be all rounding, a cycle has to leave less than this.
_WORTHWHILE = 0.8


def _cycle(matvec: Linear, b: jax.Array, goal: jax.Array, earlier: jax.Array) -> jax.Array:
    """The vector of least residual in one basis, for `b` and `earlier` of norm 1 or 0."""
    first, places = _BASIS - _REMEMBERED, jnp.arange(_BASIS + 1)
    given, eps = jnp.any(earlier != 0, 1), jnp.finfo(b.dtype).eps

    def extend(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        # `rotation` takes the Hessenberg matrix to a triangle, whose inverse is kept.
        basis, rotation, inverse, j, _ = carry
        slot = jnp.maximum(j - first, 0)
        w = matvec(jnp.where((j >= first) & given[slot], earlier[slot], basis[j]))

        def orthogonalise(_: Any, pair: Any) -> Any:
            overlaps = basis @ pair[0]
            return pair[0] - overlaps @ basis, pair[1] + overlaps

        # Gram-Schmidt twice is enough.
        w, column = jax.lax.fori_loop(0, 2, orthogonalise, (w, jnp.zeros_like(rotation[0])))
        length, column = norm(w), rotation @ column
        pivot = jnp.hypot(column[j], length)
        regular = pivot > eps
        pivot = jnp.where(regular, pivot, jnp.inf)
        cos, sin = column[j] / pivot, length / pivot
        pair = jax.lax.dynamic_slice_in_dim(rotation, j, 2)
        pair = jnp.stack([cos * pair[0] + sin * pair[1], cos * pair[1] - sin * pair[0]])
        rotation = jax.lax.dynamic_update_slice_in_dim(rotation, pair, j, 0)
        inverse = inverse.at[:, j].set(jnp.where(places == j, 1, -inverse @ column) / pivot)
        basis = basis.at[j + 1].set(w / _tree.nonzero(length))
        goes_on = regular & (length > eps) & (jnp.abs(pair[1, 0]) > goal) & (j + 1 < _BASIS)
        return basis, rotation, inverse, j + 1, goes_on

    identity = jnp.eye(_BASIS + 1, dtype=b.dtype)
    start = identity[0][:, None] * b, identity, 0 * identity, 0, True
    basis, rotation, inverse, _, _ = jax.lax.while_loop(lambda carry: carry[4], extend, start)
    weights = inverse @ rotation[:, 0]
    late = jnp.where(given[:, None], earlier, basis[first:_BASIS])
    return weights[:first] @ basis[:first] + weights[first:_BASIS] @ late


def gmres(matvec: Linear, b: jax.Array, goal: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A solution with a relative residual of `goal` if it can be had, and its residual's norm.

    The rows of the matrix should have norms of about 1, and so should the largest entry of `b`.
    """
    unit = _tree.nonzero(norm(b))
    b = b / unit

    def refine(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        x, left, miss, _, earlier, count = carry
        move = _cycle(matvec, left / miss, goal / miss / 2, earlier)
        earlier = earlier.at[count % _REMEMBERED].set(move / _tree.nonzero(norm(move)))
        trial = x + miss * move
        rest = b - matvec(trial)
        new = trial, rest, norm(rest)
        return *_tree.select(new[2] < miss, new, (x, left, miss)), miss, earlier, count + 1

    def goes_on(carry: tuple[jax.Array, ...]) -> jax.Array:
        x, _, miss, before, _, count = carry
        gains = miss < jnp.where(miss <= goal * norm(x), _WORTHWHILE, _STUCK) * before
        return (miss > goal) & gains & (count < _CYCLES)

    earlier = jnp.zeros((_REMEMBERED, 1), b.dtype) * b
    start: Any = 0 * b, b, norm(b), _tree.scalar(jnp.inf, b), earlier, jnp.int32(0)
    x, _, miss, *_ = jax.lax.while_loop(goes_on, refine, start)
    return unit * x, unit * miss
