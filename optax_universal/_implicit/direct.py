"""A system that is formed and factorised, with iterative refinement and an estimate of the error.

The Hessian of a sum of squares, J'J, loses twice the digits that J does once it is formed. Its
products J'(Jv) do not. So the formed matrix only supplies singular vectors, and the factors come
from products with those.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._implicit.probing import Linear, norm

# Up to this many products are taken at once, each with a copy of the loss's intermediates.
_BATCH = 64
# A product is repeated on these multiples of its vector, each of which rounds differently.
_MULTIPLES = (0.7, 1.1, 1.7)
# A direction is singular if repeated products with it differ by this part: refinement would gain
# less than a digit a step.
_UNRESOLVED = 0.1
# An entry of a null vector is real if it is this many times what rounding explains, or if it is
# above the second number, which no unit vector of the sizes solved here stays below.
_MARGIN, _SURELY_REAL = 8.0, 1e-3
# The root mean square of a relative rounding error, in units of `eps`.
_TYPICAL_ROUNDING = 0.2
# A solution that is small by cancellation may have this relative error, if that is a tenth of the
# tolerance for the solutions of other right sides of its size.
_CANCELLED = 0.1


class Factors(NamedTuple):
    """`A @ right = left`, whose columns are orthonormal, or zero for singular directions.

    Attributes:
      null: a column of about unit length for each singular direction, with zeros for the entries
        that take no part.
    """

    left: jax.Array
    right: jax.Array
    null: jax.Array


def largest(x: jax.Array) -> jax.Array:
    """The maximum norm, which is infinite if an entry is NaN."""
    return jnp.max(jnp.where(jnp.isnan(x), jnp.inf, jnp.abs(x)))


def _times(matvec: Linear, matrix: jax.Array) -> jax.Array:
    size = len(matrix)
    if size <= _BATCH:
        return jax.vmap(matvec, 1, 1)(matrix)
    return jax.lax.map(matvec, matrix.T).T


def factorise(matvec: Linear, bias: jax.Array, rounding: jax.Array) -> Factors:
    """The factors of the matrix that `matvec` multiplies by."""
    size, dtype = bias.size, bias.dtype
    basis = jnp.linalg.svd(_times(matvec, jnp.eye(size, dtype=dtype)))[2].T
    images = _times(matvec, basis)
    # Being triangular, the factor keeps singular directions out of those before them.
    left, triangle = jnp.linalg.qr(images)
    # A pivot that only products in twice the precision could resolve is a rounding error.
    regular = jnp.abs(jnp.diag(triangle)) > rounding**1.5
    triangle = jnp.where(regular, triangle, jnp.eye(size, dtype=dtype))
    right = jax.scipy.linalg.solve_triangular(triangle, basis.T, trans="T").T

    def defect(multiple: jax.Array) -> jax.Array:
        again = left.T @ (_times(matvec, multiple * right) / multiple - left)
        return norm(jnp.tril(again).T)

    defects = jnp.max(jax.lax.map(defect, jnp.array(_MULTIPLES, dtype)), 0)
    resolved = regular & (defects + norm((left * right).T * bias) < _UNRESOLVED)
    resolved = jnp.arange(size) < jnp.min(jnp.where(resolved, size, jnp.arange(size)))
    left, right = jnp.where(resolved, left, 0), jnp.where(resolved, right, 0)
    null = jnp.where(resolved, 0, basis - right @ (left.T @ images))
    noise = jnp.minimum(_MARGIN * rounding * (1 + norm(right)), _SURELY_REAL)
    return Factors(left, right, jnp.where((norm(null) <= noise)[:, None], 0, null))


def _refined(matvec: Linear, inverse: Linear, b: jax.Array) -> tuple[jax.Array, ...]:
    """A solution, its residual, and the size of the last corrections, which sample its error."""
    # One step refines. Those after it differ by rounding alone, so their mean is taken.
    multiples = jnp.array((1.0, *_MULTIPLES), b.dtype)

    def refine(index: Any, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        z, _, squares = carry
        residual = b - matvec(multiples[index] * z) / multiples[index]
        move = inverse(residual)
        squares = jnp.where(index == 0, 0, squares + move * move)
        return z + move / (index + 1).astype(b.dtype), residual, squares

    z, residual, squares = jax.lax.fori_loop(0, len(multiples), refine, (inverse(b), b, 0 * b))
    return z, residual, jnp.sqrt(squares / len(_MULTIPLES) / len(multiples))


def solve(
    factors: Factors,
    matvec: Linear,
    b: jax.Array,
    transposed: bool,
    bias: jax.Array,
    primal: jax.Array,
    rounding: jax.Array,
    tolerance: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """A solution, and which of its entries are reliable."""
    first, second = (factors.right, factors.left) if transposed else (factors.left, factors.right)
    z, residual, error = _refined(matvec, lambda r: second @ (r @ first), b)
    # Refinement cannot see the errors that are the same at each step.
    inverse = second @ first.T
    unseen = jnp.abs(b) * _TYPICAL_ROUNDING * jnp.finfo(b.dtype).eps + bias * jnp.abs(z)
    error = jnp.hypot(error, jnp.sqrt((inverse * inverse) @ (unseen * unseen)))
    usual = jnp.sqrt(largest(inverse)) * largest(b)
    allowed = jnp.maximum(
        tolerance * largest(z), _CANCELLED * jnp.minimum(largest(z), tolerance * usual)
    )
    accurate = (error <= allowed) & (allowed < jnp.inf)

    if transposed:
        overlap = jnp.abs(b @ factors.null)
        cancels = largest(overlap) <= rounding ** (2 / 3) * largest(
            jnp.abs(b) @ jnp.abs(factors.null)
        )
        return z, jnp.broadcast_to(jnp.all(accurate) & cancels, z.shape)
    is_open = jnp.any(factors.null != 0, 1)
    # Multipliers of dependent rows are open by themselves, and any that fit will do.
    is_open &= primal | jnp.any(is_open & primal)
    outside = residual - factors.left @ (residual @ factors.left)
    missed = largest(jnp.where(is_open & primal, 0, outside))
    solvable = missed <= rounding ** (1 / 3) * largest(b)
    return z, accurate & solvable & ~is_open
