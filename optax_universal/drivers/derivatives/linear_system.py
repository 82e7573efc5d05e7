"""Linear systems whose matrix is known only by its products with vectors."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from optax_universal._compiler import _lanes
from optax_universal._trees import _flat, _reduce, _tree

Linear = Callable[[jax.Array], jax.Array]

# GMRES keeps this many vectors, and starts anew at most this often.
_BASIS, _RESTARTS = 64, 40
# A restart that leaves more than this part of the residual shows that GMRES is stuck.
_STUCK = 0.99
# Up to this many unknowns, a system on which GMRES is slow is formed and solved directly.
_DENSE_LIMIT = 512


def rounding_of(matvec: Linear, like: jax.Array) -> jax.Array:
    """The relative error of a product, seen in how far products are from adding up.

    It is that of the dtype, unless the hardware or the function multiplies more coarsely.
    """
    u, v = _flat.probe(like), _flat.probe(like, 2**0.5)
    a, b, both = jax.lax.map(matvec, jnp.stack([u, v, u + v]))
    error = _reduce.norm(a + b - both) / _tree.nonzero(_reduce.norm((a, b)))
    return jnp.fmax(error, jnp.finfo(like.dtype).eps)


def _dense(matvec: Linear, b: jax.Array) -> jax.Array:
    matrix = jax.lax.map(matvec, jnp.eye(b.size, dtype=b.dtype), batch_size=_BASIS).T
    inverse = jnp.linalg.pinv(matrix, rtol=4 * jnp.finfo(b.dtype).eps)
    return jnp.matmul(inverse, b, precision="highest")


def least_squares(matvec: Linear, b: jax.Array, rounding: jax.Array) -> tuple[jax.Array, jax.Array]:
    """An `x` that brings `matvec(x)` close to `b`, and the part of `b` that it misses.

    The matrix should have a norm of about 1, and products the relative error `rounding`.
    """
    unit = _tree.nonzero(_reduce.norm(b))
    b = b / unit
    goal = rounding**0.75
    small = b.size <= _DENSE_LIMIT
    # No more products than forming the matrix would take, where that is possible.
    restarts = b.size // _BASIS + 1 if small else _RESTARTS

    def refine(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        x, left, miss, _, count = carry
        move, _ = jax.scipy.sparse.linalg.gmres(
            matvec,
            left / miss,
            tol=goal / miss / 2,
            restart=_BASIS,
            maxiter=1,
            solve_method="incremental",
        )
        trial = x + miss * move
        rest = b - matvec(trial)
        new = trial, rest, _reduce.norm(rest)
        return *_tree.select(new[2] < miss, new, (x, left, miss)), miss, count + 1

    def goes_on(carry: tuple[jax.Array, ...]) -> jax.Array:
        _, _, miss, before, count = carry
        return (miss > goal) & (miss < _STUCK * before) & (count < restarts)

    start: Any = 0 * b, b, _reduce.norm(b), _tree.scalar(jnp.inf, b), jnp.int32(0)
    x, _, miss, _, _ = jax.lax.while_loop(goes_on, refine, start)

    def directly() -> tuple[jax.Array, jax.Array]:
        y = _dense(matvec, b)
        left = _reduce.norm(b - matvec(y))
        return _tree.select(left < miss, (y, left), (x, miss))

    if small:
        x, miss = _lanes.rarely(miss > goal, directly, (x, miss))
    return unit * x, miss
